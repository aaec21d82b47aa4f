"""Reading a history of vaccination coverage as a programme."""

import math
from typing import Any, NamedTuple

from hpvjax.core.errors import InputError, match_name
from hpvjax.core.programme import Programme
from hpvjax.data.tables import cells, mentions, records, unread
from hpvjax.data.tables.headings import Meaning
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.refusals import Refusal, advised
from hpvjax.data.tables.sources import Source
from hpvjax.data.tables.table import DataTable, Entry, Record, tell
from hpvjax.data.tables.units import Units

_WANTED = "coverage with HPV vaccine"
_OTHER_VACCINES = (
    r"\b(bcg|dtp|dtap|tdap|mcv|mmr|pcv|pol|ipv|hepb|hib|rota|rcv|yfv|men[abg]\w{0,3}|flu)\d?\b"
    rf"|measles|polio|rubella|tetanus|pertussis|meningo|pneumo|varicella|{mentions.OTHER_INFECTIONS}"
)
_NO_VACCINE = r"screen|depistage|tamizaje|mammogra|\bpap\b|antiretro|\bart\b|preval|inciden|mortali"
_DOSES = {
    "first": r"\b(first|1st|at least one|premiere|primei?ra) dos|\b(dose|dosis|hpv) ?1\b",
    "last": r"\b(last|final|second|2nd|third|3rd|derniere|deuxieme|ultima|segunda) dos",
}
_BY_15 = r"by (the )?age (of )?15|15.years?.olds?"


