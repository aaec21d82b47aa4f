"""`hpvjax run`: progress and warnings on standard error, the summary on standard output."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from jax.extend.backend import clear_backends

from hpvjax.cli.terminal import error_console, say
from hpvjax.numerics.precision import jax_setting
from hpvjax.results.chapters import ESTIMATE
from hpvjax.results.folders import default_folder, interrupted_run
from hpvjax.results.plain import to_json
from hpvjax.results.store import Run
from hpvjax.runtime import cluster, progress
from hpvjax.scenario.drafting import Draft
from hpvjax.scenario.examples import SCENARIO
from hpvjax.scenario.run import run_study
from hpvjax.scenario.study import Study

_INTERRUPTED = 130
_ESTIMATES_SHOWN = 6


def results_folder(name: str, out: Path | None, *, force: bool, resume: bool) -> Path:
    folder = out or (Path("results") / name if force else default_folder(name, resume=resume))
    if resume and not interrupted_run(folder):
        error_console().print("Note: there is no interrupted run to resume.", style="yellow")
    return folder


@contextlib.contextmanager
def working(scheduler: str | None, so_far: Callable[[], None] = lambda: None) -> Iterator[Any]:
    """Gives any cluster's client, and shows progress. Calls `so_far` if the work is cut short."""
    try:
        with (
            cluster.connect(scheduler) if scheduler else contextlib.nullcontext() as client,
            progress.shown(error_console()),
        ):
            yield client
    except Exception:
        so_far()
        raise
    except KeyboardInterrupt:
        so_far()
        say("Interrupted. Finished work is kept: run the same command with --resume.", aside=True)
        # At once, as a normal exit would wait for the computation in flight.
        os._exit(_INTERRUPTED)


def _on_best_device(read: Callable[[], Study]) -> Study:
    """Reads on the CPU first, as JAX takes memory on a GPU just by starting it."""
    allowed = jax_setting("jax_platforms")
    if allowed == "cpu" or not importlib.util.find_spec("jax_plugins"):
        return read()
    jax.config.update("jax_platforms", "cpu")
    if not (study := read()).fills_a_gpu():
        error_console().print("Note: this is too small to gain from a GPU, so it runs on the CPU.")
        return study
    jax.config.update("jax_platforms", allowed)
    clear_backends()
    return read()


def run_scenario(
    read: Callable[[], Study],
    out: Path | None,
    *,
    as_json: bool,
    force: bool,
    resume: bool,
    scheduler: str | None = None,
    device: str,
    files: Mapping[str, str] = {},
) -> bool:
    """Run and report a scenario. Returns whether every step succeeded."""
    errors, study = error_console(), _on_best_device(read) if device.lower() == "auto" else read()
    for caution in study.cautions():
        errors.print(f"Caution: {caution}", style="yellow")
    for note in study.notes():
        errors.print(f"Note: {note}", style="yellow")
    folder, finished = results_folder(study.name, out, force=force, resume=resume), list[Any]()
    with working(scheduler, lambda: _show((s._asdict() for s in finished), as_json)) as client:
        draft, run = run_study(
            study, folder, force=force, resume=resume, client=client, files=files,
            on_step=finished.append,
        )  # fmt: skip
    if not as_json:
        say(_answer(draft))
    show_run(run, folder, as_json)
    if files:
        errors.print(
            f"To use your own figures, edit {folder / SCENARIO} or its data, and run it again."
        )
    return run.succeeded


def show_run(run: Run, folder: Path, as_json: bool) -> None:
    if as_json:
        sys.stdout.write(to_json(run.summary))
    _show(run.text.values(), as_json)
    say(f"\nResults are in {folder}. Open {folder / 'report.html'}", aside=as_json)


def _show(steps: Iterable[Mapping[str, list[str]]], as_json: bool) -> None:
    for step in steps:
        if not as_json:
            say(_told(*step["lines"]))
        for caution in step["cautions"]:
            error_console().print(f"  Caution: {caution}", style="yellow")


def _answer(results: Draft) -> str:
    answer, count = results.answer, len(results.cautions)
    lines = [f"\n{answer.label}: {answer.sentence}", *answer.reason.splitlines()]
    lines += [f"{f.label}: {f.value}" + f" ({f.detail})" * bool(f.detail) for f in answer.facts]
    lines += [*answer.doubts, f"Cautions to read before relying on this: {count}" * bool(count)]
    return "\n  ".join(filter(None, lines))


def _told(headline: str, *given: str) -> str:
    """A step's lines, less a list of estimates so long that it would hide the answer."""
    lines = [line for line in given if not ESTIMATE.match(line)]
    if (estimates := len(given) - len(lines)) > _ESTIMATES_SHOWN:
        given = (*lines, f"The {estimates} fitted parameters are in the report")
    return "\n  ".join([f"\n{headline}", *given])
