"""The natural histories that come with the model."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp

from hpvjax.core.errors import match_name
from hpvjax.core.paths import joined
from hpvjax.models.declaring import Watched
from hpvjax.models.lifecourse.grid import GRID
from hpvjax.models.lifecourse.stages import NaturalHistory, Rates, Stage

INVASION_AGES = (20.0, 27.5, 35.0, 45.0, 60.0, 80.0)
DURATIONS = ("new", "persistent", "chronic")
_CIN3 = ("early_cin3", "late_cin3")
_MAN = Stage("man", sex="male")


def _constant(model: Any) -> Rates:
    logs = jnp.log(model.invasion_by_age)
    by_age = jnp.exp(jax.vmap(lambda age: joined(INVASION_AGES, logs, age))(GRID.centres))
    return {
        ("infected", "cleared"): model.clearance_f,
        ("infected", "cin2"): model.to_cin2 * model.progression,
        ("infected", "cin3"): model.to_cin3 * model.progression,
        ("cin2", "cleared"): model.cin2_regression,
        ("cin2", "cin3"): model.cin2_to_cin3,
        ("cin3", "cleared"): model.cin3_regression,
        ("cin3", "cancer"): model.invasion * by_age[None],
        ("man", "cleared"): model.clearance_m,
    }


def _duration(model: Any) -> dict[tuple[str, str], Any]:
    rates = {("man", "cleared"): model.clearance_m}
    to_cin2 = jnp.outer(model.to_cin2_by_duration, model.progression)
    for stage, clearing, rate in zip(DURATIONS, model.clearance_by_duration, to_cin2, strict=True):
        rates |= {(stage, "cleared"): clearing, (stage, "cin2"): rate}
    rates |= zip(itertools.pairwise(DURATIONS), model.persistence, strict=True)
    rates |= {("cin2", "cleared"): model.cin2_regression, ("cin2", _CIN3[0]): model.cin2_to_cin3}
    # A chain, so that a new lesion rarely invades soon. Only a young one regresses.
    rates |= dict.fromkeys(itertools.pairwise((*_CIN3, "cancer")), len(_CIN3) / model.cin3_years)
    return rates | {(_CIN3[0], "cleared"): model.cin3_regression}


def _latency(model: Any) -> Rates:
    rates = _duration(model)
    for stage in DURATIONS:
        rates[stage, "latent"] = model.latency * rates[stage, "cleared"]
        rates[stage, "cleared"] -= rates[stage, "latent"]
    return rates | {("latent", DURATIONS[0]): model.reactivation}


_STAGED = (*map(Stage, DURATIONS), Stage("cin2", "cin2"), *(Stage(name, "cin3") for name in _CIN3))
HISTORIES = {
    history.name: history
    for history in (
        NaturalHistory(
            "constant",
            (Stage("infected"), Stage("cin2", "cin2"), Stage("cin3", "cin3"), _MAN),
            _constant,
        ),
        NaturalHistory("duration", (*_STAGED, _MAN), _duration),
        NaturalHistory(
            "latency",
            (*_STAGED, Stage("latent", "latent"), _MAN),
            _latency,
        ),
    )
}


def unused_by(history: NaturalHistory, model: Any) -> set[str]:
    """The parameters of these histories that `history` does not read."""
    read = {each: _read_by(each, model) for each in (*HISTORIES.values(), history)}
    return {name for each in HISTORIES.values() for name in read[each]} - read[history]


def _read_by(history: NaturalHistory, model: Any) -> set[str]:
    today = functools.cache(lambda: model.at(model.start_year, 30.0))
    reader = Watched(lambda name: getattr(today(), name))
    jax.eval_shape(lambda: history.rates(reader))
    return reader.names_read


def canonical(history: Any) -> str | NaturalHistory:
    """A user's own history, or the name of one of these."""
    if isinstance(history, NaturalHistory):
        return history.name if HISTORIES.get(history.name) == history else history
    return match_name("natural_history", history, HISTORIES)
