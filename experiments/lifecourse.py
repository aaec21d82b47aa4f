"""The lifecourse model's checks at full size.

Run with `python -m experiments.lifecourse [numerics] [recovery]`; both by default.
The column `printed` holds the truth or the independent figure.
"""

import sys
import warnings

import diffrax
import jax
import numpy as np

import hpvjax as hpv
from experiments.common import Experiment
from experiments.lifecourse_reference import AGES, TOTALS, Reference
from hpvjax.core.model import Selection
from hpvjax.core.presentation import Chart, Series
from hpvjax.models.lifecourse import mixing, steady
from hpvjax.models.lifecourse.grid import SEXES, TYPES

YEARS = 100
STEPS = (1, 2, 4, 8)
SURVEYS = 20
TRUTH = {
    "beta_mf": 0.6,
    "beta_fm": 0.7,
    "transmissibility": (0.85, 0.8, 1.0),
    "activity_by_age[1]": 0.7,
    "activity_by_age[2]": 1.6,
    "activity_by_age[3]": 2.0,
    "debut_age": 17.0,
    "clearance_f": 0.6,
    "progression": (0.7, 0.25, 0.12, 0.05),
    "invasion_by_age": (0.1, 0.3, 0.5, 0.8, 1.3, 2.0),
}


def numerics(experiment: Experiment) -> None:
    """Conservation, balance, plain NumPy, the order of the step, and the static model."""
    fitted = hpv.models.Lifecourse.preset("uncalibrated").replace(**TRUTH)
    model = fitted.replace(waning=0.01, screening_scale_up=0.7, screening_start=5)
    programme = hpv.Programme.constant(female=0.8, male=0.4)
    programme += hpv.Programme.constant(female_10_14=0.2, stop=5)

    def reached(year: int) -> np.ndarray:
        catch_up = 0.2 * (year < 5) * ((AGES >= 10) & (AGES < 15))
        return np.array([0.8 * (AGES == 9) + catch_up, 0.4 * (AGES == 9)])

    plain = Reference(model.values(), steps=6)
    expected = plain.simulate(plain.steady(years=260), reached, YEARS)
    errors = []
    for steps in STEPS:
        run = hpv.simulate(model.replace(steps_per_year=steps), programme, years=YEARS)
        gaps = {name: worst_year(run.series(name), expected[name]) for name in TOTALS}
        note = f"order {np.log2(errors[-1] / gaps['cancers']):.2f}" if errors else ""
        errors.append(gaps["cancers"])
        experiment.compare(f"{steps} steps: worst yearly error in cancers", 0, errors[-1], note)
        experiment.compare(f"{steps} steps: the same in any output", 0, max(gaps.values()))
        if steps == model.steps_per_year:
            for name, totals in expected.items():
                experiment.compare(f"Total {name}, against NumPy", totals[-1], run.total(name))
            people = np.sum(run.final_state.infection, axis=(0, 2, 4))
            people[:, 0] += np.sum(run.final_state.cancer, axis=1)
            experiment.compare("Share of a cohort lost or gained", 0, np.abs(people - 1).max())
    series = [Series(STEPS, errors, "", "points")]
    chart = Chart("steps", "Error in yearly cancers", "Steps a year", "", series, log_y=True)
    experiment.figure("convergence", [chart])

    people = plain.people(50)
    counted = plain.partnerships(people)[0][..., None, None] * mixing.mix(model, people).contact
    imbalance = np.abs(counted[0] / counted[1].transpose(2, 3, 0, 1) - 1).max()
    experiment.compare("Partnerships, women's count against men's", 0, imbalance)
    static(experiment, fitted)


def plain_equations(experiment: Experiment) -> None:
    """Cancers averted in a century by the steps, against the plain equations under diffrax."""
    plan = hpv.vaccination(0.9, ages=9) + hpv.screening(0.7, ages=[35, 45])

    def averted(model: hpv.Model, solver: hpv.Solver) -> float:
        runs = (hpv.simulate(model, own, years=YEARS, solver=solver) for own in (None, plan))
        return float(np.subtract(*(run.total("cancers") for run in runs)))

    for preset in hpv.models.Lifecourse.presets:
        model = hpv.models.Lifecourse.preset(preset).replace(screening_coverage=0.2)
        plain = averted(model, hpv.Solver(method=diffrax.Tsit5()))
        for steps in STEPS[:2]:
            found = averted(model.replace(steps_per_year=steps), hpv.Solver())
            experiment.compare(f"Averted under {preset}, {steps} steps", plain, found)


