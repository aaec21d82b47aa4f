"""A row's number and how precise it is, as the arguments of a constructor of `Observations`."""

import math
import re

from hpvjax.data.quantities import CANCER, COUNTS, CRUDE
from hpvjax.data.tables import cells
from hpvjax.data.tables.mentions import NUMERALS, TOPICS
from hpvjax.data.tables.table import Entry, Record, Table, given
from hpvjax.data.tables.units import Units
from hpvjax.inference.observations import PROPORTIONS, RATES, SHARES, Z95

Numbers = tuple[str, dict[str, float]]
Ends = dict[str, float]
# The highest rates are a few hundred for each 100,000, but a tiny band may have a case or two.
_HIGHEST_RATE, _CHANCE_CASES = 0.05, 3
# Rounding and the choice of formula move a figure or an interval by less than this factor.
_DISAGREEING = 1.5
_FRACTION = re.compile(r"(?:.*\()?(\d[\d., ]*?) ?/ ?(\d[\d., ]*?)(?:\)| ?\(.*)?")
_WITH_INTERVAL = re.compile(r"(.*?\d\s*%?)\s*([(\[].*[)\]])")
_APPLIES = {"unit": PROPORTIONS, "per": PROPORTIONS + RATES, "scale": COUNTS, "years": CANCER}
_YEARLY = "counts are fitted as one year's"


