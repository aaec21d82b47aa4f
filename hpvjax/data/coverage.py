"""Reading a history of vaccination coverage as a programme."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.programme import Programme
from hpvjax.data.tables import cells, labels, mentions, records, unread
from hpvjax.data.tables.headings import Meaning
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.refusals import Reader
from hpvjax.data.tables.sources import Source
from hpvjax.data.tables.table import DataTable, given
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
    name: str
    programme: Programme
    start_year: float
    end: float
    """The first year without it."""
    running: bool
    """Whether anyone was vaccinated in its last year."""

    def check_that_it_stopped(self) -> None:
        if self.end < self.start_year and self.running:
            raise InputError(
                f"{self.name} has no coverage after {self.end - 1:g}, and time 0 is"
                f" {self.start_year:g}. Did vaccination go on? Add those years, or give carry_on:"
                " true if it did, and false if it stopped."
            )


def read_coverage(
    source: Source,
    *,
    start_year: float | None = None,
    country: str | None = None,
    dose: str = "last",
    group: str | None = None,
    carry_on: bool | None = None,
    routine_age: int | None = None,
    gaps: str | None = None,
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
        gaps: What a year that the file skips was: `"zero"`, or `"interpolated"` from those around.
        **form: The options of every file.

    Returns:
        A programme with a period for each year. Years before `start_year` are its past.

    Raises:
        InputError: For a year given twice or skipped, or several countries with none chosen.

    Examples:
        >>> table = pd.DataFrame({"year": [2023, 2024], "coverage": ["40%", "55%"]})
        >>> hpv.read_coverage(table, start_year=2025).jumps.tolist()
        [-2.0, -1.0, 0.0]
    """
    found: Coverage = COVERAGE(
        source, start_year=start_year, country=country, dose=dose, group=group, carry_on=carry_on,
        routine_age=routine_age, gaps=gaps, **form,
    )  # fmt: skip
    if carry_on is None:
        found.check_that_it_stopped()
    return found.programme


def _coverage(source: Source, options: Options) -> Coverage:
    _select(table := read_table(source, options))
    _label_groups(table)
    for record in table.records:
        # A school year, as 2018/19 or 2018-19, is that in which it begins.
        if len(spanned := table.read(record["year"], cells.years)) > 2:
            raise table.error(record["year"], "this is several years. Give a row for each.")
        record["year"] = record["year"]._replace(cell=str(int(spanned[0])))
    labels.refuse_repeats(table, ("group", "year"))
    earlier, units = _years_earlier(table), Units(table, "coverage")
    history: dict[str, dict[int, float]] = {}
    for record in sorted(table.records, key=lambda own: int(own["year"].cell)):
        shares = history.setdefault(table.read(record["group"], cells.group), {})
        shares[int(record["year"].cell)] = units.share(record["value"])
    years = range(min(map(min, history.values())), max(map(max, history.values())) + 1)
    coverage = {group: _yearly(table, group, own, years) for group, own in history.items()}
    first, last = years[0] - earlier, years[-1] - earlier
    if earlier:
        cohorts = f"those who were {options['routine_age']:g} after {last}"
        table.note(f"it gives coverage by age 15, so it says nothing of {cohorts}.")
    start, end = options.get("start_year", first), math.inf if options["carry_on"] else last + 1
    table.fact(f"Time 0 is {start:g}; coverage from {first} to {last} for {', '.join(history)}")
    edges = [year - start for year in (*range(first, last + 1), end)]
    running = any(shares[-1] for shares in coverage.values())
    return Coverage(table.name, Programme.piecewise(edges, coverage=coverage), start, end, running)


COVERAGE = Reader(_coverage, "start_year country dose group carry_on routine_age gaps")


def _yearly(table: DataTable, group: str, shares: dict[int, float], years: range) -> list[float]:
    """There is none before a group's first year. After that, no row may mean no report."""
    how = table.options["gaps"]
    if gaps := ", ".join(str(y) for y in years if y > min(shares) and y not in shares):
        if not how:
            problem = f"has no {group} coverage for {gaps}. Add it, or say what it was."
            raise table.error(None, problem, gaps=["zero", "interpolated"])
        table.fact(f"The {group} coverage for {gaps} is {how}")
    if how == "interpolated":
        return np.interp(years, list(shares), list(shares.values()), left=0).tolist()
    return [shares.get(year, 0.0) for year in years]


