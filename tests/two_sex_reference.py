"""The two-sex equations in people, written for SciPy with no code from the package."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve


def slopes(_, y, p, coverage, catch_up=(0, 0)):
    s, v, i = y[:6].reshape(3, 2)
    recruits = np.array([p["recruits_f"], p["recruits_m"]])
    clearance, leaving = np.array([p["clearance_f"], p["clearance_m"]]), p["exit_rate"]
    force = np.array([p["beta_mf"] * i[1], p["beta_fm"] * i[0]]) / (s + v + i)
    given = np.asarray(coverage) * recruits + np.asarray(catch_up) * s
    leak = (1 - p["efficacy"]) * force * v
    new = force * s + leak
    changes = [
        recruits - given - force * s + clearance * i - leaving * s,
        given - leak - leaving * v,
    ]
    return np.concatenate([*changes, new - (clearance + leaving) * i, [given.sum(), new.sum()]])


def endemic(p):
    people = np.array([p["recruits_f"], p["recruits_m"]]) / p["exit_rate"]

    def state(log_shares):
        infected = np.exp(log_shares) * people
        return np.concatenate([people - infected, [0, 0], infected, [0, 0]])

    root = fsolve(
        lambda x: slopes(0, state(x), p, (0, 0))[4:6] / state(x)[4:6], [-1, -1], xtol=1e-12
    )
    return state(root)


def replay(model, edges, coverage, catch_up=(0, 0)):
    """Prevalence (female, male, total), doses and infections at each edge."""
    p = model.values()
    states = [endemic(p)]
    for span, shares in zip(itertools.pairwise(edges), coverage, strict=True):
        found = solve_ivp(
            slopes, span, states[-1], "DOP853", args=(p, shares, catch_up), rtol=1e-11, atol=1e-7
        )
        states.append(found.y[:, -1])
    y = np.array(states)
    people = y[:, :6].reshape(-1, 3, 2).sum(axis=1)
    prevalence = np.column_stack([y[:, 4:6] / people, y[:, 4:6].sum(1) / people.sum(1)])
    return prevalence, y[:, 6], y[:, 7]


def replay_schedule(model, schedule):
    zero = np.zeros(schedule.edges.size - 1)
    coverage = np.column_stack([schedule.coverage.get(group, zero) for group in ("female", "male")])
    return replay(model, schedule.edges, coverage)
