"""The lifecourse model again, from the manual's equations, in plain NumPy and SciPy.

It shares no code with the package. It integrates each year's differential equations by
Runge-Kutta and finds the steady state by running for centuries, so it checks the package's
stepping and its fixed point as well as its equations.
"""

import itertools
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import expm

AGES = np.arange(9, 100)
EDGES = (9, 20, 25, 30, 35, 40, 50, 65, 85)
TYPICAL = (17.5, 22.5, 27.5, 32.5, 37.5, 45.0, 57.5, 75.0)
IN_BAND = np.array(
    [(low <= AGES) & (high > AGES) for low, high in itertools.pairwise(EDGES)], float
)
TOTALS = ("infections", "cancers", "deaths", "dalys", "care_cost", "usual_screening_cost")
Arrays = tuple[np.ndarray, ...]


class Reference:
    """Takes the `uncalibrated` preset's `model.values()`, with the parametric demography.

    Infection has axes of compartment (S, R, I, CIN2, CIN3), type, status, sex, activity and age.
    Cancer has axes of compartment (three undiagnosed, three uncured, cured, dead), type and age.
    """

    def __init__(self, values: Mapping[str, Any], steps: int = 4) -> None:
        lists = {name: np.array(v) for name, v in values.items() if isinstance(v, list)}
        self.p = p = SimpleNamespace(**{**values, **lists})
        self.steps = steps
        middle = AGES + 0.5
        self.shares = np.array([1 - p.high_activity_share, p.high_activity_share])
        shape = np.exp(np.interp(middle, (20, 30, 45, 65), np.log(p.activity_by_age)))
        shape *= p.partner_scale * (AGES < 85) / (1 + np.exp(p.debut_age - middle))
        knots = (17.5, 22.5, 27.5, 35, 52.5, 75)
        self.partners = np.array(
            [[shape * np.interp(middle, knots, rates) for rates in sex] for sex in p.partner_rates]
        )
        by_age = np.interp(middle, (20, 27.5, 35, 45, 60, 80), np.log(p.invasion_by_age))
        self.invasion = p.invasion * np.exp(by_age)
        two = p.vaccine_doses == 2
        self.waning = p.waning if two else p.waning_one_dose
        hi5 = 1 if p.vaccine == "nonavalent" else p.cross_protection[0]
        breadth = np.array([1, 1, hi5, p.cross_protection[1]])
        self.risk = np.ones((4, 3))
        self.risk[:, 1] -= (p.efficacy if two else p.efficacy_one_dose) * breadth
        self.beta = np.outer([1, *p.transmissibility], [p.beta_mf, p.beta_fm])

    def people(self, year: int) -> np.ndarray:
        p, ages = self.p, np.arange(100)
        rates = np.outer(p.mortality_at_60, np.exp(p.mortality_slope * (ages + 0.5 - 60)))
        rates += p.background_mortality + p.infant_mortality * (ages == 0)
        born = year - ages
        growth = np.where(born > 0, p.birth_growth, p.past_birth_growth) * born
        return (np.outer(p.births, np.exp(growth)) * np.exp(rates / 2 - rates.cumsum(1)))[:, 9:]

    def partnerships(self, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those sought by [sex, activity, band], and formed by [her class, his class]."""
        p = self.p
        sought = (people[:, None] * self.shares[:, None] * self.partners) @ IN_BAND.T
        wanted = np.zeros((2, 2, 8, 2, 8))
        for sex, level, band in np.ndindex(2, 2, 8):
            other = sought[1 - sex]
            gap = (np.array(TYPICAL) - TYPICAL[band]) * (1 if sex == 0 else -1)
            near = other.sum(0) * np.exp(-0.5 * ((gap - p.age_gap) / p.age_spread) ** 2)
            age = p.age_assortativity * near / near.sum()
            age += (1 - p.age_assortativity) * other.sum(0) / other.sum()
            activity = (1 - p.activity_assortativity) * other / other.sum(0)
            activity[level] += p.activity_assortativity
            wanted[sex, level, band] = sought[sex, level, band] * age * activity
        return sought, np.sqrt(wanted[0] * wanted[1].transpose(2, 3, 0, 1))

    def force(self, x: np.ndarray, people: np.ndarray, pairs: Arrays) -> np.ndarray:
        """On an unprotected susceptible, by [type, sex, activity, age]."""
        sought, formed = pairs
        carriers = (x[2:].sum(axis=(0, 2)) * people[:, None] * self.partners) @ IN_BAND.T / sought
        women = np.einsum("abcd,kcd->kab", formed, carriers[:, 1])
        men = np.einsum("abcd,kab->kcd", formed, carriers[:, 0])
        met = (np.stack([women, men], axis=1) / sought) @ IN_BAND
        return self.beta[:, :, None, None] * self.partners * met

    def screens(self, year: int | None) -> np.ndarray:
        p = self.p
        begun = 0 if year is None else np.clip(year + 1 - p.screening_start, 0, 1)
        coverage = p.screening_coverage + (1 - p.screening_coverage) * p.screening_scale_up * begun
        eligible = (p.screening_ages[0] <= AGES) & (p.screening_ages[1] > AGES)
        return eligible * coverage / p.screening_interval

    def change(
        self, x: np.ndarray, z: np.ndarray, people: np.ndarray, pairs: Arrays, screens: np.ndarray
    ) -> Arrays:
        p = self.p
        s, r, i, c2, c3 = x
        force = self.risk[:, :, None, None, None] * self.force(x, people, pairs)[:, None]
        lesions = np.outer(p.progression, [1, 0])[:, None, :, None, None]
        clearance = np.array([p.clearance_f, p.clearance_m])[:, None, None]
        immunity = p.seroconversion[:, None, None]
        treated = screens * p.screening_sensitivity * p.treatment_coverage
        out2, out3 = (p.cin2_regression + treated) * c2, (p.cin3_regression + treated) * c3
        cleared, new = clearance * i + out2 + out3, force * (s + p.reinfection_risk * r)
        dx = [
            (1 - immunity) * cleared + p.immunity_loss * r - force * s,
            immunity * cleared - (p.immunity_loss + p.reinfection_risk * force) * r,
            new - (clearance + lesions * (p.to_cin2 + p.to_cin3)) * i,
            lesions * p.to_cin2 * i - p.cin2_to_cin3 * c2 - out2,
            lesions * p.to_cin3 * i + p.cin2_to_cin3 * c2 - out3 - self.invasion * c3,
        ]
        hidden, known = z[:3], z[3:6]
        spread = np.append(p.stage_progression, 0)[:, None, None]
        found = (p.detection[:, None, None] + p.screening_sensitivity * screens) * hidden
        cured = p.cure[:, None, None] * found
        unseen = p.undiagnosed_mortality[:, None, None] * hidden
        seen = p.diagnosed_mortality[:, None, None] * known
        d_hidden = np.roll(spread * hidden, 1, axis=0) - spread * hidden - found - unseen
        d_hidden[0] += self.invasion * c3[:, :, 0].sum(axis=(1, 2))
        d_known = np.roll(spread * known, 1, axis=0) - spread * known + found - cured - seen
        dz = np.concatenate([d_hidden, d_known, [cured.sum(0), (unseen + seen).sum(0)]])

        def women(shares: np.ndarray) -> float:
            return np.sum(shares * people[0])

        phases = p.disability_weights * p.disability_years
        totals = [
            np.sum(new * people[:, None]),
            women(found + unseen),
            women(unseen + seen),
            women(z[7]) + women(found) * phases[:2].sum() + women(unseen + seen) * phases[2:].sum(),
            p.cancer_cost * women(found),
            p.screening_cost * women(screens)
            + p.precancer_cost * women(treated * (c2 + c3)[:, :, 0]),
        ]
        return np.array(dx), dz, np.array(totals)

    def year(self, x: np.ndarray, z: np.ndarray, *conditions: Any) -> Arrays:
        """Integrate over one year, and then give everyone a birthday."""
        y, h = (x, z, np.zeros(len(TOTALS))), 1 / self.steps

        def slope(step: float, along: Arrays) -> Arrays:
            return self.change(y[0] + step * along[0], y[1] + step * along[1], *conditions)

        for _ in range(self.steps):
            k1 = slope(0, y)
            k2 = slope(h / 2, k1)
            k3 = slope(h / 2, k2)
            k4 = slope(h, k3)
            slopes = zip(y, k1, k2, k3, k4, strict=True)
            y = tuple(v + h / 6 * (a + 2 * b + 2 * c + d) for v, a, b, c, d in slopes)
        x, z = np.roll(y[0], 1, axis=-1), np.roll(y[1], 1, axis=-1)
        x[..., 0], z[..., 0] = 0, 0
        x[0, :, 0, :, :, 0] = self.shares
        return x, z, y[2]

    def steady(self, years: int = 220) -> Arrays:
        """Infection and cancer after `years` without vaccination, and the last year's totals."""
        x, z = np.zeros((5, 4, 3, 2, 2, AGES.size)), np.zeros((8, 4, AGES.size))
        x[0, :, 0], x[2, :, 0] = 0.9 * self.shares[:, None], 0.1 * self.shares[:, None]
        people = self.people(0)
        conditions = (people, self.partnerships(people), self.screens(None))
        for _ in range(years):
            x, z, totals = self.year(x, z, *conditions)
        return x, z, totals

    def simulate(
        self, start: Arrays, reached: Callable[[int], np.ndarray], years: int
    ) -> dict[str, np.ndarray]:
        """Running totals. `reached(year)` is the share of the unvaccinated, by sex and age."""
        x, z = start[0].copy(), start[1]
        never, rows = np.ones((2, AGES.size)), [np.zeros(len(TOTALS) + 1)]
        for year in range(years):
            people, share = self.people(year), reached(year)
            new, lost = x[:, :, 0] * share[:, None], x[:, :, 1] * (1 - np.exp(-self.waning))
            x += np.stack([-new, new - lost, lost], axis=2)
            doses = np.sum(people * never * share)
            never = np.insert((never * (1 - share))[:, :-1], 0, 1, axis=1)
            x, z, totals = self.year(x, z, people, self.partnerships(people), self.screens(year))
            rows.append(np.append(totals, doses))
        return dict(zip((*TOTALS, "doses"), np.cumsum(rows, axis=0).T, strict=True))

    def static_cohort(self, force: np.ndarray, coverage: float) -> np.ndarray:
        """A girl's chance of developing cancer in each year of age, as a static model finds it.

        `force` is fixed, by [type, activity, age], and `coverage` is reached at the routine age.
        It assumes no screening and no waning.
        """
        p, onset = self.p, np.zeros(AGES.size)
        for kind, level, vaccinated in np.ndindex(4, 2, 2):
            girls = np.eye(6)[0] * self.shares[level] * (coverage if vaccinated else 1 - coverage)
            for index, age in enumerate(AGES):
                protected = int(vaccinated and age >= p.routine_age)
                risk = force[kind, level, index] * self.risk[kind, protected]
                rates = np.zeros((6, 6))
                rates[0, 2], rates[1, 2], rates[1, 0] = (
                    risk,
                    p.reinfection_risk * risk,
                    p.immunity_loss,
                )
                rates[2, 3:5] = p.progression[kind] * np.array([p.to_cin2, p.to_cin3])
                rates[3, 4], rates[4, 5] = p.cin2_to_cin3, self.invasion[index]
                clearing = (p.clearance_f, p.cin2_regression, p.cin3_regression)
                rates[2:5, :2] = np.outer(clearing, [1 - p.seroconversion[0], p.seroconversion[0]])
                later = girls @ expm(rates - np.diag(rates.sum(axis=1)))
                onset[index], girls = onset[index] + later[5] - girls[5], later
        return onset
