"""The figures by which a reviewer would judge a fitted model."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from hpvjax.core.dated import Dated
from hpvjax.core.model import Model, Outputs, Steady
from hpvjax.core.programme import Programme
from hpvjax.core.solver import Solver
from hpvjax.core.timeline import Timeline, calendar_year
from hpvjax.inference.fit.result import Calibration
from hpvjax.runtime.mapping import map_alike
from hpvjax.runtime.programs import compiled
from hpvjax.solve.members import origin_of


class _Moment(eqx.Module):
    """When a model is judged. With no timeline, that is at its baseline."""

    timeline: Timeline | None
    time: float = eqx.field(static=True)


def reviewed(fits: list[Calibration], key: PRNGKeyArray) -> list[Calibration]:
    """Fits of one kind of model with its `findings`, in the year of the latest data on disease."""
    usable = [fit for fit in fits if getattr(fit.model, "findings", ()) and fit.deviance < np.inf]
    models, moments = [fit.model for fit in usable], list(map(_moment, usable))
    origins = [None] * len(models)
    if isinstance(fits[0].model, Dated):
        origins = map_alike(origin_of, list(zip(models)), key, solver=Solver())
    found, done = map_alike(_review, list(zip(models, origins, moments, strict=True)), key), {}
    for fit, moment, own in zip(usable, moments, found, strict=True):
        figures = {name: float(own[name]) for name in fit.model.findings}
        year = moment.time + (calendar_year(fit.model) or 0)
        done[id(fit)] = dataclasses.replace(fit, findings=figures, _review_year=year)
    return [done.get(id(fit), fit) for fit in fits]


def _moment(fit: Calibration) -> _Moment:
    model, predictor = fit.model, fit._problem.predictor
    dated = [occasion for occasion in predictor.occasions if occasion.time is not None]
    counted = [o for o in dated if any(s.quantity.startswith("cancer") for s in o.selections)]
    if latest := max(counted, key=lambda occasion: occasion.time or 0, default=None):
        return _Moment(predictor.programmes[latest.programme or 0], latest.time or 0.0)
    moving = isinstance(model, Dated) and model.changes_before_zero()
    return _Moment(Timeline.of(model, Programme()) if moving else None, 0.0)


@compiled
def _review(model: Model, origin: Steady | None, at: _Moment, key: PRNGKeyArray) -> Outputs:
    steady, timeline, time = origin or model.baseline(key), at.timeline, at.time
    if timeline is None:
        return model.review(steady.state, steady.outputs)
    times = tuple(sorted({time, 0.0, max(time, 0) + 1}))
    path, now = timeline.run(model, times, None, Solver(), key, steady), times.index(time)
    # Running totals become yearly rates, as in a steady state.
    outputs = {
        name: (values[now + 1] - values[now]) / (times[now + 1] - time)
        if model.outputs()[name].cumulative
        else values[now]
        for name, values in path.outputs.items()
    }
    return model.review(steady.state, outputs)
