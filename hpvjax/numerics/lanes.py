"""Evaluating a model's equations with one vector of members for each scalar in them.

`jax.vmap` keeps the equations' small arrays, and XLA spends its time slicing and stacking them.
Here the traced equations are replayed element by element instead: reshaping costs nothing,
terms that are zero vanish, and whatever does not depend on the state is computed once, outside
the time loop. What remains is plain arithmetic over long vectors, which vectorises.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

Lane = Any
"""One scalar of the equations: a known number, a value all members share, or one each."""

_ELEMENTWISE = frozenset(
    {"add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "exp", "expm1", "log", "log1p"}
    | {"sqrt", "rsqrt", "pow", "integer_pow", "square", "tanh", "logistic", "sin", "cos", "copy"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n", "convert_element_type"}
    | {"stop_gradient", "add_any"}
)
# For each primitive that only moves data, which operands are data. The others must be known.
_MOVES: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(("slice", "squeeze", "reshape", "transpose", "rev", "broadcast_in_dim")),
    **dict.fromkeys(("concatenate", "pad", "split", "stack", "unstack", "tile")),
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}
# The commonest moves need no JAX call, which would compile a tiny program for each.
_NUMPY_MOVES: dict[str, Any] = {
    "squeeze": lambda o, x: x.squeeze(o["dimensions"]),
    "concatenate": lambda o, *xs: np.concatenate(xs, o["dimension"]),
    "stack": lambda o, *xs: np.stack(xs, o["axis"]),
    "slice": lambda o, x: x[
        *map(slice, o["start_indices"], o["limit_indices"], o["strides"] or (1,) * x.ndim), ...
    ],
    "broadcast_in_dim": lambda o, x: np.broadcast_to(
        np.expand_dims(
            x, tuple(i for i in range(len(o["shape"])) if i not in o["broadcast_dimensions"])
        ),
        o["shape"],
    ),
}
_NUMPY: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}


def split(value: Any, *, batched: bool) -> np.ndarray:
    """An object array of `value`'s elements. If `batched`, its last axis is the members."""
    shape = value.shape[:-1] if batched else value.shape
    if isinstance(value, np.ndarray | np.generic):
        return _objects(list(np.ravel(value)), shape)
    if not shape:
        return _objects([value], shape)
    flat = value.reshape(-1, value.shape[-1]) if batched else value.ravel()
    return _objects(
        [jax.lax.index_in_dim(flat, i, keepdims=False) for i in range(len(flat))], shape
    )


def join(lanes: np.ndarray, members: int) -> Array:
    """The inverse of `split`: an array whose last axis is the members."""
    return jnp.stack(to_rows(lanes, members)).reshape(*lanes.shape, members)


def of_rows(rows: Sequence[Array]) -> np.ndarray:
    """The lanes of a vector whose elements are already apart."""
    return _objects(rows, (len(rows),))


def to_rows(lanes: np.ndarray, members: int) -> list[Array]:
    return [jnp.broadcast_to(lane, (members,)) for lane in lanes.ravel()]


