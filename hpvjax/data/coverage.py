"""Reading a history of vaccination coverage as a programme."""

import math
import re
from typing import Any, NamedTuple

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.programme import Programme
from hpvjax.data.tables import cells, headers
from hpvjax.data.tables.columns import Wanted
from hpvjax.data.tables.grid import Cell, Source
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.table import DataTable, Form, Record, tell
from hpvjax.data.tables.units import Proportions
from hpvjax.data.wording import words_of

_WANTED = Wanted(
    {
        "year": headers.YEARS,
        "sex": "group sex gender sexo sexe",
        "country": headers.PLACES["country"] + " name",
        "iso": headers.PLACES["iso"],
        "vaccine": "vaccinecode antigen vaccine",
        "indicator": "indicator indicatorname",
        "value": "coverage value uptake obsvalue couverture cobertura",
    }
)
# WHO and UNICEF's codes: estimates for the programme or by age 15, and what countries report.
_ESTIMATE = re.compile(r"(pr|15)hpv([1c])([fm])")
_REPORT = re.compile(r"hpv(f|m)(?:em|ale)(1?)")
_OTHER_VACCINE = re.compile(
    r"(bcg|dtp|mcv|pcv|pol|ipv|hepb|hib|rota|rcv|yfv|menga|measles)[a-z]?\d?"
)
_DOSES = ("first", "last")
_DOSE_WORDS = {
    "first": r"\b(first|1st|at least one|premiere|primei?ra) dos|\b(dose|dosis|hpv) ?1\b",
    "last": r"\b(last|final|second|2nd|third|3rd|derniere|deuxieme|ultima|segunda) dos"
    r"|\b(dose|dosis) ?[23]\b",
}


class Coverage(NamedTuple):
    programme: Programme
    start_year: float
    end: float
    """The first year without it."""
    running: bool
    """Whether anyone was vaccinated in its last year."""


class _Code(NamedTuple):
    by_15: bool
    dose: str
    sex: str


def read_coverage(
    source: Source,
    *,
    start_year: float | None = None,
    country: str | None = None,
    dose: str = "last",
    group: str | None = None,
    carry_on: bool | None = None,
    routine_age: int | None = None,
    **form: Any,
) -> Programme:
    """Yearly coverage as a programme: a publisher's export, or columns `year, group, coverage`.

    Args:
        source: The file's path, or a data frame.
        start_year: The calendar year of time 0; the file's first year by default.
        country: A country's name or ISO code, where the file has several.
        dose: Which of WHO/UNICEF's figures to read: the `"first"` or `"last"` dose.
        group: Who was vaccinated, if the file does not say. `female` by default.
        carry_on: Keep the last year's coverage for ever, instead of stopping. It must be
            given, true or false, if the file ends before `start_year`.
        routine_age: The model's age of vaccination. WHO's coverage by age 15 is moved back to the
            year in which each cohort was that old.
        **form: The options of `Form`.

    Returns:
        A programme with a period for each year. Years before `start_year` are its past.

    Raises:
        InputError: For a year given twice, or several countries with none chosen.

    Examples:
        >>> table = pd.DataFrame({"year": [2023, 2024], "coverage": ["40%", "55%"]})
        >>> hpv.read_coverage(table, start_year=2025).jumps.tolist()
        [-2.0, -1.0, 0.0]
    """
    found, table = coverage_with_table(
        source,
        start_year=start_year,
        country=country,
        dose=dose,
        group=group,
        carry_on=bool(carry_on),
        routine_age=routine_age,
        **form,
    )
    if carry_on is None:
        check_no_gap(found, table.name)
    tell(table)
    return found.programme


def check_no_gap(found: Coverage, name: str) -> None:
    if found.end < found.start_year and found.running:
        raise InputError(
            f"{name} has no coverage after {found.end - 1:g}, and time 0 is {found.start_year:g}. "
            "Did vaccination go on? Add those years, or give carry_on: true if it did, and false "
            "if it stopped."
        )


