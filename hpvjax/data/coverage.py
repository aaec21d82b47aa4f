"""Reading a history of vaccination coverage as a programme."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.programme import Programme
from hpvjax.data.tables import cells, labels, records
from hpvjax.data.tables.options import Options, Reader
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.sheets import Source
from hpvjax.data.tables.table import Table, where
from hpvjax.data.tables.units import Units

_DOUBTS = {
    "hpv": "other_vaccine infection hiv",
    "coverage": "screening treatment prevalence cases deaths",
}
_NAME = "coverage with HPV vaccine"
_WANTED = {_NAME: records.Quantity("coverage", "hpv", _DOUBTS, shapes="rate share")}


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
    if several := table.find("year", lambda cell: len(cells.as_years(cell)) > 2):
        raise table.error(several, "this is several years. Give a row for each.")
    # A school year, as 2018/19 or 2018-19, is that in which it begins.
    table.records["year"] = [str(int(own[0])) for own in labels.read(table, "year")]
    labels.refuse_repeats(table, ("group", "year"))
    earlier, units = _years_earlier(table), Units(table, "coverage")
    history: dict[str, dict[int, float]] = {}
    for own in sorted(table.each(), key=lambda own: int(own["year"])):
        history.setdefault(own["group"], {})[int(own["year"])] = units.share(own["value"])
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


def _yearly(table: Table, group: str, shares: dict[int, float], years: range) -> list[float]:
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


def _select(table: Table) -> None:
    """Make the records of one dose: a programme's if there are any, or else those by age 15."""
    kinds, dose = records.usable(table, _WANTED, _NAME, "coverage"), table.options["dose"] or "last"
    kinds = records.prefer(kinds, lambda own: own.disease, lambda own: own.thing)
    if not (found := [kind for kind in kinds if kind.meaning.dose in (dose, None)]):
        problem = f"has no coverage for the {dose} dose in the rows chosen."
        raise table.error(None, problem, dose=kinds[0].meaning.dose)
    found = records.prefer(found, lambda own: not own.cohort)
    if kept := dict.fromkeys(cell for kind in found for cell in kind.said if cell):
        table.fact(f"Kept the rows of {', '.join(kept)}")
    records.select(table, _WANTED, [own.meant(quantity=_NAME) for own in found])
    if "year" not in table.records:
        raise table.lacks("the year", "year")
    said = {own.topic: own for own in table.mentions("first last") if not found[0].meaning.dose}
    for other in said.keys() if dose not in said else ():
        raise said[other].refusal(table.name, f"the {dose} is asked for", dose=other)
    if table.publisher:
        # Publishers leave a year blank where there was no programme, or no report.
        table.leave_out(table.blank("value"), "with no coverage")
    table.skip_missing("value")


def _label_groups(table: Table) -> None:
    """Give each record a group: the file's own, or else the option's, or else `female`."""
    stated = table.options["group"]
    role = "sex" if "sex" in table.records and len(table.values("group")) < 2 else "group"
    # A group such as `female_10_14` narrows a sex.
    parts = [cells.group(own) for own in (stated, *stated.split("_"))] if stated else []
    if role not in table.records:
        sex = next(filter(None, map(cells.sex, parts)), None)
        labels.check_absent(table, "sex", sex, "group", None if stated else "female")
        table.records["group"] = stated or "female"
    groups = labels.sexes(table) if role == "sex" else labels.read(table, role)
    if stated and (other := table.find(role, lambda cell: cells.group(cell) not in parts)):
        problem = f"the file says who was vaccinated: {other.cell}, not {stated}."
        raise table.error(other, problem, without="group")
    table.records["group"], sexes = parts[0] if stated else groups, {"female", "male"} & {*groups}
    if len(sexes) == 1 and (total := table.find(role, lambda cell: cells.sex(cell) == "total")):
        problem = "this is both sexes', beside one sex's own."
        raise table.error(total, problem, drop={role: total.cell})
    if sexes:
        table.leave_out(where(table.records["group"], "total".__eq__), "for both sexes together")


def _years_earlier(table: Table) -> int:
    age = table.options["routine_age"]
    if not (table.first.meaning.cohort or any(table.mentions("cohort"))):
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
