"""Starting from an earlier run's calibration, once it is known to hold for this scenario."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hpvjax.core.ensemble import Ensemble, Single
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.parameterised import brief
from hpvjax.core.parameters import Data, split_element
from hpvjax.core.presentation import Labelled
from hpvjax.core.result import Result
from hpvjax.core.solver import Solver
from hpvjax.inference.observations import Observations, row_label
from hpvjax.inference.predictor import Predictor
from hpvjax.report.views.observed import fit_charts
from hpvjax.results.carried import basis_of, differing, own_class, preset_in
from hpvjax.results.fitted import UNMOVED, fit_table, moves_from
from hpvjax.results.plain import lossless, plain
from hpvjax.results.store import load
from hpvjax.runtime.programs import compiled
from hpvjax.scenario import sections
from hpvjax.solve.members import as_key

_DEFINING = ("fit", "method", "parameters", "priors", "bounds", "structures", "posterior")
_EFFORT = ("starts", "iterations", "draws", "chains", "warmup", "samples", "replicates")
# As `moves_from` measures it.
_MOVED_FAR = 0.25
_REFIT = "Remove reuse to fit again."


class Reused(Result):
    """An earlier calibration, as it was reported."""

    _parts: dict[str, Any]
    converged: bool = eqx.field(static=True, default=True)

    def _view(self, part: str) -> Any:
        return self._parts[part]


class Earlier:
    """The calibration in a folder of results. Opening it refuses one of another model or data."""

    def __init__(
        self, folder: Path, section: sections.Calibrate, model: Model, data: Observations | None
    ) -> None:
        self.name, self._section, self._data = str(section.reuse), section, data
        self._run = run = load(folder, model=type(model))
        if not run.summary.get("calibrate", {}).get("converged"):
            raise InputError(f"{self.name} holds no calibration that converged. {_REFIT}")
        stored = run._record
        kinds = (stored["model"], stored["own_class"]), (model.name, own_class(type(model)))
        if kinds[0] != kinds[1]:
            before, now = (own or name for name, own in kinds)
            raise InputError(f"{self.name} fitted the {before} model, not {now}. {_REFIT}")
        self.basis = stored["calibration"] or basis_of(
            run.scenario, run.text["calibrate"], run.provenance
        )
        self._check_section()
        self._check_data()
        self.subject: Ensemble = (run.ensemble or Single.of(run.model)).replace(
            **self._changes(model, run.scenario["parameters"])
        )
        self._changed = list(self._changes(model, self.basis["values"]))
        # Only then are the stored predictions those of the point estimate, with no noise.
        self._testable = data is not None and not model.stochastic and section.method == "gradient"
        settings = [n for n in self._changed if n in model.settings() and n != "replicates"]
        if settings and not self._testable:
            raise InputError(
                f"{self.name} was fitted with another {', '.join(settings)}. Set them as they "
                f"were there. Or: {_REFIT.lower()}"
            )

    def result(self, predictor: Predictor | None, key: int) -> Reused:
        """The earlier report, with a caution for whatever might have changed the fit."""
        run, prefix = self._run, "calibrate-"
        cautions = self._effort()
        if self._testable and predictor is not None:
            cautions += self._moved(predictor, key)
        elif self._changed:
            cautions.append(
                f"{self.name} was fitted with another {', '.join(self._changed)}. If the data "
                "depend on that, the fit no longer holds: remove reuse to fit again."
            )
        figures = run.summary["calibrate"] | {"reused": self.name}
        settings = self.subject.model.settings()
        if tables := [n for n in self._changed if isinstance(settings.get(n), Data)]:
            # Rates may fit as well as before, while the fit's counts are another population's.
            figures.pop("burden", None)
            cautions.append(
                f"The calibration in {self.name} had another {', '.join(tables)}. What it reports, "
                "such as cases a year, is for that population."
            )
        table, charts = fit_table(run), []
        if self._data is not None:
            ends = list(table.filter(["predictive_low", "predictive_high"]).to_numpy().T)
            charts = fit_charts(self._data, table["fitted"].to_numpy(), ends or None)
        headline, *lines = self.basis["lines"]
        reused = f"Reused from {self.name}, fitted on {self.basis['created'][:10]}"
        frames = {n: own.to_dict("list") for n, own in run.tables.items() if n.startswith(prefix)}
        arrays = run.arrays["calibrate"]
        variables = {name: (own.dims, own.values) for name, own in arrays.data_vars.items()}
        axes = {name: own.values.tolist() for name, own in arrays.coords.items()}
        return Reused(
            {
                "describe": [headline, reused, *lines],
                "cautions": cautions + self.basis["cautions"],
                "summary": figures,
                "tables": {name.removeprefix(prefix): own for name, own in frames.items()},
                "charts": charts,
                "labelled": Labelled(variables, axes),
            }
        )

    def _given(self, keys: tuple[str, ...]) -> list[str]:
        """Those of `keys` that this scenario does not give as the earlier one did."""
        now = lossless(self._section.model_dump(exclude_none=True))
        said = self._section.model_fields_set if self._data is None else keys
        return [k for k in keys if k in said and now.get(k) != self.basis["section"].get(k)]

    def _check_section(self) -> None:
        for key in self._given(_DEFINING):
            before = json.dumps(self.basis["section"].get(key), ensure_ascii=False)
            raise InputError(f"{key} differs from that of {self.name}: {before:.200}. {_REFIT}")

    def _effort(self) -> list[str]:
        unheeded = self._given(_EFFORT) + ["profile"] * self._section.profile
        said = f"The calibration is reused, so [calibrate] ignores {', '.join(unheeded)}."
        return [said] * bool(unheeded)

    def _check_data(self) -> None:
        """By the rows as they were read, so that a file's name or layout may change."""
        if self._data is None:
            return
        table = fit_table(self._run)
        if len(table) != len(self._data):
            raise InputError(
                f"The data have {len(self._data)} rows, but {self.name} was fitted to "
                f"{len(table)}. {_REFIT}"
            )
        for name, column in self._data.table().items():
            pairs = zip(plain(column), plain(table[name]), strict=True) if name in table else ()
            for row, (now, before) in zip(self._data.rows, pairs, strict=False):
                numbers = isinstance(now, int | float) and isinstance(before, int | float)
                same = np.isclose(now, before, 1e-6, 0) if numbers else (now or 0) == (before or 0)
                if not same:
                    raise InputError(
                        f"The data differ from those of {self.name}: {name} of "
                        f"{row.selection.quantity} {row_label(row)} was {brief(before)}, and is "
                        f"{brief(now)}. {_REFIT}"
                    )

    def _changes(self, model: Model, before: Mapping[str, Any]) -> dict[str, Any]:
        """What the scenario now sets otherwise, of all that the calibration left alone."""
        figures = self._run.summary["calibrate"]
        fits = figures.get("structures", {"": figures}).values()
        varied = {name for fit in fits for name in fit["estimates"]}
        varied = set(map(model.in_words, varied | self.basis["section"]["structures"].keys()))
        stems = {split_element(name)[0] for name in varied}
        changes = {}
        then = lossless(preset_in(self._run._record, type(model)).values()) | dict(before)
        for name in differing(model, then).keys() - varied:
            if name not in stems:
                changes[name] = getattr(model, name)
                continue
            for label, was in zip(model.elements([name]), np.ravel(before[name]), strict=True):
                if model.in_words(label) not in varied and float(model.value(label)) != was:
                    changes[model.in_words(label)] = model.value(label)
        return dict(sorted(changes.items()))

    def _moved(self, predictor: Predictor, key: int) -> list[str]:
        """Whatever has changed, even a model's code, matters if it moves the predictions."""
        assert self._data is not None
        point, table = self.subject.typical(), fit_table(self._run)
        estimates = self._run.summary["calibrate"]["estimates"]
        own = {
            n: v for n, v in self._section.parameters.items() if n not in self._section.structures
        }
        now = _predicted(predictor, point.replace(**own).replace(**estimates), as_key(key))
        moves = moves_from(table, now)
        if moves.max() <= UNMOVED:
            return []
        row = self._data.rows[worst := int(np.argmax(moves))]
        said = (
            f"With another {', '.join(self._changed) or 'history or version of the model'}, the "
            f"calibration in {self.name} predicts {float(np.asarray(now)[worst]):.4g} for "
            f"{row.selection.quantity} {row_label(row)}, where it fitted "
            f"{table['fitted'].iloc[worst]:.4g}."
        )
        if moves.max() > _MOVED_FAR:
            raise InputError(f"{said} So it no longer holds. {_REFIT}")
        return [f"{said} A new fit would differ a little."]


@compiled
def _predicted(predictor: Predictor, model: Model, key: PRNGKeyArray) -> Array:
    return predictor(model, key, Solver())[0]
