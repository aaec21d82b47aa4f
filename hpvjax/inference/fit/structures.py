"""Fitting rival structures to the same data, and weighting them by Akaike's criterion."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from scipy import special

from hpvjax.core.ensemble import Ensemble, structure_of
from hpvjax.core.errors import InputError, unknown
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, split_element
from hpvjax.core.result import Result, warn_about
from hpvjax.core.tracing import untraced
from hpvjax.inference.fit.result import Calibration
from hpvjax.inference.fit.verb import calibrate_each
from hpvjax.inference.observations import Observations
from hpvjax.inference.priors import Prior
from hpvjax.inference.ranges import listed_names
from hpvjax.runtime.checkpoint import Folder, within

# Structures within this of the lowest AIC are, by convention, about as well supported.
TIED = 2.0


class StructureComparison(Result):
    """Rival structures, each fitted and weighted. Pass it to other verbs in place of a model.

    Attributes:
        labels: The structures' labels, in the order given.
        fits: Each structure's `Calibration`, by label.
        members: The labels of the ensemble's members, in its order.

    Examples:
        >>> sexes = ["female", "male"]
        >>> survey = hpv.Observations.counts(group=sexes, positive=[107, 30], tested=2000)
        >>> rivals = {"slow": hpv.models.TwoSex(), "quick": hpv.models.TwoSex(beta_fm=3.0)}
        >>> round(hpv.compare_structures(rivals, survey, fit="beta_mf").weights["slow"], 2)
        1.0
    """

    labels: tuple[str, ...] = eqx.field(static=True)
    fits: dict[str, Calibration]
    members: tuple[str, ...] = eqx.field(static=True)
    _forms: Ensemble

    @property
    def ensemble(self) -> Ensemble:
        """The fitted models with their weights. Every search must have found its minimum."""
        if unfitted := self._unfitted():
            raise InputError(
                f"The fit of {unfitted[0]} did not converge, so no structure's weight is known. "
                "Allow more starts or iterations, or leave that structure out."
            )
        own = as_floats(list(map(self.weights.get, self.members)))
        return Ensemble(self._forms.batches, own, self.model)

    @property
    def aic(self) -> dict[str, float]:
        """Akaike's information criterion; `inf` where no start could be fitted.

        If every structure fits poorly, the likelihoods are divided by the least dispersion (QAIC).
        """
        fits = {label: self.fits[label] for label in self.labels}
        dispersion = min((f.dispersion for f in fits.values() if f.aic < np.inf), default=1.0)
        return {n: 2 * (len(f.estimates) - f.log_likelihood / dispersion) for n, f in fits.items()}

    @property
    def weights(self) -> dict[str, float]:
        """Akaike weights, which sum to 1. All are NaN if a search found no minimum."""
        if self._unfitted():
            return dict.fromkeys(self.labels, np.nan)
        shares = special.softmax(-np.array(list(self.aic.values())) / 2)
        return dict(zip(self.labels, shares.tolist(), strict=True))

    @property
    def ranking(self) -> list[str]:
        """The labels from best to worst."""
        aic = self.aic
        return sorted(aic, key=aic.__getitem__)

    @property
    def best(self) -> str:
        """The label of the structure with the lowest AIC."""
        return self.ranking[0]

    @property
    def tied(self) -> list[str]:
        """The structures that the data cannot tell from the best, which comes first."""
        aic, ranking = self.aic, self.ranking
        return [label for label in ranking if aic[label] <= aic[ranking[0]] + TIED]

    @property
    def model(self) -> Model:
        """The best structure at its estimates."""
        return self.fits[self.best].model

    @property
    def estimates(self) -> dict[str, float]:
        """The best structure's estimates."""
        return self.fits[self.best].estimates

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return all(fit.converged for fit in self.fits.values())

    def _unfitted(self) -> list[str]:
        return [label for label in self.labels if not self.fits[label]._converged]


