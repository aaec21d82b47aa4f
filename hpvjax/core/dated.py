"""The ability to begin before time 0, and to change at a date."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from hpvjax.core.model import Steady, Trajectory
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver


class Handover(NamedTuple):
    """A run in which `earlier` is in force until the time `at`."""

    earlier: Any
    at: float
    programme: Programme
    times: tuple[float, ...]
    solver: Solver
    key: PRNGKeyArray


class Dated(eqx.Module):
    """A model that can begin before time 0, and change at a date.

    Its `trajectory` starts at `times[0]`, which may be a whole year before 0.
    """

    def least_run_in(self) -> int:
        """The years before time 0 that every run follows, whatever its programme."""
        return 0

    def run_in_times(self, years: int) -> tuple[float, ...]:
        """The times to ask for in a run-in of so many years, whose outputs are not kept."""
        return tuple(map(float, range(-years, 0)))

    def step_start(self, t: float) -> float:
        """The last moment, at or before `t`, at which the model can change."""
        return t

    def calendar_year(self) -> float | None:
        """The year in which time 0 falls, for a model that changes with the calendar."""
        return None

    def changes_before_zero(self) -> bool:
        """Whether time 0 differs from the baseline even if nobody was vaccinated."""
        return False

    def origin(self, solver: Solver, key: PRNGKeyArray) -> Steady | None:
        """The baseline that `trajectory` starts from, if it is dear enough to find only once."""
        return None

    def resumed(self, initial: PyTree) -> Self:
        """The model whose time 0 is the moment that `initial` describes."""
        return self

    def undated(self, changes: Mapping[str, Any], *, after_doses: bool) -> dict[str, str | None]:
        """Those of `changes` that cannot begin at a date, each with the reason.

        `None` is for one that can, but only as a run begins. `after_doses` is whether
        anyone was vaccinated before the date.
        """
        return {}

    @abc.abstractmethod
    def trajectory_after(self, run: Handover) -> Trajectory:
        """As `trajectory`, after the earlier model. Its vaccinees keep its vaccine.

        A model with `over_lifetimes` goes back to `earlier` when the programme's change stops.
        """
