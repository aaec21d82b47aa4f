"""Named inputs that vary between members, and named figures to measure on each."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hpvjax.core.coverage import is_overbooked
from hpvjax.core.errors import InputError, match_name, unknown
from hpvjax.core.levers import Lever
from hpvjax.core.model import Model, Outputs
from hpvjax.core.outputs import Layout
from hpvjax.core.parameters import Parameter
from hpvjax.core.programme import KINDS, Programme
from hpvjax.core.solver import Solver
from hpvjax.core.status import Status, first_failure, flag
from hpvjax.core.timeline import Timeline
from hpvjax.numerics.precision import Scalar
from hpvjax.solve.equilibrium import check_steady, steady
from hpvjax.solve.simulate import report_times
from hpvjax.solve.simulation import with_late_mean

Figure = str | Callable[[Model, Programme], Scalar]
_AMOUNTS = {
    "coverage": Parameter("proportion", "Standing coverage", (0, 1), (0, 1), 0, False),
    "doses": Parameter("people/year", "Standing doses", (0, math.inf), None, 0, False),
    "catch_up": Parameter("1/year", "Standing catch-up", (0, math.inf), None, 0, False),
}


def input_spec(model: Model, name: str) -> Parameter:
    """The declaration of a parameter, or of a programme's amount such as `coverage.female`."""
    if name in (declared := model.parameters()):
        return declared[name]
    kind, dot, group = name.partition(".")
    if not dot:
        return model.spec(name)
    match_name("group", group, model.groups)
    return _AMOUNTS[match_name("kind of amount", kind, KINDS)]


def apply_inputs(
    model: Model, programme: Programme, values: Mapping[str, Any]
) -> tuple[Model, Programme]:
    """The model and programme with named inputs set. An amount leaves the past as it was."""
    for name, value in values.items():
        if "." in name:
            kind, _, group = name.lower().partition(".")
            programme = _with_amount(model, programme, kind, group, value)
    return model.replace(**{name: v for name, v in values.items() if "." not in name}), programme


def _with_amount(model: Any, programme: Programme, kind: str, group: str, value: Any) -> Programme:
    """In place of whatever first doses the group had from time 0, and with the same course."""
    group, catch_up = match_name("group", group, model.groups), kind == "catch_up"
    programme = programme.ending([group], 0.0, catch_up=catch_up)
    amounts: Any = {kind: {group: value}}
    new, parts, courses = Programme.constant(**amounts), [], {}
    for part in programme.parts:
        if catch_up or not isinstance(part, Lever) or not overlaps(model, part, group):
            parts.append(part)
            continue
        service, own = part.service, model.service_of(group)
        others = [
            service._replace(sexes=tuple(sex for sex in service.sexes if sex not in own.sexes)),
            service._replace(sexes=own.sexes, ages=tuple(sorted({*service.ages} - {*own.ages}))),
        ]
        later = part.between(0.0, math.inf)
        parts += [dataclasses.replace(later, service=s) for s in others if s.sexes and s.ages]
        parts.append(part.between(-math.inf, 0.0))
        if part.lasting or not part.years_before:
            courses[own._replace(product=service.product, doses=service.doses)] = part
    plain = [dataclasses.replace(lever, service=service) for service, lever in courses.items()]
    if len(plain) > 1 or (plain and kind == "doses" and not model.as_group(plain[0])):
        raise InputError(
            f"{kind}.{group} stands for interventions with products or doses of their own. Vary "
            "coverage, with one intervention for those people."
        )
    if plain and kind == "coverage":
        steps: Any = new.parts[0]
        given = {"edges": steps.edges, "values": steps.values, "years_before": 0, "lasting": True}
        new = Programme((dataclasses.replace(plain[0], **given),))
    return programme.with_parts(tuple(parts)) + new


def overlaps(model: Any, lever: Lever, group: str) -> bool:
    """Whether an intervention offers first doses to any of a group."""
    service, own = lever.service, model.service_of(group)
    first = lever.kind == "vaccination" and service.among in ("unvaccinated", "everyone")
    shared = own.sexes[0] in service.sexes and {*service.ages} & {*own.ages}
    # A routine whose age lies inside a band is not the band's.
    routine = own.ages != service.ages == model.service_of(own.sexes[0]).ages
    return first and service.only is None and bool(shared) and not routine


