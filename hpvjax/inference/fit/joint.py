"""Several populations' calibrations as one function of one vector."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hpvjax.core.errors import InputError, NotSupportedError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.status import first_failure
from hpvjax.inference.likelihood import Likelihood
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.priors import Normal
from hpvjax.inference.problem import Linearised, Problem, Scale, evaluated
from hpvjax.inference.ranges import listed_names
from hpvjax.numerics.linear import Vector
from hpvjax.numerics.precision import Scalar
from hpvjax.runtime.programs import compiled


class Joint(Problem):
    """The inherited scale, priors and names are the whole vector's, and the likelihood all rows'.

    A pooled parameter's own values are normal on the fitted scale, around a centre.
    """

    parts: tuple[Problem, ...]
    """Each population's likelihood, with no prior."""
    populations: tuple[str, ...] = eqx.field(static=True)
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """Where in the vector each population's parameters are."""
    pools: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """Where each pooled parameter's centre, log spread and own values are."""

    def own(self, z: Any) -> list[tuple[Problem, Any]]:
        return [(p, z[..., np.array(at)]) for p, at in zip(self.parts, self.places, strict=True)]

    def model_of(self, values: Any) -> dict[str, Model]:
        models = (part.model_of(own) for part, own in self.own(values))
        return dict(zip(self.populations, models, strict=True))

    def predict(self, z: Vector, key: PRNGKeyArray) -> tuple[Float[Array, " rows"], Array]:
        found = [evaluated(part, own, key) for part, own in self.own(z)]
        status = first_failure(*(own.status for own in found))
        return jnp.concatenate([own.predicted for own in found]), status

    def penalty(self, z: Vector) -> Scalar:
        return super().penalty(z) + self.prior_weight * self.pooling(z)

    def pooling(self, z: Vector) -> Scalar:
        total = jnp.zeros(())
        for centre, spread, *own in self.pools:
            gaps = (z[np.array(own)] - z[centre]) * jnp.exp(-z[spread])
            total += jnp.sum(0.5 * gaps**2 + z[spread] + 0.5 * math.log(2 * math.pi))
        return total

    def precision(self, z: np.ndarray) -> np.ndarray:
        """The curvature of `pooling`, with the spreads held."""
        found = np.zeros((z.size, z.size))
        for centre, spread, *own in self.pools:
            weight = math.exp(-2 * z[spread])
            found[own, own], found[centre, centre] = weight, weight * len(own)
            found[own, centre] = found[centre, own] = -weight
        return found

    def as_posterior(self) -> "Joint":
        """The pooled values already have their density on the fitted scale."""
        drawn = [place for pool in self.pools for place in pool[2:]]
        return dataclasses.replace(self, with_slope=~np.isin(range(len(self.names)), drawn))

    def units(self) -> list[str]:
        found = np.full(len(self.names), "", object)
        found[np.array(self.places)] = self.parts[0].units()
        for centre, *_, own in self.pools:
            found[centre] = found[own]
        return found.tolist()

    @property
    def held(self) -> np.ndarray:
        """The spreads, whose joint mode would be 0."""
        return np.isin(np.arange(len(self.names)), [pool[1] for pool in self.pools])

    def accurate_at(self, z: np.ndarray, key: PRNGKeyArray) -> "Joint":
        parts = tuple(part.accurate_at(own, key) for part, own in self.own(z))
        return dataclasses.replace(self, parts=parts)

    def starts(self, count: int, key: PRNGKeyArray) -> np.ndarray:
        """A shared parameter begins as in the first population."""
        z = np.zeros((count, len(self.names)))
        for part, at in zip(self.parts[::-1], self.places[::-1], strict=True):
            z[:, at] = part.starts(count, key)
        for centre, spread, *own in self.pools:
            z[:, centre], z[:, spread] = z[:, own].mean(axis=1), math.log(self.expected(spread) / 2)
        return z

    def expected(self, spread: int) -> float:
        """The scale of a spread's half-normal prior."""
        return float(jax.tree.leaves(self.priors[spread])[1])

    def linearise_each(
        self, z: np.ndarray, key: PRNGKeyArray, own: Any = None, *, of: int = 0
    ) -> Linearised:
        """Each population is linearised alone, so those of one structure share one program."""
        found = [part.linearise_each(rows, key, of=of) for part, rows in self.own(z)]
        penalty, gradient, bend = (
            np.array(part, float) for part in zip(*(_penalty(self, row) for row in z), strict=True)
        )
        information, weight = np.zeros((*z.shape, z.shape[1])), 1 / float(self.prior_weight)
        for at, own in zip(map(np.array, self.places), found, strict=True):
            gradient[:, at] += weight * own.gradient
            information[:, at[:, None], at] += weight * own.information
        priors = [np.diag(b.clip(0)) + self.precision(row) for b, row in zip(bend, z, strict=True)]
        predicted, misfit, weights = (
            np.concatenate([getattr(own, name) for own in found], axis=1)
            for name in ("predicted", "misfit", "weight")
        )
        fields = (
            penalty + weight * sum(own.loss for own in found), gradient, information,
            information + priors, predicted, misfit, np.max([own.status for own in found], axis=0),
            np.zeros((len(z), 0, 0)), weights,
        )  # fmt: skip
        return Linearised._make(fields)


