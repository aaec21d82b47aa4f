"""Infection on one network, in every lane at once."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32, PRNGKeyArray, UInt32
from scipy import special

from hpvjax.models.network.behaviour import AGES, BLOCK, LEVELS, Behaviour, Range, class_of, within
from hpvjax.models.network.draws import Purpose, Seed, bits, positions, uniform, year_seeds
from hpvjax.models.network.lanes import NEVER, Chances, Packing, Rows, scatter, take
from hpvjax.models.network.partnerships import Year, empty_year, next_year
from hpvjax.models.network.timetable import Leg
from hpvjax.numerics.devices import device_profile
from hpvjax.numerics.fusion import apart

# The kinds of event in `Chances`. The first two are also the sex that is infected.
_TO_FEMALE, _TO_MALE, _CLEARING = range(3)
_TOP = np.uint32(2**32 - 1)
Passed = tuple[Rows, Rows]
"""Working space: the infections passed along each partnership in one step, to each sex."""
FASTEST_CLEARANCE = 100.0
_LAYER = 2.0
"""Clearance rates up to this many a year take one pass."""


class Biology(NamedTuple):
    """The settings for infection and vaccination that every lane shares."""

    immunity_f: Range
    immunity_m: Range
    initial_prevalence: float
    uptake_weights: tuple[float, ...]


class Earlier(NamedTuple):
    """The parameters that held until a year of the programme."""

    until: Float[Array, " lanes"]
    values: dict[str, Any]


class Inputs(NamedTuple):
    """What may differ between lanes. A programme's last year holds from then on."""

    beta_mf: Float[Array, " lanes"]
    beta_fm: Float[Array, " lanes"]
    clearance: Float[Array, " lanes"]
    efficacy: Float[Array, " lanes"]
    external_prevalence: Float[Array, " lanes"]
    coverage: Float[Array, "lanes years 2"]
    catch_up: Float[Array, "lanes years 2"]
    earlier: Earlier | None = None


class Outside(NamedTuple):
    """Appendix E: each female's partner beyond the network."""

    partner: UInt32[Array, " size"]
    """The draw that decides in which lanes he is infected, or `NEVER` if she has none."""
    infected: Chances


class World(NamedTuple):
    """Everything about one replicate. Rows are the females, then the males."""

    network: Year
    seeds: UInt32[Array, "purposes steps 2"]
    immunity: Float32[Array, " agents"]
    """Each person's chance of becoming immune on clearing an infection."""
    response: Float32[Array, " agents"]
    """The vaccine protects a person whose draw is below its efficacy."""
    infected: Rows
    protected: Rows
    outside: Outside | None
    passed: Passed


class Reading(NamedTuple):
    """Counts at the start of a leg, and the infections during it."""

    by_age: Int32[Array, "2 ages lanes"]
    by_level: Int32[Array, "2 levels lanes"]
    level_sizes: Int32[Array, "2 levels"]
    infections: Int32[Array, " lanes"]


def chances_of(inputs: Inputs, steps_per_year: int) -> Chances:
    """Each lane's thresholds for transmission and clearance, which all replicates share."""
    transmission = -jnp.expm1(-jnp.stack([inputs.beta_mf, inputs.beta_fm]) / steps_per_year)
    clearance = _squeezed(jnp.clip(inputs.clearance, 0, FASTEST_CLEARANCE))
    return Chances.of(jnp.concatenate([transmission, clearance[None]]))


