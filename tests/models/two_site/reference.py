"""The paper's equations for any generator, by SciPy's adaptive solver: nothing shared with ours."""

import numpy as np
from scipy import integrate, optimize, stats

ROLES = np.array([0.13, 0.13, 0.74])
U, RHO = 0.13 * 0.5 / 0.74, 0.13849
PARTNER_ROLE = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [U, U, 1 - 2 * U]])
ONLY_INSERTIVE = np.array([[0, 1, 1], [0, 0, 0], [0, 1, RHO]])
BOTH_WAYS = np.diag([0, 0, 1 - 2 * RHO])


def endemic(states, moves, infectious, to_anal, to_penile, shares, rates, assortativity):
    """Penile, anal and dual prevalence. `moves` maps (source, target) to a rate."""
    size, index = len(states), {state: i for i, state in enumerate(states)}
    matrices = np.zeros((4, size, size))

    def add(matrix, source, target, rate):
        matrix[index[target], index[source]] += rate
        matrix[index[source], index[source]] -= rate

    for (source, target), rate in moves.items():
        add(matrices[3], source, target, rate)
    for state in states:
        penile, anal = state.replace("S", "I")
        for kind, target in enumerate((penile + state[1], state[0] + anal, penile + anal)):
            add(matrices[kind], state, target, 1.0)
    penile, anal = np.array([[site in infectious for site in state] for state in states]).T
    kinds = np.array([penile & ~anal, anal & ~penile, penile & anal], dtype=float)
    shares, rates = np.array(shares), np.array(rates)
    mixing = assortativity * np.eye(len(rates)) + (1 - assortativity) * shares * rates / (
        shares @ rates
    )
    entry = stats.skewnorm(1.421, 2.846, 0.298)
    age = np.linspace(9, 80, 1421)
    entering = entry.pdf(np.log(age)) / age

    def lifetime(hazards):
        infecting = np.einsum("hkr,hst->krst", hazards, matrices[:3])

        def slope(a, flat):
            men, x = flat.reshape(3, -1, 3, size)[0], (a - 0.25) / 80
            activity, leaving = 4 * x * (1 - x), 0.1 * (max(a - 25, 0) / 30) ** 2
            change = ((matrices[3] + activity * infecting) @ men[..., None])[..., 0] - leaving * men
            change[..., 0] += np.interp(a, age, entering)
            return np.ravel([change, men, activity * men])

        start = np.zeros(9 * len(rates) * size)
        end = integrate.solve_ivp(slope, (9, 80), start, rtol=1e-6, atol=1e-9).y[:, -1]
        totals = end.reshape(3, -1, 3, size)[1:]
        return np.moveaxis(totals / totals.sum(axis=-1, keepdims=True) @ kinds.T, -1, 1)

    def exerted(hazards):
        is_, si, ii = rates[:, None] * (mixing @ lifetime(hazards)[1])
        one, other, two = (PARTNER_ROLE * m for m in (ONLY_INSERTIVE, ONLY_INSERTIVE.T, BOTH_WAYS))
        return np.array(
            [
                to_penile * ((si + ii) @ one.T + (si + (1 - to_anal) * ii) @ two.T),
                to_anal * ((is_ + ii) @ other.T + (is_ + (1 - to_penile) * ii) @ two.T),
                to_anal * to_penile * ii @ two.T,
            ]
        )

    hazards = np.ones((3, len(rates), 3))
    for _ in range(4):
        hazards = exerted(hazards)
    hazards = optimize.anderson(
        lambda h: exerted(h) - h, hazards, alpha=1, f_tol=1e-5, line_search=None
    )
    is_, si, ii = lifetime(hazards)[0] @ ROLES @ shares
    return np.array([is_ + ii, si + ii, ii])