def _select(table: DataTable) -> None:
    """Make the records of one dose: a programme's if there are any, or else those by age 15."""

    def suits(own: Meaning) -> bool:
        counted = own.part or own.shape == "count"
        return own.thing in (None, "coverage") and own.disease in (None, "hpv") and not counted

    kinds, dose = records.usable(table, suits, _WANTED, "coverage"), table.options["dose"] or "last"
    kinds = records.prefer(kinds, lambda own: own.disease, lambda own: own.thing)
    if not (found := [kind for kind in kinds if kind.meaning.dose in (dose, None)]):
        problem = f"has no coverage for the {dose} dose in the rows chosen."
        raise table.error(None, problem, dose=kinds[0].meaning.dose)
    found = records.prefer(found, lambda own: not own.cohort)
    if kept := dict.fromkeys(cell for kind in found for cell in kind.said if cell):
        table.fact(f"Kept the rows of {', '.join(kept)}")
    records.select(table, found)
    if not table.has("year"):
        raise table.lacks("the year", "year")
    if (meaning := table.first.meaning).disease != "hpv":
        mentions.refuse_subject(table, _OTHER_VACCINES, mentions.HPV, _WANTED)
    if meaning.what != "coverage":
        mentions.refuse_subject(table, _NO_VACCINE, "va[ck]+[iu]n|immuni|impf", _WANTED)
    if not meaning.dose and not mentions.first(table, _DOSES[dose]):
        (other,) = _DOSES.keys() - {dose}
        mentions.refuse(table, _DOSES[other], "", f"the {dose} is asked for", dose=other)
    if table.publisher:
        # Publishers leave a year blank where there was no programme, or no report.
        table.leave_out(lambda record: not given(record), "with no coverage")
    table.skip_missing("value")


def _label_groups(table: DataTable) -> None:
    """Give each record a group: the file's own, or else the option's, or else `female`."""
    stated = table.options["group"]
    role = "sex" if table.has("sex") and len(table.values("group")) < 2 else "group"
    if not table.has(role):
        # A group such as `female_10_14` narrows a sex.
        if sex := next(filter(None, map(cells.sex, (stated or "female").split("_"))), None):
            labels.check_sexless(table, sex, "group")
        unread.refuse_lookalike(table, "sex")
        labels.assume(table, "group", stated or "female")
    for record in table.records:
        own = labels.sex_of(table, record) if role == "sex" else record[role].cell
        if stated and cells.group(own) not in (cells.group(stated), *stated.split("_")):
            problem = f"the file says who was vaccinated: {own}, not {stated}."
            raise table.error(record[role], problem, without="group")
        record["group"] = record[role]._replace(cell=stated or own)
    sexes = {"female", "male"} & set(map(cells.group, table.values("group")))
    totals = [r["group"] for r in table.records if cells.sex(r["group"].cell) == "total"]
    if totals and len(sexes) == 1:
        problem = "this is both sexes', beside one sex's own."
        raise table.error(totals[0], problem, drop={role: totals[0].cell})
    table.leave_out(lambda record: sexes and record["group"] in totals, "for both sexes together")


def _years_earlier(table: DataTable) -> int:
    age = table.options["routine_age"]
    if not (table.first.meaning.cohort or mentions.first(table, _BY_15)):
        if age is not None:
            raise table.error(None, "is not coverage by age 15.", without="routine_age")
    elif age is not None:
        if age not in range(16):
            raise InputError(f"routine_age is {age}. Give a whole number of years, up to 15.")
        table.fact(f"Coverage by age 15 is moved back to age {age:g}")
        return 15 - int(age)
    elif "start_year" in table.options:
        problem = "gives coverage by age 15, not by the year of vaccination."
        raise table.error(None, f"{problem} Say at what age they were vaccinated.", routine_age=9)
    else:
        table.note(
            "it gives coverage by age 15, so time 0 is when its first cohort was vaccinated."
            " To place that in the calendar, give routine_age and start_year."
        )
    return 0
