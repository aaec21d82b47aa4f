"""All 21 histories. Those of a family run as one generalised model, so each compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import hpvjax as hpv
from hpvjax.core.errors import InputError
from hpvjax.core.model import Selection
from hpvjax.models.two_site import HISTORIES, NaturalHistory, TwoSite
from hpvjax.models.two_site.cohort import propagator
from hpvjax.models.two_site.histories import by_site, latent, local, systemic


def moves(model):
    """The model's rates between states, other than infection."""
    states, rates = model.history.states, np.asarray(model.history.generator(model))
    return {
        (states[j], states[i]): rates[i, j] for i, j in zip(*np.nonzero(rates > 0), strict=True)
    }


def reachable(rates):
    """The moves out of states that infection and `rates` can lead to."""
    history = NaturalHistory("reached", [])
    while new := [
        (*move, float(rate))
        for move, rate in rates.items()
        if move[0] in history.states and move not in [t[:2] for t in history.transitions]
    ]:
        history = NaturalHistory("reached", [*history.transitions, *new])
    return {move[:2]: move.rate for move in history.transitions}


def test_there_are_21_histories_with_the_papers_numbers_of_states():
    sizes = {name: len(history.states) for name, history in HISTORIES.items()}
    assert len(sizes) == 21
    expected = {"SIS": 4, "SIRS": 5, "SIS10R[local]S": 9, "SIR[anal]S": 6, "SISPS": 9}
    assert sizes.items() >= (expected | {"SISPminRS": 10, "SIL": 16, "SIR33L": 17}).items()


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("SIS33RS", "II", {"SI": 0.67 * 0.8745, "IS": 0.67 * 0.5458, "RR": 0.33 * 1.4203}),
        ("SIS10R[anal]S", "II", {"SI": 0.8745, "IS": 0.9 * 0.5458, "IR": 0.1 * 0.5458}),
        ("SIR[local]S", "RR", {"SR": 0.1, "RS": 0.1}),
        ("SISPminRS", "PP", {"RR": 0.329}),
        ("SISPmaxRS", "PP", {"RR": 0.425}),
        ("SISPmaxRS", "PI", {"PS": 1.3, "PP": 3.467, "RR": 0.425}),
        ("SIL", "II", {"LL": 0.8745}),
        ("SIS10L", "II", {"SS": 9 * 0.305, "LL": 0.507}),
        ("SIS10L", "LI", {"LL": 0.305, "QI": 0.1}),
        ("SIR33L", "IS", {"RR": 0.612 * 67 / 33, "LS": 0.612}),
        ("SIR33L", "RR", {}),
    ],
)
def test_the_ways_out_of_a_state_are_the_papers(name, source, expected):
    found = {
        to: rate for (at, to), rate in moves(TwoSite(natural_history=name)).items() if at == source
    }
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("name", HISTORIES)
def test_a_generalised_model_has_the_same_rates(name):
    model = TwoSite(natural_history=name, immunity_loss=0.23, reactivation=0.37)
    assert reachable(moves(model.generalised())) == pytest.approx(reachable(moves(model)))


@jax.jit
def held_then_vaccinated(model):
    programme = hpv.Programme.constant(boys=0.5, catch_up={"15-26": 0.3}, start=10)
    return hpv.simulate(model, programme, times=[10, 20])


@pytest.mark.parametrize("name", HISTORIES)
def test_the_endemic_state_stays_put_and_vaccination_conserves_people(name):
    values = {"age_step": 1.0, "beta_penile_anal": 0.8, "beta_anal_penile": 0.15}
    run = held_then_vaccinated(TwoSite(natural_history=name, **values).generalised())
    start, held, vaccinated = run.outputs["prevalence"]
    assert run.ok
    np.testing.assert_allclose(held, start, rtol=1e-9)
    assert 0.001 < vaccinated[1] < 0.95 * start[1]
    men = np.asarray(run.final_state.men)
    assert men.min() > -1e-12
    by_class = men.sum(axis=(0, 1))
    np.testing.assert_allclose(np.trapezoid(by_class), 1.0, rtol=1e-10)
    np.testing.assert_allclose(by_class, np.broadcast_to(by_class[0], by_class.shape), atol=1e-14)


