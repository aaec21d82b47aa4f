"""Vaccines and screening tests as data, apart from how they are delivered."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from hpvjax.core.errors import InputError, match_name, unknown

TYPES = ("hpv16", "hpv18", "hi5", "ohr", "hpv6_11")
CONDITIONS = ("uninfected", "infected", "cin2", "cin3", "cancer")
MOST_DOSES = 3

ByType = float | Mapping[str, float]
ByCourse = ByType | Sequence[ByType] | None
"""One value; or one for each type; or a list of either, for one dose, two and three."""


@dataclasses.dataclass(frozen=True)
class _Product:
    name: str

    def __str__(self) -> str:
        return self.name

    def plain(self) -> dict[str, Any]:
        """The arguments that build it again."""

        def thawed(value: Any) -> Any:
            if isinstance(value, _Table):
                return dict(value)
            return list(map(thawed, value)) if isinstance(value, tuple) else value

        return {name: thawed(value) for name, value in vars(self).items() if value is not None}

    def _keep(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _checked(self, field: str, value: Any, most: float, least: float = 0.0) -> float:
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not number or not least <= value <= most or value == math.inf:
            span = f"from {least:g} to {most:g}" if most < math.inf else f"at least {least:g}"
            raise InputError(f"The {field} of {self.name} is {value!r}, but must be {span}.")
        return float(value)

    def _table(self, field: str, given: Any, keys: Sequence[str], *bounds: float) -> "_Table":
        kind = "type" if keys is TYPES else "condition"
        if not isinstance(given, Mapping | _Table):
            raise InputError(f"Give the {field} of {self.name} by {kind}: {', '.join(keys)}.")
        named = {match_name(kind, key, keys): value for key, value in dict(given).items()}
        return _Table((k, self._checked(field, named[k], *bounds)) for k in keys if k in named)


class _Table(tuple[tuple[str, float], ...]):
    """Numbers by name, which can be hashed."""


@dataclasses.dataclass(frozen=True)
class Vaccine(_Product):
    """A preventive vaccine, to give as `product=` or as the model's `vaccine`.

    The types are `hpv16`, `hpv18`, `hi5` (31, 33, 45, 52 and 58), `ohr` (other high-risk types) and
    `hpv6_11`. Each of `efficacy`, `waning` and `protection_years` is one number, or a table by
    type, or a list of either for one dose, two and three, whose last holds for more. Whatever is
    left out is the model's parameter of that name, and so can be fitted or uncertain.

    Attributes:
        name: For reports and price lists.
        types: Those that it is made against. Against the others it has the model's
            `cross_protection`, unless `efficacy` names them.
        efficacy: The cut in the risk of infection.
        waning: The yearly rate at which protection is lost.
        protection_years: The time for which it protects in full.
        price: The cost of a dose, without its delivery.

    Raises:
        InputError: For an unknown type, or a value that is not possible.

    Examples:
        >>> new = hpv.Vaccine("new", ["hpv16", "hpv18", "hi5"], efficacy=[0.85, 0.97], price=6)
        >>> hpv.vaccination(0.9, ages=9, product=new, doses=1).parts[0].service.product.name
        'new'
    """

    types: Sequence[str] = TYPES[:2]
    efficacy: ByCourse = None
    waning: ByCourse = None
    protection_years: ByCourse = None
    price: float | None = None

    def __post_init__(self) -> None:
        listed = [self.types] if isinstance(self.types, str) else self.types
        named = {match_name("type", kind, TYPES) for kind in listed}
        self._keep("types", tuple(kind for kind in TYPES if kind in named))
        bounds = {"efficacy": (1,), "waning": (math.inf,), "protection_years": (math.inf, 1)}
        for field, own in bounds.items():
            if (given := getattr(self, field)) is not None:
                self._keep(field, self._by_course(field, given, *own))
        if self.price is not None:
            self._keep("price", self._checked("price", self.price, math.inf))

    def stated(self, field: str, doses: int) -> dict[str, float]:
        """A field's value for each type that it names. One efficacy is for the vaccine's types."""
        if (courses := getattr(self, field)) is None:
            return {}
        value = courses[min(doses, len(courses)) - 1]
        if isinstance(value, _Table):
            return dict(value)
        return dict.fromkeys(self.types if field == "efficacy" else TYPES, value)

    def like(self, doses: int) -> int:
        """The fewest doses that protect as so many do."""
        fields = (self.efficacy, self.waning, self.protection_years)
        return min(doses, max(2, *(len(own) if isinstance(own, tuple) else 0 for own in fields)))

    def _by_course(self, field: str, given: Any, *bounds: float) -> tuple[Any, ...]:
        courses = given if type(given) in (list, tuple) else [given]
        if not 0 < len(courses) <= MOST_DOSES:
            raise InputError(f"The {field} of {self.name} takes 1 to {MOST_DOSES} courses.")
        return tuple(
            self._table(field, own, TYPES, *bounds)
            if isinstance(own, Mapping | _Table)
            else self._checked(field, own, *bounds)
            for own in courses
        )


@dataclasses.dataclass(frozen=True)
class ScreeningTest(_Product):
    """A screening test, to give as `test=` or `triage=`.

    Attributes:
        name: For reports and price lists.
        positivity: The share of women who test positive, by their worst condition: `uninfected`,
            `infected`, `cin2`, `cin3` and `cancer`.
        price: The cost of one test, with its visit.

    Raises:
        InputError: For a missing condition, or a value that is not possible.

    Examples:
        >>> shares = dict(uninfected=0.02, infected=0.85, cin2=0.88, cin3=0.9, cancer=0.9)
        >>> swab = hpv.ScreeningTest("self-sampling", shares, price=8)
        >>> hpv.screening(0.7, ages=[35, 45], test=swab).parts[0].service.test.price
        8.0
    """

    positivity: Any = None
    price: float | None = None

    def __post_init__(self) -> None:
        if self.positivity is not None or self.name not in _TEST_NAMES:
            self._keep("positivity", self._table("positivity", self.positivity, CONDITIONS, 1))
            if missing := [name for name in CONDITIONS if name not in dict(self.positivity)]:
                raise InputError(f"The positivity of {self.name} needs {', '.join(missing)} too.")
        if self.price is not None:
            self._keep("price", self._checked("price", self.price, math.inf))


# The model's parameters hold the figures of these, so that they can be fitted.
_TEST_NAMES = ("hpv", "cytology", "via")
TESTS = {name: ScreeningTest(name) for name in _TEST_NAMES}
VACCINES = {
    own.name: own
    for own in (
        Vaccine("bivalent"),
        Vaccine("quadrivalent", ("hpv16", "hpv18", "hpv6_11")),
        Vaccine("nonavalent", ("hpv16", "hpv18", "hi5", "hpv6_11")),
    )
}
_OTHER_NAMES = {"visual inspection": "via", "pap": "cytology"}

P = TypeVar("P", Vaccine, ScreeningTest)


def product_of(kind: type[P], given: Any, own: Mapping[str, P] = {}) -> P:
    """A product from itself, its arguments, or a name among the shipped ones and `own`."""
    shipped: Mapping[str, Any] = VACCINES if kind is Vaccine else TESTS
    if isinstance(given, Mapping):
        fields = [field.name for field in dataclasses.fields(kind)]
        for key in given.keys() - set(fields):
            raise unknown("key", key, fields)
        given = kind(**{"name": "unnamed", **given})
    if isinstance(given, kind):
        if shipped.get(given.name, given) != given:
            raise InputError(f"{given.name} is the name of a shipped product. Give yours another.")
        return given
    plain, known = str(given).strip().lower().replace("_", " "), {**shipped, **own}
    word = "product" if kind is Vaccine else "test"
    return known[match_name(word, _OTHER_NAMES.get(plain, given), known)]
