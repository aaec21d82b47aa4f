"""Running one program on members that differ in any of their values, as countries do."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import PyTree

from hpvjax.numerics.rows import by_form, stacked, taken
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.programs import Compiled


def map_alike(
    program: Compiled[Any], members: Sequence[tuple[Any, ...]], *shared: PyTree, **static: Any
) -> list[Any]:
    """`program(*member, *shared)` for each. Those of one form are the rows of one batch."""
    found: dict[int, Any] = {}
    for places in by_form(members):
        own = map(Each, stacked([members[i] for i in places]))
        rows = map_members(program, *own, *shared, block=1, **static)
        found |= {place: taken(row, rows) for row, place in enumerate(places)}
    return [found[place] for place in sorted(found)]