class Precision:
    def __init__(self, table: Table) -> None:
        self._table, options, first = table, table.options, table.records.iloc[0].dropna()
        self._spread = {name: options[name] for name in ("sd", "cv") if name in options}
        self._shares, self._people = Units(table, "share"), Units(table, "people")
        self._rates = Units(table, "cancer rate")
        self._spans: dict[object, float] = {}
        for name, quantities in _APPLIES.items():
            if name in options and set(table.values("quantity")).isdisjoint(quantities):
                problem = f"{name} does not apply to {first['quantity']}."
                raise table.error(table.first, problem, without=name)
        for name in sorted({"tested", "sd"} & options.keys() & {*first.index}):
            raise table.error(first[name], f"the file has its own {name} column.", without=name)

    def of(self, record: Record) -> Numbers:
        """The name of the constructor that suits a row, and its numbers."""
        record, quantity = self._unpacked(record), record["quantity"]
        entry = record["value"]
        if quantity in ("status", "clearance"):
            return "categories", {"count": self._plain(entry)}
        if entry.meaning.shape == "count" and quantity not in COUNTS:
            if quantity not in PROPORTIONS:
                return self._rate_of_count(record)
            if quantity not in SHARES or "tested" in record:
                return self._positives(record)
            return "categories", {"count": self._plain(entry)}
        ends = {role: self._value(end, entry) for role, end in self._ends(record).items()}
        value = sum(ends.values()) / 2 if "midpoint" in record else self._value(entry)
        sd = self._value(record["sd"], entry) if given(record, "sd") else None
        rule = self._events if quantity in COUNTS else self._rate
        return (self._proportion if quantity in PROPORTIONS else rule)(record, value, ends, sd)

    def _unpacked(self, record: Record) -> Record:
        """With entries for the parts of `107/2344`, `4.6 (3.8-5.5)` and `[0.12, 0.25]`."""
        record, entry = dict(record), record["value"]
        sampled = record["quantity"] in PROPORTIONS and "tested" not in record
        if sampled and (match := _FRACTION.fullmatch(entry.cell)):
            counted = entry.meant(form="count", unit=None)
            record["value"], record["tested"] = (counted._replace(cell=x) for x in match.groups())
        elif match := _WITH_INTERVAL.fullmatch(entry.cell):
            record["value"] = entry._replace(cell=match[1].strip())
            # Beside a count, one number in brackets is its share.
            if not (entry.meaning.shape == "count" and cells.is_number(match[2].strip("()[]"))):
                record["interval"] = entry._replace(cell=match[2])
        elif entry.cell.startswith("[") or entry.meaning.mark == "midpoint":
            record["interval"] = record["midpoint"] = entry
        if given(record, "interval"):
            ends = self._table.read(whole := record["interval"], cells.interval_ends)
            record["low"], record["high"] = (whole._replace(cell=end) for end in ends)
        return record

    def _ends(self, record: Record, of: str = "") -> Record:
        """Both ends of a row's interval, or neither."""
        ends = {role: record[of + role] for role in ("low", "high") if of + role in record}
        if len(ends) < 2 or not (given(ends, "low") or given(ends, "high")):
            return {}
        if (level := ends["low"].meaning.level) not in (None, 95):
            problem = f"this is a {level:g}% interval. Give a 95% one, or the sample size."
            raise self._table.error(ends["low"], problem)
        return ends

    def _value(self, entry: Entry, of: Entry | None = None) -> float:
        """A value, or a measure of the precision `of` one, in the unit that a model has."""
        quantity, number = (of or entry).meaning.quantity, self._table.number(entry)
        if quantity in PROPORTIONS:
            return self._shares.share(entry, of)
        if quantity in COUNTS:
            return number * (self._people.size(of or entry) or 1)
        return number * (1e5 / (self._rates.size(of or entry) or 1e5) if quantity in RATES else 1)

    def _plain(self, entry: Entry) -> float:
        if entry.cell.endswith("%"):
            problem = f"'{entry.cell}' is a percentage, but a plain number belongs here."
            raise self._table.error(entry, problem)
        unit = entry.meaning.unit
        return self._table.number(entry) * (unit.size if unit and not unit.per else 1)

    def _size(self, record: Record) -> float:
        if not (stated := self._table.options["tested"]) and "tested" not in record:
            raise self._table.lacks("the number tested", "tested", quantity=COUNTS)
        return stated or self._plain(record["tested"])

    def _positives(self, record: Record) -> Numbers:
        count, size = self._plain(record["value"]), self._size(record)
        share = count / max(size, 1e-300)
        if self._spread and "tested" in record and record["quantity"] not in SHARES:
            return "estimates", {"value": share} | self._spread
        shown = cells.readings(record["share"].cell).values() if "share" in record else ()
        misses = [abs(x / per - share) for x in shown for per in (1, 100)]
        if misses and min(misses) > 0.01 + share / 10:
            self._table.note(
                f"'{record['share'].heading}' is not the count over the number tested, and is not"
                " used. If it is weighted, name it in columns, as value."
            )
        return "counts", {"positive": count, "tested": size}

    def _proportion(self, record: Record, value: float, ends: Ends, sd: float | None) -> Numbers:
        if self._spread or not (given(record, "tested") or self._table.options["tested"]):
            return self._estimate(record, value, ends, sd)
        size = self._size(record)
        simple = 2 * Z95 * math.sqrt((value * (1 - value) + 1 / max(size, 1)) / max(size, 1))
        wide = ends and ends["high"] - ends["low"] > _DISAGREEING * simple + 0.01
        if wide and "tested" in record:
            self._table.note(
                f"the intervals are wider than '{record['tested'].heading}' implies, and are"
                " not used. To use them, ignore that column."
            )
        return "counts", {"positive": value * size, "tested": size}

    def _events(self, record: Record, count: float, ends: Ends, sd: float | None) -> Numbers:
        """One year's events, as precise as their total."""
        if ends and not ends["low"] <= count <= ends["high"]:
            self._table.note("the interval does not contain the count, and is not used.")
            ends = {}
        cv, sd, years = self._spread.get("cv", 0.0), self._spread.get("sd", sd), self._years(record)
        if sd is None and (not ends or ends["high"] == 0):
            if years == 1:
                return "events", {"count": count, "cv": cv}
            sd = math.hypot(max(count, 1) ** 0.5, cv * count)
        if sd is not None:
            return "estimates", {"value": count / years, "sd": sd / years}
        return self._estimate(record, count / years, {r: x / years for r, x in ends.items()}, None)

    def _years(self, record: Record) -> float:
        key = record["value"].meaning, record.get("year")
        if key not in self._spans:
            self._spans[key] = _years_counted(self._table, record)
        return self._spans[key]

    def _rate_of_count(self, record: Record) -> Numbers:
        table, entry = self._table, record["value"]
        if not (people := record.get("exposure")):
            raise table.lacks(f"the person-years of '{entry.heading}'", "exposure")
        count, lived = self._plain(entry), self._plain(people)
        if people.meaning.thing != "lived":
            lived *= (years := self._years(record))
            if years > 1 and people.meaning.year and people.meaning.span != "year":
                namings = [{key: people.heading} for key in ("average population", "person-years")]
                problem = "this could be one year's people, or their sum over the years."
                raise table.error(people, problem, columns=namings)
        elif entry.meaning.span == "year" and people.meaning.year:
            raise table.error(entry, "this is one year's, but the person-years are not.")
        if lived <= 0 or count > _HIGHEST_RATE * lived + _CHANCE_CASES:
            problem = f"{count:g} in {lived:g} is beyond any rate of cancer."
            thousands = {"person-years in thousands": people.heading}
            raise table.error(people, problem, columns=thousands)
        poisson = {"sd": 1e5 * math.sqrt(max(count, 1)) / lived}
        return "estimates", {"value": 1e5 * count / lived} | (self._spread or poisson)

    def _rate(self, record: Record, value: float, ends: Ends, sd: float | None) -> Numbers:
        table, entry = self._table, record["value"]
        if given(record, "count") and (count := self._plain(record["count"])) > 0:
            lived = given(record, "exposure") and self._plain(record["exposure"])
            made = 1e5 * count / lived if lived else value
            if max(made, value) > _DISAGREEING * min(made, value) + 1:
                problem = "this is not the count over its person-years, per 100,000."
                raise table.error(entry, problem, per=[1000, 10_000, 10**6], ignore=entry.heading)
            # A rate is as uncertain as the count that it is made from.
            counted = self._ends(record, "count_")
            ends = ends or {r: table.number(end) * value / count for r, end in counted.items()}
            if sd is None and record["quantity"] in CRUDE and not record["count"].meaning.span:
                sd = value / math.sqrt(count) or None
        return self._estimate(record, value, ends, sd)

    def _estimate(self, record: Record, value: float, ends: Ends, sd: float | None) -> Numbers:
        table, sampled = self._table, record["quantity"] in PROPORTIONS
        if self._spread or (sd is not None and not ends):
            return "estimates", {"value": value} | (self._spread or {"sd": sd or 0.0})
        if ends and ends["high"] == 0:
            table.note("a 0 with the interval [0, 0] is taken to be as precise as the narrowest.")
        if ends:
            return "intervals", {"value": value, **ends}
        problem = (
            "nothing says how precise this value is. Give columns for its 95% interval, or your own"
            f" figure for {'tested, ' * sampled}cv or sd."
        )
        namings = [*table.namings("tested")] * sampled
        raise table.error(record["value"], problem, columns=namings, cv=0.1, tested=1000 * sampled)


