"""What `model.json` would hold today, for a folder that has an earlier format of it or none."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpvjax import models
from hpvjax.core.errors import InputError
from hpvjax.core.interventions import BY_NAME
from hpvjax.core.programme import KINDS, Programme, as_programme
from hpvjax.results.carried import Record, parts_of, plan_name

_MARKS = ("carry_on", "routine")
_AGAIN = "Run the scenario again to store it"


def migrated(
    stored: Record | None, summary: Mapping[str, Any], scenario: Mapping[str, Any], tables: Any
) -> Record:
    found = stored or _recovered(summary, scenario, tables)
    if "strategies" in found:
        return found
    # Format 1 kept no strategy and no cost, even where the run recommended one of them.
    changes = scenario.get("economics", {}).get("changes", {})
    age, history, strategies = found["values"].get("routine_age"), found["history"], {}
    for name, own in scenario.get("strategies", {}).items():
        given: Any = next((own for key, own in changes.items() if key.lower() == name.lower()), {})
        strategies[name] = _joined(history, written(own, given.get("routine_age", age), given))
    chosen = plan_name(summary, scenario, strategies)
    plan = found["programme"] if chosen is None else strategies.get(chosen, history)
    return found | {"programme": plan, "strategies": strategies, "cost": scenario.get("cost")}


def _recovered(
    summary: Mapping[str, Any], scenario: Mapping[str, Any], tables: Mapping[str, Any]
) -> Record:
    history = written(scenario.get("history", []))
    return {
        "model": summary["model"],
        "own_class": None if summary["model"] in models.NAMES else "YourModel",
        "preset": summary["preset"],
        "values": summary["parameters"],
        "members": _members(summary.get("calibrate"), scenario.get("calibrate", {}), tables),
        "history": history,
        "programme": _programme(summary, scenario, history),
        "calibration": None,
    }


def written_part(amounts: Mapping[str, Any], timing: Mapping[str, Any]) -> Programme | None:
    """A scenario's table of vaccination, unless its keys do not go together."""
    if timing.keys() <= {"start", "stop"}:
        return Programme.constant(**amounts, **timing)
    if timing.keys() == {"edges"}:
        return Programme.piecewise(timing["edges"], **amounts)
    if timing.keys() == {"decline_by", "every"} and "catch_up" not in amounts:
        return Programme.declining(by=timing["decline_by"], every=timing["every"], **amounts)
    return None


def structures_of(options: Mapping[str, Sequence[Any]], most: int) -> list[tuple[str, Any]]:
    """The first so many combinations of a scenario's structures, each with its label."""
    combinations = itertools.islice(itertools.product(*options.values()), most if options else 0)
    changes = [dict(zip(options, values, strict=True)) for values in combinations]
    return [
        (", ".join(v if isinstance(v, str) else f"{k} {v}" for k, v in own.items()), own)
        for own in changes
    ]


def _joined(history: Any, added: Any) -> Any:
    return next((own for own in (history, added) if isinstance(own, str)), None) or history + added


def written(tables: Sequence[Mapping[str, Any]], age: Any = None, changes: Any = None) -> Any:
    programme = Programme()
    for table in tables:
        if "data" in table:
            return f"these results did not keep what {table['data']['file']} held. {_AGAIN}"
        if table.get("carry_on"):
            return f"these results did not keep what carry_on stood for. {_AGAIN}"
        for kind in (kind for kind in BY_NAME if kind in table):
            usual = {"ages": age} if kind == "vaccination" else {}
            for own in table[kind]:
                programme += BY_NAME[kind](**usual | own)
        table = {key: own for key, own in table.items() if key not in (*BY_NAME, *_MARKS)}
        timing = {k: np.asarray(v, float).tolist() for k, v in table.items() if k not in KINDS}
        if (part := written_part({k: table[k] for k in KINDS if table.get(k)}, timing)) is None:
            raise InputError("its scenario has vaccination that cannot be read.")
        programme += part
    return parts_of(as_programme((programme, changes or {})))


def _programme(summary: Mapping[str, Any], scenario: Mapping[str, Any], history: Any) -> Any:
    added: Any
    if "optimise" in summary:
        schedule = summary["optimise"]["schedule"]
        added = parts_of(Programme.piecewise(schedule["edges"], coverage=schedule["coverage"]))
    elif "allocate" in summary and history:
        added = f"these results did not keep what the allocation adds to the history. {_AGAIN}"
    elif "allocate" in summary:
        added = parts_of(Programme.constant(coverage=summary["allocate"]["coverage"]))
    elif "vaccination" in scenario or summary["model"] not in models.NAMES:
        added = written(scenario.get("vaccination", []))
    else:
        added = written([models.named(summary["model"]).presets[summary["preset"]].vaccination])
    return _joined(history, added)


def _members(fit: Any, section: Mapping[str, Any], tables: Mapping[str, Any]) -> Any:
    if not fit or not fit["converged"]:
        return None
    if "structures" in fit:
        rivals = dict(structures_of(section["structures"], len(fit["structures"])))
        batches = [
            {"changes": rivals[label] | own["estimates"], "columns": {}}
            for label, own in fit["structures"].items()
        ]
        return {"batches": batches, "weights": [s["weight"] for s in fit["structures"].values()]}
    table = tables.get("calibrate-draws", tables.get("calibrate-accepted"))
    if table is None:
        return None
    names = list(fit["estimates"])
    rows, counts = table[names].to_numpy(), np.ones(len(table), int)
    if fit.get("posterior", {}).get("method") == "rto":
        rows, counts = np.unique(rows, axis=0, return_counts=True)
    batch = {"changes": {}, "columns": dict(zip(names, rows.T.tolist(), strict=True))}
    return {"batches": [batch], "weights": (counts / counts.sum()).tolist()}
