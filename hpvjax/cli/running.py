"""`hpvjax run`: progress and warnings on standard error, the summary on standard output."""

import importlib.util
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax
import typer
from jax.extend.backend import clear_backends

from hpvjax.cli.terminal import INTERRUPTED, NOT_SOLVED, error_console, say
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

_ESTIMATES_SHOWN = 6


class Command(NamedTuple):
    """What `run`, `country` and `world` are all told."""

    out: Path | None
    as_json: bool
    force: bool
    resume: bool
    scheduler: str | None = None

    def run(self, read: Callable[[], Study], device: str, files: Mapping[str, str] = {}) -> None:
        """Run and report a scenario. Its `files` are left beside the results."""
        study = _on_best_device(read) if device.lower() == "auto" else read()
        _flag("Caution", study.cautions())
        _flag("Note", study.notes())
        folder, finished = self.folder(study.name), list[Any]()
        options: Any = {"force": self.force, "resume": self.resume, "files": files}
        with self.working(lambda: self._show(step._asdict() for step in finished)) as client:
            draft, run = run_study(study, folder, client=client, on_step=finished.append, **options)
        if not self.as_json:
            say(_answer(draft))
        edit = f"To use your own figures, edit {folder / SCENARIO} or its data, and run it again."
        self.finish(run, folder, edit if files else "")

    def folder(self, name: str) -> Path:
        usual = Path("results") / name
        folder = self.out or (usual if self.force else default_folder(name, resume=self.resume))
        if self.resume and not interrupted_run(folder):
            _flag("Note", ["there is no interrupted run to resume."])
        return folder

    @contextmanager
    def working(self, so_far: Callable[[], None] = lambda: None) -> Iterator[Any]:
        """Gives any cluster's client, and shows progress. Calls `so_far` if it is cut short."""
        try:
            workers: Any = cluster.connect(self.scheduler) if self.scheduler else nullcontext()
            with workers as client, progress.shown(error_console()):
                yield client
        except Exception:
            so_far()
            raise
        except KeyboardInterrupt:
            so_far()
            again = "Interrupted. Finished work is kept: run the same command with --resume."
            say(again, aside=True)
            # At once, as a normal exit would wait for the computation in flight.
            os._exit(INTERRUPTED)

    def finish(self, run: Run, folder: Path, advice: str = "") -> None:
        if self.as_json:
            sys.stdout.write(to_json(run.summary))
        self._show(run.text.values())
        say(f"\nResults are in {folder}. Open {folder / 'report.html'}", aside=self.as_json)
        if advice:
            say(advice, aside=True)
        if not run.succeeded:
            raise typer.Exit(NOT_SOLVED)

    def _show(self, steps: Iterable[Mapping[str, list[str]]]) -> None:
        for step in steps:
            if not self.as_json:
                say(_told(*step["lines"]))
            _flag("  Caution", step["cautions"])


def _flag(label: str, lines: Iterable[str]) -> None:
    for line in lines:
        error_console().print(f"{label}: {line}", style="yellow")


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
