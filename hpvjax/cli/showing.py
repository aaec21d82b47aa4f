"""The commands that only show things: `check`, `models` and `compare`."""

import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table as RichTable

from hpvjax import models
from hpvjax.cli.terminal import PlainConsole, say
from hpvjax.core.demography import LifeTable, Population, Projection, Rates
from hpvjax.core.parameterised import brief, parameter_table
from hpvjax.core.presentation import Table
from hpvjax.core.programme import Programme
from hpvjax.report.prices import price_table
from hpvjax.report.terms import Terms, action

_MOST_ROWS = 40


def _print(table: Table, most: int | None = None) -> None:
    rows = list(zip(*table.values(), strict=True))
    shown = RichTable(box=None, header_style="bold")
    for name in table:
        shown.add_column(name, overflow="fold")
    for row in rows[:most]:
        shown.add_row(*("" if cell is None else brief(cell) for cell in row))
    PlainConsole(width=None if sys.stdout.isatty() else 160).print(shown)
    if most and len(rows) > most:
        say(f" … and {len(rows) - most:,} more rows")


def _first_line(kind: type) -> str:
    return (inspect.getdoc(kind) or "").partition("\n")[0]


def show_models() -> None:
    kinds = [models.named(name) for name in models.NAMES]
    _print(
        {
            "model": models.NAMES,
            "default preset": [next(iter(k.presets)) for k in kinds],
            "description": list(map(_first_line, kinds)),
        }
    )
    say("\nFor presets and parameters: hpvjax models NAME")


def show_model(name: str) -> None:
    model = models.named(name).preset()
    say(f"{model.name}: {_first_line(type(model))}")
    say(f"Groups to vaccinate: {', '.join(model.groups)}")
    say(f"Prevalence is reported for: {', '.join(model.strata)}")
    say(f"Outputs: {', '.join(model.outputs())}\n")
    _print(
        {
            "preset": list(model.presets),
            "description": [p.description for p in model.presets.values()],
        }
    )
    say()
    _print(parameter_table(model))


def show_study(scenario: str, model: str | None = None) -> None:
    from hpvjax.scenario.own_model import load_model
    from hpvjax.scenario.study import Study

    study = Study(scenario, None if model is None else load_model(model))
    say(
        f"{study.path}: the {study.model.name} model, preset {study.preset}, seed"
        f" {study.scenario.seed}"
    )
    for name, value in study.scenario.parameters.items():
        say(f"  {name} = {brief(value)}")
    for reading in study.readings:
        notes = [f"Note: {note}" for note in reading.table.notes]
        say("\n  ".join([f"\n{reading.name}", *reading.table.facts, *notes]))
        if reading.value is not None:
            _print(_as_table(reading.value), _MOST_ROWS)
    named = {"history": study.history, "vaccination": study.vaccination}
    for name, programme in (
        named | {f"strategy {n}": p for n, p in study.strategies.items()}
    ).items():
        if programme.parts:
            say(f"\n{name[0].upper()}{name[1:]}")
            _print(_as_table(programme), _MOST_ROWS)
        for key, value in programme.change.given.items() if programme.change else ():
            say(f"  Under the {name}, {key} = {brief(np.asarray(value).tolist())}")
    if study.has_prices:
        say("\nPrices")
        _print(price_table(study.price_lines(study.model), Terms.of(study.model)))
    say()
    for step in study.steps():
        section = getattr(study.scenario, step)
        keys = section.model_dump(exclude_defaults=True, exclude={"data"}) if section else {}
        say(f"[{step}] " + ", ".join(f"{key} = {brief(value)}" for key, value in keys.items()))
    said = {note for reading in study.readings for note in reading.table.notes}
    for caution in study.cautions():
        say(f"Caution: {caution}")
    for note in study.notes():
        if note not in said:
            say(f"Note: {note}")
    say("\nEverything was read. Nothing was run.")


def _as_table(value: Any) -> Table:
    if isinstance(value, LifeTable):
        return {"age": value.ages} | {
            f"{sex} death rate": rates for sex, rates in value.mortality.items()
        }
    if isinstance(value, Projection):
        return {"year": value.years} | {sex: own.sum(axis=1) for sex, own in value.people.items()}
    if isinstance(value, Rates):
        highest = {f"highest, {sex}": own.max(axis=1) for sex, own in value.values.items()}
        return {"year": value.years} | highest
    if isinstance(value, Population):
        return {"from": value.edges[:-1], "to": value.edges[1:], **value.people}
    return value.table() if not isinstance(value, Programme) else _programme_table(value)


def _programme_table(programme: Any) -> Table:
    rows = [
        (group, part.kind, float(part.edges[i]), float(part.edges[i + 1]), float(amount))
        for part in programme.parts
        for group, amounts in zip(
            part.groups or [action(part, "this share")], np.asarray(part.values).T, strict=True
        )
        for i, amount in enumerate(amounts)
    ]
    return dict(
        zip(
            ("group", "kind", "from year", "to year", "amount"),
            zip(*rows, strict=True),
            strict=True,
        )
    )


def show_comparison(runs: Sequence[Path], out: Path | None, *, as_json: bool, force: bool) -> None:
    from hpvjax.results.compare import compare, shown
    from hpvjax.results.folders import default_folder
    from hpvjax.results.plain import to_json

    comparison = compare(*runs)
    folder = out or default_folder("comparison")
    comparison.save(folder, force=force)
    if as_json:
        sys.stdout.write(to_json(comparison.summary()))
    else:
        _print(
            {
                name: list(map(shown, column))
                for name, column in comparison.tables()["comparison"].items()
            }
        )
    say(
        f"\nThe table and plots are in {folder}. Open {folder / 'report.html'}",
        aside=as_json,
    )
