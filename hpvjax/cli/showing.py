"""The commands that only show things: `check`, `models` and `compare`."""

import inspect
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.table import Column
from rich.table import Table as RichTable

from hpvjax import models
from hpvjax.cli.terminal import PlainConsole, say
from hpvjax.core.demography import LifeTable, Population, Projection, Rates
from hpvjax.core.parameterised import brief, parameter_table
from hpvjax.core.presentation import Table
from hpvjax.core.programme import Programme
from hpvjax.core.wording import capitalised
from hpvjax.report.prices import price_table
from hpvjax.report.terms import Terms, action

if TYPE_CHECKING:
    from hpvjax.scenario.study import Study

_MOST_ROWS = 40


def _print(headings: Iterable[str], rows: Iterable[Iterable[Any]], most: int | None = None) -> None:
    columns, rows = (Column(name, overflow="fold") for name in headings), list(rows)
    shown = RichTable(*columns, box=None, header_style="bold")
    for row in rows[:most]:
        shown.add_row(*("" if cell is None else brief(cell) for cell in row))
    PlainConsole(width=None if sys.stdout.isatty() else 160).print(shown)
    if most and len(rows) > most:
        say(f" … and {len(rows) - most:,} more rows")


def _print_table(table: Table, most: int | None = None) -> None:
    _print(table, zip(*table.values(), strict=True), most)


def _first_line(kind: type) -> str:
    return (inspect.getdoc(kind) or "").partition("\n")[0]


def show_models() -> None:
    kinds = map(models.named, models.NAMES)
    rows = ((kind.name, next(iter(kind.presets)), _first_line(kind)) for kind in kinds)
    _print(("model", "default preset", "description"), rows)
    say("\nFor presets and parameters: hpvjax models NAME")


def show_model(name: str) -> None:
    model = models.named(name).preset()
    say(f"{model.name}: {_first_line(type(model))}")
    say(f"Groups to vaccinate: {', '.join(model.groups)}")
    say(f"Prevalence is reported for: {', '.join(model.strata)}")
    say(f"Outputs: {', '.join(model.outputs())}\n")
    _print(("preset", "description"), ((n, own.description) for n, own in model.presets.items()))
    say()
    _print_table(parameter_table(model))


def show_study(study: "Study") -> None:
    seed = study.scenario.seed
    say(f"{study.path}: the {study.model.name} model, preset {study.preset}, seed {seed}")
    for name, value in study.scenario.parameters.items():
        say(f"  {name} = {brief(value)}")
    for reading in study.readings:
        notes = [f"Note: {note}" for note in reading.table.notes]
        say("\n  ".join([f"\n{reading.name}", *reading.table.facts, *notes]))
        if reading.value is not None:
            _print_table(_as_table(reading.value), _MOST_ROWS)
    named = {"history": study.history, "vaccination": study.vaccination}
    named |= {f"strategy {name}": own for name, own in study.strategies.items()}
    for name, programme in named.items():
        if programme.parts:
            say(f"\n{capitalised(name)}")
            _print_table(_as_table(programme), _MOST_ROWS)
        for key, value in programme.change.given.items() if programme.change else ():
            say(f"  Under the {name}, {key} = {brief(np.asarray(value).tolist())}")
    if study.has_prices:
        say("\nPrices")
        _print_table(price_table(study.price_lines(study.model), Terms.of(study.model)))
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
        rates = {f"{sex} death rate": own for sex, own in value.mortality.items()}
        return {"age": value.ages} | rates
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
    names = ("group", "kind", "from year", "to year", "amount")
    return dict(zip(names, zip(*rows, strict=True), strict=True))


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
        rows = ([name, *map(shown, row.values())] for name, row in comparison.summary().items())
        _print(["figure", *comparison.runs], rows)
    say(f"\nThe table and plots are in {folder}. Open {folder / 'report.html'}", aside=as_json)
