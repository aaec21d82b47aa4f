"""Parameters that follow the calendar or the year of birth, learned parts, and every leaf."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.core.model import Selection
from hpvjax.models import Lifecourse
from hpvjax.models.lifecourse import Behaviour, Cancer, part
from tests.models.lifecourse.test_lifecourse_levers import RICH, everything

pytestmark = pytest.mark.usefixtures("quiet")
MODEL = Lifecourse(steps_per_year=1, birth_growth=0, past_birth_growth=0)
GIRLS = hpv.vaccination(0.8, ages=9)
ALIKE = {"rtol": 1e-8, "atol": 1e-10}


def outputs(model, plan=GIRLS, years=12):
    run = hpv.simulate(model, plan, years=years)
    assert run.ok
    return jax.device_get(run.outputs)


@pytest.mark.parametrize("by", [hpv.by_year, hpv.by_birth])
def test_level_paths_for_every_parameter_change_nothing(by):
    model = RICH.replace(screening_coverage=0.2, screening_scale_up=0.3, treatment_access=0.4)
    fixed = model.list_prices.parameters().keys() if by is hpv.by_birth else set()
    names, plan = model.parameters().keys() - fixed, everything(*[0.4] * 8)
    level = model.replace(**{n: by(dict.fromkeys((2001, 2005), model.value(n))) for n in names})
    assert len(level.changing()) > 70
    expected, found = outputs(model, plan), outputs(level, plan)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], err_msg=name, **ALIKE)


def test_a_step_in_the_calendar_is_a_change_at_that_date():
    later = {"treatment_access": 0.9, "partner_scale": 1.0, "cin2_regression": 0.3, "efficacy": 0.5}
    model = MODEL.replace(treatment_access=0.4)
    path = model.replace(
        **{n: hpv.by_year({2029: model.value(n), 2030: v}) for n, v in later.items()}
    )
    first = hpv.simulate(model, GIRLS, years=5)
    second = hpv.simulate(model.replace(**later), GIRLS, years=7, initial=first.final_state)
    found = outputs(path)
    for name in ("infections", "deaths", "care_cost"):
        assert found[name][-1] == pytest.approx(
            float(first.total(name) + second.total(name)), rel=1e-9
        )


def test_a_path_in_the_past_is_run_first():
    dated = outputs(MODEL.replace(screening_coverage=hpv.by_year({2010: 0, 2020: 0.5})))
    listed = outputs(MODEL.replace(past_screening=[[2010, 0], [2020, 0.5]]))
    np.testing.assert_allclose(dated["cancer_cases"], listed["cancer_cases"], **ALIKE)
    with pytest.raises(hpv.NotSupportedError):
        hpv.equilibrium(MODEL.replace(partner_scale=hpv.by_year({2010: 1, 2020: 2})))


def test_each_cohort_keeps_the_value_of_its_year_of_birth():
    """Cure feeds nothing back, so a cohort's deaths are those of a model that has its value."""
    path = outputs(MODEL.replace(treatment_access=hpv.by_birth({1970: 0.2, 1971: 0.9})))
    ages = np.arange(100)
    for value, born in ((0.2, 2035 - ages <= 1970), (0.9, 2035 - ages > 1971)):
        alike = outputs(MODEL.replace(treatment_access=value))["cancer_deaths"]
        np.testing.assert_allclose(path["cancer_deaths"][10, born], alike[10, born], **ALIKE)


def test_cohorts_keep_their_activity_and_their_mortality():
    high, dying = hpv.by_birth({2000: 0.03, 2020: 0.13}), hpv.by_year({2025: 0.0, 2035: 0.02})
    model = MODEL.replace(high_activity_share=high, background_mortality=dying)
    run = hpv.simulate(model, years=10)
    men = np.sum(run.final_state.infection, axis=(0, 2))[0, 1]
    born = 2035 - np.arange(9, 101)
    np.testing.assert_allclose(men[1], np.interp(born, (2000, 2020), (0.03, 0.13)), rtol=1e-12)
    before = outputs(MODEL.replace(background_mortality=0))["population"][10, 0, 40]
    hazard = 0.002 * (sum(range(10)) + 10 / 2)
    assert run.outputs["population"][10, 0, 40] == pytest.approx(before * np.exp(-hazard))


