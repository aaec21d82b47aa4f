"""`hpvjax run`: progress and warnings on standard error, the summary on standard output."""

import contextlib
import os
import sys
from pathlib import Path
from typing import NoReturn

import jax

from hpvjax.cli.terminal import error_console, say
from hpvjax.numerics.devices import default_device
from hpvjax.results.draft import ESTIMATE, Draft, Section
from hpvjax.results.folders import default_folder, interrupted_run
from hpvjax.results.plain import to_json
from hpvjax.runtime import cluster, progress
from hpvjax.scenario.own_model import load_model
from hpvjax.scenario.run import Writer, run_study
from hpvjax.scenario.study import Study

_INTERRUPTED = 130
_ESTIMATES_SHOWN = 6


def results_folder(name: str, out: Path | None, *, force: bool, resume: bool) -> Path:
    folder = out or (Path("results") / name if force else default_folder(name, resume=resume))
    if resume and not interrupted_run(folder):
        error_console().print("Note: there is no interrupted run to resume.", style="yellow")
    return folder


def stop_now() -> NoReturn:
    error_console().print("Interrupted. Finished work is kept: run the same command with --resume.")
    sys.stdout.flush()
    # At once, as a normal exit would wait for the computation in flight.
    os._exit(_INTERRUPTED)


def run_scenario(
    scenario: str,
    out: Path | None,
    writer: Writer,
    *,
    as_json: bool,
    force: bool,
    resume: bool,
    scheduler: str | None,
    any_device: bool,
    model: str | None = None,
) -> bool:
    """Run and report a scenario. Returns whether every step succeeded."""
    errors = error_console()
    kind = None if model is None else load_model(model)
    study = Study(scenario, kind)
    if any_device and default_device().platform != "cpu" and not study.fills_a_gpu():
        errors.print("Note: this is too small to gain from a GPU, so it runs on the CPU.")
        jax.config.update("jax_default_device", jax.local_devices(backend="cpu")[0])
        study = Study(scenario, kind)
    for caution in study.cautions():
        errors.print(f"Caution: {caution}", style="yellow")
    for note in study.notes():
        errors.print(f"Note: {note}", style="yellow")
    folder = results_folder(study.name, out, force=force, resume=resume)

    finished: list[Section] = []

    def show_steps() -> None:
        for step in finished:
            if not as_json:
                say(_told(step))
            for caution in step.cautions:
                errors.print(f"  Caution: {caution}", style="yellow")

    try:
        with (
            cluster.connect(scheduler) if scheduler else contextlib.nullcontext() as client,
            progress.shown(errors),
        ):
            results = run_study(
                study,
                folder,
                writer,
                force=force,
                resume=resume,
                client=client,
                on_step=finished.append,
            )
    except Exception:
        show_steps()
        raise
    except KeyboardInterrupt:
        show_steps()
        stop_now()
    if as_json:
        sys.stdout.write(to_json(results.summary))
    else:
        say(_answer(results))
    show_steps()
    say(
        f"\nResults are in {folder}. Open {folder / 'report.html'}",
        aside=as_json,
    )
    return bool(results.summary["succeeded"])


def _answer(results: Draft) -> str:
    answer, count = results.answer, len(results.cautions)
    lines = [f"\n{answer.label}: {answer.sentence}", *answer.reason.splitlines()]
    lines += [f"{f.label}: {f.value}" + f" ({f.detail})" * bool(f.detail) for f in answer.facts]
    lines += [*answer.doubts, f"Cautions to read before relying on this: {count}" * bool(count)]
    return "\n  ".join(filter(None, lines))


def _told(step: Section) -> str:
    """A step's lines, less a list of estimates so long that it would hide the answer."""
    headline, *lines = step.lines
    estimates = [line for line in lines if ESTIMATE.match(line)]
    if len(estimates) > _ESTIMATES_SHOWN:
        lines = [line for line in lines if line not in estimates]
        lines.append(f"The {len(estimates)} fitted parameters are in the report")
    return "\n  ".join([f"\n{headline}", *lines])