def _years_counted(table: Table, record: Record) -> float:
    """How many years' events a record's value adds up."""
    count, options = record["value"], table.options
    if options["years"] or count.meaning.span == "year":
        return options["years"] or 1
    unread = [own for own in table.columns if own.meaning is None or own.role == "year"]
    for own in unread:
        if re.fullmatch(TOPICS["part_year"], cells.unaccented(own.title)):
            raise table.error(own, "it makes these part of a year's count. Give each year's total.")
    if (said := next(table.mentions("year part_year"), None)) and said.topic != "year":
        raise said.refusal(table.name, _YEARLY)
    own_years = cells.as_years(record.get("year", ""))
    dated = [own for own in unread if re.search("year|ann|ano|jahr|period", own.title.lower())]
    ends = [year for own in dated for year in cells.as_years(table.cells.at[count.row, own.index])]
    years = max(len(own_years), 1)
    spanned = int(max(ends) - min(ends) + 1) if ends and years == 1 else years
    if spanned > years or (years > 1 and count.meaning.mark != "total"):
        problem = f"these could be the total of {spanned} years, or their average."
        raise table.error(count, problem, years=[spanned, 1])
    for said in table.mentions("period length") if not own_years or options["year"] else ():
        words = said.match[0]
        listed = cells.as_years(re.sub(r"[^\d/]+", "-", words))
        spanned = len(listed) if said.topic == "period" else NUMERALS.get(words) or int(words)
        if spanned > years:
            raise said.refusal(table.name, _YEARLY, years=[spanned, 1])
    return years
