"""What stands in where no source covers most countries. A scenario states each, to be replaced."""

from typing import NamedTuple

Interval = tuple[float, float]


class Setting(NamedTuple):
    """Our own round figures for an income group. Money is in US dollars, and intervals are 95%."""

    gdp: float
    vaccines: tuple[float, float, float]
    """A dose of the bivalent, the quadrivalent and the nonavalent."""
    delivery: float
    cancer: float
    screen: float
    precancer: float
    screened: Interval
    """Less than surveys report, as the model screens at random, with a good test and follow-up."""
    screening_interval: float
    treated: Interval
    early_detection: Interval

    @property
    def dose(self) -> float:
        """Of the bivalent, with its delivery."""
        return self.vaccines[0] + self.delivery


HIGH = "High income"
UPPER_MIDDLE = "Upper middle income"
_SUPPORTED = (3, 4.5, 25)
BY_INCOME = {
    "Low income": Setting(700, _SUPPORTED, 4, 800, 10, 30, (0.01, 0.1), 10, (0.1, 0.8), (0.2, 1.0)),
    "Lower middle income": Setting(
        2500, _SUPPORTED, 4, 900, 12, 40, (0.02, 0.2), 10, (0.2, 0.9), (0.25, 1.2)
    ),
    UPPER_MIDDLE: Setting(
        9000, (13, 15, 35), 5, 1500, 20, 120, (0.1, 0.5), 10, (0.4, 0.95), (0.4, 1.8)
    ),
    HIGH: Setting(
        40_000, (85, 95, 130), 15, 20_000, 60, 600, (0.2, 0.65), 5, (0.75, 0.99), (0.6, 3.0)
    ),
}
UNCLASSIFIED = {"GLP": HIGH, "GUF": HIGH, "MTQ": HIGH, "REU": HIGH}
"""France's overseas departments. Any other country with no group is taken as upper middle."""
RICH_CANCER_COST = 0.5
WILLINGNESS_TO_PAY = 0.5
"""Both as shares of GDP a head."""

WORLD_TYPES = (0.617, 0.153, 0.177, 0.053)
"""Wei 2024, Lancet 404:435."""

_BRUNI, _SANJOSE = "Bruni 2010, JID 202:1789", "de Sanjosé 2007, Lancet Infect Dis 7:453"
PREVALENCE = {
    **{f"{part} Africa": (0.24, _BRUNI) for part in ("Eastern", "Middle", "Southern", "Western")},
    "Eastern Europe": (0.214, _BRUNI),
    "Latin America and the Caribbean": (0.161, _BRUNI),
    "Northern America": (0.113, _SANJOSE),
    "Europe": (0.081, _SANJOSE),
    "Asia": (0.08, _SANJOSE),
}
"""Any HPV in women with normal cytology, by region or else by continent."""
WORLD_PREVALENCE = (0.117, _BRUNI)


def debut(continent: str, region: str) -> tuple[float, float]:
    """Women's median age at first sex and its spread, where no neighbour has a survey."""
    return (21.0, 2.3) if continent == "Asia" or region == "Northern Africa" else (17.5, 1.6)
