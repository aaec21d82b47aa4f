"""The commands. Each imports the library only when it runs, so that `--help` is immediate."""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import hpvjax
from hpvjax.cli.terminal import BAD_INPUT, NOT_SOLVED, say
from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.core.wording import printable

app = typer.Typer(
    help="Calibrate HPV transmission models and find who to vaccinate, and when.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
data = typer.Typer(
    help="The public data behind `country` and `world`.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
app.add_typer(data, name="data")
Scenario = Annotated[str, typer.Argument(help="A TOML file, or the name of a shipped example.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on from an interrupted run.")]
Device = Annotated[str, typer.Option(help="auto, cpu or gpu.")]
Out = Annotated[Path | None, typer.Option(help="The results folder; results/NAME by default.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask scheduler for sweeps, campaigns or countries."),
]
OwnModel = Annotated[
    str | None, typer.Option(metavar="FILE:CLASS", help="Your own model, as my_model.py:Waning.")
]


def _version(asked: bool) -> None:
    if asked:
        say(f"hpvjax {hpvjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None: ...


@app.command()
def run(
    scenario: Scenario,
    out: Out = None,
    as_json: AsJson = False,
    force: Force = False,
    resume: Resume = False,
    device: Device = "auto",
    precision: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    scheduler: Scheduler = None,
    model: OwnModel = None,
) -> None:
    """Run a scenario, and write its summary, tables, plots and report."""
    _configure(cache=True, device=device, precision=precision)
    from hpvjax.cli.running import Command

    Command(out, as_json, force, resume, scheduler).run(lambda: _study(scenario, model), device)


@app.command()
def country(
    name: Annotated[list[str], typer.Argument(help="A name or an ISO code, as Kenya or KEN.")],
    out: Out = None,
    as_json: AsJson = False,
    force: Force = False,
    resume: Resume = False,
    device: Device = "auto",
) -> None:
    """From public data: calibrate, compare strategies, optimise, and write scenario and report."""
    _configure(cache=True, device=device)
    from hpvjax.cli.countries import run_country
    from hpvjax.cli.running import Command

    run_country(Command(out, as_json, force, resume), " ".join(name), device)


@app.command()
def world(
    countries: Annotated[
        list[str] | None, typer.Argument(help="Names or ISO codes; all 185 by default.")
    ] = None,
    region: Annotated[
        list[str] | None, typer.Option(help="Keep a continent, UN subregion or WHO region.")
    ] = None,
    income: Annotated[
        list[str] | None, typer.Option(help="Keep low, lower-middle, upper-middle or high.")
    ] = None,
    doses: Annotated[
        float | None, typer.Option(help="Also share so many doses a year, for ten years.")
    ] = None,
    budget: Annotated[float | None, typer.Option(help="Or so many US dollars a year.")] = None,
    floor: Annotated[
        float, typer.Option(help="The least coverage of girls that sharing leaves a country.")
    ] = 0.0,
    out: Annotated[
        Path | None, typer.Option(help="The results folder; results/world by default.")
    ] = None,
    as_json: AsJson = False,
    force: Force = False,
    resume: Resume = False,
    scheduler: Scheduler = None,
    device: Device = "auto",
) -> None:
    """Calibrate every country, or those chosen, and run the standard strategies."""
    # Its batches have not been timed on a GPU.
    _configure(cache=True, device="cpu" if device.lower() == "auto" else device)
    from hpvjax.cli.countries import run_world
    from hpvjax.cli.running import Command

    chosen = {"countries": countries or (), "region": region or (), "income": income or ()}
    run_world(Command(out, as_json, force, resume, scheduler), chosen, doses, budget, floor)


@data.command()
def fetch(
    out: Annotated[
        Path | None, typer.Option(help="The folder to fill; by default HPVJAX_DATA, or the cache.")
    ] = None,
) -> None:
    """Download every source, and check those already there."""
    from hpvjax.data.countries import download, sources

    folder = download.data_folder(out)
    for name, source in sources.catalogue().items():
        verb = "Checked" if (folder / source.path).exists() else "Downloaded"
        path = download.fetch(source, folder)
        say(f"{verb} {name} ({path.name}): {source.credit.source}. Terms: {source.credit.terms}")
    say(f"All are in {folder}. On a machine with no network, name a copy in HPVJAX_DATA.")


@app.command()
def check(scenario: Scenario, model: OwnModel = None) -> None:
    """Show how a scenario and its files are read, without running it."""
    _configure()
    from hpvjax.cli.showing import show_study

    show_study(_study(scenario, model))


@app.command()
def init(
    example: Annotated[
        str | None, typer.Argument(help="An example; leave it out to list them.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write; EXAMPLE by default.")
    ] = None,
    country: Annotated[
        str | None, typer.Option(metavar="NAME", help="A country's, from public data.")
    ] = None,
) -> None:
    """Write a commented scenario and its data, to edit."""
    from hpvjax.scenario.examples import copy_example, description, examples

    if country is not None and example is not None:
        raise InputError(
            "Give an example or --country, not both. Put a name with spaces in quotes."
        )
    if country is not None:
        path = hpvjax.write_country(country, out)
    elif example is not None:
        path = copy_example(example, out)
    else:
        for name, path in examples().items():
            say(f"{name:16}{description(path)}")
        return
    say(f"Wrote {path}. Edit it, then: hpvjax run {path}")


@app.command()
def models(name: Annotated[str | None, typer.Argument(help="A model to describe.")] = None) -> None:
    """List the models, or one model's presets and parameters."""
    _configure()
    from hpvjax.cli.showing import show_model, show_models

    show_models() if name is None else show_model(name)


@app.command()
def compare(
    runs: Annotated[list[Path], typer.Argument(help="Two or more results folders.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder to write; results/comparison by default.")
    ] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Tabulate and plot runs side by side."""
    from hpvjax.cli.showing import show_comparison

    show_comparison(runs, out, as_json=as_json, force=force)


@app.command()
def export(
    results: Annotated[Path, typer.Argument(help="A results folder.")],
    out: Annotated[
        Path | None, typer.Option(help="The workbook; RESULTS/tables.xlsx by default.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a run's tables to one xlsx workbook."""
    from hpvjax.results.manifest import WORKBOOK, unchanged_files

    stored, path = hpvjax.load(results), out or results / WORKBOOK
    own = {(results / name).resolve() for name in unchanged_files(results) if name != WORKBOOK}
    if path.resolve() in own:
        raise InputError(f"{path} is one of the run's own files. Give another file with --out.")
    if os.path.lexists(path) and not force:
        raise InputError(
            f"{path} exists. Give another file with --out, or replace it with --force."
        )
    stored.to_excel(path)
    say(f"Wrote {path}")


@app.command()
def info(
    check: Annotated[
        bool, typer.Option("--check", help="Run each model and a gradient on every device.")
    ] = False,
) -> None:
    """Show versions and devices."""
    _configure(device="auto")
    from hpvjax.runtime.identity import versions
    from hpvjax.runtime.machine import hardware

    for name, value in (versions() | hardware()).items():
        say(f"{name:12}{', '.join(value) if isinstance(value, list) else value}")
    if check:
        from hpvjax.cli.devices import check_devices

        if not check_devices():
            raise typer.Exit(NOT_SOLVED)


app.command("optimise", hidden=True)(run)
app.command("optimize", hidden=True)(run)


def _study(scenario: str, model: str | None) -> Any:
    from hpvjax.scenario.own_model import load_model
    from hpvjax.scenario.study import Study

    return Study(scenario, None if model is None else load_model(model))


def _configure(*, cache: bool = False, device: str = "cpu", **choices: str) -> None:
    from hpvjax.runtime.machine import configure

    configure(cache=cache, device=device, **choices)


def main() -> None:
    """The `hpvjax` command."""
    # Importing and tracing make about a million objects, and one in a hundred is garbage.
    gc.set_threshold(2_000_000, 20, 100)
    # Nor need Python search them all for cycles as it exits.
    atexit.register(gc.freeze)
    usual = warnings.formatwarning

    def short(message: Any, category: type[Warning], *where: Any, **more: Any) -> str:
        return printable(
            f"Warning: {message}\n"
            if issubclass(category, HpvjaxWarning)
            else usual(message, category, *where, **more)
        )

    warnings.formatwarning = short  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page shows a question mark instead of failing.
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    try:
        app()
    except InputError as error:
        say(f"Error: {error}", aside=True)
        sys.exit(BAD_INPUT)
    except OSError as error:
        place = error.filename or "Input or output failed"
        say(f"Error: {place}: {error.strerror or error}.", aside=True)
        sys.exit(BAD_INPUT)
