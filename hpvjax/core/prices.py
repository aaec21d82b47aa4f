"""The price list: what each item costs, and so the money in an account."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hpvjax.core.account import PLANNED, Account, Item
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Intervenable, Lever
from hpvjax.core.model import Model, Outputs
from hpvjax.core.parameters import as_floats, is_traced
from hpvjax.core.programme import Programme
from hpvjax.core.uptake import share_of
from hpvjax.numerics.integrate import cut
from hpvjax.numerics.precision import Scalar, by_precision
from hpvjax.numerics.series import sums_by_run

ByGroup = Float[Array, " groups"]
Amount = ArrayLike | Mapping[str, ArrayLike]
OWN, COST = "the intervention", "cost"
"""Where a price comes from, if not from the model."""


def _amounts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: as_floats(own) for name, own in value.items()}
    return None if value is None else as_floats(value)


class Cost(eqx.Module):
    """Money a year: `price × doses_per_person × people × (1 + convexity × coverage)`, summed.

    It prices the model's own vaccine, whether a plan names groups or ages. Each amount is one
    number, or one for each group by name. Wherever a `Cost` is taken, so is any function from
    `{group: coverage}` to money a year. That gives the price of a person at each coverage, which is
    charged for everyone vaccinated.

    Attributes:
        price: The cost of a dose, with its delivery, at low coverage. By default the model's
            `vaccine_prices` and `delivery_cost`, or 1 in a model that has none.
        convexity: How much dearer the average dose is at full coverage: 0 is linear.
        doses_per_person: Doses in a course. At 1, `price` is that of the model's whole course.
            A plan that gives more or fewer doses than that course pays for those that it gives.

    Raises:
        InputError: For a negative amount.

    Examples:
        >>> cost, model = hpv.Cost(price=5, doses_per_person=2), hpv.models.TwoSex()
        >>> float(cost(model, np.array([0.5, 0.0]), np.array([1000.0, 0.0])))
        10000.0
    """

    price: Amount | None = eqx.field(default=None, converter=_amounts)
    convexity: Amount | None = eqx.field(default=None, converter=_amounts)
    doses_per_person: Amount = eqx.field(default=1.0, converter=_amounts)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            for value in jax.tree.leaves(getattr(self, field.name)):
                if not is_traced(value) and (value.ndim or not 0 <= float(value) < math.inf):
                    raise InputError(
                        f"The cost's {field.name} must be a number, at least 0, not {value}."
                    )

    def __call__(self, model: Model, coverage: ByGroup, people: ByGroup) -> Scalar:
        """Money a year for vaccinating `people` a year at `coverage`."""
        return PriceList.of(model, self).yearly(model, coverage, people)


class CostFunction(eqx.Module):
    """A function of coverage, read as the cost of that share of each cohort at time 0.

    Catch-up, growth and groups that are used up make the people vaccinated differ from that share.
    The difference is charged at the function's own average price.
    """

    function: Callable[[dict[str, Scalar]], Scalar] = eqx.field(static=True)

    def by_group(self, model: Model, coverage: ByGroup, people: ByGroup) -> ByGroup:
        cohorts, count = model.cohorts(), len(model.groups)
        reached = people / jnp.where(cohorts > 0, cohorts, 1.0)
        # Groups are added in turn, so that their parts sum to the whole.
        before = jnp.where(np.tri(count, k=-1, dtype=bool), coverage[None], 0.0)

        def money(levels: Float[Array, "*rows groups"]) -> Float[Array, "*rows groups"]:
            rows = jnp.where(np.eye(count, dtype=bool), levels[:, :, None], before[None])
            return jax.vmap(jax.vmap(lambda row: self.at(model, row)))(rows)

        least = by_precision(1e-5, 1e-3)
        none, *few = money(least * jnp.arange(3.0)[:, None] * jnp.ones((1, count)))
        first, second = (few[0] - none) / least, (few[1] - none) / (2 * least)
        # With a fixed cost, or with free first doses, the price near 0 says nothing.
        steady = (first > 0) & (jnp.abs(second - first) < 0.1 * first)
        level = jnp.where(steady | (coverage >= reached), coverage, jnp.minimum(reached, 1.0))
        rare = level < least
        level = jnp.where(rare, least, level)
        average = (money(level[None])[0] - none) / level
        price = jnp.where(steady & rare, first + (second - first) * (coverage / least - 1), average)
        own = jnp.diff(jnp.append(none[1:], self.at(model, coverage)), prepend=0)
        return own + price * (reached - coverage)

    def at(self, model: Model, coverage: ByGroup) -> Scalar:
        return as_floats(self.function(dict(zip(model.groups, coverage, strict=True))))


AnyCost = Cost | Callable[[dict[str, Scalar]], Scalar]


class Price(NamedTuple):
    each: Any
    """Of one unit. `None` if nothing gives it a price, or a function of coverage does."""
    source: str
    units: Any = 1
    """For each person."""


class PriceList(eqx.Module):
    """Each item's price: its intervention's own, or else `cost`'s, or else the model's."""

    cost: Cost
    function: CostFunction | None
    vaccine: Any = eqx.field(static=True)
    course: int = eqx.field(static=True)
    """The product and the doses that `cost` was stated for."""

    @classmethod
    def of(cls, model: Model, cost: Any = None) -> "PriceList":
        if cost is not None and not callable(cost):
            raise InputError(
                f"cost must be a Cost, as Cost(price={cost!r}), or a function of coverage."
            )
        if cost is None or isinstance(cost, Cost):
            return cls(cost or Cost(), None, model.product(), model.course())
        return cls(Cost(), CostFunction(cost), model.product(), model.course())

    @property
    def stated(self) -> bool:
        return self.function is not None or self.cost.price is not None

    def covers(self, item: Item) -> bool:
        """Whether `cost` has a price for this vaccine."""
        return self.stated and item.heading == "vaccination" and item.what == self.vaccine

    def price(self, model: Model, item: Item, levers: Sequence[Lever]) -> Price:
        own = {} if item.own is None else levers[item.own].terms
        listed = model.listed_prices(item)
        parts = {name: own.get(name, value) for name, (value, _) in listed.items()}
        # On the host, JAX would compile a program for each sum.
        xp: Any = jnp if is_traced((self, parts)) else np
        known = all(part is not None for part in parts.values())
        each = sum(map(xp.asarray, parts.values())) if known else None
        source = " + ".join(OWN if name in own else where for name, (_, where) in listed.items())
        source = OWN if own.keys() >= listed.keys() else source
        if item.heading != "vaccination":
            return Price(each, source)
        billed = xp.asarray(self._amount("doses_per_person", model, item.group, self.course))
        # A longer course for some groups outlasts a change of the model's. One for all does not.
        kept = item.doses == self.course or isinstance(self.cost.doses_per_person, Mapping)
        doses = xp.where((item.usual_course and kept) & (billed > self.course), billed, item.doses)
        if item.own is not None or not self.covers(item):
            return Price(each, source, doses)
        if self.function is not None:
            return Price(None, COST, doses)
        course = self._amount("price", model, item.group, None) * xp.minimum(billed, self.course)
        return Price(course / self.course, COST, doses)

    def yearly(self, model: Model, coverage: ByGroup, people: ByGroup) -> Scalar:
        """Money a year for vaccinating `people` a year in each group, at a steady `coverage`."""
        account = Account(tuple(map(model.group_item, model.groups)), people)
        return self.steady(model, coverage, account).spent()

    def steady(self, model: Model, coverage: ByGroup, account: Account) -> Account:
        """An account of yearly rates, with its money."""
        year = _Pieces(coverage[None], None, jnp.ones(1), jnp.arange(2))
        running = jax.tree.map(lambda rates: jnp.stack([0 * rates, rates]), account)
        billed = self._billed(model, (), (0.0, 1.0), running, lambda: year)
        return jax.tree.map(lambda own: own[1], billed)

    def billed(
        self, model: Model, programme: Programme, times: Sequence[float], account: Account
    ) -> Account:
        """`account`, which holds running totals at `times`, with its money."""
        return self._billed(
            model, programme.levers, times, account, lambda: _Pieces.of(model, programme, times)
        )

    def _billed(
        self,
        model: Model,
        levers: Sequence[Lever],
        times: Sequence[float],
        account: Account,
        cut: Callable[[], "_Pieces"],
    ) -> Account:
        def each(model: Model) -> Float[Array, " items"]:
            found = (self.price(model, item, levers).each for item in account.items)
            return as_floats([0.0 if own is None else own for own in found])

        prices = [self.price(model, item, levers) for item in account.items]
        units = account.counts * as_floats([own.units for own in prices])[None]
        if model.priced_at(0.0) is model:
            money = units * each(model)[None]
        else:
            then = jax.vmap(lambda t: each(model.priced_at(t)))(np.add(times[1:], times[:-1]) / 2)
            money = _running(jnp.diff(units, axis=0) * then)
            money -= money[None, list(times).index(0)]
        if any(unknown := [own.each is None and own.source != COST for own in prices]):
            money = jnp.where(np.array(unknown)[None] & (units != 0), jnp.nan, money)
        places = np.array(
            [[item.group == group for group in model.groups] for item in account.items], float
        )
        account = Account(account.items, account.counts, units, money)
        if self.function is not None:
            covered = places * np.array([own.source == COST for own in prices])[:, None]
            courses = jnp.matmul(jnp.diff(units, axis=0), covered, precision="highest")
            return self._with_function(model, account, cut(), courses / self.course)
        if self.cost.convexity is None:
            return account
        pieces = cut()
        people = jnp.matmul(jnp.diff(account.counts, axis=0), places, precision="highest")
        # The coverage at which the average person was vaccinated, in each interval.
        level = pieces.coverage
        if pieces.rates is not None:
            weighted = pieces.by_interval(pieces.spread(people) * pieces.coverage)
            level = share_of(weighted, people) * (people > 0)
        convexity = [self._amount("convexity", model, group, 0.0) for group in model.groups]
        extra = jnp.matmul(level * as_floats(convexity)[None], places.T, precision="highest")
        return dataclasses.replace(account, money=_running(jnp.diff(money, axis=0) * (1 + extra)))

    def _with_function(
        self, model: Model, account: Account, pieces: "_Pieces", courses: Array
    ) -> Account:
        function: Any = self.function
        rates = jax.vmap(lambda share, people: function.by_group(model, share, people))(
            pieces.coverage, pieces.spread(courses)
        )
        money = _running(pieces.by_interval(rates))
        # The function prices a group's vaccination as a whole.
        items = tuple(Item("vaccination", self.vaccine, group, 0) for group in model.groups)
        wider = account.listing(account.items + items)
        return dataclasses.replace(wider, money=jnp.hstack([jnp.asarray(account.money), money]))

    def _amount(self, name: str, model: Model, group: str, default: float | None) -> Any:
        if not isinstance(amount := getattr(self.cost, name), Mapping):
            return amount if is_traced(amount) else np.asarray(amount)
        named = by_name(amount, model, name, default)
        # Outside every group, only one price for all applies.
        found = named.get(group, next(iter(named.values())) if default is None else default)
        return found if is_traced(found) else np.asarray(found)


def by_name(
    amounts: Mapping[str, Any], model: Model, what: str, default: float | None
) -> dict[str, Any]:
    """An amount for each group, in the model's order."""
    named = {match_name("group", name, model.groups): value for name, value in amounts.items()}
    if default is None and (missing := [group for group in model.groups if group not in named]):
        raise InputError(
            f"{what} is missing for {', '.join(missing)}. Give one for every group, or one number."
        )
    return {group: named.get(group, default) for group in model.groups}


