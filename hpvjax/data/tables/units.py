"""The unit of a number: from its own sign, its heading or row, an option, or its publisher."""

import re
from typing import Any

from hpvjax.data.tables import cells, mentions
from hpvjax.data.tables.headings import FRACTION, PERCENT, UNIT, Unit, meaning_of, unit_of
from hpvjax.data.tables.table import DataTable, Entry

# `95% of`, `2 million women` and `per 100,000 births` are prose, and not the table's unit.
_IN_PROSE = re.compile(r"\d ?$")
_OF_BIRTHS = re.compile(r" ?(live )?(births|born)")


class Units:
    """Reads one family of a table's numbers: `people` for any count, or a `rate` or `share`."""

    def __init__(
        self, table: DataTable, family: str, *, percent: bool = True, declared: str = ""
    ) -> None:
        self._declared = declared or family
        self._table, self._family, self._percent = table, family, percent
        self._sizes: dict[Any, float | None] = {}
        self._checked: set[Any] = set()
        options = table.options
        if family == "people":
            self._option, self._stated = "scale", options.scale
        else:
            named = {"percent": PERCENT.size, "fraction": FRACTION.size}.get(options.unit or "")
            if named and options.per not in (None, named):
                raise table.error(
                    table.records[0]["value"], "per and unit disagree.", {"unit": None}
                )
            self._option, self._stated = ("unit", named) if named else ("per", options.per)

    def size(self, entry: Entry) -> float | None:
        """1000 both for thousands and for a rate per 1,000. `None` if nothing gives a unit."""
        key = entry.meaning.unit, entry.cell.endswith("%")
        if key not in self._sizes:
            self._sizes[key] = self._size(entry)
        return self._sizes[key]

    def share(self, entry: Entry, like: Entry | None = None) -> float:
        """From 0 to 1. With no unit of its own, it takes that of the entry `like`."""
        table, value = self._table, self._table.number(entry)
        marked = entry.meaning.unit or entry.cell.endswith("%")
        size = self.size(entry if marked or not like else like)
        if not marked and not like and not self._stated and value:
            self._check_column(entry, size)
        if not 0 <= value <= (size or 1):
            fix = not size and {"unit": "percent"}
            raise table.error(entry, f"{entry.cell} is not between 0 and {size or 1:g}.", fix)
        return value / (size or 1)

    def _size(self, entry: Entry) -> float | None:
        table, own = self._table, entry.meaning.unit
        if entry.cell.endswith("%"):
            if own and own.size not in (1, 100):
                raise table.error(entry, f"a percentage is marked '{own.words}'. Correct one.")
            own = PERCENT
        if own and not self._suits(own) and not (self._family == "people" and self._stated):
            wanted = "plain numbers" if self._family == "people" else f"{self._family}s"
            raise table.error(entry, f"the values are marked '{own.words}'. Give {wanted}.")
        if own and self._suits(own):
            if self._stated not in (None, own.size):
                problem = f"the values are marked '{own.words}', against {self._option}."
                raise table.error(entry, problem, {self._option: None})
            return own.size
        units = table.publisher.units if table.publisher else {}
        declared = meaning_of(
            units.get("rate" if entry.meaning.form == "rate" else self._declared, "")
        )
        size = self._stated or (declared.unit.size if declared and declared.unit else None)
        if self._stated != 1:
            self._check_words(size)
        return size

    def _suits(self, unit: Unit) -> bool:
        if self._family == "people":
            return not unit.per
        return (unit.per or unit.words[0] in "x×") and (self._percent or unit.size > 100)

    def _check_words(self, size: float | None) -> None:
        found = {
            unit.size: own
            for own in mentions.mentions(self._table, UNIT)
            if self._suits(unit := unit_of(own.match))
            if unit.size != 100 or not _IN_PROSE.search(own.match.string[: own.match.start()])
            if unit.per or not _IN_PROSE.search(own.match.string[: own.match.start()].rstrip("1"))
            if not _OF_BIRTHS.match(own.match.string[own.match.end() :])
        }
        usual = 1e5 if self._family == "rate" and not self._percent else 1
        if found and (size or usual) not in found:
            said, own = next(iter(found.items()))
            fix: dict[str, Any] = {"scale" if self._family == "people" else "per": said}
            if self._family == "share" and said == 100:
                fix = {"unit": "percent"}
            if self._option not in fix and self._stated:
                fix[self._option] = None
            raise own.refusal(self._table, "but the numbers are not marked so.", fix)

    def _check_column(self, entry: Entry, size: float | None) -> None:
        """Unmarked values are judged with all the file's, so that choosing rows changes no unit."""
        if (key := (entry.column, entry.said)) in self._checked or entry.column < 0:
            return
        self._checked.add(key)
        column = {
            c: min(cells.readings(c).values(), default=0) for c in self._table.whole_column(entry)
        }
        large = [cell for cell, value in column.items() if cell.endswith("%") or value > 1]
        if size and not large and any(0 < value < 1 for value in column.values()):
            problem = "its publisher gives percentages, but none of these is above 1."
        elif not size and large:
            problem = (
                f"nothing gives the unit, and the column has '{large[0]}', which is no fraction."
            )
        else:
            return
        raise self._table.error(entry, problem, {"unit": "percent"}, {"unit": "fraction"})
