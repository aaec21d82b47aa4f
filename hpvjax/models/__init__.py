"""The shipped models. Each loads on first use."""

from typing import TYPE_CHECKING, Any

from hpvjax._lazy import load
from hpvjax.core.errors import match_name

if TYPE_CHECKING:
    from hpvjax.core.model import Model
    from hpvjax.models.adolescent import Adolescent
    from hpvjax.models.lifecourse import Lifecourse
    from hpvjax.models.network import Network
    from hpvjax.models.school import School
    from hpvjax.models.three_group import ThreeGroup
    from hpvjax.models.two_sex import TwoSex
    from hpvjax.models.two_site import TwoSite

__all__ = [
    "NAMES",
    "Adolescent",
    "Lifecourse",
    "Network",
    "School",
    "ThreeGroup",
    "TwoSex",
    "TwoSite",
    "named",
]

NAMES = ("two-sex", "three-group", "school", "adolescent", "network", "two-site", "lifecourse")
_HOMES = {name.title().replace("-", ""): name.replace("-", "_") for name in NAMES}


def named(name: str) -> "type[Model]":
    """The model class that a scenario calls `name`."""
    return __getattr__(match_name("model", name, NAMES).title().replace("-", ""))


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
