"""What a GPU would do in sequence, counted in the programs lowered for CUDA. Nothing runs on one.

Each program runs on the CPU with a tally, so that every loop counts for the passes that it takes.
Operations are counted before fusion, so they bound the kernel launches from above. A branch, or
each test of a loop of unknown length, makes the device wait for the host. The work is 64 parameter
sets for 30 years.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

import hpvjax as hpv

SETS, YEARS = 64, 30
FREE = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "stop_gradient", "copy"}
TALLIES = ("operations", "host waits", "unordered sums")
WAIT = np.array([0.0, 1.0, 0.0])


def _inner(equation: Any) -> Any:
    """The function that an equation calls, if any. A combiner is part of its kernel."""
    name, given = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        return given["jaxprs"].solve
    called = (value for value in given.values() if hasattr(value, "eqns"))
    return None if "scatter" in name or name == "reduce" else next(called, None)


def _fixed(equation: Any) -> np.ndarray | None:
    """An equation's tally, unless that depends on the data."""
    name, given = equation.primitive.name, equation.params
    if name in ("while", "cond"):
        return None
    if (inner := _inner(equation)) is None:
        unordered = name == "scatter-add" and not given["unique_indices"]
        floats = unordered and equation.outvars[0].aval.dtype.kind == "f"
        return np.array([name not in FREE, 0, floats], float)
    parts = [_fixed(each) for each in inner.eqns]
    if any(part is None for part in parts):
        return None
    return given.get("length", 1) * sum(parts, np.zeros(3))


def _tallied(function: Any, arguments: Sequence[Any]) -> tuple[list[Any], Any]:
    """A traced function's results, and its tally."""
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    total = np.zeros(3)
    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        if (tally := _fixed(equation)) is None:
            results, tally = _FOLLOW.get(equation.primitive.name, _call)(equation, given)
        else:
            inputs = [core.Var(atom.aval) for atom in equation.invars]
            alone = [equation.replace(invars=inputs)]
            own = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=alone)
            results = jax.core.eval_jaxpr(own, [], *given)
        values.update(zip(equation.outvars, results, strict=True))
        total = total + tally
    return [read(atom) for atom in jaxpr.outvars], total


def _call(equation: Any, given: list[Any]) -> tuple[list[Any], Any]:
    return _tallied(_inner(equation), given)


def _branch(equation: Any, given: list[Any]) -> tuple[list[Any], Any]:
    branches = [functools.partial(_tallied, own) for own in equation.params["branches"]]
    if platforms := equation.params.get("branches_platforms"):
        # Chosen as the program is lowered. A GPU takes the default.
        return branches[platforms.index(None)](given[1:])
    results, tally = jax.lax.switch(given[0], branches, given[1:])
    return results, tally + WAIT


def _loop(equation: Any, given: list[Any]) -> tuple[list[Any], Any]:
    options = equation.params
    ends = np.cumsum([options["cond_nconsts"], options["body_nconsts"]])

    def test(state: list[Any], total: Any) -> tuple[Any, list[Any], Any]:
        (going,), tally = _tallied(options["cond_jaxpr"], [*given[: ends[0]], *state])
        return going, state, total + tally + WAIT

    def advance(carry: tuple[Any, list[Any], Any]) -> tuple[Any, list[Any], Any]:
        going, state, total = carry
        later, tally = _tallied(options["body_jaxpr"], [*given[ends[0] : ends[1]], *state])
        if jnp.ndim(going):
            # Under `vmap`, members that have finished keep their state.
            later = [
                jnp.where(jnp.expand_dims(going, range(going.ndim, new.ndim)), new, old)
                for new, old in zip(later, state, strict=True)
            ]
            tally = tally + np.array([len(state), 0, 0])
        return test(later, total + tally)

    first = test(given[ends[1] :], np.zeros(3))
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), advance, first)[1:]


def _scan(equation: Any, given: list[Any]) -> tuple[list[Any], Any]:
    body, options = equation.params["jaxpr"], equation.params

    def whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        """How many lack the axis that is scanned. They come first."""
        return sum(a.aval.shape == b.shape for a, b in zip(outside, inside, strict=True))

    end, carried = whole(equation.invars, body.in_avals), whole(equation.outvars, body.out_avals)

    def advance(carry: tuple[list[Any], Any], row: list[Any]) -> tuple[Any, list[Any]]:
        results, tally = _tallied(body, [*given[: end - carried], *carry[0], *row])
        return (results[:carried], carry[1] + tally), results[carried:]

    first = given[end - carried : end], np.zeros(3)
    (last, total), rows = jax.lax.scan(
        advance, first, given[end:], options["length"], options["reverse"]
    )
    return [*last, *rows], total


_FOLLOW = {"cond": _branch, "while": _loop, "scan": _scan}


def sequence(function: Callable[..., Any], *arguments: Any) -> dict[str, float]:
    """The tallies of a function that returns one array."""
    traced = jax.jit(function).trace(*arguments)
    traced.lower(lowering_platforms=("cuda",))
    used = dce_jaxpr(traced.jaxpr.jaxpr, [True], instantiate=True)[0]
    follow = functools.partial(_tallied, core.ClosedJaxpr(used, traced.jaxpr.consts))
    (result,), tally = jax.jit(follow)(jax.tree.leaves(arguments))
    np.testing.assert_allclose(result, jax.jit(function)(*arguments), rtol=1e-6, atol=1e-12)
    return dict(zip(TALLIES, tally.tolist(), strict=True))


def run() -> dict[str, Any]:
    girls, found = hpv.Programme.constant(female=0.5, start=0.5), {}
    for name in ("two-sex", "lifecourse", "network"):
        model = hpv.models.named(name).preset()
        values = {"beta_mf": np.linspace(0.9, 1, SETS) * model.beta_mf}
        found[f"simulate {name}"] = sequence(
            lambda members: hpv.simulate(members, girls, years=YEARS).series(),
            hpv.Ensemble.from_values(model, values),
        )
    verb, values = sys.modules[hpv.sweep.__module__], {"beta_mf": np.linspace(2.7, 4.5, SETS)}
    with mock.patch.object(verb, "evaluate", wraps=verb.evaluate) as evaluate:
        hpv.sweep(hpv.models.TwoSex.preset(), values, girls, years=YEARS)
    calls = [sequence(*call.args[:3]) for call in evaluate.call_args_list]
    found["sweep two-sex"] = {name: sum(call[name] for call in calls) for name in TALLIES}
    return found
