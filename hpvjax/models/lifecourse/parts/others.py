"""HPV's other cancers, and genital warts."""

from jaxtyping import Array, Float

from hpvjax.core.parameters import parameter, setting
from hpvjax.models.declaring import share
from hpvjax.models.lifecourse.grid import SEXES, TYPE_WORDS
from hpvjax.models.lifecourse.parts.base import Part, Values, years
from hpvjax.numerics.precision import Scalar

SITES = ("anus", "vulva", "vagina", "penis", "oropharynx")


class OtherDiseases(Part):
    """Each is left out unless it is asked for."""

    other_incidence: Float[Array, "sites sex"] = parameter(
        ((0.6, 0.5), (0.8, 0.0), (0.4, 0.0), (0.0, 0.8), (0.4, 1.9)),
        unit="per 100,000",
        description="Standardised incidence of other cancers, before vaccination",
        labels=(SITES, SEXES),
    )
    other_attributable: Values = share(
        (0.88, 0.25, 0.78, 0.51, 0.3), "Other cancers that HPV causes", labels=SITES
    )
    other_types: Float[Array, "sites types"] = share(
        (
            (0.82, 0.05, 0.09, 0.04),
            (0.68, 0.05, 0.14, 0.13),
            (0.59, 0.05, 0.21, 0.15),
            (0.67, 0.03, 0.14, 0.16),
            (0.83, 0.02, 0.05, 0.10),
        ),
        "How the other cancers from HPV divide between the types",
        labels=(SITES, TYPE_WORDS),
    )
    other_fatality: Values = share(
        (0.41, 0.39, 0.44, 0.36, 0.49), "Deaths for each of the other cancers", labels=SITES
    )
    other_lag: Scalar = years(30.0, "Mean time from infection to one of the other cancers", 3.0)
    warts_incidence: Values = parameter(
        (150.0, 150.0),
        unit="per 100,000",
        description="Episodes of genital warts a year from types 6 and 11, before vaccination",
        labels=SEXES,
    )
    warts_dalys: Scalar = parameter(
        0.018, unit="DALYs", description="Burden of one episode of warts"
    )
    other_cancers: bool = setting(False, description="Whether to count HPV's other cancers")
    warts: bool = setting(False, description="Whether to follow types 6 and 11, and count warts")