@untraced
def compare_structures(
    models: Mapping[str, Model],
    data: Observations | Sequence[Observations],
    *,
    fit: str | Sequence[str],
    priors: Mapping[str, Prior] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int = 4,
    checkpoint: Folder | None = None,
    **options: Any,
) -> StructureComparison:
    """Fit each model to the data, and weight them by AIC.

    `hpvjax.simulate(result, ...)` then gives weighted predictions with their spread.

    Args:
        models: The rivals, by label. They must share groups, strata and outputs.
        data: What was observed.
        fit: The parameters to fit. A structure skips those that it lacks or does not use, and
            is not charged for them.
        priors: As for `calibrate`. They shape the estimates, but AIC counts the likelihood only.
        bounds: As for `calibrate`.
        starts: Searches for each structure.
        checkpoint: As for `calibrate`.
        **options: As for `calibrate`: `programme`, `start_year`, `optimiser`, `iterations`, `key`.

    Returns:
        Each fit with its weight. A caution says when the data cannot tell the structures apart.

    Raises:
        InputError: If the models report different things, or one uses nothing that is fitted.

    Examples:
        >>> sexes = ["female", "male"]
        >>> survey = hpv.Observations.counts(group=sexes, positive=[107, 30], tested=2000)
        >>> rivals = {"slow": hpv.models.TwoSex(), "quick": hpv.models.TwoSex(beta_fm=3.0)}
        >>> hpv.compare_structures(rivals, survey, fit="beta_mf").best
        'slow'
    """
    wanted = listed_names("fit", fit)
    _check(models, wanted, [*(priors or {}), *(bounds or {})])
    forms = _shared_forms(models)
    alike = defaultdict(list)
    for label, model in models.items():
        alike[structure_of(forms[label]), _used(label, model, wanted)].append(label)

    fits: dict[str, Calibration] = {}
    for index, ((_, names), labels) in enumerate(alike.items()):
        options |= {"priors": _restricted(priors, names), "bounds": _restricted(bounds, names)}
        options |= {"starts": starts, "checkpoint": within(checkpoint, f"structures-{index}")}
        members = Ensemble.from_models([forms[label] for label in labels])
        fits |= zip(labels, calibrate_each(members, data, fit=names, **options), strict=True)

    own = {
        label: dataclasses.replace(fits[label], model=model.replace(**fits[label].estimates))
        for label, model in models.items()
    }
    members = Ensemble.from_models([found.model for found in fits.values()])
    result = StructureComparison(tuple(models), own, tuple(fits), members)
    warn_about(result)
    return result


def _check(models: Any, fit: Sequence[str], constrained: Sequence[str]) -> None:
    named = isinstance(models, Mapping) and all(isinstance(label, str) for label in models)
    if not named or not models or not all(isinstance(m, Model) for m in models.values()):
        raise InputError("Give the structures by label, as {'SIS': one_model, 'SIRS': another}.")
    reports = {label: (m.groups, m.strata, m.outputs()) for label, m in models.items()}
    first = next(iter(reports))
    for label in reports:
        if reports[label] != reports[first]:
            raise InputError(
                f"{label} and {first} differ in their groups, strata or outputs, so their "
                "predictions cannot be averaged. Compare models that report the same things."
            )
    known = dict.fromkeys(n for m in models.values() for n in (*m.parameters(), *m.settings()))
    for name in (*fit, *constrained):
        if _stem(name) not in known:
            raise unknown("parameter", name, known)
        if _stem(name) not in map(_stem, fit):
            raise InputError(f"{name} has a prior or bounds but is not fitted. Add it to fit.")


def _shared_forms(models: Mapping[str, Model]) -> dict[str, Model]:
    """Each model, generalised where that lets it share compiled code with another structure."""
    general = {label: model.generalised() for label, model in models.items()}
    sharing = defaultdict(set)
    for label, model in models.items():
        sharing[structure_of(general[label])].add(structure_of(model))
    return {
        **models,
        **{n: own for n, own in general.items() if len(sharing[structure_of(own)]) > 1},
    }


def _used(label: str, model: Model, fit: Sequence[str]) -> tuple[str, ...]:
    # Settings are kept, so that calibrate can say why they cannot be fitted.
    usable = {*model.parameters(), *model.settings()} - model.unused()
    if not (names := tuple(name for name in fit if _stem(name) in usable)):
        raise InputError(f"fit names no parameter that {label} uses. Add one that all rivals use.")
    return names


def _restricted(entries: Mapping[str, Any] | None, names: Sequence[str]) -> dict[str, Any]:
    stems = set(map(_stem, names))
    return {name: entry for name, entry in (entries or {}).items() if _stem(name) in stems}


def _stem(name: str) -> str:
    return split_element(name)[0]
