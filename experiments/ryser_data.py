"""Ryser and others' calibration targets (Table 7) and the inputs to their λ (Tables 9, 10)."""

import hpvjax as hpv

BEFORE = (0.058, 0.087)
"""The 95% interval for HPV 16/18 prevalence in 2006, used for both sexes."""
AFTER = (0.025, 0.05)
"""The same for girls in 2010."""
COVERAGE_2010 = 0.32

# For each disease: the risk that an infection leads to it, and its cost in US dollars.
DISEASES = {
    "female": {
        "CIN 1": (5.8e-3, 1_959),
        "CIN 2": (3.6e-3, 3_642),
        "CIN 3": (1.5e-3, 4_135),
        "cervix": (1.6e-4, 33_894),
        "vulva": (2.4e-5, 35_693),
        "vagina": (7.6e-6, 19_697),
    },
    "male": {"penis": (1.4e-5, 18_528)},
}


def targets() -> "hpv.Observations":
    """Table 7's three intervals, each centred on its midpoint and seen at equilibrium."""

    def rows(groups: list[str], interval: tuple[float, float]) -> "hpv.Observations":
        low, high = ([end] * len(groups) for end in interval)
        middle = [sum(interval) / 2] * len(groups)
        return hpv.Observations.intervals(group=groups, value=middle, low=low, high=high)

    girls = hpv.Programme.constant(female=COVERAGE_2010)
    return rows(["female", "male"], BEFORE) + rows(["female"], AFTER).under(girls)


def cost_per_infection(sex: str) -> float:
    """The expected cost of one infection (equation 12)."""
    return sum(risk * cost for risk, cost in DISEASES[sex].values())


def male_weight() -> float:
    """λ, the weight of male infections in the burden (equation 13)."""
    return cost_per_infection("male") / sum(map(cost_per_infection, DISEASES))
