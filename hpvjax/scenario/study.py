"""A scenario with its files read and its keys checked, ready to run."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpvjax import models
from hpvjax.core.calendar import is_calendar
from hpvjax.core.ensemble import Single
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Intervenable
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.parameterised import Preset
from hpvjax.core.prices import Cost, PriceList
from hpvjax.core.programme import Programme
from hpvjax.core.timeline import Timeline, calendar_year, dated
from hpvjax.core.wording import capitalised, number, spaced
from hpvjax.inference import priors
from hpvjax.inference.observations import Observations, as_observations
from hpvjax.inference.predictor import Predictor
from hpvjax.inference.ranges import entry_for, fitted_names
from hpvjax.numerics.devices import PROFILES
from hpvjax.policy.schedule.request import Request
from hpvjax.policy.strategies import own_part
from hpvjax.report.terms import Milestone, Terms
from hpvjax.results.migrate import structures_of
from hpvjax.scenario import migrate, sections
from hpvjax.scenario.checks import changed, check_step
from hpvjax.scenario.examples import SCENARIO
from hpvjax.scenario.file import locate, read_scenario
from hpvjax.scenario.misfit import yearly_total
from hpvjax.scenario.programmes import Products, Programmes
from hpvjax.scenario.readings import Files
from hpvjax.scenario.uncertain import at_medians, fixed_by, quantile
from hpvjax.solve.pricing import Line, check_prices, price_lines

if TYPE_CHECKING:
    from hpvjax.scenario.credits import Credits
    from hpvjax.scenario.reuse import Earlier

_POSTERIOR_KEYS = {"posterior", "draws", "chains", "warmup", "profile"}
_UNSUITED = {
    "gradient": {"samples"},
    "rejection": {"structures", "starts", "iterations", *_POSTERIOR_KEYS},
    "structures": {"samples", "replicates", *_POSTERIOR_KEYS},
}


class Study:
    """Everything that a scenario names. Building one finds bad input before any long work."""

    def __init__(self, scenario: str | Path, kind: type[Model] | None = None) -> None:
        self.path = path = locate(scenario)
        self.name = path.resolve().parent.name if path.name == SCENARIO else path.stem
        self.scenario = given = read_scenario(path)
        self._files = Files(path.parent)
        self.readings = self._files.readings
        self._notes: list[str] = []
        with self.blaming():
            kind = kind or _shipped(given.model)
            presets = kind.presets or {"default": Preset("The declared values")}
            preset = migrate.preset_of(given) or next(iter(presets))
            self.preset = match_name("preset", preset, presets)
            products, changes = Products(given), migrate.changes_in_economics(given)
        with self.blaming("parameters"):
            model = kind.preset(self.preset if kind.presets else None)
            self.model = changed(model, products.within(given.parameters))
        if given.optimise or given.economics:
            self.model = self.model.replace(**self.model.for_comparing())
        if given.demography:
            with self.blaming("demography"):
                self.model = self._files.with_demography(self.model, given.demography)
        if given.hiv:
            with self.blaming("hiv"):
                self.model = self._files.with_hiv(self.model, given.hiv)
        with self.blaming("uncertain"):
            self.uncertain = self._unknowns()
            self.model = at_medians(self.model, self.uncertain)
        self.start_year = self._calendar()
        self.terms = Terms.of(self.model, self.start_year, given.currency)
        self._programmes = Programmes(
            self.model, self._files, products, self._notes, migrate.longest_campaign(given)
        )
        with self.blaming("history"):
            self.history = self._programmes.read(given.history, "history", self.start_year)
        self.history_stops = self._programmes.stops
        self.vaccination = self._plan(given.vaccination, "vaccination", changes[migrate.PROGRAMME])
        if given.vaccination is None:
            self.vaccination += Programme.constant(**presets[self.preset].vaccination)
        self.strategies = {
            name: self._plan(tables, f"strategies.{name}", changes[name])
            for name, tables in given.strategies.items()
        }
        decision = given.optimise or given.allocate
        with self.blaming("allocate" if given.allocate else "optimise"):
            own = changes[migrate.OPTIMUM] | ((decision and decision.changes) or {})
            self.anyway = self.history + dated(self.model, (None, self._programmes.checked(own)))
            """What a decision is added to: the history, and its own changes to the model."""
            decided = self.anyway.changed(self.model)
            self.choices = products.choices(given.optimise, decided) if given.optimise else {}
        if given.optimise:
            self._note_rival_terms(given.optimise)
        with self.blaming("cost"):
            self.cost = None if given.cost is None else Cost(**given.cost.given())
        fit = given.calibrate
        self.predictor: Predictor | None = None
        if fit and (fit.data or fit.fit or fit.reuse is None):
            self._prepare_calibration(fit)
        self.earlier = self._earlier(fit) if fit and fit.reuse is not None else None
        for step in self.steps():
            with self.blaming(step):
                check_step(given, step, self.model, self.schedule_options())
        with self.blaming():
            prices, plans = PriceList.of(self.model, self.cost), list(self._priced().values())
            check_prices(prices, Single.of(self.model), plans, whole=True)
        self.credits = self._credits() if given.country is not None else None

    @contextlib.contextmanager
    def blaming(self, section: str = "") -> Iterator[None]:
        """Add the scenario's file and section to any error in the input."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(str(self.path)):
                raise
            where = f", [{section}]" if section else ""
            raise type(error)(f"{self.path}{where}: {error}") from None

    def steps(self) -> list[str]:
        """The sections that will run, in order. With none, the scenario is simulated."""
        order = "calibrate", "allocate", "optimise", "simulate", "economics", "sensitivity", "sweep"
        return [step for step in order if getattr(self.scenario, step)] or ["simulate"]

    def schedule_options(self) -> dict[str, Any]:
        """`[optimise]` as the arguments of `optimise`. A country keeps up its coverage."""
        if (section := self.scenario.optimise) is None:
            return {}
        usual = {"keep_coverage": True} if self.scenario.country and not section.front else {}
        given = usual | section.given("changes") | {"cost": self.cost, "programme": self.anyway}
        return given | ({} if section.choose is None else {"choose": self.choices})

    @property
    def has_prices(self) -> bool:
        return self.cost is not None or isinstance(self.model, Intervenable)

    @property
    def milestone(self) -> Milestone | None:
        if (given := self.scenario.simulate) is None or given.threshold is None:
            return None
        level = self.terms.level(given.output, given.threshold)
        label = f"{capitalised(spaced(given.output))} falls to {level}"
        return Milestone(given.output, given.threshold, label)

    def price_lines(self, model: Model) -> dict[str, list[Line]]:
        prices = PriceList.of(model, self.cost)
        return {name: price_lines(prices, model, own) for name, own in self._priced().items()}

    def whole(self, plan: Programme) -> Programme:
        return self.history + own_part(plan, self.history)

    def _priced(self) -> dict[str, Programme]:
        """Everything that some plan may give."""
        plans = {"Programme": self.vaccination, **self.strategies}
        found = {name: self.whole(own) for name, own in plans.items()}
        if decision := self.scenario.optimise or self.scenario.allocate:
            one, choose = Single.of(self.model), self.choices or None
            request = Request(members=one, groups=decision.groups, choose=choose)
            found["Optimum"] = sum(request.offered.values(), self.anyway)
        return found

    def fills_a_gpu(self) -> bool:
        """Whether some step runs many times as many members as a core takes at once."""
        given, fit = self.scenario, self.scenario.calibrate
        members = [
            section.samples or 1000 for section in (given.sweep, given.sensitivity) if section
        ]
        if fit and (fit.method == "rejection" or fit.posterior in ("laplace", "rto")):
            members.append(fit.samples or fit.draws or 1000)
        runs = max(members, default=1) * self.model.values().get("replicates", 1)
        return bool(runs >= PROFILES["gpu"].widening * self.model.batch_size() / 4)

    def notes(self) -> list[str]:
        read = [note for reading in self.readings for note in reading.table.notes]
        return list(dict.fromkeys(read + self._notes))

    def cautions(self) -> list[str]:
        """What is weak in a country's inputs, as they now stand."""
        return self.credits.cautions if self.credits else []

    def carrying_on(self) -> str | None:
        """The strategy that only keeps up the history, if there is one."""
        only = [{"carry_on": True}]
        tables = self.scenario.strategies.items()
        return next((name for name, own in tables if [t.given() for t in own] == only), None)

    def _plan(self, tables: Any, section: str, changes: dict[str, Any]) -> Programme:
        with self.blaming(section):
            plan = self._programmes.read(tables, section, self.start_year, changes)
            timeline = Timeline.of(self.model, self.whole(plan))
            if timeline.change is not None and (appraisal := self.scenario.economics):
                timeline.change.span(appraisal.years)
            return plan

    def _in_surveys(self, tables: Any, section: str) -> Programme | None:
        with self.blaming(section):
            return self._programmes.read(tables, section, self.survey_year) if tables else None

    def _unknowns(self) -> dict[str, priors.Prior]:
        """The priors of `[uncertain]`, for whatever `[parameters]` does not set."""
        given, model = self.scenario, self.model
        found = {
            element: priors.written_prior(model, name, spec.given())
            for name, spec in given.uncertain.items()
            for element in model.elements([name])
        }
        for name in fixed_by(model, found, given.parameters):
            del found[name]
            self._notes.append(
                f"{name} is {number(model.value(name))} in [parameters], so its prior in "
                "[uncertain] is not used and the intervals leave out its uncertainty. To keep "
                "that, move the prior instead."
            )
        return found

    def _note_rival_terms(self, plan: sections.Optimise) -> None:
        if plan.maximise is None or (appraisal := self.scenario.economics) is None:
            return
        for key in ("willingness_to_pay", "discount"):
            if len({getattr(plan, key), getattr(appraisal, key)} - {None}) > 1:
                self._notes.append(
                    f"{key} is {getattr(plan, key):g} in [optimise] and "
                    f"{getattr(appraisal, key):g} in [economics], so the optimum is judged on "
                    "other terms than it was chosen on."
                )

    def _note_far_starts(self) -> None:
        """A value that was meant to hold is easily given for a parameter that is fitted."""
        model = self.surveyed
        for name in fixed_by(model, self.fitted, self.scenario.parameters):
            if (prior := entry_for(name, self.priors, model)) is None:
                continue
            low, high = quantile(model, name, prior, np.array([0.01, 0.99]))
            if not low <= (value := float(model.value(name))) <= high:
                self._notes.append(
                    f"{name} is {number(value)} in [parameters], but that is only where the fit "
                    "starts, and its prior is far from it. To use it, move the prior, or take it "
                    "out of fit and the priors."
                )

    def _credits(self) -> "Credits":
        from hpvjax.scenario.credits import Credits

        keys = self.scenario.model_dump(exclude_none=True)
        # A prior that gave way to a value is no longer an input.
        keys["uncertain"] = {
            name: spec
            for name, spec in keys["uncertain"].items()
            if self.uncertain.keys() & set(self.model.elements([name]))
        }
        data = self.data.table() if self.predictor else {}
        totals = {name: yearly_total(data, name) for name in ("cases", "deaths")}
        with self.blaming():
            return Credits(keys, self.path.parent, [own.name for own in self.readings], totals)

    def _calendar(self) -> float | None:
        """The calendar year of time 0, from the first place that names one.

        Failing that, it is the first year in any coverage file.
        A model with a calendar is given it, so that every step counts years alike.
        """
        given, own = self.scenario, calendar_year(self.model)
        parts = [*(given.history or ()), *(given.vaccination or ())]
        parts += itertools.chain(*given.strategies.values())
        named = [given.parameters.get("start_year"), getattr(given.calibrate, "start_year", None)]
        named += [part.data.start_year for part in parts if part.data]
        year = next((year for year in named if year is not None), own)
        if year is None and (files := [part.data for part in parts if part.data]):
            with self.blaming():
                year = min(map(self._files.first_year, files))
        if own is not None and year is not None and is_calendar(year) and year % 1 == 0:
            self.model = self.model.replace(start_year=year)
        return year

    def _prepare_calibration(self, section: sections.Calibrate) -> None:
        for key in ("data", "fit"):
            if key not in section.model_fields_set:
                raise InputError(f"{self.path}: '{key}' is missing in [calibrate]. Add it.")
        with self.blaming("calibrate.parameters"):
            self.surveyed = changed(self.model, section.parameters)
        with self.blaming("calibrate"):
            self.fitted = fitted_names(self.surveyed, section.fit, section.priors, section.bounds)
            drawn = set(map(self.model.locate, self.uncertain))
            if both := drawn.intersection(map(self.model.locate, self.fitted)):
                raise InputError(f"{min(both)[0]} is fitted, so remove it from [uncertain].")
            own = calendar_year(self.surveyed, section.start_year)
            self.survey_year = self.start_year if own is None else own
            self.survey_programme = self._in_surveys(section.vaccination, "calibrate.vaccination")
            self.data = as_observations([self._observations(file) for file in section.data])
            if section.vaccination is None and self.history.parts:
                self._put_under_history()
            self.predictor = Predictor.of(
                self.surveyed, self.data, self.survey_programme, self.survey_year
            )
            several = section.structures and section.method == "gradient"
            unsuited = _UNSUITED["structures" if several else section.method]
            for key in sorted(unsuited & section.model_fields_set):
                raise InputError(f"{key} does not go with this method of calibration. Remove it.")
        with self.blaming("calibrate.priors"):
            self.priors = {
                name: priors.written_prior(self.model, name, spec.given())
                for name, spec in section.priors.items()
            }
            self._note_far_starts()
        with self.blaming("calibrate.structures"):
            rivals = structures_of(section.structures, 10_001)
            check_size("starts", len(rivals) or 1, name="The number of structures")
            self.structures = {label: changed(self.surveyed, own) for label, own in rivals}

    def _earlier(self, section: sections.Calibrate) -> "Earlier":
        from hpvjax.scenario.reuse import Earlier

        # Results are written under the working folder, and other files are beside the scenario.
        given = Path(str(section.reuse).replace("\\", "/")).expanduser()
        beside = self.path.parent / given
        with self.blaming("calibrate.reuse"):
            data = self.data if section.data else None
            return Earlier(beside if beside.exists() else given, section, self.model, data)

    def _put_under_history(self) -> None:
        """Have the dated rows with no vaccination of their own be fitted under the history."""
        free = [row for row in self.data.rows if row.programme is None]
        years = [row.year for row in free if row.year is not None]
        if years and self.survey_year != self.start_year:
            raise InputError(
                f"Time 0 is {self.survey_year:g} for the data, and {self.start_year:g} for "
                "[history]. Keep one start_year, or give [calibrate] its own vaccination."
            )
        if len(years) < len(free) and np.any(self.history.periods_in_use() < 0):
            self._notes.append(
                "Data with no year are fitted as if nobody had been vaccinated yet. Give their "
                "year, and they are fitted under [history]."
            )
        self.data = Observations(
            tuple(
                row._replace(programme=self.history)
                if row.programme is None and row.year is not None
                else row
                for row in self.data.rows
            )
        )

    def _observations(self, file: sections.DataFile) -> Observations:
        data = self._files.observations(file, self.surveyed)
        given = self._in_surveys(file.vaccination, "calibrate.data")
        return data if given is None else data.under(given)


def _shipped(name: str | None) -> type[Model]:
    own = "For a model of your own, run with --model my_model.py:MyModel."
    if name is None:
        raise InputError(f"'model' is missing. Add it: one of {', '.join(models.NAMES)}. {own}")
    try:
        return models.named(name)
    except InputError as error:
        raise InputError(f"{error} {own}") from None