class Epidemic(NamedTuple):
    """One replicate's fixed ingredients."""

    behaviour: Behaviour
    biology: Biology
    inputs: Inputs
    chances: Chances
    formation_scale: Array
    key: PRNGKeyArray

    @property
    def packing(self) -> Packing:
        return Packing(len(self.inputs.clearance))

    def run(self, legs: Leg) -> tuple[World, Reading]:
        """The final state, and a reading for every leg."""
        eras = [(self.inputs, self.chances)]
        if (earlier := self.inputs.earlier) is not None:
            inputs = self.inputs._replace(**earlier.values)
            eras.insert(0, (inputs, chances_of(inputs, self.behaviour.steps_per_year)))

        def advance(world: World, leg: Leg) -> tuple[World, Reading]:
            now = self
            if earlier is not None:
                before = leg.programme_year < earlier.until[0]
                inputs, chances = jax.tree.map(lambda a, b: jnp.where(before, a, b), *eras)
                now = self._replace(inputs=inputs, chances=chances)
            world = jax.lax.cond(leg.first == 0, now._turnover, lambda w, _: w, world, leg)
            return now._leg(world, leg)

        return jax.lax.scan(advance, self._nobody(), legs)

    def _nobody(self) -> World:
        size, steps = self.behaviour.size, self.behaviour.steps_per_year
        outside = None
        if self.behaviour.external_share:
            none = Chances.of(jnp.zeros((1, self.packing.lanes)))
            outside = Outside(jnp.full(size, NEVER, jnp.uint32), none)
        rows, traits = self.packing.zeros(2 * size), jnp.zeros(2 * size, jnp.float32)
        seeds = jnp.zeros((len(Purpose), steps, 2), jnp.uint32)
        network = empty_year(self.behaviour)
        passed = self.packing.zeros(network.edges.end.size)
        return World(network, seeds, traits, traits, rows, rows, outside, (passed, passed))

    # Once a year

    def _turnover(self, world: World, leg: Leg) -> World:
        """The oldest leave, a cohort enters, and the year's network is drawn."""
        behaviour, biology, below = self.behaviour, self.biology, self.packing.below
        seeds = year_seeds(self.key, leg.year, behaviour.steps_per_year)
        network = next_year(
            behaviour, world.network, self.formation_scale, seeds, leg.steps_in_year
        )
        draws = uniform(seeds[Purpose.ENTRY, 0], positions(5, 2, behaviour.cohort))
        immunity = within((biology.immunity_f, biology.immunity_m), draws[0].T).T
        response, order, seeding, rounding = draws[1:]

        coverage = _in_year(self.inputs.coverage, leg.programme_year)

        def vaccinate() -> tuple[Rows, Rows]:
            reached = below(self._queue(network, order, rounding[:, :1]), coverage)
            return reached, reached & below(response, self.inputs.efficacy[None])

        nobody = (self.packing.zeros(2, behaviour.cohort),) * 2
        vaccinated, protected = jax.lax.cond(jnp.any(coverage > 0), vaccinate, lambda: nobody)
        seeded = leg.founding & (seeding < biology.initial_prevalence)
        infected = jnp.where(seeded[..., None], ~vaccinated, 0)

        outside = world.outside
        if outside is not None:
            prevalence = self.inputs.external_prevalence * (1 - coverage[1] * self.inputs.efficacy)
            single = jnp.full((1, behaviour.cohort), NEVER, jnp.uint32)
            outside = Outside(
                _admit(single, outside.partner),
                Chances.of(prevalence[None]),
            )
        world = World(
            network,
            seeds,
            _admit(immunity, world.immunity),
            _admit(response, world.response),
            _admit(infected, world.infected),
            _admit(protected, world.protected),
            outside,
            world.passed,
        )
        return world._replace(protected=self._catch_up(world, leg))

    def _queue(self, network: Year, draws: Array, rounding: Array) -> Float32[Array, "2 cohort"]:
        """Each entrant's place, from 0 to 1, in the order of vaccination.

        Sorting exponential draws divided by the weights samples by weight without replacement.
        """
        cohort = self.behaviour.cohort
        classes = jax.vmap(class_of, (0, None))(network.sizes, cohort)[:, :cohort]
        weights = np.asarray(self.biology.uptake_weights) / max(self.biology.uptake_weights)
        waits = -jnp.log(draws) / jnp.asarray(np.maximum(weights, 1e-20), jnp.float32)[classes]
        order = jnp.argsort(waits, axis=1)
        places = (positions(1, cohort).astype(jnp.float32) + rounding) / cohort
        places = jnp.minimum(places, np.nextafter(np.float32(1), np.float32(0)))
        return jnp.zeros_like(places).at[positions(2, 1), order].set(places)

    def _catch_up(self, world: World, leg: Leg) -> Rows:
        """The year's catch-up, as one campaign just after the turnover."""
        rates = jnp.where(leg.catching_up, _in_year(self.inputs.catch_up, leg.programme_year), 0)

        def campaign() -> Rows:
            draws = uniform(world.seeds[Purpose.CATCH_UP, 0], positions(2, self.behaviour.size))
            reached = self.packing.below(draws, -jnp.expm1(-rates)).reshape(world.protected.shape)
            responds = self.packing.below(world.response, self.inputs.efficacy)
            return world.protected | (reached & responds)

        return jax.lax.cond(jnp.any(rates > 0), campaign, lambda: world.protected)

    # Every step

    def _leg(self, world: World, leg: Leg) -> tuple[World, Reading]:
        count, size = self.packing.count, self.behaviour.size
        classes = jax.vmap(class_of, (0, None))(world.network.sizes, self.behaviour.cohort)
        by_sex = world.infected.reshape(2, 1, size, -1)
        in_level = classes[:, None, :, None] % len(LEVELS) == positions(1, len(LEVELS), 1, 1)
        by_level = count(apart(jnp.where(in_level, by_sex, 0)))
        by_age = count(by_sex.reshape(2, len(AGES), self.behaviour.cohort, -1))

        def step(s: Array, state: tuple) -> tuple:
            infected, protected, passed, partner, clearances = state
            infected, protected, cleared = self._clear(world, infected, protected, s)
            infected, passed = self._transmit(world, infected, protected, passed, s)
            if world.outside is not None:
                partner = self._outside_partners(world, partner, classes[0], s)
                infected = self._from_outside(world, partner, infected, protected, s)
            return infected, protected, passed, partner, clearances + cleared

        start = (
            world.infected,
            world.protected,
            world.passed,
            world.outside and world.outside.partner,
            jnp.zeros(self.packing.lanes, jnp.int32),
        )
        infected, protected, passed, partner, clearances = jax.lax.fori_loop(
            leg.first, leg.last, step, start
        )
        infections = count(infected) - by_age.sum(axis=(0, 1), dtype=jnp.int32) + clearances
        outside = world.outside and world.outside._replace(partner=partner)
        level_sizes = world.network.sizes.sum(axis=1, dtype=jnp.int32)
        return (
            world._replace(infected=infected, protected=protected, passed=passed, outside=outside),
            Reading(by_age, by_level, level_sizes, infections),
        )

    def _clear(
        self, world: World, infected: Rows, protected: Rows, step: Array
    ) -> tuple[Rows, Rows, Array]:
        """Clearance, and immunity for some of those who clear.

        Points fall on each person as a Poisson process along an axis of rate, and a lane clears
        anyone with a point below its own rate: with probability 1 - exp(-rate * step). So only
        the few people with a low point are visited, in layers up to the highest lane's rate.
        """
        agents = len(infected)
        limits = _poisson_limits(agents * _LAYER / self.behaviour.steps_per_year)
        seeds = world.seeds[:, step]
        highest = self.chances.thresholds[_CLEARING].max()

        def code(rate: Array) -> Array:
            return (_squeezed(rate.astype(jnp.float32)) * NEVER).astype(jnp.int32)

        def visit(state: tuple) -> tuple:
            layer, infected, protected, clearances = state
            slot = positions(limits.size)
            place = layer * limits.size + slot
            present = bits(seeds[Purpose.CLEARANCE], -1 - layer) > limits
            who = (bits(seeds[Purpose.CLEARING], place) % agents).astype(jnp.int32)
            height = jnp.where(present, bits(seeds[Purpose.CLEARANCE], place), _TOP)
            # Only a person's lowest point counts, so that nobody clears twice.
            lowest = jnp.full(agents, _TOP).at[who].min(height, mode="drop")
            rate = _LAYER * (layer + (height >> 8).astype(jnp.float32) * 2.0**-24)
            draws = jnp.where(present & (take(lowest, who) == height), code(rate), NEVER)
            cleared = take(infected, who) & self.chances.succeed(_CLEARING, draws)
            immune = uniform(seeds[Purpose.IMMUNITY], who) < take(world.immunity, who)
            return (
                layer + 1,
                scatter(jax.lax.bitwise_xor, infected, who, cleared),
                scatter(jax.lax.bitwise_or, protected, jnp.where(immune, who, agents), cleared),
                clearances + self.packing.count(cleared),
            )

        start = (jnp.int32(0), infected, protected, jnp.zeros(self.packing.lanes, jnp.int32))
        return jax.lax.while_loop(lambda s: code(_LAYER * s[0]) < highest, visit, start)[1:]

    def _transmit(
        self, world: World, infected: Rows, protected: Rows, passed: Passed, step: Array
    ) -> tuple[Rows, Passed]:
        """Infection along every standing partnership.

        Blocks stop at the end of the list, so spare capacity costs nothing; but where stopping
        would wait for the host, all is one block. Everything is read before anything is written,
        so infection crosses one partnership a step.
        """
        listed, size = world.network.listed[step], self.behaviour.size
        seed = world.seeds[Purpose.TRANSMISSION, step]

        slots, standing = world.network.edges.end.size, world.network.standing(step)
        # Hashing vectorises only apart from the look-ups.
        draws = apart(jnp.where(standing, _halves(seed, positions(slots))[0], 0))
        tickets = [self.chances.tickets(sex, draws) for sex in (_TO_FEMALE, _TO_MALE)]

        pair = world.network.edges.female, size + world.network.edges.male
        length = BLOCK if device_profile().stride == 1 else slots

        def read(block: Array | int, passed: Passed) -> Passed:
            def part(column: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(column, block * length, length)

            def caught(sex: int) -> Rows:
                lanes = self.chances.winners(sex, part(tickets[sex]))
                lanes &= take(infected, part(pair[1 - sex])) & ~take(protected, part(pair[sex]))
                return jax.lax.dynamic_update_slice_in_dim(passed[sex], lanes, block * length, 0)

            return caught(_TO_FEMALE), caught(_TO_MALE)

        if length == slots:
            passed = read(0, passed)
        else:
            passed = jax.lax.fori_loop(jnp.int32(0), (listed + BLOCK - 1) // BLOCK, read, passed)
        for people, lanes in zip(pair, passed, strict=True):
            targets = jnp.where(standing, people, len(infected))
            infected = scatter(jax.lax.bitwise_or, infected, targets, lanes)
        return infected, passed

    def _outside_partners(self, world: World, partner: Array, classes: Array, step: Array) -> Array:
        """Outside partnerships end at the usual rate, and a female with none may form one."""
        behaviour, network = self.behaviour, world.network
        seed, size = world.seeds[Purpose.EXTERNAL, step], behaviour.size
        rates = jnp.stack(
            [network.dissolution[step], behaviour.external_share * network.formation[step]]
        )
        chance = -jnp.expm1(-rates / behaviour.steps_per_year)
        ends, forms = uniform(seed, size + positions(2, size)) < chance[:, classes]
        partner = jnp.where(ends, NEVER, partner)
        return jnp.where(forms & (partner == NEVER), _halves(seed, positions(size))[0], partner)

    def _from_outside(
        self, world: World, partner: Array, infected: Rows, protected: Rows, step: Array
    ) -> Rows:
        size = self.behaviour.size
        draws = _halves(world.seeds[Purpose.EXTERNAL, step], positions(size))[1]
        infectious = world.outside.infected.succeed(0, partner)  # type: ignore[union-attr]
        caught = infectious & self.chances.succeed(_TO_FEMALE, draws) & ~protected[:size]
        return jax.lax.dynamic_update_slice_in_dim(infected, infected[:size] | caught, 0, 0)


def _squeezed(rate: Array) -> Array:
    """A rate of any size as a number from 0 to 1, keeping its order."""
    return rate / (rate + _LAYER)


def _poisson_limits(mean: float) -> UInt32[np.ndarray, " slots"]:
    """A 32-bit draw exceeds a Poisson number of these. No draw can need more slots."""
    slots = 15 * math.ceil((special.pdtrik(1 - 2.0**-33, mean) + 2) / 15)
    return np.minimum(special.pdtr(np.arange(slots), mean) * 2.0**32, _TOP).astype(np.uint32)


def _halves(seed: Seed, position: Array) -> tuple[Array, Array]:
    """Two 16-bit draws for each position."""
    both = bits(seed, position)
    return both >> 16, both & 0xFFFF


def _in_year(
    amounts: Float[Array, "lanes years 2"], year: Array | np.ndarray
) -> Float[Array, "2 lanes"]:
    return jnp.where(year < 0, 0, amounts[:, jnp.clip(year, 0, amounts.shape[1] - 1)].T)


def _admit(entrants: Array, present: Array) -> Array:
    """`present` a year on, with `entrants[sexes, cohort, ...]` in front and the oldest gone."""
    sexes, cohort, *rest = entrants.shape
    staying = present.reshape(sexes, -1, *rest)[:, :-cohort]
    return jnp.concatenate([entrants, staying], axis=1).reshape(present.shape)