def test_a_path_is_fitted_within_its_bounds():
    def model(*scales):
        return MODEL.replace(
            partner_scale=hpv.by_birth(dict(zip((1960, 1990), scales, strict=True)))
        )

    bands = [(age, age + 10) for age in range(25, 75, 10)]
    rows = [Selection("cancer_cases", band=band) for band in bands]
    now = {name: own[0] for name, own in outputs(model(0.9, 1.6), None).items()}
    data = hpv.Observations.events(count=np.asarray(MODEL.measure(now, rows)), band=bands)
    fit = hpv.calibrate(model(1.3, 1.3), data, fit=["partner_scale"], starts=1)
    assert list(fit.estimates) == ["partner_scale[born_1960]", "partner_scale[born_1990]"]
    np.testing.assert_allclose(list(fit.estimates.values()), (0.9, 1.6), rtol=1e-3)
    assert Lifecourse().replace(**fit.model.values()).values() == fit.model.values()


def test_members_may_have_their_own_paths():
    model = MODEL.replace(treatment_access=hpv.by_year({2025: 0.2, 2030: 0.5}))
    members = hpv.Ensemble.from_values(model, {"treatment_access[year_2030]": [0.5, 0.9]})
    deaths = hpv.simulate(members, GIRLS, years=12).total("deaths")
    assert deaths[0] == pytest.approx(outputs(model)["deaths"][-1]) and deaths[1] < deaths[0]
    assert not model.replace(treatment_access=0.3).changing()


class Older(Behaviour):
    """Its own parameter and its own network."""

    net: eqx.nn.MLP = eqx.field(default_factory=lambda: level_network(1, 0.0))
    strength: float = hpv.parameter(1.0, unit="ratio", description="Of the network")

    def rates(self, year, age):
        usual, now = super().rates(year, age), self.at(year, age)
        shift = now.strength * self.net(jnp.array([age / 50]))[0]
        return usual._replace(partners=usual.partners * jnp.exp(shift))


def level_network(inputs, bias):
    net = eqx.nn.MLP(inputs, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    last = lambda net: (net.layers[-1].weight, net.layers[-1].bias)  # noqa: E731
    return eqx.tree_at(last, net, (jnp.zeros((1, 3)), jnp.array([bias])))


def test_a_network_stands_for_a_rate_in_a_subclass_or_for_a_parameter():
    expected = outputs(MODEL.replace(partner_scale=1.3 * np.exp(0.2)))["cancers"]
    own = MODEL.replace(
        behaviour=Older.like(MODEL.behaviour, net=level_network(1, 0.1)), strength=2
    )
    direct = MODEL.replace(partner_scale=level_network(2, 0.2))
    assert (own.modules(), direct.modules()) == (("net",), ("partner_scale",))
    for model in (own, direct, MODEL.replace(partner_scale=lambda year, age: 1.3 * np.exp(0.2))):
        np.testing.assert_allclose(outputs(model)["cancers"], expected, **ALIKE)
    weights = np.array(direct.value("partner_scale"))
    weights[-1] = 0
    unmoved = outputs(direct.replace(partner_scale=weights))["cancers"]
    np.testing.assert_allclose(unmoved, outputs(MODEL)["cancers"], **ALIKE)


def test_a_subclass_s_rates_hold_at_each_age_and_year():
    class Unseen(Cancer):
        def rates(self, year, age):
            usual = super().rates(year, age)
            seen = (year < 2027) | (age < 60)
            hidden = {
                name: getattr(usual, name) * seen for name in ("detection", "undiagnosed_mortality")
            }
            return usual._replace(**hidden)

    usual, own = (
        outputs(m)["cancer_cases"].sum(1) for m in (MODEL, MODEL.replace(cancer=Unseen()))
    )
    np.testing.assert_allclose(own[:3], usual[:3], **ALIKE)
    np.testing.assert_allclose(own[:, :59], usual[:, :59], **ALIKE)
    assert not own[3:, 60:].any()


def test_tree_at_and_gradients_reach_leaves_whose_part_is_not_yet_compiled():
    plan = GIRLS + hpv.vaccination(0.5, ages=20) + hpv.screening(0.7, ages=35)

    def deaths(model):
        return hpv.simulate(model, plan, years=25).total("deaths")

    slopes = eqx.filter_jit(eqx.filter_grad(deaths))(MODEL)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(slopes))
    for name in ("missed_share", "waning", "screening_coverage", "debut_age"):
        moved = eqx.tree_at(lambda m, n=name: getattr(m, n), MODEL, MODEL.value(name) + 1e-6)
        expected = float(deaths(moved) - deaths(MODEL)) / 1e-6
        assert getattr(slopes, name) == pytest.approx(expected, rel=1e-3), name


