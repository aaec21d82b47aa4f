"""Weighted collections of models: posterior draws, accepted sets or rival structures."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from hpvjax.core.errors import InputError, NotSupportedError
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats, is_traced, split_element
from hpvjax.numerics.precision import Numbers, is_float64


class Batch(eqx.Module):
    """Members that share one structure, and so one compiled function."""

    model: Model
    values: dict[str, Float[Array, "members ..."]]

    def __post_init__(self) -> None:
        self.model = self.model._refreshed()._varying(self.values)

    @property
    def size(self) -> int:
        return next((len(column) for column in self.values.values()), 1)

    def member(self, index: Any) -> Model:
        if not self.values:
            return self.model
        # On the host, indexing a JAX array would compile a program.
        on_host = not is_traced((index, self.values))
        columns = jax.tree.map(np.asarray, self.values) if on_host else self.values
        return self.model.replace(**{name: column[index] for name, column in columns.items()})

    def map(self, function: Callable[[Model], PyTree]) -> PyTree:
        def one(values: Mapping[str, Array]) -> PyTree:
            return function(self.model.replace(**values))

        return jax.vmap(one, axis_size=self.size)(self.values)


class Ensemble(eqx.Module):
    """Models with weights. `simulate`, `allocate` and `optimise` take one in place of a model.

    Build one with `from_values` or `from_models`, or give a model a list for a parameter.

    Examples:
        >>> members = hpv.Ensemble.from_values(hpv.models.TwoSex(), {"beta_mf": [2.5, 3.5]})
        >>> len(members), float(members.typical().beta_mf)
        (2, 3.0)
    """

    batches: tuple[Batch, ...]
    weights: Float[Array, " members"]
    centre: Model | None = None
    """The point estimate that the members scatter around, where there is one."""
    single: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if isinstance(self.batches, Model):
            raise InputError("Make an ensemble with Ensemble.from_values or Ensemble.from_models.")

    @classmethod
    def from_values(
        cls, model: Model, values: Mapping[str, Numbers], weights: ArrayLike | None = None
    ) -> "Ensemble":
        """Copies of `model` whose parameters take `values`: a column for each, a row a member."""
        columns = {name: as_floats(values[name]) for name in values}
        sizes = {name: column.shape[:1] for name, column in columns.items()}
        if len(set(sizes.values())) != 1 or set(sizes.values()) & {(), (0,)}:
            raise InputError(f"An ensemble needs columns of one length, but has shapes {sizes}.")
        for name, column in columns.items():
            if column.shape[1:] != model.value(name).shape:
                raise InputError(f"Each member's {name} must have shape {model.value(name).shape}.")
            model.spec(name).check(name, column)
        batch = Batch(model, columns)
        return cls((batch,), _normalised(weights, batch.size))

    @classmethod
    def from_models(cls, models: Sequence[Model], weights: ArrayLike | None = None) -> "Ensemble":
        """Any models with the same groups and strata, whatever their structure."""
        if len({(model.groups, model.strata) for model in models}) != 1:
            raise InputError(
                "An ensemble needs one or more models with the same groups and strata."
            )
        runs: list[list[Model]] = []
        for model in (model._refreshed() for model in models):
            if runs and structure_of(runs[-1][0]) == structure_of(model):
                runs[-1].append(model)
            else:
                runs.append([model])
        return cls(tuple(map(_stacked, runs)), _normalised(weights, len(models)))

    @property
    def model(self) -> Model:
        """A model that stands for the members' groups, strata and outputs."""
        return self.batches[0].model

    @property
    def member_weights(self) -> Float[Array, " members"] | None:
        """`weights`, where results have an axis of members."""
        return None if self.single else self.weights

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: int) -> Model:
        position = range(len(self))[index]
        for batch in self.batches:
            if position < batch.size:
                break
            position -= batch.size
        return batch.member(position)

    def replace(self, **changes: object) -> "Ensemble":
        """Every member with the same changes, as when carrying a fit to another population."""
        batches = []
        for batch in self.batches:
            changed, kept = batch.model.replace(**changes), dict(batch.values)
            for label, value in changes.items():
                stem, index = split_element(label)
                if index and stem in kept:
                    kept[stem] = kept[stem].at[:, *changed.locate(label)[1]].set(value)
                word = changed.in_words
                for name in [n for n in kept if word(label) in (word(n), split_element(n)[0])]:
                    # Kept as a constant column, which also keeps the number of members.
                    kept[name] = _repeated(changed.value(name), kept[name].shape)
            batches.append(Batch(changed, kept))
        centre = None if self.centre is None else self.centre.replace(**changes)
        return Ensemble(tuple(batches), self.weights, centre)

    def take(self, indices: Sequence[int] | np.ndarray) -> "Ensemble":
        """Some members, in their present order, with their weights rescaled.

        `indices` are positions, negative ones counting from the end, or a flag for each member.
        """
        chosen, batches, start = _positions(indices, len(self)), [], 0
        for batch in self.batches:
            own = chosen[(chosen >= start) & (chosen < start + batch.size)] - start
            if own.size:
                values = {name: as_floats(np.asarray(v)[own]) for name, v in batch.values.items()}
                batches += [Batch(batch.model, values)] * (1 if values else own.size)
            start += batch.size
        weights = _normalised(np.asarray(self.weights)[chosen], len(chosen))
        return Ensemble(tuple(batches), weights, self.centre)

    def thinned(self, members: int) -> "Ensemble":
        """At most so many members, evenly spaced by weight. They then count equally."""
        if len(self) <= members:
            return self
        positions = (np.arange(members) + 0.5) / members
        chosen = np.searchsorted(np.cumsum(np.asarray(self.weights)), positions)
        batches = self.take(chosen.clip(max=len(self) - 1)).batches
        return Ensemble(batches, _normalised(None, members), self.centre)

    def typical(self) -> Model:
        """The point estimate: `centre`, the mean parameters, or the likeliest structure."""
        if self.centre is not None:
            return self.centre
        if len(self.batches) > 1:
            return self[int(np.argmax(self.weights))]
        columns = self.batches[0].values.items()
        return self.model.replace(
            **{n: np.clip(np.average(v, 0, self.weights), np.min(v), np.max(v)) for n, v in columns}
        )

    def map(self, function: Callable[[Model], PyTree]) -> PyTree:
        """`function` of every member, stacked on a new first axis."""
        parts = [batch.map(function) for batch in self.batches]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: jnp.concatenate(p), *parts)

    def mean(self, values: Float[Array, "members ..."]) -> Float[Array, "..."]:
        """The weighted mean over members."""
        return jnp.tensordot(self.weights, values, axes=1, precision="highest")

    def __repr__(self) -> str:
        varied = dict.fromkeys(name for batch in self.batches for name in batch.values)
        return (
            f"Ensemble of {len(self):,} {self.model.name} models in {len(self.batches)} "
            f"structure(s), varying {', '.join(varied) or 'no parameter'}"
        )


