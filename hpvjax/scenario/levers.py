"""A scenario's products, its interventions, and the choices among them."""

import inspect
from collections.abc import Mapping
from typing import Any

from hpvjax.core import interventions
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.products import ScreeningTest, Vaccine, product_of
from hpvjax.core.programme import Programme
from hpvjax.scenario import sections

KINDS = tuple(interventions.BY_NAME)


class Products:
    """Those that `[vaccines]` and `[tests]` define, beside the shipped ones."""

    def __init__(self, scenario: sections.Scenario) -> None:
        def defined(kind: Any, tables: Mapping[str, sections.Section]) -> tuple[Any, Any]:
            return kind, {n: product_of(kind, {"name": n, **t.given()}) for n, t in tables.items()}

        vaccines = defined(Vaccine, scenario.vaccines)
        tests = defined(ScreeningTest, scenario.tests)
        self._by_key = {"vaccine": vaccines, "product": vaccines, "test": tests, "triage": tests}

    def within(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given`, with the product in place of its name wherever a key may hold one."""
        found = dict(given)
        for key in found.keys() & self._by_key.keys():
            kind, own = self._by_key[key]
            found[key] = product_of(kind, found[key], own) if own else found[key]
        return found

    def lever(self, kind: str, given: Mapping[str, Any], model: Model) -> Programme:
        """One intervention. A vaccination is at the model's routine age unless it gives others."""
        usual = {"ages": getattr(model, "routine_age", None)} if kind == "vaccination" else {}
        try:
            given, function = usual | self.within(given), interventions.BY_NAME[kind]
            for key, own in inspect.signature(function).parameters.items():
                if own.default is own.empty and given.get(key) is None:
                    raise InputError(f"'{key}' is missing. Add it.")
            return function(**given)
        except InputError as error:
            raise InputError(f"{kind}: {error}") from None

    def written(self, table: sections.Interventions, model: Model) -> Programme:
        given = ((kind, own) for kind in KINDS for own in getattr(table, kind) or ())
        return sum((self.lever(kind, own.given(), model) for kind, own in given), Programme())

    def choices(self, section: sections.Optimise, model: Model) -> dict[str, Programme]:
        found = {}
        for name, table in (section.choose or {}).items():
            try:
                found[name] = self.written(table, model)
            except InputError as error:
                raise InputError(f"choose.{name}, {error}") from None
        return found