class Coverage(NamedTuple):
    programme: Programme
    start_year: float
    end: float
    """The first year without it."""
    running: bool
    """Whether anyone was vaccinated in its last year."""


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
            year in which each cohort was that old. Such a file needs it if it has a `start_year`.
        **form: The options of every file.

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
    source: Source, *, start_year: float | None = None, carry_on: bool = False, **form: Any
) -> tuple[Coverage, DataTable]:
    options = Options.of(form, "country dose group routine_age")
    history, table = advised(lambda options: _history(source, options, start_year), options)
    first = min(min(years) for years in history.values())
    last = max(max(years) for years in history.values())
    start = first if start_year is None else start_year
    for name, years in history.items():
        if gaps := [year for year in range(min(years), last + 1) if year not in years]:
            table.notes.append(
                f"{table.name} has no {name} coverage for {', '.join(map(str, gaps))}: taken as 0."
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


def _history(
    source: Source, options: Options, start_year: float | None
) -> tuple[dict[str, dict[int, float]], DataTable]:
    table = read_table(source, options)
    records.select(table, _kinds(table))
    if not table.has("year"):
        raise table.lacks("the year", "year")
    meaning = table.records[0]["value"].meaning
    if meaning.disease != "hpv":
        mentions.refuse_subject(table, _OTHER_VACCINES, mentions.HPV, _WANTED)
    if meaning.what != "coverage":
        mentions.refuse_subject(table, _NO_VACCINE, "va[ck]+[iu]n|immuni|impf", _WANTED)
    said = {dose: own for dose, words in _DOSES.items() if (own := mentions.mention(table, words))}
    if not meaning.dose and len(said) == 1 and (dose := _dose(options)) not in said:
        ((other, own),) = said.items()
        raise own.refusal(table, f"but the {dose} is asked for.", {"dose": other})
    if table.publisher:
        # Publishers leave a year blank where there was no programme, or no report.
        blank = [record for record in table.records if cells.is_missing(record["value"].cell)]
        table.leave_out(blank, "with no coverage")
    table.without_missing("value")
    _label_groups(table)

    def identity(record: Record) -> tuple[str, int]:
        # A school year, as 2018/19 or 2018-19, is that in which it begins.
        if len(years := table.read(record["year"], cells.years)) > 2:
            raise table.error(record["year"], "this is several years. Give a row for each.")
        return table.read(record["group"], cells.group), int(years[0])

    unread.refuse_repeats(table, identity)
    earlier = _years_earlier(table, dated=start_year is not None)
    units = Units(table, "share", declared="coverage")
    history: dict[str, dict[int, float]] = {}
    for record in table.records:
        group, year = identity(record)
        history.setdefault(group, {})[year - earlier] = units.share(record["value"])
    if earlier:
        table.note(
            f"it gives coverage by age 15, so it says nothing of those who were"
            f" {options.routine_age:g} after {max(map(max, history.values()))}."
        )
    return history, table


def _dose(options: Options) -> str:
    return match_name("dose", options.dose or "last", _DOSES)


def _kinds(table: DataTable) -> list[Entry]:
    """The numbers of one dose: a programme's if there are any, or else those by age 15."""

    def suits(own: Meaning) -> bool:
        counted = own.part or own.shape == "count"
        return own.thing in (None, "coverage") and own.disease in (None, "hpv") and not counted

    kinds, dose = records.usable(table, suits, _WANTED, "coverage"), _dose(table.options)
    kinds = records.prefer(kinds, lambda own: own.disease, lambda own: own.thing)
    if not (found := [kind for kind in kinds if kind.meaning.dose in (dose, None)]):
        problem = f"{table.name} has no coverage for the {dose} dose in the rows chosen."
        raise Refusal(problem, {"dose": kinds[0].meaning.dose})
    found = records.prefer(found, lambda own: not own.cohort)
    if said := dict.fromkeys(cell for kind in found for cell in kind.said if cell):
        table.fact(f"Kept the rows of {', '.join(said)}")
    return found


def _label_groups(table: DataTable) -> None:
    """Give each record a group: the file's own, or else the option's, or else `female`."""
    stated = table.options.group
    role = next((r for r in ("group", "sex") if table.has(r)), None)
    if role == "group" and table.has("sex") and len(table.values("group")) == 1:
        role = "sex"
    if role is None:
        unread.refuse_lookalike(table, "sex")
        # A group such as `female_10_14` narrows a sex.
        if sex := next(filter(None, map(cells.sex, (stated or "female").split("_"))), None):
            mentions.check_sex(table, sex, "group")
    for record in table.records:
        own = record[role] if role else Entry(stated or "female", record["value"].row, "group")
        if role == "sex":
            own = own._replace(cell=mentions.sex_of(table, record))
        if stated and cells.group(own.cell) not in (cells.group(stated), *stated.split("_")):
            raise table.error(
                own, f"the file says who was vaccinated: {own.cell}, not {stated}.", {"group": None}
            )
        record["group"] = own._replace(cell=stated or own.cell)
    sexes = {"female", "male"} & set(map(cells.group, table.values("group")))
    totals = [record for record in table.records if cells.sex(record["group"].cell) == "total"]
    if totals and len(sexes) == 1:
        fix = {"drop": {role or "": totals[0]["group"].cell}}
        raise table.error(totals[0]["group"], "this is both sexes', beside one sex's own.", fix)
    table.leave_out(totals * bool(sexes), "for both sexes together")


def _years_earlier(table: DataTable, *, dated: bool) -> int:
    age = table.options.routine_age
    by_15 = table.records[0]["value"].meaning.cohort or mentions.mention(table, _BY_15)
    if age is None:
        if by_15 and dated:
            problem = (
                f"{table.name} gives coverage by age 15, not by the year of vaccination."
                " Say at what age they were vaccinated."
            )
            raise Refusal(problem, {"routine_age": 9})
        if by_15:
            table.note(
                "it gives coverage by age 15, so time 0 is when its first cohort was vaccinated."
                " To place that in the calendar, give routine_age and start_year."
            )
        return 0
    if not by_15:
        raise Refusal(f"{table.name} is not coverage by age 15.", {"routine_age": None})
    if age not in range(16):
        raise InputError(f"routine_age is {age}. Give a whole number of years, up to 15.")
    table.fact(f"Coverage by age 15 is moved back to age {age:g}")
    return 15 - int(age)
