"""A model's groups, interventions, outputs and times in a policy maker's words."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpvjax.core.calendar import is_calendar
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model
from hpvjax.core.presentation import Chart
from hpvjax.core.timeline import calendar_year
from hpvjax.core.wording import capitalised, listed, percent, rough, spaced
from hpvjax.report.models import ELIMINATION, family

_YOUNG = {"female": "girls", "male": "boys"}
_ADULT = {"female": "women", "male": "men"}
_OF_AGE = 18
_TESTS = {"hpv": "HPV test", "cytology": "cytology", "via": "visual inspection"}
_WHO = {
    "hiv": "with HIV aged {}",
    "no hiv": "without HIV aged {}",
    "missed": "aged {} whom programmes miss",
}
_AMONG = {"one dose": " who have had one dose", "vaccinated": " who are vaccinated"}
_DOSES = {1: "one dose", 2: "two doses", 3: "three doses"}


class Milestone(NamedTuple):
    """A level that an output should fall to."""

    output: str
    level: float
    label: str


class Terms(NamedTuple):
    model: Model
    start_year: float | None
    """The calendar year of time 0, if there is one."""
    currency: str | None = None

    @classmethod
    def of(cls, model: Model, year: float | None = None, currency: str | None = None) -> "Terms":
        year = calendar_year(model, year)
        return cls(model, year if year is not None and is_calendar(year) else None, currency)

    @property
    def elimination(self) -> Milestone | None:
        if family(self.model) != "lifecourse":
            return None
        label = f"Elimination ({ELIMINATION:g} per 100,000)"
        return Milestone("standardised_incidence", ELIMINATION, label)

    def group(self, name: str) -> str:
        """`female_10_14` as `girls aged 10 to 14`. A user's own names stay much as they are."""
        model: Any = self.model
        if band := re.fullmatch(r"(?:(\w+?)_)?(\d+)(?:[_-](\d+)|\+|_plus)", name):
            who, first, last = band[1] or "male" * (model.name == "two-site"), band[2], band[3]
            young, adult = _YOUNG.get(who, who), _ADULT.get(who, who)
            if int(first) < _OF_AGE <= int(last or _OF_AGE) and young != adult:
                adult = f"{young} and {adult}"
            people = young if int(last or _OF_AGE) < _OF_AGE else adult
            ages = f"{first} to {last}" if last else f"{first} and over"
            return f"{people.replace('_', ' ') or 'people'} aged {ages}"
        match model.name, name:
            case "lifecourse", "female" | "male":
                words = _YOUNG if model.routine_age < _OF_AGE else _ADULT
                return f"{words[name]} aged {model.routine_age}"
            case "two-site", "boys":
                return f"boys aged {model.boys_age}"
            case "school", "adult":
                return "adult women"
            case "school", _:
                return f"girls in grade {name.partition('_')[2] or model.grade}"
            case "three-group", "msm":
                return "men who have sex with men"
            case "two-sex" | "three-group" | "adolescent" | "network", _:
                return _YOUNG.get(name, name)
        return name.replace("_", " ")

    def moment(self, time: float) -> str:
        return f"year {time:g}" if self.start_year is None else f"{self.start_year + time:g}"

    def span(self, start: float, stop: float) -> str:
        """A period that ends as `stop` begins, so its last calendar year is the one before."""
        if math.isinf(stop):
            return f"from {self.moment(start)}"
        if self.start_year is None:
            return f"from year {start:g} to {stop:g}"
        first, last = self.start_year + start, self.start_year + stop
        if first % 1 or last % 1:
            return f"from {first:g} until {last:g}"
        return f"in {first:g}" if last == first + 1 else f"from {first:g} to {last - 1:g}"

    def money(self, amount: str) -> str:
        return f"{self.currency} {amount}" if self.currency else amount

    def level(self, output: str, value: float) -> str:
        return percent(value) if self.is_share(output) else rough(value)

    def is_share(self, output: str) -> bool:
        found = self.model.outputs().get(output.partition(".")[0])
        return found is not None and found.unit == "proportion"

    def dated(self, chart: Chart) -> Chart:
        """A chart over years from time 0, over calendar years."""
        if self.start_year is None or chart.x_label != "Years":
            return chart

        def later(marks: Any) -> Any:
            return dataclasses.replace(marks, x=np.asarray(marks.x) + self.start_year)

        series, surface = list(map(later, chart.series)), chart.surface and later(chart.surface)
        return dataclasses.replace(chart, x_label="Year", series=series, surface=surface)

    def title(self, group: str) -> str:
        return capitalised(self.group(group))


def noun(output: str) -> str:
    return {"dalys": "DALYs", "r0": "R0", "average_r": "average R"}.get(output, spaced(output))


def test_name(test: object) -> str:
    return _TESTS.get(str(test), str(test))


def action(lever: Lever, share: str) -> str:
    """As `screen 70% of women aged 35 and 45 by HPV test`."""
    service = lever.service
    if lever.kind == "treatment":
        return f"raise the treatment of cervical cancer {share}"
    grown = sorted({age >= _OF_AGE for age in service.ages})
    people = [(_ADULT if adult else _YOUNG)[sex] for sex in service.sexes for adult in grown]
    which = _WHO.get(service.only or "", "aged {}").format(_ages(service.ages))
    whom = f"{share} of {listed(people)} {which}{_AMONG.get(service.among, '')}"
    if lever.kind == "screening":
        tests = [test_name(test) for test in (service.test, service.triage) if test]
        return f"screen {whom} by {' and then '.join(tests)}"
    if lever.kind == "therapeutic_vaccination":
        return f"give a therapeutic vaccine to {whom}"
    given = ", ".join(filter(None, [_DOSES.get(service.doses or 0), str(service.product or "")]))
    return f"vaccinate {whom}" + f" ({given})" * bool(given)


def _ages(ages: tuple[int, ...]) -> str:
    gaps = np.unique(np.diff(ages))
    if len(gaps) == 1 and (gaps[0] == 1 or len(ages) > 2):
        return f"{ages[0]} to {ages[-1]}" + f" every {gaps[0]} years" * bool(gaps[0] > 1)
    return listed(list(map(str, ages)))


def some(names: Sequence[str], most: int, between: str = ", ") -> str:
    """The first few, and how many more there are."""
    return between.join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