def test_a_value_set_under_jit_that_was_not_compiled_for_is_flagged():
    waning = eqx.tree_at(lambda m: m.protection.waning, MODEL, jnp.array(0.1))
    run = jax.jit(lambda m, plan: hpv.simulate(m, plan, years=12))
    exact = outputs(MODEL.replace(waning=0.1))["infections"][-1]
    assert run(waning, GIRLS).total("infections") == pytest.approx(exact, rel=1e-12)
    assert run(waning, GIRLS + hpv.vaccination(0.5, ages=20)).status == hpv.Status.PART_LEFT_OUT


def test_parameters_are_found_by_name_wherever_they_are():
    model = dataclasses.replace(MODEL, debut_age=17)
    assert model.debut_age == model.behaviour.debut_age == 17
    assert model.behaviour.rates(2030, 17.0).partners[0, 0] == pytest.approx(0.33 * 1.3 / 2)
    assert Lifecourse.parameters() == MODEL.parameters()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cure": hpv.by_year({2000: 0.5, 2010: 0.6})}, r"cure has shape \(3,\)"),
        ({"efficacy": {"year": {2000: 0.5, 2010: 60}}}, "For 60%, write 0.6"),
        ({"efficacy": {2000: 0.5, 2010: 0.6}}, "say with what"),
        ({"efficacy": {"birth": {2000: 0.5}}}, "two or more"),
        ({"efficacy": {"yaer": {2000: 0.5, 2010: 0.6}}}, "Did you mean 'year'"),
        ({"debut_age": {"year": {0: 17, 10: 18}}}, "later calendar years"),
        ({"cancer_cost": hpv.by_birth({2000: 5, 2010: 6})}, "account has no ages"),
        ({"cure[0]": hpv.by_year({2000: 0.5, 2010: 0.6})}, "whole parameter"),
        ({"partner_scale": level_network(3, 0.0)}, "2 inputs"),
        ({"treatment_access": level_network(2, 0.0)}, "between 0 and 1"),
        ({"behaviour": Cancer()}, "takes a Behaviour"),
    ],
)
def test_what_cannot_stand_for_a_parameter_is_refused(changes, message):
    with pytest.raises(hpv.InputError, match=message):
        MODEL.replace(**changes)


def test_a_path_is_no_change_at_a_date_and_other_models_take_none():
    path = hpv.by_year({2030: 0.5, 2040: 0.6})
    with pytest.raises(hpv.InputError, match="cannot change at a date"):
        hpv.simulate(MODEL, (GIRLS, {"treatment_access": path}), years=5)
    with pytest.raises(hpv.InputError, match="lifecourse"):
        hpv.models.TwoSex(efficacy=path)