@dataclasses.dataclass(frozen=True)
class Figures:
    """Numbers to take from a model: after `years`, or at equilibrium if that is `None`."""

    wanted: tuple[Figure, ...]
    years: float | None = None

    @classmethod
    def of(cls, model: Model, wanted: Sequence[Figure], years: float | None = None) -> "Figures":
        """With every name checked against `model`."""
        figures = cls(tuple(wanted), years)
        if years is not None:
            report_times(model, years)
        layout = Layout.of(model)
        for name in figures.wanted:
            if callable(name):
                continue
            if not isinstance(name, str):
                raise InputError(f"An output is a name or a function, not {name!r}.")
            if years is None or not figures._is_output(layout, name):
                check_steady(model)
            if figures._is_output(layout, name):
                layout.locate(name.removeprefix("mean_"))
            elif name != "r0":
                own = eqx.filter_eval_shape(lambda m: m.quantities(m.no_uptake()), model)
                if name not in own:
                    known = ["r0", "mean_prevalence", *dict(layout.outputs), *own]
                    raise unknown("output", name, known)
        return figures

    def at_end_only(self, model: Model) -> bool:
        """Whether every figure is one of the model's outputs at the end of the run."""
        layout = Layout.of(model)
        return all(
            self._is_output(layout, n) and not str(n).startswith("mean_") for n in self.wanted
        )

    def measure(
        self, model: Model, programme: Programme, key: PRNGKeyArray, solver: Solver
    ) -> tuple[Float[Array, " figures"], Float[Array, " figures"], Int[Array, ""]]:
        """The figures, their Monte Carlo errors, and a status."""
        layout = Layout.of(model)
        outputs, errors, status = Outputs(), Outputs(), jnp.int32(Status.OK)
        if any(self._is_output(layout, name) for name in self.wanted):
            outputs, errors, status = self._outputs(model, programme, key, solver)

        def read(source: Mapping[str, Array], name: str) -> Scalar:
            if name.startswith("mean_"):
                source, name = {"prevalence": source["mean_prevalence"]}, name.removeprefix("mean_")
            return layout.pick(source, name)

        def one(name: Figure) -> tuple[Any, Any]:
            if callable(name):
                return name(model, programme), 0.0
            changed, plan = programme.in_the_long_run(model)
            if name == "r0":
                return changed.reproduction_number(plan.standing(changed)), 0.0
            if not self._is_output(layout, name):
                return changed.quantities(plan.standing(changed))[name], 0.0
            return read(outputs, name), read(jax.tree.map(jnp.zeros_like, outputs) | errors, name)

        values, spreads = (
            jnp.array(part, dtype=float) for part in zip(*map(one, self.wanted), strict=True)
        )
        undefined = flag(jnp.any(jnp.isnan(values)), Status.NOT_FINITE)
        if programme.levers:
            # A varied amount replaces its group's, but adds to interventions at the same ages.
            status = first_failure(flag(is_overbooked(model, programme), Status.OVERBOOKED), status)
        return values, spreads, first_failure(status, undefined)

    def _outputs(
        self, model: Model, programme: Programme, key: PRNGKeyArray, solver: Solver
    ) -> tuple[dict[str, Array], dict[str, Array], Array]:
        if self.years is None:
            found = steady(*programme.in_the_long_run(model), key)
            outputs, errors = (
                part | {"mean_prevalence": part["prevalence"]} if "prevalence" in part else part
                for part in (found.outputs, found.errors or {})
            )
            return outputs, errors, found.status
        averaged = any(str(name).startswith("mean_") for name in self.wanted)
        # A stochastic model averages its own steps, so it needs no grid for the mean.
        fine = averaged and not model.stochastic
        times = report_times(model, self.years) if fine else (0.0, float(self.years))
        path = Timeline.of(model, programme).run(model, times, None, solver, key)
        mean: Any = with_late_mean(path, times).mean_prevalence
        errors = {n: e if n == "mean_prevalence" else e[-1] for n, e in (path.errors or {}).items()}
        outputs = {name: values[-1] for name, values in path.outputs.items()}
        return outputs | {"mean_prevalence": mean}, errors, path.status

    @staticmethod
    def _is_output(layout: Layout, name: Figure) -> bool:
        known = ("mean_prevalence", *dict(layout.outputs))
        return isinstance(name, str) and name.partition(".")[0] in known


def named_figures(outputs: str | Sequence[str] | Mapping[str, Figure]) -> dict[str, Figure]:
    listed = [outputs] if isinstance(outputs, str) else outputs
    if not listed:
        raise InputError("Name at least one output, as outputs=['prevalence'].")
    return dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