class Replay:
    """Replays traced functions on lanes, never repeating an operation that it remembers."""

    def __init__(self, members: int, remembered: dict[Any, Any] | None = None) -> None:
        self.members = members
        self._remembered = dict(remembered or {})

    def inside_loop(self) -> "Replay":
        """A replay that reuses this one's results, and leaks none of its own back."""
        return Replay(self.members, self._remembered)

    def run(self, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The outputs of a closed jaxpr, given its arguments as lanes."""
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            known = constant if isinstance(constant, jax.core.Tracer) else np.asarray(constant)
            values[variable] = split(known, batched=False)

        def read(atom: Any) -> np.ndarray:
            dtype = atom.aval.dtype
            if isinstance(atom, core.Literal):
                return split(np.asarray(atom.val, dtype), batched=False)
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        if name in ("jit", "pjit", "custom_jvp_call"):
            return self.run(options.get("jaxpr") or options["call_jaxpr"], inputs)
        if name in _ELEMENTWISE:
            return [self._each(equation.primitive, options, *inputs)]
        if name == "reduce_sum" and inputs[0].size:
            return [self._sum(inputs[0], options["axes"])]
        if name == "dot_general" and not options["dimension_numbers"][1][0] and inputs[0].size:
            return [self._dot(inputs[0], inputs[1], *options["dimension_numbers"][0])]
        data = _MOVES.get(name) or range(len(inputs))
        indices = [lanes for i, lanes in enumerate(inputs) if i not in data]
        if name in _MOVES and all(map(_all_known, indices)):
            return _move(equation, inputs, data)
        key = (id(equation), *(_identity(lane) for lanes in inputs for lane in lanes.ravel()))
        if key not in self._remembered:
            self._remembered[key] = self._whole(equation, inputs), inputs, equation
        return self._remembered[key][0]

    def _each(self, primitive: Any, options: dict[str, Any], *inputs: np.ndarray) -> np.ndarray:
        spread = np.broadcast_arrays(*inputs)
        columns = zip(*(lanes.ravel() for lanes in spread), strict=True)
        return _objects([self._scalar(primitive, options, *c) for c in columns], spread[0].shape)

    def _scalar(self, primitive: Any, options: dict[str, Any], *lanes: Lane) -> Lane:
        name, known = primitive.name, [isinstance(lane, np.generic) for lane in lanes]
        if all(known):
            if name in _NUMPY:
                return _NUMPY[name](*lanes)
            with jax.ensure_compile_time_eval():
                return np.asarray(primitive.bind(*map(jnp.asarray, lanes), **options))[()]
        if (simple := _simplified(name, lanes, known)) is not None:
            return simple
        key = (name, str(options), *map(_identity, lanes))
        if key not in self._remembered:
            shape = max((np.shape(lane) for lane in lanes), key=len)
            wide = [x if np.shape(x) == shape else jax.lax.broadcast(x, shape) for x in lanes]
            # The inputs are kept, so that their ids stay theirs.
            self._remembered[key] = primitive.bind(*wide, **options), lanes
        return self._remembered[key][0]

    def _sum(self, lanes: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        kept = [axis for axis in range(lanes.ndim) if axis not in axes]
        shape = [lanes.shape[axis] for axis in kept]
        terms = lanes.transpose([*axes, *kept]).reshape(-1, *shape)
        rows = [terms[i, ...] for i in range(len(terms))]
        return functools.reduce(functools.partial(self._each, jax.lax.add_p, {}), rows)

    def _dot(
        self, a: np.ndarray, b: np.ndarray, in_a: Sequence[int], in_b: Sequence[int]
    ) -> np.ndarray:
        inner = range(len(in_a))
        a, b = np.moveaxis(a, list(in_a), inner), np.moveaxis(b, list(in_b), inner)
        left = a.reshape(a.shape + (1,) * (b.ndim - len(inner)))
        right = np.expand_dims(b, tuple(range(len(inner), a.ndim)))
        return self._sum(self._each(*_multiplication(), left, right), inner)

    def _whole(self, equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """Any other primitive, on arrays put together again."""
        function = functools.partial(_bind, equation)
        if all(map(_all_known, inputs)):
            with jax.ensure_compile_time_eval():
                results = function(*map(_known_array, inputs, equation.invars))
            return [split(np.asarray(result), batched=False) for result in results]
        known = list(map(_all_known, inputs))
        arrays = [
            _known_array(lanes, atom) if fixed else join(lanes, self.members)
            for lanes, atom, fixed in zip(inputs, equation.invars, known, strict=True)
        ]
        axes = tuple(None if fixed else -1 for fixed in known)
        return [split(result, batched=True) for result in jax.vmap(function, axes, -1)(*arrays)]


def _bind(equation: Any, *arrays: Any) -> list[Array]:
    """Through JAX's own evaluator, which knows how to bind a primitive that holds a function."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    alone = core.Jaxpr(
        (), inputs, equation.outvars, [equation.replace(invars=inputs)], equation.effects,
        jax.make_jaxpr(lambda: ())().jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )  # fmt: skip
    return core.jaxpr_as_fun(core.ClosedJaxpr(alone, ()))(*arrays)


def _move(equation: Any, inputs: list[np.ndarray], data: Sequence[int]) -> list[np.ndarray]:
    """Follow a primitive that only moves data, by running it on the elements' positions."""
    name, options = equation.primitive.name, equation.params
    if name in _NUMPY_MOVES:
        return [_NUMPY_MOVES[name](options, *inputs)]
    pool: list[Lane] = []
    arrays = []
    for index, (lanes, atom) in enumerate(zip(inputs, equation.invars, strict=True)):
        if index in data:
            arrays.append(
                np.arange(len(pool), len(pool) + lanes.size, dtype=np.float32).reshape(lanes.shape)
            )
            pool += list(lanes.ravel())
        else:
            arrays.append(_known_array(lanes, atom))
    with jax.ensure_compile_time_eval():
        places = [np.asarray(result).astype(int) for result in _bind(equation, *arrays)]
    return [_objects([pool[i] for i in place.ravel()], place.shape) for place in places]


def _simplified(name: str, lanes: Sequence[Lane], known: Sequence[bool]) -> Lane | None:
    """The result where a known 0, 1 or choice decides it."""

    def equals(index: int, number: int) -> bool:
        return known[index] and bool(lanes[index] == number)

    if name == "select_n" and known[0]:
        return lanes[1 + int(lanes[0])]
    if name in ("add", "mul"):
        for index in (0, 1):
            if equals(index, int(name == "mul")):
                return lanes[1 - index]
            if name == "mul" and equals(index, 0):
                return lanes[index]
    if (name == "sub" and equals(1, 0)) or (name == "div" and (equals(0, 0) or equals(1, 1))):
        return lanes[0]
    return None


@functools.cache
def _multiplication() -> tuple[Any, dict[str, Any]]:
    """The primitive and options that this version of JAX multiplies with."""
    equation = jax.make_jaxpr(jax.lax.mul)(np.float32(1), np.float32(1)).eqns[-1]
    return equation.primitive, equation.params


def _identity(lane: Lane) -> Hashable:
    return lane if isinstance(lane, np.generic) else id(lane)


def _all_known(lanes: np.ndarray) -> bool:
    return all(isinstance(lane, np.generic) for lane in lanes.ravel())


def _known_array(lanes: np.ndarray, atom: Any) -> np.ndarray:
    return lanes.astype(atom.aval.dtype)


def _objects(items: Sequence[Lane], shape: Sequence[int]) -> np.ndarray:
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)