def test_births_grow_by_each_years_rate():
    ahead, behind = {2025: 0.02, 2029: -0.02}, {2000: 0.03, 2020: 0.0}
    model = MODEL.replace(birth_growth=hpv.by_year(ahead), past_birth_growth=hpv.by_birth(behind))
    ratio = outputs(model)["population"][:, 0] / outputs(MODEL)["population"][:, 0]
    rates = np.interp(np.arange(2025, 2037), *zip(*ahead.items(), strict=True))
    np.testing.assert_allclose(ratio[1:, 0], np.exp(np.cumsum(rates)), rtol=1e-10)
    rates = np.interp(np.arange(2024, 1925, -1), *zip(*behind.items(), strict=True))
    np.testing.assert_allclose(ratio[0, 1:], np.exp(-np.cumsum(rates)), rtol=1e-10)
    traced = jax.jit(lambda model, t: model.cohorts(t))(model, 7.5)
    np.testing.assert_allclose(traced, model.cohorts(7.5), rtol=1e-12)


def test_each_year_is_paid_for_at_its_own_price():
    model = MODEL.replace(
        delivery_cost=hpv.by_year({2020: 1.0, 2030: 6.0}),
        cancer_cost=hpv.by_year({2027: 640, 2028: 1280}),
    )
    assert model.least_run_in() == 0
    plan, years = hpv.vaccination(0.8, ages=9, start=2021), np.arange(2025, 2037)
    found, level = outputs(model, plan), outputs(MODEL, plan)
    dose = float(MODEL.value(f"vaccine_prices[{MODEL.vaccine}]"))
    paid = np.diff(found["injections"]) * (dose + np.interp(years, [2020, 2030], [1, 6]))
    np.testing.assert_allclose(found["intervention_cost"][1:, 0], np.cumsum(paid), rtol=1e-10)
    care = np.diff(level["care_cost"]) * (1 + (years >= 2028))
    np.testing.assert_allclose(found["care_cost"], np.append(0, np.cumsum(care)), rtol=1e-10)

    plans, terms = {"None": hpv.Programme(), "Girls": GIRLS}, {"years": 12, "lifetime": False}
    appraisal = hpv.cost_effectiveness(model, plans, discount=0, **terms)
    assert appraisal.costs["None"] > care.sum() * 0.999
    again = hpv.cost_effectiveness(MODEL, plans, discount=0, **terms).repriced(
        prices=model.changing()
    )
    assert again.costs == pytest.approx(appraisal.costs, rel=1e-10)

    stated = hpv.simulate(
        model.replace(delivery_cost=2), plan, years=12, cost=lambda c: 1e6 * c["female"]
    )
    assert float(stated.outputs["intervention_cost"][-1, 0]) == pytest.approx(9.6e6, rel=1e-3)
    dearer = MODEL.replace(vaccine_prices=hpv.by_year({2025: [4, 4, 4], 2030: [9, 9, 9]}))
    with pytest.raises(hpv.InputError, match="two prices"):
        hpv.simulate(dearer, plan, years=12, cost=hpv.Cost(price=4 + 2))
    with pytest.raises(hpv.InputError, match="only with the calendar"):
        MODEL.replace(delivery_cost=hpv.by_birth({2000: 1, 2010: 2}))


class WithOlder(Lifecourse):
    behaviour: Older = part(Older)


def test_a_scenario_fits_a_path_and_a_learned_part_and_stores_them(tmp_path):
    (tmp_path / "a.csv").write_text("quantity,value\ncancer_cases,8000\ncancer_deaths,6000\n")
    (tmp_path / "s.toml").write_text(
        "[parameters]\nsteps_per_year = 1\n"
        "treatment_access = { year = { 2015 = 0.2, 2025 = 0.5 } }\n"
        '[calibrate]\ndata = "a.csv"\nfit = ["net", "treatment_access[year_2025]"]\nstarts = 1\n'
        'priors.net = { distribution = "normal", mean = 0, sd = 1 }\n'
    )
    hpv.run(tmp_path / "s.toml", model=WithOlder, out=tmp_path / "out")
    model = hpv.load(tmp_path / "out", model=WithOlder).model
    assert model.value("treatment_access[year_2015]") == 0.2
    now = outputs(model, None)
    found = [now[name][0].sum() for name in ("cancer_cases", "cancer_deaths")]
    np.testing.assert_allclose(found, [8000, 6000], rtol=5e-3)
