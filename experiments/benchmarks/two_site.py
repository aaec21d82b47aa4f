"""One fit of the two-site SIS model, against SciPy's Nelder-Mead over a NumPy march.

Both baselines solve the same equations on the same quarter-year grid by Runge-Kutta steps, and
find the endemic hazards by Anderson acceleration from the previous evaluation's answer. `scipy`
steps all six classes along age. `scipy_matrices` first builds every cell's transition matrix
at once, which leaves one product for each step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import hpvjax as hpv
from experiments.benchmarks.timing import once, timed
from experiments.bogaards import STATUS, status_counts
from hpvjax.models.two_site import TwoSite

FITTED = ("beta_penile_anal", "beta_anal_penile")
START = (0.3, 0.03)
STEP = 0.25
# States SS, IS, SI, II. For each hazard (penile only, anal only, both), where each state goes.
INFECTED = ((1, 1, 3, 3), (2, 3, 2, 3), (3, 3, 3, 3))
CLEARED = ((0, 0, 2, 2), (0, 1, 0, 1))


def moves(targets: Any) -> np.ndarray:
    return np.swapaxes(np.eye(4)[np.array(targets)], -1, -2) - np.eye(4)


class NumpyModel:
    """The SIS model in NumPy, at the default preset's fixed values."""

    def __init__(self, model: TwoSite, *, matrices: bool) -> None:
        given = model.values()
        age = np.arange(9, 80 + STEP / 4, STEP / 2)
        x = (age - 0.25) / 80
        self.activity = 4 * x * (1 - x)
        self.exit = given["exit_rate"] * (np.maximum(age - 25, 0) / 30) ** 2
        shape = given["entry_shape"], given["entry_location"], given["entry_scale"]
        self.entry = stats.skewnorm.pdf(np.log(age), *shape) / age
        self.infection = moves(INFECTED)
        clearance = given["clearance_penile"], given["clearance_anal"]
        self.clearance = np.tensordot(clearance, moves(CLEARED), axes=1)

        shares, rates = np.array(given["activity_shares"]), np.array(given["peak_partner_rates"])
        kept, rho = given["assortativity"], given["one_way"]
        self.met = rates[:, None] * (
            kept * np.eye(2) + (1 - kept) * shares * rates / (shares @ rates)
        )
        u = 0.5 * given["role_shares"][0] / given["role_shares"][2]
        self.insertive = np.array([[0, 0.5, 0.5], [0, 0, 0], [0, u, (1 - 2 * u) * (1 - rho)]])
        self.receptive = np.array([[0, 0, 0], [0.5, 0, 0.5], [u, 0, (1 - 2 * u) * (1 - rho)]])
        self.two_way = np.diag([0, 0, (1 - 2 * u) * (1 - 2 * rho)])
        self.classes = np.outer(shares, given["role_shares"]).ravel()
        self.march = self.march_matrices if matrices else self.march_states
        self.partners, self.marches = np.full((3, 2, 3), 0.2), 0

    def march_states(self, infecting: np.ndarray) -> np.ndarray:
        def slope(i: int, y: np.ndarray) -> np.ndarray:
            change = rates[i] @ y
            change[:, 0] += self.entry[i]
            return change

        rates, y, path = self.rates(infecting), np.zeros((6, 4, 1)), []
        for i in range(0, len(rates) - 1, 2):
            k1 = slope(i, y)
            k2 = slope(i + 1, y + STEP / 2 * k1)
            k3 = slope(i + 1, y + STEP / 2 * k2)
            k4 = slope(i + 2, y + STEP * k3)
            y = y + STEP / 6 * (k1 + 2 * (k2 + k3) + k4)
            path.append(y)
        return np.array(path)[..., 0]

    def march_matrices(self, infecting: np.ndarray) -> np.ndarray:
        # A fifth state, always 1, feeds the entrants.
        rates = np.zeros((len(self.entry), 6, 5, 5))
        rates[..., :4, :4], rates[..., 0, 4] = self.rates(infecting), self.entry[:, None]
        k1, middle, end = rates[:-1:2], rates[1::2], rates[2::2]
        k2 = middle + STEP / 2 * middle @ k1
        k3 = middle + STEP / 2 * middle @ k2
        k4 = end + STEP * end @ k3
        y, path = np.tile(np.eye(5)[:, 4:], (6, 1, 1)), []
        for cell in np.eye(5) + STEP / 6 * (k1 + 2 * (k2 + k3) + k4):
            y = cell @ y
            path.append(y)
        return np.array(path)[..., :4, 0]

    def rates(self, infecting: np.ndarray) -> np.ndarray:
        leaving = self.clearance - self.exit[:, None, None] * np.eye(4)
        return leaving[:, None] + self.activity[:, None, None, None] * infecting

    def status(self, betas: np.ndarray) -> np.ndarray:
        """The shares negative, penile only, anal only and both, at the endemic state."""

        def gap(partners: np.ndarray) -> np.ndarray:
            penile, anal, both = self.met @ partners
            dual = betas[0] * betas[1] * both @ self.two_way.T
            hazards = [
                betas[1] * anal @ self.insertive.T - dual,
                betas[0] * penile @ self.receptive.T - dual,
                dual,
            ]
            self.marches += 1
            self.men = self.march(np.tensordot(np.reshape(hazards, (3, 6)).T, self.infection, 1))
            met = np.tensordot(self.activity[2::2], self.men, axes=1)
            _, penile, anal, both = (met / met.sum(axis=1, keepdims=True)).T
            return np.reshape([penile + both, anal + both, both], (3, 2, 3)) - partners

        self.partners = anderson(gap, np.maximum(self.partners, 1e-4 * (self.partners > 0)))
        totals = self.classes @ self.men.sum(axis=0)
        return totals / totals.sum()

    def fit(self) -> np.ndarray:
        counts = np.array(list(STATUS.values()))
        found = optimize.minimize(
            lambda z: -counts @ np.log(np.maximum(self.status(special.expit(z)), 1e-300)),
            special.logit(START),
            method="Nelder-Mead",
            options={"xatol": 1e-3, "fatol": 1e-5},
        )
        return special.expit(found.x)


