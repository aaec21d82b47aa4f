"""A module that a model holds, such as a neural network, seen as one vector of weights."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hpvjax.core.errors import InputError
from hpvjax.core.parameters import Parameter, as_floats, is_traced

WEIGHTS = Parameter("weight", "A module's weights", (-math.inf, math.inf), None, 1, False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Function:
    function: Any

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


@jax.tree_util.register_static
class _Whole(int):
    pass


@jax.tree_util.register_static
class _Text(str):
    pass


def undeclared(model: Any) -> tuple[str, ...]:
    """The fields that are neither parameters, settings nor static."""
    return _undeclared(model.__class__)


@functools.cache
def _undeclared(cls: type) -> tuple[str, ...]:
    fields = dataclasses.fields(cls)
    return tuple(f.name for f in fields if not ("hpvjax" in f.metadata or f.metadata.get("static")))


def traceable(name: str, module: PyTree) -> PyTree:
    """With only arrays as leaves. Its functions, sizes, flags and words become structure."""

    def leaf(value: Any) -> Any:
        if isinstance(value, float):
            return as_floats(value)
        if isinstance(value, int | str):
            return _Whole(value) if isinstance(value, int) else _Text(value)
        if not eqx.is_array(value) and not callable(value):
            raise InputError(
                f"{name} holds a {type(value).__name__}, which JAX cannot trace. Make it an "
                "equinox module, or declare the field with eqx.field(static=True)."
            )
        return value if eqx.is_array(value) else _Function(value)

    ready = all(map(eqx.is_array, jax.tree.leaves(module)))
    return module if ready else jax.tree.map(leaf, module)


def weights_of(module: PyTree) -> Float[Array, " weights"]:
    arrays = list(filter(eqx.is_inexact_array, jax.tree.leaves(module)))
    numbers: Any = jnp if is_traced(arrays) else np
    return as_floats(numbers.concatenate([numbers.asarray(x).ravel() for x in arrays]))


def with_weights(name: str, module: PyTree, weights: Array) -> PyTree:
    if eqx.is_array(module) and weights.shape == module.shape:
        weights = weights.ravel()
    if weights.shape != (expected := weights_of(module).shape):
        raise InputError(f"{name} takes a module or {expected[0]} weights, not {weights.shape}.")
    WEIGHTS.check(name, weights)
    rest: Any = weights if is_traced(weights) else np.asarray(weights)

    def leaf(old: Any) -> Any:
        nonlocal rest
        if not eqx.is_inexact_array(old):
            return old
        own, rest = rest[: old.size], rest[old.size :]
        return as_floats(own.reshape(old.shape))

    return jax.tree.map(leaf, module)