def coverage_with_table(
    source: Source,
    *,
    start_year: float | None = None,
    country: str | None = None,
    dose: str = "last",
    group: str | None = None,
    carry_on: bool = False,
    routine_age: int | None = None,
    **form: Any,
) -> tuple[Coverage, DataTable]:
    table = read_table(source, _WANTED, Form.of(form), country=country)
    for role, what in (("year", "the year"), ("value", "coverage")):
        if not table.has(role):
            raise table.lacks(what, role)
    _check_country(table, country)
    by_15 = _choose_dose(table, match_name("dose", dose, _DOSES))
    _label_groups(table, group)
    if table.layout and table.layout.percent:
        # These publishers leave a year blank where there was no programme, or no report.
        blank = [record for record in table.records if cells.is_missing(record["value"].cell)]
        table.leave_out(blank, "with no coverage")
    table.without_missing(["value"])
    earlier = _years_earlier(table, by_15, routine_age)
    history = table.interpret(["value"], lambda: _history(table, earlier))
    first = min(min(years) for years in history.values())
    last = max(max(years) for years in history.values())
    start = first if start_year is None else start_year
    for name, years in history.items():
        if gaps := [year for year in range(min(years), last + 1) if year not in years]:
            table.notes.append(
                f"{table.name} has no {name} coverage for {', '.join(map(str, gaps))}: taken as 0."
            )
    if earlier:
        table.notes.append(
            f"{table.name} gives coverage by age 15, so it says nothing of those who were "
            f"{routine_age:g} after {last}."
        )
    end = math.inf if carry_on else last + 1
    edges = [year - start for year in (*range(first, last + 1), end)]
    coverage = {
        name: [years.get(y, 0.0) for y in range(first, last + 1)] for name, years in history.items()
    }
    table.facts.append(
        f"Time 0 is {start:g}; coverage from {first} to {last} for {', '.join(history)}"
    )
    running = any(shares[-1] for shares in coverage.values())
    return Coverage(Programme.piecewise(edges, coverage=coverage), start, end, running), table


def _check_country(table: DataTable, country: str | None) -> None:
    roles = [role for role in ("country", "iso") if table.has(role)]
    if country is not None and not roles:
        raise table.lacks("the country", "country")
    if country is None and roles and len(names := table.values(roles[0])) > 1:
        raise InputError(
            f"{table.name} covers {len(names)} countries. Choose one, as country ="
            f' "{min(filter(None, names))}".'
        )


def _code(cell: Cell) -> _Code | None:
    if match := _ESTIMATE.fullmatch(cells.plain(cell)):
        return _Code(match[1] == "15", _DOSES[match[2] == "c"], match[3])
    if match := _REPORT.fullmatch(cells.plain(cell)):
        return _Code(False, _DOSES[not match[2]], match[1])
    return None


def _described(table: DataTable) -> str:
    """The file's own words for its values."""
    return " ".join([table.records[0]["value"].heading, *table.values("indicator")]).replace(
        "_", " "
    )


def _doses_in(text: str) -> list[str]:
    return [name for name, pattern in _DOSE_WORDS.items() if re.search(pattern, words_of(text))]


def _dose_column(table: DataTable) -> str:
    """What any column of doses says in the rows that are read."""
    return " ".join(
        {
            f"dose {column.get(record['value'].row, '')} dose"
            for heading, column in table.spare.items()
            if cells.plain(heading) in ("dose", "dosis", "dosenumber")
            for record in table.records
        }
    )


