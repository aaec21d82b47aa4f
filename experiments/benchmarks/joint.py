"""Vaccination, screening and treatment under one yearly budget, against Atomica's search.

That is adaptive stochastic descent (Kerr and others, 2018), from sciris, over the same compiled
model. As in Atomica, each plan is rescaled to the budget before it is run. That rescaling is not
timed, so the baseline pays only for one run of each of its 1,000 plans.
"""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import sciris

import hpvjax as hpv
from experiments.benchmarks.timing import once, timed
from hpvjax.core.ensemble import Single
from hpvjax.policy.constrained import Effort
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.schedule.search import Seeker, best_schedules
from hpvjax.runtime.programs import compiled
from hpvjax.scenario.study import Study

PLANS, YEARS, PERIOD = 1000, 20, 5
QUESTION: dict[str, Any] = {
    "minimise": "dalys",
    "discount": 0.03,
    "period": PERIOD,
    "yearly_budget": 250e6,
    "choose": {
        "Girls": hpv.vaccination(0.9, ages=9, doses=1),
        "Older girls": hpv.vaccination(0.6, ages="10-19", doses=1, delivery=4),
        "Women": hpv.vaccination(0.5, ages="20-26", delivery=5),
        "Boys": hpv.vaccination(0.9, ages=9, sex="male", doses=1),
        "Screening": hpv.screening(0.7, ages=[35, 45]),
        "Treatment": hpv.treatment(0.9, price=2000),
    },
}


def run(plans: int = PLANS) -> dict[str, Any]:
    warnings.simplefilter("ignore", hpv.HpvjaxWarning)
    model = Study("one-dose").model.replace(protection_years_one_dose=100)
    request, effort = Request.of(Single.of(model), [YEARS], QUESTION), Effort(jax.random.key(0), 1)
    _, _, problem, free, _ = first = Seeker.of(request, effort)
    starts, caps = [(free, first.guesses(free, 1))], request.caps
    ours = timed(lambda: best_schedules(Seeker.of(request, effort), starts)[0], 2)
    whole = timed(lambda: hpv.optimise(model, years=YEARS, **QUESTION), 1)

    dalys = compiled(lambda problem, x: problem.parts(x, free)[0][0])
    excess = compiled(lambda problem, x: problem.parts(x, free)[2])
    brief, upper = dataclasses.replace(problem, lifetimes=()), np.tile(caps, problem.periods)
    nothing, found, seconds = float(dalys(problem, 0 * upper)), [], []

    def plan(x: np.ndarray) -> float:
        for _ in range(5):
            used = 1 + np.asarray(excess(brief, x)).reshape(-1, PERIOD).max(axis=1)
            if np.all(
                (used <= 1) & ((used > 0.995) | (x >= upper).reshape(-1, caps.size).all(axis=1))
            ):
                break
            x = np.minimum(x / np.repeat(used * 1.002, caps.size).clip(1e-9), upper)
        value, taken = once(lambda: float(dalys(problem, x)))
        seconds.append(taken)
        found.append(value if np.asarray(excess(brief, x)).max() <= 0 else nothing)
        return found[-1]

    steps = np.tile(0.1 * upper, 2)
    patience = {"reltol": 0, "abstol": 0, "maxiters": plans, "maxtime": np.inf, "verbose": 0}
    sciris.asd(
        plan, 0.3 * upper, sinitial=steps, xmin=0 * upper, xmax=upper, randseed=0, **patience
    )
    return {
        "speedup": {"asd": sum(seconds) / ours.seconds},
        "speedup_with_constant_simplest_and_prices": {"asd": sum(seconds) / whole.seconds},
        "seconds": {"hpvjax": ours.seconds, "all of optimise": whole.seconds, "asd": sum(seconds)},
        "compile_seconds": {"hpvjax": ours.compile_seconds},
        "dalys_averted": {"hpvjax": nothing - ours.result.objective, "asd": nothing - min(found)},
        "feasible": ours.result.feasible,
        "plans": len(found),
    }
