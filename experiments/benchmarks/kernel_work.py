"""The work that `kernel` times. It uses only names that release 0.2.0 has, so both can run it.

`python kernel_work.py [NAME ...]` prints each piece's seconds and answers as one line of JSON.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import hpvjax as hpv

YEARS, MEMBERS, COVERAGES, PAST = 120, 48, 100, 70
FITTED = (
    *("partner_scale", "partner_decline", "debut_age", "beta_mf", "cin3_years", "cin3_regression"),
    *("progression[0]", "progression[1]", "progression[2]", "progression[3]"),
    *("treatment_access", "cure_decline", "early_detection", "cin2_to_cin3"),
)
Work = Callable[[], Any]


def country() -> Any:
    return hpv.models.Lifecourse.preset("duration").replace(start_year=2025, steps_per_year=1)


def screening() -> Any:
    return hpv.screening(0.7, ages=[35, 45], start=2025)


def plan() -> Any:
    return hpv.vaccination(0.9, ages=9, start=2025) + screening()


def totals(model: Any) -> list[Any]:
    run = hpv.simulate(model, plan(), years=YEARS)
    return [run.total(name) for name in ("cancers", "deaths", "dalys", "injections")]


def members() -> Any:
    rng = np.random.default_rng(0)
    values = {
        "partner_scale": rng.uniform(0.9, 1.6, MEMBERS),
        "cin3_years": rng.uniform(30, 50, MEMBERS),
    }
    return hpv.Ensemble.from_values(country(), values)


def jitted(subject: Any) -> Work:
    """Only the totals are asked for, so the compiler may leave the other outputs out."""
    import jax

    return functools.partial(jax.jit(totals), subject)


def gradient() -> Work:
    import jax

    def dalys(coverage: Any, model: Any) -> Any:
        girls = hpv.Programme.piecewise(np.arange(COVERAGES + 1), female=coverage)
        return hpv.simulate(model, girls + screening(), years=YEARS).total("dalys")

    slopes, model = jax.jit(jax.grad(dalys)), country()
    coverage = np.linspace(0.3, 0.9, COVERAGES)
    return lambda: np.asarray(slopes(coverage, model))


def jacobian() -> Work:
    import jax

    from hpvjax.core.model import Selection

    bands = [(age, age + 5) for age in range(15, 85, 5)]
    quantities = ("cancer_incidence", "cancer_mortality", "prevalence")
    rows = [Selection(name, "female", band) for name in quantities for band in bands]
    past = hpv.vaccination(0.6, ages=9, start=2010, stop=2025)
    past += hpv.screening(0.3, ages=[35, 45], start=2025 - PAST, stop=2025)

    def predictions(values: Any, model: Any) -> Any:
        model = model.replace(**dict(zip(FITTED, values, strict=True)))
        outputs = hpv.simulate(model, past, years=1).outputs
        return model.measure({name: own[0] for name, own in outputs.items()}, rows)

    slopes, model = jax.jit(jax.jacfwd(predictions)), country()
    values = np.array([model.value(name) for name in FITTED])
    return lambda: (np.asarray(slopes(values, model)) * values).T


def with_hiv() -> Any:
    from hpvjax.core.demography import Rates

    def table(years: list[int], values: list[float]) -> Rates:
        women = np.outer(values, [1.0, 0.5])
        return Rates(np.array(years), np.array([15, 35, 60]), {"female": women, "male": women / 2})

    return country().with_hiv(
        table([1985, 2000, 2030], [0.001, 0.02, 0.004]), table([2003, 2020], [0.0, 0.8])
    )


WORK: dict[str, Callable[[], Work]] = {
    "run": lambda: jitted(members()),
    "gradient": gradient,
    "jacobian": jacobian,
    "hiv": lambda: jitted(with_hiv()),
    "run_with_every_output": lambda: functools.partial(totals, members()),
    "hiv_with_every_output": lambda: functools.partial(totals, with_hiv()),
}


def measured(name: str) -> dict[str, Any]:
    work, seconds = WORK[name](), list[float]()
    while len(seconds) < 4 or (sum(seconds[1:]) < 2 and len(seconds) < 30):
        began = time.perf_counter()
        answers = np.array(work())
        seconds.append(time.perf_counter() - began)
    best = min(seconds[1:])
    return {"seconds": best, "compile": seconds[0] - best, "answers": answers.tolist()}


if __name__ == "__main__":
    hpv.configure(cache=False)
    print(json.dumps({name: measured(name) for name in sys.argv[1:] or WORK}))