def _choose_dose(table: DataTable, dose: str) -> bool:
    """Keep the rows of one dose, and say whether they are of coverage by age 15."""
    present = table.values("vaccine")
    codes = {code for code in map(_code, present) if code}
    if not codes:
        if others := [name for name in present if _OTHER_VACCINE.fullmatch(cells.plain(name))]:
            own = [name for name in present if "hpv" in name.lower()]
            fix = f"Choose rows, as {table.keeping(vaccine=own[0])}" if own else "Download HPV's"
            raise InputError(f"{table.name} has other vaccines: {', '.join(others)}. {fix}.")
        words = _described(table).lower()
        if not re.search("hpv|papilloma", words) and any(
            map(_OTHER_VACCINE.fullmatch, re.findall(r"\w+", words))
        ):
            raise table.error(table.records[0]["value"], "this is another vaccine. Download HPV's.")
        said = _doses_in(words) or _doses_in(_dose_column(table)) or _doses_in(table.title)
        if said == ["last"] and dose == "first":
            raise InputError(f"{table.name} says that it is of the last dose. Leave out dose.")
        if said == ["first"] and dose == "last":
            table.note(f"{table.name} says that it is of the first dose, and not the last.")
        return bool(re.search(r"by (the )?age (of )?15|15.years?.olds?", words))
    if not (offered := [code for code in codes if code.dose == dose]):
        raise InputError(
            f"{table.name} has no coverage for the {dose} dose in the rows chosen, whose codes are"
            f' {", ".join(present)}. Give dose = "{codes.pop().dose}".'
        )
    by_15 = all(code.by_15 for code in offered)
    table.records = [
        record | {"sex": record["vaccine"]._replace(cell=code.sex)}
        for record in table.records
        if (code := _code(record["vaccine"].cell)) and (code.by_15, code.dose) == (by_15, dose)
    ]
    table.facts.append(
        f"Kept the {len(table.records):,} rows of {', '.join(table.values('vaccine'))}"
    )
    return by_15


def _label_groups(table: DataTable, group: str | None) -> None:
    """Give each record a group: the file's own, or else `group`, or else `female`."""
    if table.has("sex"):
        if group is not None and set(map(cells.group, table.values("sex"))) != {cells.group(group)}:
            raise InputError(
                f"{table.name} says who was vaccinated, so leave out group. To choose rows, use"
                " keep."
            )
        return
    titled = {cells.sex_named_in(word) for word in words_of(table.title).split()} - {None}
    for record in table.records:
        words = f"{record['value'].heading} {record.get('indicator', record['year']).cell}"
        said = cells.sex_named_in(words) or cells.sex_named_in(table.title)
        # A group such as `female_10_14` narrows what the file says.
        if said and group is not None and cells.sex_named_in(group) not in (said, None):
            raise table.error(
                record["value"], f"the file says {said}, not {group}. Leave out group."
            )
        if not said and group is None and len(titled) > 1:
            table.note(f"{table.name} speaks of both sexes, but is read as girls'. Give its group.")
        record["sex"] = record["value"]._replace(cell=group or said or "female")


def _years_earlier(table: DataTable, by_15: bool, routine_age: int | None) -> int:
    if routine_age is None:
        if by_15:
            table.note(
                f"{table.name} gives coverage by age 15, which is read as that of the year in which"
                " a cohort turned 15. It was vaccinated earlier: to move it back, give the model's"
                " routine_age, such as 9."
            )
        return 0
    if not by_15:
        raise InputError(
            f"{table.name} is not read as coverage by age 15, so leave out routine_age."
        )
    if routine_age not in range(16):
        raise InputError(f"routine_age is {routine_age}. Give a whole number of years, up to 15.")
    table.facts.append(f"Coverage by age 15 is moved back to age {routine_age:g}")
    return 15 - int(routine_age)


def _history(table: DataTable, earlier: int) -> dict[str, dict[int, float]]:
    coded = any(map(_code, table.values("vaccine")))
    share = Proportions(
        table,
        "value",
        table.records,
        label=" ".join(table.values("indicator")),
        percent=coded or bool(table.layout and table.layout.percent),
    )
    history: dict[str, dict[int, float]] = {}
    seen: dict[tuple[str, int], Record] = {}
    for record in table.records:
        name = (
            table.sex(record["sex"])
            if cells.is_number(record["sex"].cell)
            else table.read(record["sex"], cells.group)
        )
        year = int(table.read(record["year"], cells.year))
        if (first := seen.setdefault((name, year), record)) is not record:
            keep = table.telling_apart(first, record, besides="year")
            fix = f"Choose one, as {keep}." if keep else "Choose rows with keep."
            raise table.error(record["year"], f"{name} coverage for {year} is given twice. {fix}")
        history.setdefault(name, {})[year - earlier] = share(record["value"])
    return history
