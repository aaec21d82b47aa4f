"""A run's model, members and programmes as JSON, and back. Reading them runs no stored code."""

from collections.abc import Mapping
from typing import Any

from hpvjax import models
from hpvjax.core.changes import Change
from hpvjax.core.ensemble import Batch, Ensemble
from hpvjax.core.errors import InputError, match_name
from hpvjax.core.levers import Lever, Service
from hpvjax.core.model import Model
from hpvjax.core.parameters import as_floats
from hpvjax.core.parts import Periods, Steps
from hpvjax.core.prices import Cost
from hpvjax.core.products import ScreeningTest, Vaccine, product_of
from hpvjax.core.programme import Programme
from hpvjax.results.manifest import MODEL_FORMAT
from hpvjax.results.plain import lossless

Record = dict[str, Any]
"""The contents of `model.json`. In place of a programme it may hold why there is none."""


def record(
    subject: Ensemble,
    preset: str,
    history: Programme,
    programme: Programme,
    strategies: Mapping[str, Programme],
    cost: Cost | None,
    basis: Any,
) -> Record:
    """`basis` is what the calibration rested on, if there was one."""
    model = subject.typical()
    values = lossless(model.values())
    batches = [
        {"changes": differing(batch.model, values), "columns": lossless(dict(batch.values))}
        for batch in subject.batches
    ]
    members = {"batches": batches, "weights": lossless(subject.weights)}
    return {
        "format": MODEL_FORMAT,
        "model": model.name,
        "own_class": own_class(type(model)),
        "preset": preset,
        "values": values,
        "members": None if subject.single else members,
        "history": parts_of(history),
        "programme": parts_of(programme),
        "strategies": {name: parts_of(own) for name, own in strategies.items()},
        "cost": cost and lossless(vars(cost)),
        "calibration": basis,
    }


def plan_name(
    summary: Mapping[str, Any], scenario: Mapping[str, Any], strategies: Any
) -> str | None:
    """The strategy that a run recommends, or else simulates. `None` if its plan is its own."""
    best = summary.get("economics", {}).get("best")
    if summary.keys() & {"optimise", "allocate"} or best == "Programme":
        return None
    simulated = (scenario.get("simulate") or {}).get("strategy")
    return best or (simulated and match_name("strategy", simulated, strategies))


def basis_of(
    scenario: Mapping[str, Any], text: Mapping[str, Any], provenance: Mapping[str, Any]
) -> dict[str, Any]:
    """What a calibration rested on and said, which every run that reuses it hands on."""
    kept = {"section": scenario["calibrate"], "values": scenario["parameters"]}
    return kept | {"created": provenance["created"], **text}


def own_class(kind: type[Model]) -> str | None:
    """The name of a user's class, which may have inherited a shipped model's `name`."""
    shipped = kind.name in models.NAMES and models.named(kind.name) is kind
    return None if shipped else kind.__name__


def differing(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the model's values that are not the stored ones."""
    return {n: v for n, v in lossless(model.values()).items() if v != values.get(n)}


def parts_of(programme: Programme) -> list[dict[str, Any]] | str:
    steps = [part for part in programme.parts if isinstance(part, Periods)]
    if len(steps) < len(programme.parts):
        return "it is a function of time, and results hold no code"
    fields = ("kind", "groups", "edges", "values", "years_before")
    found = [
        {name: lossless(getattr(part, name)) for name in fields}
        | ({"intervention": _service_of(part)} if isinstance(part, Lever) else {})
        for part in steps
    ]
    if (change := programme.change) is not None:
        dates = {"start": change.start, "stop": change.stop}
        found.append(
            lossless({"changes": {n: _plain(v) for n, v in change.given.items()}, **dates})
        )
    return found


def _plain(value: Any) -> Any:
    return value.plain() if hasattr(value, "plain") else value


def _service_of(lever: Lever) -> dict[str, Any]:
    service = {name: _plain(value) for name, value in lever.service._asdict().items()}
    return lossless({"service": service, "terms": lever.terms, "lasting": lever.lasting})


def programme_from(parts: list[dict[str, Any]]) -> Programme:
    changes = (
        Change(p["changes"], (), p["start"], float(p["stop"])) for p in parts if "changes" in p
    )
    return Programme(tuple(_part_from(p) for p in parts if "changes" not in p), next(changes, None))


def _part_from(part: dict[str, Any]) -> Periods:
    edges, values = as_floats([float(edge) for edge in part["edges"]]), as_floats(part["values"])
    given, before = (part["kind"], tuple(part["groups"]), edges, values), part["years_before"]
    if (own := part.get("intervention")) is None:
        return Steps(*given, years_before=before)
    service: Any = {n: tuple(v) if isinstance(v, list) else v for n, v in own["service"].items()}
    kinds: Any = {"product": Vaccine, "test": ScreeningTest, "triage": ScreeningTest}
    service |= {n: product_of(kind, service[n]) for n, kind in kinds.items() if service[n]}
    terms = {name: as_floats(value) for name, value in own["terms"].items()}
    return Lever(*given, Service(**service), terms, own["lasting"], years_before=before)


def preset_in(stored: Record, kind: type[Model]) -> Model:
    return kind.preset(stored["preset"]) if stored["preset"] in kind.presets else kind()


def model_from(stored: Record, kind: type[Model] | None) -> Model:
    if kind is None and (own := stored["own_class"]):
        raise InputError(
            f"it used your own model, and results hold no code. Give the class, as "
            f"hpv.load(folder, model={own})."
        )
    kind = kind or models.named(stored["model"])
    if kind.name != stored["model"]:
        raise InputError(f"it used the {stored['model']} model, not the {kind.name} model.")
    # A setting that holds code was stored by name, so it is taken from the preset. So is whatever
    # the model has gained since then.
    preset = preset_in(stored, kind)
    same = preset.values().keys() - differing(preset, stored["values"]).keys()
    return preset.replace(**{n: v for n, v in stored["values"].items() if n not in same})


def ensemble_from(stored: Record, centre: Model) -> Ensemble | None:
    if (members := stored["members"]) is None:
        return None
    batches = tuple(
        Batch(
            centre.replace(**batch["changes"]),
            {name: as_floats(column) for name, column in batch["columns"].items()},
        )
        for batch in members["batches"]
    )
    return Ensemble(batches, as_floats(members["weights"]), centre)
