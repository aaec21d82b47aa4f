"""A scenario's products and tables as programmes, with notes on what its records leave out."""

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpvjax.core.calendar import is_calendar
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.interventions import BY_NAME, vaccination
from hpvjax.core.model import Model
from hpvjax.core.products import ScreeningTest, Vaccine, product_of
from hpvjax.core.programme import KINDS, Programme
from hpvjax.core.timeline import dated
from hpvjax.core.wording import percent
from hpvjax.policy.strategies import own_part
from hpvjax.report.terms import Terms
from hpvjax.results.migrate import written_part
from hpvjax.scenario import routine, sections
from hpvjax.scenario.checks import changed
from hpvjax.scenario.readings import Files
from hpvjax.scenario.routine import Given, Stream

_COURSE = {"ages", "product", "doses"}


class Products:
    """Those that `[vaccines]` and `[tests]` define, beside the shipped ones."""

    def __init__(self, scenario: sections.Scenario) -> None:
        def defined(kind: Any, tables: Mapping[str, sections.Section]) -> tuple[Any, Any]:
            return kind, {n: product_of(kind, {"name": n, **t.given()}) for n, t in tables.items()}

        vaccines = defined(Vaccine, scenario.vaccines)
        tests = defined(ScreeningTest, scenario.tests)
        self._by_key = {"vaccine": vaccines, "product": vaccines, "test": tests, "triage": tests}

    def within(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given`, with the product in place of its name wherever a key may hold one."""
        found = dict(given)
        for key in found.keys() & self._by_key.keys():
            kind, own = self._by_key[key]
            found[key] = product_of(kind, found[key], own) if own else found[key]
        return found

    def lever(self, kind: str, given: Mapping[str, Any], model: Model) -> Programme:
        """One intervention. A vaccination is at the model's routine age unless it gives others."""
        usual = {"ages": getattr(model, "routine_age", None)} if kind == "vaccination" else {}
        try:
            given, function = usual | self.within(given), BY_NAME[kind]
            for key, own in inspect.signature(function).parameters.items():
                if own.default is own.empty and given.get(key) is None:
                    raise InputError(f"'{key}' is missing. Add it.")
            return function(**given)
        except InputError as error:
            raise InputError(f"{kind}: {error}") from None

    def written(self, table: sections.Interventions, model: Model) -> Programme:
        given = ((kind, own) for kind in BY_NAME for own in getattr(table, kind) or ())
        return sum((self.lever(kind, own.given(), model) for kind, own in given), Programme())

    def choices(self, section: sections.Optimise, model: Model) -> dict[str, Programme]:
        found = {}
        for name, table in (section.choose or {}).items():
            try:
                found[name] = self.written(table, model)
            except InputError as error:
                raise InputError(f"choose.{name}, {error}") from None
        return found


class Programmes:
    """Reads the history first, so that a strategy can carry it on."""

    def __init__(
        self,
        model: Any,
        files: Files,
        products: Products,
        notes: list[str],
        longest_campaign: float | None,
    ) -> None:
        self._longest_campaign = longest_campaign
        self._model, self._files, self._products, self._notes = model, files, products, notes
        self._ending: list[Given] = []
        self._lapsed: list[Stream] = []
        self._doubtful: list[Stream] = []

    @property
    def stops(self) -> float | None:
        """When the history's routine vaccination ends, if anyone had it until then."""
        return min((own.end for own in self._ending if own.last.any()), default=None)

    def read(
        self,
        tables: Sequence[sections.Vaccination] | None,
        section: str,
        start_year: float | None,
        changes: Mapping[str, Any] = {},
    ) -> Programme:
        """A strategy is written for the model as its own changes leave it."""
        for table in (table for table in tables or () if table.changes):
            if section != "vaccination" and not section.startswith("strategies"):
                raise InputError("Only a strategy has changes. Put these in [parameters].")
            changes = {**changes, **(table.changes or {})}
        changes = self.checked(changes)
        tables = [own.model_copy(update={"changes": None}) for own in tables or ()]
        reader = copy.copy(self) if changes else self
        reader._model = self._model.replace(**changes)
        return dated(self._model, (reader._plan(tables, section, start_year), changes), start_year)

    def checked(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        found = self._products.within({name.strip().lower(): own for name, own in changes.items()})
        changed(self._model, found)
        return found

    def _plan(
        self, tables: Sequence[sections.Vaccination], section: str, start_year: float | None
    ) -> Programme:
        programme, given = Programme(), list[Given]()
        for table in tables:
            if (stated := table.routine) is not None and section != "history":
                raise InputError("routine is for a table of [history]. Remove it.")
            course = _course(table := table.model_copy(update={"routine": None}))
            written = self._products.written(
                table.model_copy(update={"vaccination": None}) if course else table, self._model
            )
            own = dated(self._model, written)
            doses = [] if course else table.vaccination or []
            # A table's vaccinations are its first parts.
            for part, lever, dose in zip(own.parts, written.levers, doses, strict=False):
                by_calendar = is_calendar(lever.edges.tolist()[0])
                given.append(Given(part, by_calendar, stated, dose.year is not None))
            if table.carry_on:
                own += self._carried_on(table, section, start_year)
            elif table.given("carry_on", *BY_NAME) or not table.given():
                amounts = dated(self._model, self._amounts(table, start_year), start_year)
                by_calendar = not table.data and is_calendar((table.edges or [table.stop or 0])[-1])
                stated = True if table.data and stated is None else stated
                given += [Given(part, by_calendar, stated) for part in amounts.parts]
                own += self._with_course(amounts, course) if course else amounts
            if section == "history" and not (course and course.product):
                self._check_product(own)
            programme += own
        for group in (group for part in programme.parts for group in part.groups):
            match_name("group", group, self._model.groups)
        current, lapsed, doubtful = routine.current(self._model, given, self._longest_campaign)
        ending = [own for stream in current for own in stream.latest if own.end < math.inf]
        early = [own.end for own in ending if own.end < 0 and own.by_calendar and own.last.any()]
        if early:
            terms = Terms.of(self._model, start_year)
            whose = " of girls" * any(stream.end >= 0 for stream in current)
            self._notes.append(
                f"[{section}] has no vaccination{whose} {terms.span(min(early), 0)}, between its "
                "last record and the start. If vaccination went on, add those years."
            )
        if section == "history":
            self._ending, self._lapsed, self._doubtful = ending, lapsed, doubtful
        return programme

    def _amounts(self, table: sections.Vaccination, start_year: float | None) -> Programme:
        amounts = {kind: getattr(table, kind) for kind in KINDS if getattr(table, kind)}
        timing = table.given("data", "carry_on", *KINDS, *BY_NAME)
        if timing and not amounts and not table.data and table.given().keys() & set(BY_NAME):
            raise InputError(f"Put {min(timing)} inside the intervention's own table, in {{ }}.")
        if both := (table.coverage or {}).keys() & (table.doses or {}).keys():
            raise InputError(f"{min(both)} has both coverage and doses. Keep one.")
        if table.data and not amounts and timing.keys() <= {"stop"}:
            return self._from_file(table.data, table.stop, start_year)
        if not table.data and (written := written_part(amounts, timing)) is not None:
            return written
        raise InputError(
            "Give amounts with start and stop, or with edges, or with decline_by and every; or "
            "give data alone, or with stop. To combine them, repeat the table in double brackets."
        )

    def _from_file(
        self, file: sections.CoverageFile, stop: float | None, start_year: float | None
    ) -> Programme:
        if len({file.start_year, start_year} - {None}) > 1:
            raise InputError(
                f"{file.file} has start_year = {file.start_year:g}, but time 0 is "
                f"{start_year:g} in the rest of the scenario. Keep one."
            )
        found = self._files.coverage(file, start_year)
        programme: Any = found.programme
        ended = stop is not None and stop + found.start_year * (not is_calendar(stop)) <= found.end
        if file.carry_on is None and not ended:
            found.check_that_it_stopped()
        if stop is None:
            return programme
        (part,), terms = programme.parts, Terms.of(self._model, start_year)
        stop -= (terms.start_year or 0) * is_calendar(stop)
        end, last = float(part.edges[-2]) + 1, np.asarray(part.values)[-1]
        if end > stop:
            self._notes.append(
                f"The coverage in {file.file} {terms.span(stop, end)} is left out, as its table "
                "has stopped by then. To count it, make start_year or stop later."
            )
        elif end < stop and file.carry_on and last.any():
            self._notes.append(
                f"{file.file} has no coverage {terms.span(end, stop)}, so its last, "
                f"{percent(last.max())}, is taken to go on."
            )
        return Programme((part.between(-math.inf, stop),))

    def _with_course(self, amounts: Programme, course: Any) -> Programme:
        """A file's coverage, with the ages, product and doses that were really given."""
        model, options = self._model, self._products.within(course.given("ages"))
        # A model that takes no interventions refuses this.
        asked = self._products.lever("vaccination", course.given() | {"coverage": 0}, model)
        service = dated(model, asked).levers[0].service
        usual = service.ages == (model.routine_age,) and service.doses in (None, model.course())
        if usual and service.product in (None, model.product()):
            # The model's own groups give just that, and compile sooner.
            return amounts
        part: Any = amounts.parts[0]
        edges, programme = np.asarray(part.edges), Programme()
        kept = np.diff(edges) > 0
        for group, shares in zip(part.groups, np.asarray(part.values)[kept].T, strict=True):
            band, (sex,), *_ = model.service_of(name := match_name("group", group, model.groups))
            band = range(band[0], band[-1] + 1)
            ages = (course.ages or band) if name == sex else band
            if shares.any():
                programme += vaccination(
                    dict(zip(edges[:-1][kept].tolist(), shares.tolist(), strict=True)),
                    ages=ages,
                    sex=sex,
                    stop=None if np.isinf(edges[-1]) else edges[-1].item(),
                    **options,
                )
        return programme

    def _carried_on(
        self, table: sections.Vaccination, section: str, start_year: float | None
    ) -> Programme:
        """The history's last routine vaccination, from when it ends."""
        if not section.startswith("strategies") and section != "vaccination":
            raise InputError("carry_on here is for a strategy. For a file, put it inside data.")
        if other := table.given("carry_on", *BY_NAME):
            raise InputError(
                f"carry_on takes its coverage and dates from [history]. Put {min(other)} in a "
                "table of its own, in double brackets."
            )
        terms = Terms.of(self._model, start_year)
        for own in self._doubtful:
            raise InputError(
                f"The {own.sex} vaccination in [history] {terms.span(own.start, own.end)} could be "
                "a routine or a campaign. Add routine = true to its table for carry_on to keep it "
                "up, or else routine = false."
            )
        self._notes += [
            f"carry_on leaves out the {own.sex} vaccination in [history], which had stopped by "
            f"{terms.moment(own.end)}. If it went on, add those years."
            for own in self._lapsed
            if any(part.last.any() for part in own.latest)
        ]
        return Programme(tuple(own.carried_on() for own in self._ending))

    def _check_product(self, programme: Programme) -> None:
        """Most past doses were of a narrower vaccine, so this one is seldom meant for them."""
        named = (p for p in programme.levers if p.service.product or p.kind != "vaccination")
        past = np.any(own_part(programme, Programme(tuple(named))).periods_in_use() < 0)
        if past and str(product := self._model.product()) not in ("", "bivalent", "quadrivalent"):
            raise InputError(
                f"The past doses name no product, and the model's is {product}. Say which they "
                'were, as product = "bivalent" in their vaccination, or as vaccination = '
                '{ product = "bivalent" } beside their data or coverage.'
            )


def _course(table: sections.Vaccination) -> Any:
    """The vaccination that has no coverage of its own, and so describes the file's."""
    given = table.vaccination or []
    if not (table.data or table.coverage) or all(own.coverage is not None for own in given):
        return None
    if len(given) > 1 or given[0].given().keys() - _COURSE or table.doses or table.catch_up:
        raise InputError(
            "Beside data or coverage, a vaccination with no coverage says what those doses were. "
            "Give one, with only ages, product and doses."
        )
    return given[0]
