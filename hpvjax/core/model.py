"""The model contract. Every method is written against this class and nothing else."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from hpvjax.core.abilities import Burden, Demographic, Threshold, Tuning
from hpvjax.core.account import Account, Item
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.programme import Programme
from hpvjax.core.shortcuts import drop_shortcuts
from hpvjax.core.solver import Solver
from hpvjax.core.uptake import Uptake
from hpvjax.numerics.precision import Scalar

Outputs = dict[str, Array]


class Output(NamedTuple):
    """What a model says about one of its outputs.

    A cumulative output is a running total from time 0 in a trajectory, and a yearly rate in a
    steady state.

    Examples:
        >>> hpv.models.TwoSex().outputs()["doses"]
        Output(axes=('group',), unit='people', cumulative=True)
    """

    axes: tuple[str, ...]
    unit: str
    cumulative: bool = False


class Selection(NamedTuple):
    """What one observation measures. `None` means everyone, or every type.

    `group` is a stratum, sex or site. `band` is a half-open interval: of age, or of time since
    infection for a duration.

    Examples:
        >>> hpv.Observations.events(count=250, band=(40, 45)).rows[0].selection
        Selection(quantity='cancer_cases', group=None, band=(40.0, 45.0), type=None)
    """

    quantity: str = "prevalence"
    group: str | None = None
    band: tuple[float, float] | None = None
    type: str | None = None


class Steady(NamedTuple):
    """A model's long-run state. `r0` is given where finding the state revealed it.

    Examples:
        >>> hpv.models.TwoSex().baseline(jax.random.key(0)).state.shape
        (3, 2)
    """

    state: PyTree
    outputs: Outputs
    status: Int[Array, ""]
    r0: Scalar | None = None
    errors: Outputs | None = None
    account: Account | None = None


class Trajectory(NamedTuple):
    """A model's outputs, with time on the first axis.

    A stochastic model gives Monte Carlo standard `errors` under the same names, and under
    `"mean_prevalence"`. A model gives `mean_prevalence` (over the second half of the run) itself
    where the reported times are too coarse to average.

    Examples:
        >>> outputs = {"prevalence": jnp.zeros((5, 3)), "doses": jnp.zeros((5, 2))}
        >>> hpv.Trajectory(outputs, final_state=None, status=hpv.Status.OK).errors is None
        True
    """

    outputs: Outputs
    final_state: PyTree
    status: Int[Array, ""]
    errors: Outputs | None = None
    mean_prevalence: Float[Array, " strata"] | None = None
    account: Account | None = None


class Model(Threshold, Demographic, Burden, Tuning):
    """A pytree of parameters that knows its own dynamics.

    An author writes `groups`, `cohorts`, `steady_state` and `trajectory`. All else has a default.
    Most models subclass `CompartmentModel`, which derives the abstract methods here from one
    set of equations. Subclass this directly to supply your own stepping. Every numerical method
    must be pure, compose with `jit`, `vmap` and `grad`, and report failure in its status.

    Examples:
        >>> model = hpv.models.TwoSex.preset("liuzhou").replace(efficacy=0.95)
        >>> model.groups, float(model.value("efficacy"))
        (('female', 'male'), 0.95)
    """

    assumptions: ClassVar[tuple[str, ...]] = ()
    """Sentences that every report on this model should carry."""
    headline: ClassVar[str] = "total"
    """The stratum that a prevalence target refers to."""
    stochastic: ClassVar[bool] = False
    """Whether results depend on the key. Such a model has a `replicates` setting."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_shortcuts(cls, Model, ["baseline"], lambda name: name == "steady_state")

    @property
    @abc.abstractmethod
    def groups(self) -> tuple[str, ...]:
        """Who a programme can vaccinate: sexes, risk groups or age bands."""

    @property
    def strata(self) -> tuple[str, ...]:
        """Who prevalence is reported for."""
        return (*self.groups, "total")

    def outputs(self) -> dict[str, Output]:
        """Every output. A subclass adds to these three."""
        return {
            "prevalence": Output(("stratum",), "proportion"),
            "doses": Output(("group",), "people", cumulative=True),
            "infections": Output((), "infections", cumulative=True),
        }

    def axes(self) -> dict[str, Sequence[Hashable]]:
        """The labels along each axis that `outputs` names."""
        return {"stratum": self.strata, "group": self.groups}

    @abc.abstractmethod
    def steady_state(self, uptake: Uptake, key: PRNGKeyArray) -> Steady:
        """The endemic state under constant `uptake`, or the disease-free one if none exists."""

    @abc.abstractmethod
    def trajectory(
        self,
        programme: Programme,
        times: tuple[float, ...],
        initial: PyTree | None,
        solver: Solver,
        key: PRNGKeyArray,
    ) -> Trajectory:
        """Outputs at `times`, which rise from 0. With no `initial`, start from the baseline.

        Verbs call this through a `Timeline`, which gives a `Dated` model its run-in as well.
        """

    def baseline(self, key: PRNGKeyArray) -> Steady:
        """The steady state without vaccination. Override it where there is a closed form."""
        return self.steady_state(self.no_uptake(), key)

    def measure(self, outputs: Outputs, selections: Sequence[Selection]) -> Float[Array, " rows"]:
        """What a survey would find, given the outputs at one time."""
        distinct = dict.fromkeys(selections)
        if other := next((s.quantity for s in distinct if s.quantity != "prevalence"), None):
            raise InputError(f"The {self.name} model predicts prevalence only, not {other}.")
        if any(selection.band for selection in distinct):
            raise InputError(
                f"The {self.name} model has no ages. To pool the age bands, read the data with "
                'ignore = ["age"].'
            )
        if len({selection.type for selection in distinct}) > 1:
            raise InputError(f"The {self.name} model has one type. Choose its rows with keep.")
        names = [match_name("group", s.group or self.headline, self.strata) for s in selections]
        return outputs["prevalence"][np.array([self.strata.index(name) for name in names])]

    def group_item(self, group: str) -> Item:
        """What a person vaccinated in a group is counted as."""
        return Item("vaccination", self.product(), group, self.course())

    def items(self, programme: Programme) -> tuple[Item, ...]:
        """What a run under `programme` may have to pay for."""
        named = (match_name("group", g, self.groups) for p in programme.parts for g in p.groups)
        return tuple(map(self.group_item, dict.fromkeys(named)))

    def account(self, outputs: Outputs) -> Account:
        """For a model whose `trajectory` keeps none: its doses, and its own cost of care."""
        items, counts = tuple(map(self.group_item, self.groups)), outputs["doses"]
        if care := self.harms().care_cost:
            items, counts = (*items, Item("care")), jnp.column_stack([counts, outputs[care]])
        return Account(items, counts)

    def no_uptake(self) -> Uptake:
        """Nobody vaccinated."""
        return Uptake(jnp.zeros(len(self.groups)), jnp.zeros(len(self.groups)))
