"""A scenario's interventions, and the choices among them."""

from collections.abc import Callable
from typing import Any

from hpvjax.core import interventions
from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.programme import Programme
from hpvjax.scenario import sections

KINDS = tuple(sections.Interventions.model_fields)


def lever(kind: str, given: dict[str, Any], model: Model) -> Programme:
    """One intervention. A vaccination is at the model's routine age unless it gives others."""
    usual = {"ages": getattr(model, "routine_age", None)} if kind == "vaccination" else {}
    given = usual | given
    try:
        for key in ("coverage", *usual):
            if given.get(key) is None:
                raise InputError(f"'{key}' is missing. Add it.")
        return getattr(interventions, kind)(**given)
    except InputError as error:
        raise InputError(f"{kind}: {error}") from None


def written(table: sections.Interventions, model: Model) -> Programme:
    programme = Programme()
    for kind in KINDS:
        for given in getattr(table, kind) or ():
            programme += lever(kind, given.given(), model)
    return programme


def choices(
    section: sections.Optimise, model: Model, priced: Callable[[Programme], Programme]
) -> dict[str, Programme]:
    found = {}
    for name, table in (section.choose or {}).items():
        try:
            found[name] = priced(written(table, model))
        except InputError as error:
            raise InputError(f"choose.{name}, {error}") from None
    return found


def options(
    section: sections.Optimise, chosen: dict[str, Programme], *without: str
) -> dict[str, Any]:
    """The section's keys as the arguments of `optimise`, with its `choices`."""
    return section.given(*without) | ({} if section.choose is None else {"choose": chosen})