def with_money(model: Model, outputs: Outputs, account: Account) -> Outputs:
    """With a priced account's outputs, for a model that takes interventions."""
    if not isinstance(model, Intervenable):
        return outputs
    return outputs | {
        "intervention_cost": jnp.stack([account.spent([own]) for own in PLANNED], axis=-1),
        "usual_screening_cost": account.spent(["usual_screening"]),
        "care_cost": account.spent(["care"]),
    }


class _Pieces(NamedTuple):
    """Time cut at every jump too, or a campaign between two times would have the wrong price."""

    coverage: Float[Array, "pieces groups"]
    rates: tuple[Array, Array] | None
    """The people a year that coverage would reach, and the rates of catch-up, if time was cut."""
    lengths: Float[Array, " pieces"]
    places: Int[Array, " intervals+1"]

    @classmethod
    def of(cls, model: Model, programme: Programme, times: Sequence[float]) -> "_Pieces":
        cuts, places, jump_places = cut(np.asarray(times), programme.jumps)
        middles = (cuts[1:] + cuts[:-1]) / 2

        def at(piece: Array, t: Scalar) -> tuple[Array, Array]:
            coverage, catch_up = programme.uptake(model, t, t, jump_places <= piece)
            for lever in programme.levers:
                assert isinstance(model, Intervenable)
                coverage += lever.at(t, t, None) * model.group_shares(lever)
            return coverage, catch_up

        coverage, catch_up = jax.vmap(at)(jnp.arange(middles.size), middles)
        rates = None
        if programme.jumps.size:
            rates = coverage * jax.vmap(model.cohorts)(middles), catch_up
        return cls(coverage, rates, jnp.diff(cuts), places)

    @property
    def intervals(self) -> Int[Array, " pieces"]:
        return jnp.searchsorted(self.places, jnp.arange(self.lengths.size), side="right") - 1

    def by_interval(self, rates: Float[Array, "pieces groups"]) -> Array:
        totals = rates * self.lengths[:, None]
        if self.rates is None:
            return totals
        return sums_by_run(totals, self.intervals, len(self.places) - 1)

    def spread(self, people: Float[Array, "intervals groups"]) -> Float[Array, "pieces groups"]:
        """Each interval's people as yearly rates in its pieces: by coverage, then by catch-up."""
        if self.rates is None:
            return people / self.lengths[:, None]
        (routine, catch_up), interval = self.rates, self.intervals

        def total(rates: Array) -> Array:
            return self.by_interval(rates)[interval]

        people, expected = people[interval], total(routine)
        fewer = expected > jnp.maximum(people, 0) + 1e-9
        routine *= jnp.where(fewer, people / jnp.where(fewer, expected, 1.0), 1.0)
        weights = jnp.where(expected > 1e-9, routine, 1.0)
        weights = jnp.where(total(catch_up) > 1e-9, catch_up, weights)
        weights = jnp.where(total(weights) > 1e-9, weights, 1.0)
        return routine + (people - total(routine)) * weights / total(weights)


def _running(steps: Float[Array, "intervals columns"]) -> Float[Array, "times columns"]:
    return jnp.cumulative_sum(steps, axis=0, include_initial=True)