def anderson(gap: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """A fixed point, from the last five iterates. `scipy.optimize.anderson` needs more marches."""
    images, gaps = [], []
    for _ in range(500):
        step = gap(x)
        if np.abs(step).max() < 1e-7:
            return x
        images, gaps = [*images[-4:], (x + step).ravel()], [*gaps[-4:], step.ravel()]
        mix = np.linalg.lstsq(np.diff(gaps, axis=0).T, gaps[-1], rcond=None)[0]
        mixed = (images[-1] - mix @ np.diff(images, axis=0)).reshape(x.shape)
        x = np.clip(mixed, (x + step) / 4, 1)
    raise RuntimeError("The baseline found no endemic state.")


def run() -> dict[str, Any]:
    model, data = (
        TwoSite(scheme="rk4").replace(**dict(zip(FITTED, START, strict=True))),
        status_counts(),
    )

    def fit(model: TwoSite) -> np.ndarray:
        return np.array(list(hpv.calibrate(model, data, fit=FITTED, starts=1).estimates.values()))

    ours = timed(lambda: fit(model))
    estimates, seconds, marches = {"hpvjax": ours.result}, {"hpvjax": ours.seconds}, {}
    for name, matrices in (("scipy", False), ("scipy_matrices", True)):
        baselines = [NumpyModel(model, matrices=matrices) for _ in range(3)]
        fits = [once(baseline.fit) for baseline in baselines]
        estimates[name], seconds[name] = min(fits, key=lambda found: found[1])
        marches[name] = baselines[0].marches
    exact = fit(model.replace(age_step=1 / 16, scheme="rk4"))
    return {
        "speedup": {name: seconds[name] / ours.seconds for name in marches},
        "seconds": seconds,
        "compile_seconds": {"hpvjax": ours.compile_seconds},
        "errors": {name: np.abs(found / exact - 1).max() for name, found in estimates.items()},
        "error_measure": "largest relative error in the two betas, against 1/16-year steps",
        "estimates": {name: found.tolist() for name, found in estimates.items()},
        "marches": marches,
    }