SIS_RATES = {"transient_clearance_penile": 0.8745, "transient_clearance_anal": 0.5458}


@pytest.mark.parametrize(
    "history",
    ["SISPS", "SISPminRS", "SISPmaxRS", systemic("none", 0.0)]
    + [local("none", 0.0, sites) for sites in (("penile", "anal"), ("anal",), ("penile",))],
    ids=str,
)
def test_without_persistence_or_immunity_a_history_has_the_equations_of_sis(history):
    model = TwoSite(natural_history=history, persistence_penile=0, persistence_anal=0, **SIS_RATES)
    assert reachable(moves(model)) == pytest.approx(moves(TwoSite()))


def test_without_latency_the_equations_are_sis_but_dual_infection_clears_as_one():
    history = latent("none", by_site("clearance"), by_site("clearance", 0.0))
    single = {move: rate for move, rate in moves(TwoSite()).items() if move[0] != "II"}
    found = reachable(moves(TwoSite(natural_history=history)))
    assert found == pytest.approx(single | {("II", "SS"): 0.5458})


def test_without_persistence_the_endemic_state_is_that_of_sis():
    values = {"age_step": 1.0, "persistence_penile": 0, "persistence_anal": 0, **SIS_RATES}
    runs = [held_then_vaccinated(TwoSite(natural_history=n, **values)) for n in ("SIS", "SISPS")]
    for output in ("prevalence", "infections", "doses"):
        np.testing.assert_allclose(runs[1].outputs[output], runs[0].outputs[output], rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_the_propagator_is_the_matrix_exponential(scale):
    model = TwoSite(natural_history="SISPminRS")
    generator = scale * model.history.generator(model)
    found = jax.jit(propagator)(generator, 0.7)
    np.testing.assert_allclose(found, linalg.expm(0.7 * np.asarray(generator)), atol=1e-9)


def test_clearance_times_follow_the_closed_forms():
    bands = [(0.0, 0.5), (0.5, 2.0), (2.0, np.inf)]
    rows = [Selection("clearance", "anal", band) for band in bands]
    t, leaving = np.array([0, 0.5, 2, np.inf]), 1.3 + 3.467
    persisting = 3.467 / (leaving - 0.329) * (np.exp(-0.329 * t) - np.exp(-leaving * t))
    lasting = {"SISPS": np.exp(-leaving * t) + persisting, "SIS10L": np.exp(-3.05 * t)}
    for name, expected in lasting.items():
        found = jax.jit(lambda model: model.measure({}, rows))(TwoSite(natural_history=name))
        np.testing.assert_allclose(found, -np.diff(expected), rtol=1e-9)


def test_unused_names_the_rates_of_other_histories():
    unused = TwoSite(natural_history="SIR33L").unused()
    assert {"immunity_loss", "clearance_anal", "latency_10_anal"} <= unused
    assert not {"reactivation", "latency_33_anal", "beta_penile_anal"} & unused


@pytest.mark.parametrize("spelling", ["sir[LOCAL]s", "SIRlocalS", " SIR-local-S "])
def test_a_name_may_have_any_case_and_no_brackets(spelling):
    assert TwoSite().replace(natural_history=spelling).natural_history == "SIR[local]S"


def test_an_unknown_history_lists_the_valid_ones():
    with pytest.raises(InputError, match="SIRX") as error:
        TwoSite().replace(natural_history="SIRX")
    assert all(name in str(error.value) for name in HISTORIES)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (("I", "S", 1.0), "two capitals"),
        (("I*", "S*"), "source, target, rate"),
        (("I*", "S*", -1.0), "at least 0"),
        (("S*", "R*", 1.0), "never been infected"),
        (("R*", "S*", 1.0), "nothing leads to"),
        (("I*", "S*", "clearence_anal"), "Did you mean 'clearance_anal'"),
        (("I*", "S*", lambda model: jnp.sqrt(model.speed)), "speed"),
    ],
)
def test_a_badly_declared_history_is_explained(transition, message):
    with pytest.raises(InputError, match=message):
        TwoSite(natural_history=NaturalHistory("mine", [transition]))