@compiled
def _penalty(joint: Joint, z: Vector) -> tuple[Scalar, Vector, Vector]:
    """The value and slope of all that is not data, and the priors' own curvature."""
    bend = jax.jvp(jax.grad(lambda z: Problem.penalty(joint, z)), (z,), (jnp.ones_like(z),))[1]
    value, slope = jax.value_and_grad(joint.penalty)(z)
    return value / joint.prior_weight, slope / joint.prior_weight, bend / joint.prior_weight


def joint_of(
    pose: Callable[..., Problem], models: Any, data: Any, programme: Any, separate: Any, pooled: Any
) -> Joint:
    """`pose(model, data, programme)` gives one population's problem."""
    if not isinstance(data, Mapping) or len(data) < 2:
        raise InputError(
            "To fit populations together, give data as a dictionary of two or more, such as "
            "{'north': one_survey, 'south': another}."
        )
    for what, given in (("model", models), ("programme", programme)):
        if isinstance(given, Mapping) and given.keys() != data.keys():
            raise InputError(
                f"{what} names {list(given)}, but data names {list(data)}. Give the same "
                "populations in both."
            )
    parts = []
    for name in data:
        model, own = (x[name] if isinstance(x, Mapping) else x for x in (models, programme))
        try:
            parts.append(pose(model, data[name], own))
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
        if (model := parts[-1].model).stochastic:
            raise NotSupportedError(
                f"The {model.name} model is stochastic, so fit each population on its own."
            )
        if parts[-1].names != parts[0].names or not eqx.tree_equal(parts[-1].scale, parts[0].scale):
            raise InputError(
                f"The fitted parameters have other shapes, bounds or ranges in {name} than in "
                f"{next(iter(data))}. Give models that declare them alike."
            )
    return _joined(parts, tuple(map(str, data)), every_row(data), separate, pooled)


def every_row(data: Any) -> Observations:
    """Of one population, or of several in order."""
    sets = data.values() if isinstance(data, Mapping) else [data]
    return as_observations(list(map(as_observations, sets)))


def _joined(
    parts: list[Problem], populations: Any, data: Observations, separate: Any, pooled: Any
) -> Joint:
    first, scales = parts[0], pooled if isinstance(pooled, Mapping) else {}
    apart, drawn = _chosen(first, "separate", separate), _chosen(first, "pooled", pooled)
    # With no bounds, a spread is then in the parameter's own units.
    unit = np.where([i in drawn for i in range(len(first.names))], 1.0, first.scale.unit)
    common = dataclasses.replace(first.scale, unit=as_floats(unit))
    # For each element of the vector: its name, the parameter that it scales as, and its prior.
    entries: list[tuple[str, int, Any]] = []
    places, pools = [], []
    for i, (name, prior) in enumerate(zip(first.names, first.priors, strict=True)):
        if i in apart and i in drawn:
            raise InputError(f"{name} is both separate and pooled. Keep one.")
        if i not in apart and i not in drawn:
            places.append([len(entries)] * len(parts))
            entries.append((name, i, prior))
            continue
        if i in drawn:
            size = scales.get(drawn[i], 1.0)
            if not isinstance(size, int | float | np.floating) or not 0 < size < math.inf:
                raise InputError(f"pooled must give {name} a scale above 0, not {size!r}.")
            pools.append(tuple(range(len(entries), len(entries) + 2 + len(parts))))
            entries += [(f"{name} centre", i, prior), (f"{name} spread", -1, Normal(0.0, size))]
        places.append(list(range(len(entries), len(entries) + len(parts))))
        entries += [(f"{name} in {own}", i, prior if i in apart else None) for own in populations]
    names, columns, priors = zip(*entries, strict=True)
    chosen = np.array(columns)
    # A spread, at column -1, is fitted as its logarithm.
    limits = np.column_stack([jax.tree.leaves(common), (0, math.inf, 1)])
    scale = Scale(*map(as_floats, limits[:, chosen]))
    with_slope = np.append(first.with_slope, True)[chosen] & [p is not None for p in priors]
    bare = tuple(dataclasses.replace(p, scale=common, prior_weight=as_floats(0.0)) for p in parts)
    return Joint(
        first.model, first.predictor, Likelihood.of(data), scale, priors, as_floats(1.0),
        with_slope, names, first.solver,
        bare, populations, tuple(zip(*places, strict=True)), tuple(pools),
    )  # fmt: skip


def _chosen(problem: Problem, argument: str, given: Any) -> dict[int, str]:
    """The positions of some fitted parameters, each with the name that chose it."""
    model: Model = problem.model
    fitted, found = list(map(model.locate, problem.names)), {}
    for label in listed_names(argument, given or ()):
        for name in model.elements([label]):
            if model.locate(name) not in fitted:
                raise InputError(f"{name} is {argument} but is not fitted. Add it to fit.")
            found[fitted.index(model.locate(name))] = label
    return found
