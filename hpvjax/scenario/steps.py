"""Running a study's sections in order, each using the one before."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import hpvjax
from hpvjax.core.ensemble import Ensemble, Single, as_ensemble
from hpvjax.core.errors import NotSupportedError, match_name
from hpvjax.core.levers import Intervenable
from hpvjax.core.model import Model
from hpvjax.core.parameters import split_element
from hpvjax.core.programme import Programme
from hpvjax.core.timeline import Timeline
from hpvjax.inference.ranges import entry_for
from hpvjax.numerics.series import quantiles
from hpvjax.policy.strategies import unclashed
from hpvjax.report.prices import price_table
from hpvjax.results.assembly import Step
from hpvjax.runtime.checkpoint import Folder, within
from hpvjax.runtime.programs import roughly_compiled
from hpvjax.runtime.progress import track
from hpvjax.scenario import sections
from hpvjax.scenario.study import Study
from hpvjax.scenario.uncertain import hypercube, with_draws
from hpvjax.solve.equilibrium import check_steady
from hpvjax.solve.thresholds import undefined_reason

# The keys of [calibrate] that are no arguments of a fit.
_OWN_KEYS = ("data", "reuse", "method", "parameters", "structures", "vaccination", "profile")
_PRICED = ("economics", "optimise", "allocate", "simulate")


class Runner:
    """Carries the model and the programme from each section to the next."""

    def __init__(self, study: Study, checkpoint: Folder | None = None, client: Any = None) -> None:
        self.study, self.checkpoint, self.client = study, checkpoint, client
        self.key = study.scenario.seed
        self.subject: Ensemble = Single.of(study.model)
        self.programme = study.whole(study.vaccination)
        self.decided = ""
        """What `programme` is called, once a search has chosen it."""

    @property
    def model(self) -> Model:
        """The point estimate."""
        return self.subject.typical()

    def run(self) -> Iterator[Step]:
        """Each step as it ends. Nothing is built on a calibration that failed."""
        names = self.study.steps()
        for index, name in enumerate(names):
            if index == (names[0] == "calibrate"):
                self.subject = with_draws(self.subject, self.study.uncertain, self.key)
            section = getattr(self.study.scenario, name) or sections.Simulate()
            with self.study.blaming(name), track(f"[{name}]"):
                steps = list(map(self._in_its_terms, getattr(self, f"_{name}")(section)))
            yield from steps
            if name == "calibrate" and not steps[0].succeeded:
                return

    def _in_its_terms(self, step: Step) -> Step:
        """With calendar years, and with the price list if this is the step to show it."""
        study, tables = self.study, step.tables
        if study.has_prices and step.name == next((n for n in _PRICED if n in study.steps()), None):
            tables = tables | {"prices": price_table(study.price_lines(self.model), study.terms)}
        return step._replace(tables=tables, charts=list(map(study.terms.dated, step.charts)))

    def _saving(self, name: str) -> dict[str, Any]:
        return {"key": self.key, "checkpoint": within(self.checkpoint, name)}

    def _some(self, members: int | None) -> Ensemble:
        """At most so many members. One is the point estimate."""
        return Single.of(self.model) if members == 1 else self.subject.thinned(members or 10**9)

    def _calibrate(self, section: sections.Calibrate) -> Iterator[Step]:
        study = self.study
        if study.earlier:
            self.subject = study.earlier.subject
            yield Step.of("calibrate", study.earlier.result(study.predictor, self.key))
            return
        options = section.given(*_OWN_KEYS, "bounds") | self._saving("calibrate")
        options |= {"programme": study.survey_programme, "start_year": study.survey_year}
        options["priors"] = study.priors
        bounds: Any = {name: tuple(pair) for name, pair in section.bounds.items()}
        fit: Any = hpvjax.compare_structures if study.structures else hpvjax.calibrate
        if section.method == "rejection":
            options["fit"] = {name: entry_for(name, bounds, study.model) for name in study.fitted}
            fit, options["client"] = hpvjax.rejection_sample, self.client
        else:
            options["bounds"] = bounds
        result = fit(study.structures or study.surveyed, study.data, **options)
        yield Step.of("calibrate", result)
        if result.converged:
            # What held for the surveyed population only is put back; what was fitted carries over.
            stems = (split_element(name)[0] for name in study.fitted)
            varied, own = {*study.fitted, *stems, *section.structures}, study.model.values()
            restored = {
                n: own[n] if n in own else study.model.value(n)
                for n in section.parameters
                if n not in varied
            }
            self.subject = as_ensemble(result).replace(**restored)
            if section.profile:
                yield Step.of("profile", hpvjax.profile(result, key=self.key))

    def _allocate(self, section: sections.Allocate) -> Iterator[Step]:
        options: dict[str, Any] = section.given("changes")
        options |= {"cost": self.study.cost, "programme": self.study.anyway}
        result = hpvjax.allocate(self.subject, **options, **self._saving("allocate"))
        yield self._decision("allocate", result)

    def _optimise(self, section: sections.Optimise) -> Iterator[Step]:
        options = self.study.schedule_options()
        options = {name: own for name, own in options.items() if name not in ("front", "members")}
        members, saving = self._some(section.members), self._saving("optimise")
        result = hpvjax.optimise(members, compare=self._rivals(), **options, **saving)
        yield self._decision("optimise", result)
        if section.front:
            options = {n: own for n, own in options.items() if n not in ("hold", "lifetime")}
            options |= {"years": section.front} | self._saving("front")
            yield Step.of("front", hpvjax.front(members, **options))

    def _decision(self, name: str, result: Any) -> Step:
        self.programme, self.decided = result.programme, "Optimum" if result.feasible else "Nearest"
        return Step.of(name, result)

    def _rivals(self) -> dict[str, Programme]:
        """The user's strategies, after a comparator that adds nothing."""
        strategies = self.study.strategies
        given = [*strategies.values(), self.study.vaccination, *self.study.choices.values()]
        services = any(lever.kind != "vaccination" for own in given for lever in own.levers)
        nothing = f"No {'further ' * bool(self.study.history.parts)}"
        nothing += "action" if services else "vaccination"
        vaccinating = [
            name for name, own in strategies.items() if own.periods_in_use().size or own.change
        ]
        compared = strategies or services
        return {unclashed(nothing, vaccinating): Programme(), **strategies} if compared else {}

    def _simulate(self, section: sections.Simulate) -> Iterator[Step]:
        programme, strategies, lines = self.programme, self.study.strategies, []
        if (name := section.strategy) is not None:
            programme = self.study.whole(strategies[match_name("strategy", name, strategies)])
            lines.append(f"The strategy is {name}")
        run = hpvjax.simulate(
            self._some(section.members),
            programme,
            years=section.years,
            initial=section.initial,
            solver=section.solver(),
            replicates=section.replicates,
            cost=self.study.cost,
            key=self.key,
        )
        figures = dict.fromkeys(("r0", "r0_vaccinated", "years_to_threshold"))
        step = Step.of("simulate", run)
        step = step._replace(summary=figures | step.summary, lines=step.lines + lines)
        self._add_thresholds(step, programme)
        if milestone := self.study.milestone:
            years = np.asarray(run.time_to(milestone.level, milestone.output))
            weights = np.ones(1) if run.weights is None else run.weights
            median = float(quantiles(np.atleast_1d(years), weights, [0.5])[0])
            step.summary["years_to_threshold"] = median
            year = self.study.terms.start_year
            reached = "undefined" if math.isnan(median) else f"not within {section.years:g} years"
            if math.isfinite(at := median):
                reached = f"in {year + math.ceil(at):g}" if year else f"after {at:.1f} years"
            step.lines.append(f"{milestone.label}: {reached}")
        yield step

    def _add_thresholds(self, step: Step, programme: Programme) -> None:
        changed_model, plan = programme.in_the_long_run(self.model)
        lasts = True
        try:
            check_steady(self.model)
            try:
                jax.eval_shape(lambda: plan.standing(changed_model))
            except NotSupportedError:
                plan, lasts = Programme(), False
            later = changed_model if programme.change else None
            (before, after), own = jax.device_get(_thresholds(self.model, later, plan))
        except NotSupportedError:
            return
        own, after = (own, after) if lasts else ({}, before)
        step.summary.update(r0=before, r0_vaccinated=after if lasts else None)
        step.summary.update({"quantities": own} if own else {})
        changed = f", and {after:.4f} under the vaccination that lasts" if after != before else ""
        step.lines.append(f"R0 is {before:.4f} without vaccination{changed}")
        step.lines.extend(undefined_reason(self.model, n) for n in own if np.isnan(own[n]))

    def _economics(self, section: sections.Economics) -> Iterator[Step]:
        strategies: dict[str, Any] = self._rivals() or {"No vaccination": Programme()}
        if self.decided:
            strategies[self.decided] = self.programme
        elif self.study.vaccination.parts or self.study.vaccination.change:
            strategies["Programme"] = self.study.vaccination
        options: dict[str, Any] = section.given("members", "changes")
        options |= {"cost": self.study.cost, "programme": self.study.history, "key": self.key}
        members = self._some(section.members)
        yield Step.of("economics", hpvjax.cost_effectiveness(members, strategies, **options))

    def _sampled(self, name: str) -> dict[str, Any]:
        """For a verb that takes no cost, but may be asked for an output in money."""
        programme, cost = self.programme, self.study.cost
        if cost is not None and isinstance(self.model, Intervenable):
            programme = Timeline.of(self.model, programme).at_prices(self.model, cost)
        return {"programme": programme, "client": self.client} | self._saving(name)

    def _sensitivity(self, section: sections.Sensitivity) -> Iterator[Step]:
        options = section.given() | self._sampled("sensitivity")
        yield Step.of("sensitivity", hpvjax.sensitivity(self.model, **options))

    def _sweep(self, section: sections.Sweep) -> Iterator[Step]:
        shares = hypercube(section.vary, section.samples, self.key)
        values = {n: low + (high - low) * shares[n] for n, (low, high) in section.vary.items()}
        options = section.given("vary", "samples") | self._sampled("sweep")
        yield Step.of("sweep", hpvjax.sweep(self.model, values, **options))


@roughly_compiled
def _thresholds(model: Model, changed: Model | None, plan: Programme) -> tuple[Any, dict[str, Any]]:
    standing = plan.standing(later := changed or model)
    if changed is not None:
        both = model.reproduction_number(model.no_uptake()), later.reproduction_number(standing)
        return both, later.quantities(standing)
    uptakes = jax.tree.map(lambda *parts: jax.numpy.stack(parts), model.no_uptake(), standing)
    return jax.vmap(model.reproduction_number)(uptakes), model.quantities(standing)
