"""A row's number and how precise it is, as the arguments of a constructor of `Observations`."""

import math
import re

from hpvjax.data.periods import years_counted
from hpvjax.data.quantities import CANCER, COUNTS, CRUDE, quantity_of
from hpvjax.data.tables import cells
from hpvjax.data.tables.refusals import Fix
from hpvjax.data.tables.table import DataTable, Entry, Record
from hpvjax.data.tables.units import Units
from hpvjax.inference.observations import PROPORTIONS, RATES, SHARES, Z95

Numbers = tuple[str, dict[str, float]]
# The highest rates are a few hundred for each 100,000, but a tiny band may have a case or two.
_HIGHEST_RATE, _CHANCE_CASES = 0.05, 3
# Rounding and the choice of formula move a figure or an interval by less than this factor.
_DISAGREEING = 1.5
_FRACTION = re.compile(r"(?:.*\()?(\d[\d., ]*?) ?/ ?(\d[\d., ]*?)(?:\)| ?\(.*)?")
_WITH_INTERVAL = re.compile(r"(.*?\d\s*%?)\s*([(\[].*[)\]])")
_APPLIES = {"unit": PROPORTIONS, "per": PROPORTIONS + RATES, "scale": COUNTS, "years": CANCER}


class Precision:
    def __init__(self, table: DataTable) -> None:
        self._table, options = table, table.options
        self._spread = {n: x for n in ("sd", "cv") if (x := getattr(options, n)) is not None}
        self._shares, self._people = Units(table, "share"), Units(table, "people")
        self._rates = Units(table, "rate", percent=False)
        self._spans: dict[object, float] = {}
        first = table.records[0]
        found = {quantity_of(record) for record in table.records}
        for name, quantities in _APPLIES.items():
            if getattr(options, name) and found.isdisjoint(quantities):
                problem = f"{name} does not apply to {quantity_of(first)}."
                raise table.error(first["value"], problem, {name: None})
        for name in ("tested", "sd"):
            if getattr(options, name) and name in first:
                problem = f"the file has its own {name} column."
                raise table.error(first[name], problem, {name: None})

    def of(self, record: Record) -> Numbers:
        """The name of the constructor that suits a row, and its numbers."""
        record, quantity = self._unpacked(record), quantity_of(record)
        counted = record["value"].meaning.form == "count"
        if quantity in COUNTS:
            return self._events(record)
        if quantity not in PROPORTIONS:
            return self._rate_of_count(record) if counted else self._rate(record)
        if quantity in ("status", "clearance") or (
            quantity in SHARES and counted and "tested" not in record
        ):
            return "categories", {"count": self._plain(record["value"])}
        return self._positives(record) if counted else self._proportion(record)

    def _unpacked(self, record: Record) -> Record:
        """With entries for the parts of `107/2344`, `4.6 (3.8-5.5)` and `[0.12, 0.25]`."""
        record, entry = dict(record), record["value"]
        sampled = quantity_of(record) in PROPORTIONS and "tested" not in record
        if sampled and (match := _FRACTION.fullmatch(entry.cell)):
            counted = entry.meant(form="count", unit=None)
            record["value"], record["tested"] = (counted._replace(cell=x) for x in match.groups())
        elif match := _WITH_INTERVAL.fullmatch(entry.cell):
            record["value"] = entry._replace(cell=match[1].strip())
            # Beside a count, one number in brackets is its share.
            if not (entry.meaning.form == "count" and cells.is_number(match[2].strip("()[]"))):
                record["interval"] = entry._replace(cell=match[2])
        elif entry.cell.startswith("[") or entry.meaning.mark == "midpoint":
            record["interval"] = record["midpoint"] = entry
        if _given(record, "interval"):
            ends = self._table.read(whole := record["interval"], cells.interval_ends)
            record["low"], record["high"] = (whole._replace(cell=end) for end in ends)
        return record

    def _ends(self, record: Record, of: str = "") -> dict[str, Entry]:
        """Both ends of a row's interval, or neither."""
        ends = {role: record[of + role] for role in ("low", "high") if of + role in record}
        if len(ends) < 2 or not (_given(ends, "low") or _given(ends, "high")):
            return {}
        if (level := ends["low"].meaning.level) not in (None, 95):
            problem = f"this is a {level:g}% interval. Give a 95% one, or the sample size."
            raise self._table.error(ends["low"], problem)
        return ends

    def _plain(self, entry: Entry) -> float:
        if entry.cell.endswith("%"):
            raise self._table.error(
                entry, f"'{entry.cell}' is a percentage, but a plain number belongs here."
            )
        unit = entry.meaning.unit
        return self._table.number(entry) * (unit.size if unit and not unit.per else 1)

    def _size(self, record: Record) -> float:
        if not (stated := self._table.options.tested) and "tested" not in record:
            fixes: list[Fix] = [{"quantity": name} for name in COUNTS]
            raise self._table.lacks("the number tested", "tested", fixes=fixes)
        return stated or self._plain(record["tested"])

    def _positives(self, record: Record) -> Numbers:
        table, count, size = self._table, self._plain(record["value"]), self._size(record)
        share = count / max(size, 1e-300)
        if self._spread and "tested" in record and quantity_of(record) not in SHARES:
            return "estimates", {"value": share} | self._spread
        given = cells.readings(record["share"].cell).values() if "share" in record else ()
        if (
            given
            and min(abs(x / per - share) for x in given for per in (1, 100)) > 0.01 + share / 10
        ):
            table.note(
                f"'{record['share'].heading}' is not the count over the number tested, and is not"
                " used. If it is weighted, name it in columns, as value."
            )
        return "counts", {"positive": count, "tested": size}

    def _proportion(self, record: Record) -> Numbers:
        table, entry, share = self._table, record["value"], self._shares.share
        ends = {role: share(end, entry) for role, end in self._ends(record).items()}
        value = sum(ends.values()) / 2 if "midpoint" in record else share(entry)
        if not self._spread and (_given(record, "tested") or table.options.tested):
            size = self._size(record)
            simple = 2 * Z95 * math.sqrt((value * (1 - value) + 1 / max(size, 1)) / max(size, 1))
            width = ends["high"] - ends["low"] if ends and "tested" in record else 0
            if width > _DISAGREEING * simple + 0.01:
                table.note(
                    f"the intervals are wider than '{record['tested'].heading}' implies, and are"
                    " not used. To use them, ignore that column."
                )
            return "counts", {"positive": value * size, "tested": size}
        sd = share(record["sd"], entry) if _given(record, "sd") else None
        return self._estimate(record, value, ends, sd)

    def _events(self, record: Record) -> Numbers:
        """One year's events, as precise as their total."""
        table, entry = self._table, record["value"]
        size = self._people.size(entry) or 1
        ends = {role: size * table.number(end) for role, end in self._ends(record).items()}
        count = sum(ends.values()) / 2 if "midpoint" in record else size * table.number(entry)
        if ends and not ends["low"] <= count <= ends["high"]:
            table.note("the interval does not contain the count, and is not used.")
            ends = {}
        cv, years = self._spread.get("cv", 0.0), self._years(record)
        sd = size * table.number(record["sd"]) if _given(record, "sd") else None
        sd = self._spread.get("sd", sd)
        if sd is None and (not ends or ends["high"] == 0):
            if years == 1:
                return "events", {"count": count, "cv": cv}
            sd = math.hypot(max(count, 1) ** 0.5, cv * count)
        if sd is not None:
            return "estimates", {"value": count / years, "sd": sd / years}
        maker, numbers = self._estimate(record, count, ends, None)
        return maker, {name: x if name == "cv" else x / years for name, x in numbers.items()}

    def _years(self, record: Record) -> float:
        key = record["value"].meaning, "year" in record and record["year"].cell
        if key not in self._spans:
            self._spans[key] = years_counted(self._table, record)
        return self._spans[key]

    def _rate_of_count(self, record: Record) -> Numbers:
        table, entry, people = self._table, record["value"], record["exposure"]
        count, lived = self._plain(entry), self._plain(people)
        if people.meaning.thing != "lived":
            years = self._years(record)
            if years > 1 and people.meaning.year and people.meaning.span != "year":
                keys = ("average population", "person-years")
                problem = "this could be one year's people, or their sum over the years."
                raise table.error(
                    people, problem, *({"columns": {k: people.heading}} for k in keys)
                )
            lived *= years
        elif entry.meaning.span == "year" and people.meaning.year:
            raise table.error(entry, "this is one year's, but the person-years are not.")
        if lived <= 0 or count > _HIGHEST_RATE * lived + _CHANCE_CASES:
            fix = {"columns": {"person-years in thousands": people.heading}}
            raise table.error(people, f"{count:g} in {lived:g} is beyond any rate of cancer.", fix)
        poisson = {"sd": 1e5 * math.sqrt(max(count, 1)) / lived}
        return "estimates", {"value": 1e5 * count / lived} | (self._spread or poisson)

    def _rate(self, record: Record) -> Numbers:
        table, entry = self._table, record["value"]
        rated = quantity_of(record) in RATES
        factor = 1e5 / (self._rates.size(entry) or 1e5) if rated else 1
        ends = {role: factor * table.number(end) for role, end in self._ends(record).items()}
        value = sum(ends.values()) / 2 if "midpoint" in record else factor * table.number(entry)
        sd = factor * table.number(record["sd"]) if _given(record, "sd") else None
        if _given(record, "count") and (count := self._plain(record["count"])) > 0:
            lived = _given(record, "exposure") and self._plain(record["exposure"])
            made = 1e5 * count / lived if lived else value
            if max(made, value) > _DISAGREEING * min(made, value) + 1:
                problem = "this is not the count over its person-years, per 100,000."
                fixes = ({"per": per} for per in (1000, 10_000, 1_000_000))
                raise table.error(entry, problem, *fixes, {"ignore": [entry.heading]})
            # A rate is as uncertain as the count that it is made from.
            counted = self._ends(record, "count_")
            ends = ends or {r: table.number(end) * value / count for r, end in counted.items()}
            if sd is None and quantity_of(record) in CRUDE and not record["count"].meaning.span:
                sd = value / math.sqrt(count) or None
        return self._estimate(record, value, ends, sd)

    def _estimate(
        self, record: Record, value: float, ends: dict[str, float], sd: float | None
    ) -> Numbers:
        table = self._table
        if self._spread or (sd is not None and not ends):
            return "estimates", {"value": value} | (self._spread or {"sd": sd or 0.0})
        if ends and ends["high"] == 0:
            table.note(
                "a value of 0 with the interval [0, 0] is taken to be as precise as"
                " the narrowest other interval."
            )
        if ends:
            return "intervals", {"value": value, **ends}
        sampled = quantity_of(record) in PROPORTIONS
        problem = (
            "nothing says how precise this value is. Give columns for its 95% interval, or your own"
            f" figure for {'tested, ' * sampled}cv or sd."
        )
        named = table.lacks("", "tested").fixes if sampled else ()
        raise table.error(
            record["value"], problem, *named, {"cv": 0.1}, sampled and {"tested": 1000}
        )


def _given(record: Record, role: str) -> bool:
    return role in record and not cells.is_missing(record[role].cell)
