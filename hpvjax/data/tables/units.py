"""The unit of a number: from its own sign, its heading or row, an option, or its publisher."""

import re
from typing import Any

from hpvjax.data.tables import cells
from hpvjax.data.tables.headings import PERCENT, Unit, meaning_of, unit_of
from hpvjax.data.tables.table import Entry, Table


class Units:
    """Reads `people` (any count), a `share`, a `coverage`, a `rate` or a `cancer rate`."""

    def __init__(self, table: Table, family: str) -> None:
        self._table, self._family, options = table, family, table.options
        self._sizes: dict[Any, float | None] = {}
        self._checked: set[Any] = set()
        named = {"percent": 100, "fraction": 1}.get(options["unit"])
        self._option = "scale" if family == "people" else "unit" if named else "per"
        self._stated = named if self._option == "unit" else options[self._option]
        if self._option == "unit" and options["per"] not in (None, named):
            raise table.error(table.first, "per and unit disagree.", without="unit")

    def size(self, entry: Entry) -> float | None:
        """1000 both for thousands and for a rate per 1,000. `None` if nothing gives a unit."""
        if (key := (entry.meaning.unit, entry.cell.endswith("%"))) not in self._sizes:
            self._sizes[key] = self._marked(entry) or self._unmarked(entry)
        return self._sizes[key]

    def share(self, entry: Entry, like: Entry | None = None) -> float:
        """From 0 to 1. With no unit of its own, it takes that of the entry `like`."""
        table, value = self._table, self._table.number(entry)
        marked = entry.meaning.unit or entry.cell.endswith("%")
        size = self.size(entry if marked or not like else like)
        if value and not (marked or like or self._stated or entry[4:] in self._checked):
            self._check_column(entry, size)
        if not 0 <= value <= (size or 1):
            problem = f"{entry.cell} is not between 0 and {size or 1:g}."
            raise table.error(entry, problem, unit=not size and "percent")
        return value / (size or 1)

    def _marked(self, entry: Entry) -> float | None:
        table, own, counts = self._table, entry.meaning.unit, self._family == "people"
        if entry.cell.endswith("%") and own and own.size not in (1, 100):
            raise table.error(entry, f"a percentage is marked '{own.words}'. Correct one.")
        own = PERCENT if entry.cell.endswith("%") else own
        if not own or (counts and own.per and self._stated):
            return None
        if not self._suits(own):
            wanted = "plain numbers" if counts else f"{self._family}s"
            raise table.error(entry, f"the values are marked '{own.words}'. Give {wanted}.")
        if self._stated not in (None, own.size):
            problem = f"the values are marked '{own.words}', against {self._option}."
            raise table.error(entry, problem, without=self._option)
        return own.size

    def _unmarked(self, entry: Entry) -> float | None:
        options, found = self._table.options, dict[float, Any]()
        family = "rate" if entry.meaning.form == "rate" else self._family.removeprefix("cancer ")
        declared = meaning_of(self._table.publisher.units.get(family, ""))
        size = self._stated or (declared and declared.unit and declared.unit.size)
        for own in self._table.mentions("unit"):
            # `95% of` and `2 million women` are prose, and not the table's unit.
            unit, before = unit_of(own.match), own.match.string[: own.match.start()]
            prose = (unit.size == 100 or not unit.per) and re.search(r"\d ?$", before)
            found |= {unit.size: own} if self._suits(unit) and not prose else {}
        usual = 1e5 if self._family == "cancer rate" else 1
        if found and self._stated != 1 and (size or usual) not in found:
            said, own = next(iter(found.items()))
            percent = self._family in ("share", "coverage") and said == 100
            fix = dict.fromkeys(options.keys() & {self._option})
            fix |= {"unit": "percent"} if percent else {self._option.replace("unit", "per"): said}
            raise own.refusal(self._table.name, "the numbers are not marked so", fix)
        return size

    def _suits(self, unit: Unit) -> bool:
        if self._family == "people":
            return not unit.per
        fine = unit.size > 100 or self._family != "cancer rate"
        return fine and (unit.per or unit.words[0] in "x×")

    def _check_column(self, entry: Entry, size: float | None) -> None:
        """Unmarked values are judged with all the file's, so that choosing rows changes no unit."""
        self._checked.add(entry[4:])
        table, units = self._table, ["percent", "fraction"]
        column = {c: min(cells.readings(c).values(), default=0) for c in table.whole_column(entry)}
        large = [cell for cell, value in column.items() if cell.endswith("%") or value > 1]
        if size and not large and any(0 < value < 1 for value in column.values()):
            problem = "its publisher gives percentages, but none of these is above 1."
            raise table.error(entry, problem, unit=units)
        if large and not size:
            problem = f"nothing gives the unit, and the column has '{large[0]}': no fraction."
            raise table.error(entry, problem, unit=units)