class Single(Ensemble):
    """A model as the methods see it: an ensemble of one, whose results have no axis of members."""

    single: ClassVar = True

    @classmethod
    def of(cls, model: Model) -> "Single":
        return cls((Batch(model, {}),), _whole_weight(is_float64()))

    def replace(self, **changes: object) -> "Single":
        return Single.of(self.model.replace(**changes))

    def typical(self) -> Model:
        return self.model

    def map(self, function: Callable[[Model], PyTree]) -> PyTree:
        return function(self.model)

    def mean(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return values


@functools.cache
def _whole_weight(_: bool) -> Float[Array, " 1"]:
    return as_floats([1.0])


def _members(subject: Any) -> Ensemble:
    if isinstance(subject, type) and issubclass(subject, Model):
        raise InputError(f"Give a model, not its class: {subject.__name__}.preset().")
    if isinstance(subject, Ensemble):
        return subject
    if not isinstance(subject, Model):
        for attribute in ("ensemble", "model"):
            if (held := getattr(subject, attribute, None)) is not None:
                return _members(held)
        raise InputError(f"Expected a model or an ensemble, not {type(subject).__name__}.")
    given = ((n, subject._whole(n), spec) for n, spec in subject.parameters().items())
    varied = {name: own for name, own, spec in given if own.ndim > spec.ndim}
    if not varied:
        return Single.of(subject)
    return Ensemble.from_values(subject.replace(**{n: v[0] for n, v in varied.items()}), varied)


def as_ensemble(subject: Any, replicates: int | None = None) -> Ensemble:
    """The members of an ensemble, a model, a fit that holds one, or a model with array values.

    `replicates` sets a stochastic model's number of runs.
    """
    found = _members(subject)
    if replicates is not None and not found.model.stochastic:
        raise NotSupportedError(
            f"The {found.model.name} model is deterministic: leave out replicates."
        )
    return found if replicates is None else found.replace(replicates=replicates)


def one_model(subject: Any, replicates: int | None, refusal: str) -> Model:
    """The model of a verb that takes no ensemble, and says `refusal` to one."""
    if not (found := as_ensemble(subject, replicates)).single:
        raise InputError(refusal)
    return found.model


def structure_of(model: Model) -> Any:
    """What two models must share to be members of one batch, which varies only parameters."""
    settings = tuple(getattr(model, name) for name in model.settings())
    modules = jax.tree.leaves([getattr(model, name) for name in model._held()])
    fixed = tuple(np.asarray(x).tobytes() for x in modules if not eqx.is_inexact_array(x))
    shapes = tuple(x.shape for x in jax.tree.leaves(model))
    return jax.tree.structure(model), shapes, settings, fixed


def _repeated(value: Array, shape: tuple[int, ...]) -> Array:
    return as_floats((jnp if is_traced(value) else np).broadcast_to(value, shape))


def _positions(indices: Any, size: int) -> np.ndarray:
    given = np.atleast_1d(np.asarray(indices))
    if given.dtype == bool and given.shape != (size,):
        raise InputError(f"A mask needs a flag for each of {size:,} members, not {given.size:,}.")
    given = np.flatnonzero(given) if given.dtype == bool else given
    if not given.size:
        raise InputError("No member is chosen, but an ensemble needs at least one.")
    if given.ndim != 1 or given.dtype.kind not in "iuf" or np.any(given % 1 != 0):
        raise InputError("Choose members by a list of whole numbers, or by a flag for each.")
    given = given.astype(np.int64)
    if (outside := given[(given < -size) | (given >= size)]).size:
        raise InputError(f"There is no member {outside[0]}: there are {size:,}, counted from 0.")
    return np.sort(given % size)


def _stacked(models: Sequence[Model]) -> Batch:
    if len(models) == 1:
        return Batch(models[0], {})
    names = (*models[0].parameters(), *models[0].modules())
    columns = {n: np.stack([m._whole(n) for m in models]) for n in names}
    varied = [name for name, column in columns.items() if np.any(column != column[0])]
    return Batch(models[0], {name: as_floats(columns[name]) for name in varied or columns})


def _normalised(weights: ArrayLike | None, size: int) -> Float[Array, " members"]:
    if is_traced(weights):
        return as_floats(weights) / jnp.sum(as_floats(weights))
    given = np.ones(size) if weights is None else np.asarray(weights, dtype=float)
    if given.shape != (size,) or not np.all(given >= 0) or not 0 < given.sum() < np.inf:
        raise InputError(f"weights must be {size} numbers, none negative and not all zero.")
    return as_floats(given / given.sum())