def worst_year(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest relative error in what running totals add, of the years that add anything."""
    ours, theirs = np.diff(ours), np.diff(theirs)
    return np.abs(ours[theirs > 0] / theirs[theirs > 0] - 1).max()


def static(experiment: Experiment, model: hpv.Model) -> None:
    """A girl's risk of cancer by 100, when 80% of girls are vaccinated."""
    plain = Reference(model.values())
    found = jax.jit(lambda m: steady.Setting.of(m, None, 2).exposure())
    met = np.mean(found(model)[0][:, 0], axis=0) @ mixing.BANDS
    force = plain.beta[:, 0, None, None] * plain.partners[0] * met
    before, after = (plain.static_cohort(force, coverage).sum() for coverage in (0, 0.8))
    for herd in (False, True):
        own = model.replace(herd_effects=herd)
        run = hpv.simulate(own, hpv.Programme.constant(female=0.8), years=200)
        risk = np.sum(run.final_state.cancer[..., -1])
        label = f"Lifetime risk, herd effects {'on' if herd else 'off'}, against a static cohort"
        experiment.compare(label, after, risk, f"{before:.5f} with no vaccine")


def recovery(experiment: Experiment) -> None:
    """Twenty parameters from synthetic data by type and age, with no priors."""
    start = hpv.models.Lifecourse.preset("uncalibrated")
    truth, names = start.replace(**TRUTH), start.elements(list(TRUTH))
    bands = [(15, 20), (20, 25), (25, 30), (30, 40), (40, 50), (50, 60), (60, 70), (70, 85)]
    survey = [Selection("prevalence", s, b, t) for s in SEXES for b in bands for t in TYPES]
    registry = [Selection("cancer_cases", None, b, t) for b in bands for t in TYPES]
    expected = np.asarray(truth.measure(hpv.equilibrium(truth).outputs, survey + registry))
    prevalence, cases = np.split(expected, [len(survey)])
    true, tested = np.array([truth.value(name) for name in names]), 20_000

    def labels(rows: list[Selection]) -> dict[str, tuple[object, ...]]:
        return dict(zip(Selection._fields, zip(*rows, strict=True), strict=True))

    def fit(positive: np.ndarray, count: np.ndarray) -> hpv.Calibration:
        data = hpv.Observations.counts(positive=positive, tested=tested, **labels(survey))
        data += hpv.Observations.events(count=count, **labels(registry))
        return hpv.calibrate(start, data, fit=names, starts=1)

    exact = np.array(list(fit(tested * prevalence, cases).estimates.values()))
    worst = np.abs(exact / true - 1).max()
    experiment.compare(f"Exact data: worst error of {len(names)} parameters", 0, worst)
    rng = np.random.default_rng(0)
    fits = [fit(rng.binomial(tested, prevalence), rng.poisson(cases)) for _ in range(SURVEYS)]
    low, high = np.array([list(found.intervals.values()) for found in fits]).transpose(2, 0, 1)
    converged = f"{sum(found.converged for found in fits)} of {SURVEYS} fits converged"
    covered = np.mean((low <= true) & (true <= high))
    experiment.compare("Noisy data: 95% intervals that hold the truth", 0.95, covered, converged)
    medians = np.median([list(found.estimates.values()) for found in fits], axis=0)
    experiment.table("recovery", {"name": names, "truth": true, "exact": exact, "noisy": medians})


def main(chosen: list[str]) -> None:
    parts = {part.__name__: part for part in (numerics, plain_equations, recovery)}
    if unknown := set(chosen) - set(parts):
        sys.exit(f"Unknown part {min(unknown)}. Choose from: {', '.join(parts)}.")
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    experiment = Experiment("-".join(["lifecourse", *chosen]))
    for name in chosen or parts:
        parts[name](experiment)
    experiment.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
