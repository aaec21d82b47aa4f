"""The lifecourse model's demography, groups and checks of its input."""

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.demography import LifeTable, Population
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse import demography, outcomes, protection
from hpvjax.models.lifecourse.protection import Course

people = jax.jit(demography.people)


def by_sex(female, male):
    return {"female": np.array(female, dtype=float), "male": np.array(male, dtype=float)}


TABLE = LifeTable(np.array([0, 1, 50]), by_sex([0.04, 0.002, 0.05], [0.05, 0.003, 0.06]))
PYRAMID = Population(np.array([0, 15, 50, np.inf]), by_sex([300, 500, 150], [320, 480, 110]))


def test_a_population_and_life_table_are_reproduced_and_aged():
    model = Lifecourse(birth_growth=0.02).with_demography(life_table=TABLE, population=PYRAMID)
    now, later = np.asarray(people(model, 0)), np.asarray(people(model, 10))
    bands = np.add.reduceat(now, [0, 15, 50], axis=1)
    np.testing.assert_allclose(bands, list(PYRAMID.people.values()))
    np.testing.assert_allclose(later[:, 70] / now[:, 60], np.exp([-0.5, -0.6]))
    np.testing.assert_allclose(later[:, 0] / now[:, 0], np.exp(0.2))
    assert {"births", "mortality_slope"} <= model.unused()


def test_ages_missing_from_a_population_continue_its_nearest_band():
    adults = Population(np.array([15, 50]), by_sex([500], [480]))
    model = Lifecourse().with_demography(life_table=TABLE, population=adults)
    births = people(model, 0) / jax.jit(demography.survival)(model)
    np.testing.assert_allclose(births / births[:, 20:21], 1)


def test_standardised_incidence_matches_globocan_for_india():
    # GLOBOCAN 2020's rates from age 15, whose standardised rate it gives as 18.0.
    rates = [0, 0.3, 2.9, 10, 18.1, 27.5, 37.3, 46.3, 55.1, 62.9, 69.9, 75.1, 77.3, 77.1, 74.6]
    by_age = np.repeat([0, 0, 0, *rates, 74.6, 74.6], 5)
    women = np.linspace(9e5, 1e3, 100)
    found = outcomes._standardised(Lifecourse(), by_age * women / 1e5, women)
    assert found == pytest.approx(18.0, abs=0.05)
    flat = outcomes._standardised(Lifecourse(standard_population="who"), women / 1e5, women)
    assert flat == pytest.approx(1)


def test_groups_follow_the_catch_up_bands():
    assert Lifecourse(catch_up_ages=()).groups == ("female", "male")
    assert Lifecourse(catch_up_ages=(12, 13, 19)).groups[2:4] == ("female_12", "female_13_18")


def test_overlapping_groups_add_up_and_vaccinate_nobody_twice():
    model = Lifecourse(routine_age=12, catch_up_ages=(12, 13))
    standing = jax.jit(lambda m, uptake: (m.standing_doses(uptake), m.cohorts()))
    for asked, given in ((0.3, 0.3), (0.5, 0.4)):
        uptake = hpv.Uptake(np.array([0.6, 0, asked, 0]), np.array([0, 0.1, 0, 0]))
        doses, cohorts = standing(model, uptake)
        np.testing.assert_allclose(doses[::2], np.array([0.6, given]) * cohorts[0])
    men = np.asarray(people(model, 0))[1, 13:27]
    assert doses[1] == pytest.approx(men @ (np.exp(-0.1 * np.arange(14)) * (1 - np.exp(-0.1))))


@pytest.mark.parametrize(
    ("vaccine", "doses", "expected"),
    [
        ("bivalent", 2, [0.95, 0.95, 0.475, 0.095]),
        ("quadrivalent", 1, [0.9, 0.9, 0.45, 0.09]),
        ("nonavalent", 2, [0.95, 0.95, 0.95, 0.095]),
    ],
)
def test_each_product_protects_against_its_types(vaccine, doses, expected):
    model = Lifecourse(vaccine=vaccine, vaccine_doses=doses)
    np.testing.assert_allclose(protection.protection(model, Course.of(model), 0)[:, 0], expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"routine_age": 5}, "routine_age is 5"),
        ({"catch_up_ages": [20, 15]}, "rising"),
        ({"catch_up_ages": [15]}, "two or more"),
        ({"catch_up_ages": [[10, 15]]}, "whole years"),
        ({"screening_ages": [30, 40, 50]}, "two ages"),
        ({"steps_per_year": 0}, "from 1 to 16"),
        ({"progression": [1, 1]}, r"shape \(4,\)"),
        ({"vaccine": "gardasil"}, "Choose from"),
        ({"death_rates": [0.1]}, "with_demography"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(hpv.InputError, match=message):
        Lifecourse().replace(**changes)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"life_table": TABLE._replace(ages=np.array([15, 20, 50]))}, "start at 0"),
        ({"life_table": TABLE._replace(mortality={"female": np.ones(3)})}, "both sexes"),
        ({"population": PYRAMID._replace(people=by_sex([1, np.nan, 1], [1, 1, 1]))}, "blank"),
        ({"population": PYRAMID._replace(people=by_sex([0, 1, 1], [1, 1, 1]))}, "every band"),
    ],
)
def test_bad_demography_is_refused(given, message):
    with pytest.raises(hpv.InputError, match=message):
        Lifecourse().with_demography(**given)


def test_a_foreign_initial_state_is_refused():
    with pytest.raises(hpv.InputError, match="initial must be a state"):
        hpv.simulate(Lifecourse(), years=5, initial=np.ones((3, 2)))
