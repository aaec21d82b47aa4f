"""Many countries' fits and strategies, side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from hpvjax.core.errors import InputError, match_name, warn
from hpvjax.core.model import Model
from hpvjax.core.prices import Cost
from hpvjax.core.programme import Programme
from hpvjax.core.result import Result
from hpvjax.policy.sharing.result import Sharing
from hpvjax.policy.sharing.verb import share

TOLERANCE = 0.1
ELIMINATION = 4.0
_GIRLS = ("female", "female_10_14", "female_15_19", "female_20_26")


class Place(NamedTuple):
    """What the data say of one country."""

    code: str
    country: str
    region: str
    income: str
    population: float
    cases: float
    deaths: float
    standardised_incidence: float
    data: str
    """Whether the cancer figures are `national` or `regional`."""


class Fitted(NamedTuple):
    model: Model
    history: Programme
    cost: Cost | None


def agrees(fitted: ArrayLike, observed: ArrayLike) -> Bool[np.ndarray, "..."]:
    """Whether a fitted count is within a tenth of the observed, or within its Poisson error."""
    allowed = np.maximum(np.multiply(TOLERANCE, observed), 1.96 * np.sqrt(observed))
    return np.abs(np.subtract(fitted, observed)) <= allowed


class World(Result):
    """Each country's fit, and the standard strategies at that best fit.

    A country whose fit cannot be relied on is in `flagged`, and has no forecast in any table.

    Attributes:
        strategies: Their names, the comparator first.
        start_year: When they begin.

    Examples:
        >>> poorest = hpv.world(income="low")  # doctest: +SKIP
        >>> poorest.to_dataframe("strategies")  # doctest: +SKIP
        >>> issubclass(hpv.World, hpv.Result)
        True
    """

    strategies: tuple[str, ...] = eqx.field(static=True)
    start_year: int = eqx.field(static=True)
    _places: tuple[Place, ...] = eqx.field(static=True)
    _found: np.ndarray
    """A record for each country, with the fields that `scenario.countries.brief` gives."""
    _rebuild: Callable[[str], Fitted] = eqx.field(static=True)
    _sources: tuple[str, ...] = eqx.field(static=True)

    @property
    def codes(self) -> tuple[str, ...]:
        """The countries' ISO codes."""
        return tuple(place.code for place in self._places)

    @property
    def flagged(self) -> dict[str, str]:
        """Why each unreliable fit is so, by ISO code."""
        found = {}
        for place, own in zip(self._places, self._found, strict=True):
            faults = {
                "the fit did not converge": not own["converged"],
                "it misses the cases": not agrees(own["cases"], place.cases),
                "it misses the deaths": not agrees(own["deaths"], place.deaths),
                "it misses the pattern by age or type": own["fits_poorly"],
                "a strategy could not be run": own["converged"] and not own["ran"],
            }
            if reasons := [reason for reason, holds in faults.items() if holds]:
                found[place.code] = "; ".join(reasons)
        return found

    def model(self, code: str) -> Model:
        """The fitted model of the country with this ISO code."""
        return self._rebuild(match_name("country", code, self.codes)).model

    def share(self, **options: Any) -> Sharing:
        """`hpvjax.share` among these countries, with their own histories and prices.

        By default it minimises lifetime DALYs, discounted at 3%, over ten years of vaccinating up
        to 90% of girls and women. Flagged countries are left out, with a warning.
        """
        flagged = self.flagged
        places = [place for place in self._places if place.code not in flagged]
        if not places:
            raise InputError("Every country's fit is flagged, so there is none to share among.")
        if flagged:
            warn(f"{', '.join(flagged)} had no reliable fit, and so no share.")
        models, histories, costs = (
            dict(zip((place.code for place in places), column, strict=True))
            for column in zip(*(self._rebuild(place.code) for place in places), strict=True)
        )
        usual: dict[str, Any] = {
            "years": 10,
            "lifetime": True,
            "discount": 0.03,
            "groups": _GIRLS,
            "max_coverage": 0.9,
            "programme": histories,
            "cost": costs,
            "population": {place.code: place.population for place in places},
            "incidence": {place.code: place.standardised_incidence for place in places},
        }
        return share(models, **usual | options)

    def plot(self, *names: str) -> Any:
        """A figure of the maps `"elimination"` and `"burden"` and the charts, or of those named."""
        return super().plot(*names)

    def _forecast(self, name: str) -> Float[np.ndarray, "countries strategies ..."]:
        """A figure of the strategies, blank where the fit is flagged."""
        values = np.array(self._found[name], dtype=float)
        values[np.isin(self.codes, list(self.flagged))] = np.nan
        return values

    def _elimination(self) -> Float[np.ndarray, "countries strategies"]:
        """The year from which incidence stays below WHO's threshold. `inf` if it never does."""
        incidence = self._forecast("incidence")
        stays = np.logical_and.accumulate(incidence[..., ::-1] < ELIMINATION, axis=-1).sum(axis=-1)
        year = np.where(stays > 0, self.start_year + incidence.shape[-1] - stays, np.inf)
        return np.where(np.isnan(incidence[..., 0]), np.nan, year)
