"""The network model's building blocks, each against NumPy or a known distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hpvjax as hpv
from hpvjax.models.network import Network, draws, lanes, partnerships, vaccination
from hpvjax.models.network.behaviour import Behaviour
from hpvjax.models.network.timetable import timetable

RNG = np.random.default_rng(0)


def unpacked(rows, count):
    octets = np.asarray(rows).view(np.uint8)
    flags = np.unpackbits(octets[..., None, :], axis=-2, bitorder="little")
    return flags.reshape(*octets.shape[:-1], -1)[..., :count].astype(bool)


def test_draws_are_uniform_and_unrelated_across_positions_and_seeds():
    seeds = jnp.array([[1, 2], [2, 2], [1, 3]], jnp.uint32)
    values = np.asarray(jax.jit(draws.uniform)(seeds, np.arange(50_000)))
    assert 0 < values.min() < values.max() < 1
    assert stats.kstest(values[0], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(values[0, 1:], values[0, :-1])[0, 1]) < 0.02
    assert np.abs(np.corrcoef(values) - np.eye(3)).max() < 0.02


@pytest.mark.parametrize("count", [1, 7, 45, 300])
def test_lanes_succeed_and_count_as_plain_comparisons_do(count):
    probability = np.append(RNG.random((1, count)), np.arange(count)[None] % 2, axis=0)
    values = np.append(RNG.integers(0, lanes.NEVER, 87), [0, lanes.NEVER - 1, lanes.NEVER])

    @jax.jit
    def run(probability, values):
        chances = lanes.Chances.of(probability)
        rows = jnp.stack([chances.succeed(kind, values) for kind in range(2)])
        return rows, lanes.Packing(count).count(rows)

    rows, counts = run(probability, values)
    expected = values[None, :, None] < np.round(probability * lanes.NEVER)[:, None, :]
    np.testing.assert_array_equal(unpacked(rows, count), expected)
    np.testing.assert_array_equal(counts, expected.sum(axis=1))


@given(st.lists(st.integers(0, 6), min_size=12, max_size=12))
def test_scatter_combines_repeats_and_drops_what_is_out_of_range(index):
    updates = RNG.integers(0, 256, (12, 3), dtype=np.uint8)
    expected = np.zeros((7, 3), np.uint8)
    np.bitwise_or.at(expected, index, updates)
    found = jax.jit(lanes.scatter, static_argnums=0)(
        jax.lax.bitwise_or, np.zeros((5, 3), np.uint8), np.array(index), updates
    )
    np.testing.assert_array_equal(found, expected[:5])


@pytest.fixture(scope="module")
def history():
    """Twelve years of a network in which every rate is constant and alike."""
    model = Network().replace(
        size=2000, steps_per_year=10, initiation_f=[[2, 2]] * 4, dissolution=[[2, 2]] * 4
    )
    behaviour = model._as(Behaviour)

    def advance(last, year):
        seeds = draws.year_seeds(jax.random.key(0), year, 10)
        now = partnerships.next_year(behaviour, last, 1.5, seeds, jnp.where(year < 4, 0, 10))
        return now, now

    run = jax.jit(lambda: jax.lax.scan(advance, partnerships.empty_year(behaviour), jnp.arange(16)))
    years = jax.device_get(run()[1])
    assert not years.overflowed.any()
    return [jax.tree.map(lambda leaf, y=y: leaf[y], years) for y in range(4, 16)]


def standing_pairs(year, step):
    held = (np.arange(year.edges.end.size) < year.listed[step]) & (year.edges.end > step)
    return np.stack([year.edges.female[held], year.edges.male[held]], axis=1)


def test_each_step_keeps_the_edge_list_sound(history):
    for year in history:
        for step in range(1, 10):
            before, after = (standing_pairs(year, s) for s in (step - 1, step))
            assert len(np.unique(after, axis=0)) == len(after)
            assert 0 <= after.min() <= after.max() < 2000
            change = np.subtract(*(np.bincount(p[:, 0], minlength=2000) for p in (after, before)))
            assert np.abs(change).max() == 1
    last = history[-1]
    degrees = partnerships.degrees(last.edges.male, last.edges.end == partnerships.OPEN, 2000)
    np.testing.assert_array_equal(
        degrees, np.bincount(standing_pairs(last, 9)[:, 1], minlength=2000)
    )


def test_turnover_ends_exactly_the_partnerships_of_those_who_leave(history):
    pairs = standing_pairs(history[-2], 9)
    expected = pairs[(pairs < 1600).all(axis=1)] + 400
    carried = np.stack(history[-1].edges[:2], axis=1)[: len(expected)]
    np.testing.assert_array_equal(carried, expected)


def test_females_form_and_dissolve_at_their_rates_however_many_partners_they_have(history):
    formed = ended = partnered = 0
    for year in history:
        for step in range(1, 10):
            formed += np.sum(year.edges.end[year.listed[step - 1] : year.listed[step]] > 0)
            ended += np.sum(year.edges.end == step)
            partnered += np.unique(standing_pairs(year, step - 1)[:, 0]).size
    assert formed / (12 * 9 * 2000) == pytest.approx(1 - np.exp(-1.5 * 2 * 2 / 4 / 10), rel=0.02)
    assert ended / partnered == pytest.approx(1 - np.exp(-2 / 10), rel=0.02)


def test_nobody_chooses_an_age_that_the_mixing_matrix_rules_out(history):
    ages = np.concatenate([standing_pairs(year, 9) for year in history]) // 400
    assert np.all(ages[:, 1] >= ages[:, 0])
    assert np.any(ages[:, 1] > ages[:, 0])


@given(
    st.lists(st.floats(0.01, 12), min_size=1, max_size=5, unique=True),
    st.integers(1, 50),
    st.integers(0, 3),
)
def test_legs_cover_every_step_once(times, steps, burn_in):
    times = (0.0, *sorted(times))
    table = timetable(times, steps, burn_in)
    legs = table.legs
    done = np.cumsum(legs.last - legs.first) - (legs.last - legs.first) - burn_in * steps
    np.testing.assert_array_equal(done[table.reports], np.round(np.array(times) * steps))
    assert np.all(legs.last <= legs.steps_in_year)
    assert np.sum(legs.first == 0) == legs.year[-1] + 1


def test_a_switch_within_a_year_covers_part_of_its_cohort():
    def coverage(start):
        programme = hpv.Programme.constant(female=0.8, start=start, stop=2.5)
        return vaccination.yearly_uptake(Network(), programme, (0.0, 4.0)).coverage[:, 0]

    np.testing.assert_allclose(jax.jit(coverage)(0.25), [0.6, 0.8, 0.4, 0])
    slope = jax.jit(jax.jacfwd(coverage))
    np.testing.assert_allclose(slope(0.25), [-0.8, 0, 0, 0])
    np.testing.assert_allclose(slope(1.0).sum(), -0.8)


def test_yearly_doses_settle_on_the_standing_figure():
    uptake = hpv.Uptake(jnp.array([0.3, 0.0]), jnp.array([0.2, 0.5]))
    yearly = vaccination.shares_vaccinated(jax.tree.map(lambda v: v[None], uptake), 8, False)
    np.testing.assert_allclose(300 * yearly[-1], Network().standing_doses(uptake))
    np.testing.assert_allclose(yearly[0, 1], 5 * (1 - np.exp(-0.5)))
