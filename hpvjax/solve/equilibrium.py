"""The long-run state under a standing programme."""

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from hpvjax.core.dated import Dated
from hpvjax.core.ensemble import Ensemble, as_ensemble
from hpvjax.core.equations import Equations
from hpvjax.core.errors import NotSupportedError
from hpvjax.core.model import Model, Steady
from hpvjax.core.outputs import Layout
from hpvjax.core.prices import PriceList, with_money
from hpvjax.core.programme import Programme
from hpvjax.core.shortfall import Shortfall, standing_shortfall
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import (
    Key,
    as_arrays,
    as_key,
    in_the_long_run,
    over_members,
    unless_overbooked,
)
from hpvjax.solve.simulation import Solved


class Equilibrium(Solved):
    """A steady state. For an ensemble, every array gains a first axis of members.

    Attributes:
        state: The model's state, to pass as a simulation's `initial`.
        outputs: Every output by name. Cumulative ones, such as `doses`, are yearly rates.
        errors: Monte Carlo standard errors under the same names, for a stochastic model.
        status: A `Status` for each member.
        weights: The members' weights, for an ensemble.

    Examples:
        >>> round(float(hpv.equilibrium(hpv.models.TwoSex()).value("prevalence.male")), 4)
        0.0156
    """

    state: PyTree

    def value(self, output: str = "prevalence") -> Float[Array, "*members"]:
        """One number, such as `"prevalence.female"` or yearly `"infections"`."""
        return self._layout.pick(self.outputs, output)


def equilibrium(
    model: Model | Ensemble,
    programme: Programme | None = None,
    *,
    replicates: int | None = None,
    key: Key = 0,
) -> Equilibrium:
    """The endemic state under the vaccination that `programme` settles on.

    It is disease-free only where infection cannot persist. A stochastic model gives its
    long-run mean. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A model, or an ensemble such as a posterior.
        programme: Who is vaccinated. Only its amounts in the far future count.
        replicates: How many runs of a stochastic model to average.
        key: A JAX key or a seed. Only stochastic models use it.

    Returns:
        The state and its outputs. A search that fails gives a `Status`, and raises nothing.

    Raises:
        InputError: For an unknown group.
        NotSupportedError: For a model that changes with time, as with HIV or seasons.

    Examples:
        >>> round(float(hpv.equilibrium(hpv.models.TwoSex()).prevalence["female"]), 4)
        0.0485
    """
    members, programme = in_the_long_run(as_ensemble(model, replicates), programme)
    for batch in members.batches:
        check_steady(batch.model)
    given = (members, programme, as_key(key))
    both = over_members(_solve, *given, with_state=len(members.batches) == 1)
    found, shortfall = as_arrays(unless_overbooked(both, members, programme))
    weights, layout = members.member_weights, Layout.of(members.model)
    shared = (found.outputs, found.errors, found.status, weights, layout, shortfall)
    return Equilibrium(*shared, found.state)


def check_steady(model: Model) -> None:
    """Refuse a long-run figure of a model that never settles, as it would be of another time."""
    if isinstance(model, Dated) and model.changes_before_zero():
        raise NotSupportedError(
            "With HIV, past_screening or a path in the past there is no equilibrium or R0: they "
            "would be those of long ago. "
            "Simulate the model for some years instead, or leave those out of it."
        )
    if isinstance(model, Equations) and model.timed:
        raise NotSupportedError(
            f"The {model.name} model's equations change with time, so it has no equilibrium or R0. "
            "Simulate it for some years instead, or write flows without t."
        )


def steady(model: Model, programme: Programme, key: PRNGKeyArray) -> Steady:
    """One model's steady state, by its closed form where nobody is vaccinated."""
    model, uptake = model.settled(), programme.standing(model)
    found = model.steady_state(uptake, key) if programme.parts else model.baseline(key)
    if found.account is None:
        return found
    prices = getattr(programme, "prices", None) or PriceList.of(model)
    account = prices.steady(model, uptake.coverage, found.account)
    return found._replace(outputs=with_money(model, found.outputs, account), account=None)


@compiled
def _solve(
    model: Model, programme: Programme, key: PRNGKeyArray, *, with_state: bool
) -> tuple[Steady, Shortfall | None]:
    found = steady(model, programme, key)
    shortfall = standing_shortfall(model, programme, found.outputs["doses"])
    return found._replace(r0=None, state=found.state if with_state else None), shortfall
