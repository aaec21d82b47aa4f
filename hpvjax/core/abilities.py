"""What a model may offer beyond its equations. Each has defaults: override only what applies.

`Dated` and `Rationed` have no defaults, and a model opts in by inheriting them.
"""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from hpvjax.core.demography import LifeTable, Population
from hpvjax.core.errors import NotSupportedError
from hpvjax.core.parameterised import Parameterised
from hpvjax.core.presentation import Chart
from hpvjax.core.uptake import Uptake
from hpvjax.numerics.linear import spectral_radius
from hpvjax.numerics.precision import Scalar


class Threshold(Parameterised):
    """Reproduction numbers and stability: for `r0`, `critical_coverage` and `stability`."""

    undefined: ClassVar[Mapping[str, str]] = {}
    """For each of `quantities` that can be NaN, a clause saying where it exists."""

    def next_generation(self, uptake: Uptake) -> Float[Array, "n n"]:
        """The next-generation matrix at the disease-free state."""
        raise NotSupportedError(f"The {self.name} model has no next-generation matrix, so no R0.")

    def reproduction_number(self, uptake: Uptake) -> Scalar:
        """The spectral radius of the next-generation matrix."""
        return spectral_radius(self.next_generation(uptake))

    def jacobian(self, uptake: Uptake, *, disease_free: bool) -> Float[Array, "n n"]:
        """The linearised dynamics at the steady or the disease-free state."""
        raise NotSupportedError(
            f"The {self.name} model is not one system of ordinary differential equations, "
            "so it has no Jacobian to test for stability."
        )

    def settled(self) -> Self:
        """The model once the changes that it dates itself have all been made."""
        return self

    def quantities(self, uptake: Uptake) -> dict[str, Scalar]:
        """Named figures of the model's own, such as a paper's threshold. NaN where undefined."""
        return {}


class Demographic(Parameterised):
    """Who there is to vaccinate."""

    @abc.abstractmethod
    def cohorts(self, t: ArrayLike = 0.0) -> Float[Array, " groups"]:
        """How many people a year full coverage of each group would vaccinate."""

    def with_demography(
        self, *, life_table: LifeTable | None = None, population: Population | None = None
    ) -> Self:
        """The model with a country's mortality and population."""
        raise NotSupportedError(f"The {self.name} model takes no life table or population by age.")

    def standing_doses(self, uptake: Uptake) -> Float[Array, " groups"]:
        """People vaccinated a year once `uptake` has long been in place."""
        return uptake.coverage * self.cohorts()


class Harms(NamedTuple):
    """Which cumulative outputs measure disease and its cost."""

    effect: str
    """What a strategy is judged to avert, unless the user says otherwise."""
    cases: str
    care_cost: str | None = None
    services: tuple[str, ...] = ()
    """Those that count what is given, and so are not harms to avert."""
    details: tuple[str, ...] = ()
    """Those that divide another, and so are not reported again."""


class Finding(NamedTuple):
    """A figure that a reviewer would ask for, with the range that the literature allows."""

    label: str
    unit: str
    low: float = -math.inf
    high: float = math.inf


class Burden(Parameterised):
    """Disease, and what it costs: for `cost_effectiveness` and the review of a fit."""

    findings: ClassVar[Mapping[str, Finding]] = {}
    """What `review` reports."""

    @abc.abstractmethod
    def outputs(self) -> Mapping[str, Any]: ...

    def harms(self) -> Harms:
        """By default the outputs called `dalys`, `cancers` and `care_cost`, or else infections."""
        own = self.outputs()
        effect, cases = (name if name in own else "infections" for name in ("dalys", "cancers"))
        return Harms(effect, cases, "care_cost" if "care_cost" in own else None)

    def course(self) -> int:
        """Doses given to each person vaccinated."""
        return 1

    def product(self) -> Any:
        """The vaccine that a plan gives unless it names another, in a model that has several."""
        return ""

    def listed_prices(self, item: Any) -> dict[str, tuple[Any, str]]:
        """The parts of an item's `price`, with any `delivery`, and where each is set."""
        return {"price": (1.0, "the default")}

    def priced_at(self, t: Any) -> Self:
        """With the list prices of time `t`. It is the model itself if they never change."""
        return self

    def review(self, origin: PyTree, outputs: Mapping[str, Array]) -> dict[str, Scalar]:
        """Each of `findings`, from the baseline's state and the outputs in the data's year."""
        return {}

    def for_comparing(self) -> dict[str, Any]:
        """The settings under which no plan gets doses for nothing, as a run begins."""
        return {}

    @property
    def follows_lives(self) -> bool:
        return type(self).over_lifetimes is not Burden.over_lifetimes

    def over_lifetimes(self, years: float) -> tuple[Self, float]:
        """A copy whose harms count only the cohorts that a plan of `years` can reach, and the
        time by which all of them have died."""
        raise NotSupportedError(f"The {self.name} model does not follow cohorts for life.")


class Tuning(Parameterised):
    """Hints that save time or improve a report. No result depends on them."""

    @property
    def report_step(self) -> float:
        """Years between the times that a simulation reports by default."""
        return 0.25

    def charts(self, times: np.ndarray, outputs: Mapping[str, np.ndarray]) -> list[Chart]:
        """Charts of a simulation beyond prevalence and doses over time."""
        return []

    def unused(self) -> frozenset[str]:
        """The parameters that have no effect under the current settings."""
        return frozenset()

    def generalised(self) -> Self:
        """An equal model in a form that related structures share, so that they compile once."""
        return self

    def stable_step(self) -> Scalar | None:
        """The `Solver.step` to fit and optimise with. Optima are checked with a shorter one.

        `None` where the step is part of the model's definition, as in an agent-based model.
        """
        return None

    def batch_size(self) -> int:
        """How many members one compiled call should hold on a CPU core."""
        return 64
