"""From a scenario file to its results."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.core.model import Model
from hpvjax.results.draft import Draft, Section
from hpvjax.results.folders import claimed, interrupted_run, new_checkpoint_folder
from hpvjax.results.manifest import MANIFEST
from hpvjax.runtime import pieces
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.cluster import Client
from hpvjax.runtime.identity import Work
from hpvjax.runtime.progress import track
from hpvjax.scenario.drafting import draft_of, section_of
from hpvjax.scenario.sections import Scenario
from hpvjax.scenario.steps import Runner, Step
from hpvjax.scenario.study import Study

if TYPE_CHECKING:
    from hpvjax.results.store import Run


class Writer(Protocol):
    def add(self, section: Section) -> None: ...

    def write(self, draft: Draft, folder: Path) -> None: ...


def run(
    scenario: str | Path,
    *,
    out: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    client: Client | None = None,
    model: type[Model] | None = None,
) -> "Run":
    """Run a scenario file or a shipped example, as `hpvjax run` does.

    Args:
        scenario: A TOML file, or an example's name.
        out: A folder for the results. Finished work is then checkpointed beside it, and no
            other run may use the folder meanwhile.
        force: Replace earlier results in `out`, and discard an interrupted run.
        resume: Carry on from an interrupted run.
        client: A Dask client, for sweeps, sensitivity analyses and rejection sampling.
        model: A model class of your own, in place of the one that the scenario names.

    Returns:
        Everything that the scenario produced. Read `succeeded` first.

    Raises:
        InputError: For a bad scenario or data file, before any long work; or if `out` holds earlier
            results, an interrupted run or a live one.

    Examples:
        >>> _ = Path("s.toml").write_text('model = "two-sex"\\nsimulate.years = 10')
        >>> hpv.run("s.toml").succeeded
        True
    """
    from hpvjax.results.assembly import Assembly

    study, assembly = Study(scenario, model), Assembly()
    for note in (*study.cautions(), *study.notes()):
        warnings.warn(note, HpvjaxWarning, stacklevel=2)
    folder = None if out is None else Path(out)
    draft = run_study(study, folder, assembly, force=force, resume=resume, client=client)
    return dataclasses.replace(assembly.run(draft), _kind=model)


def run_study(
    study: Study,
    out: Path | None,
    writer: Writer,
    *,
    force: bool,
    resume: bool,
    client: Any,
    on_step: Callable[[Section], None] = lambda _: None,
) -> Draft:
    def show(section: Section) -> None:
        writer.add(section)
        on_step(section)

    if out is None:
        if resume:
            raise InputError("resume needs out, the folder that the interrupted run was given.")
        return _execute(Runner(study, None, client), [], show)
    with claimed(out, force=force):
        saved, resumed = checkpoint_for(out, force=force, resume=resume)
        Checkpoint(saved).bind(_work(study))
        runner, steps = Runner(study, saved, client), list[Step]()
        try:
            results = _execute(runner, steps, show)
        except InputError as error:
            # The scenario must change before it can run, so its checkpoint could never be resumed.
            if not resumed:
                discard(saved)
            if steps and not (out / MANIFEST).exists():
                writer.write(draft_of(runner, steps), out)
                raise InputError(f"{error}\nThe steps that finished are in {out}.") from None
            raise
        with track("Writing the report"):
            writer.write(results, out)
        discard(saved)
    return results


def checkpoint_for(out: Path, *, force: bool, resume: bool) -> tuple[Path, bool]:
    """Where a run into a claimed folder saves its work, and whether it carries on from another."""
    interrupted = interrupted_run(out)
    if interrupted and resume:
        return interrupted, True
    if interrupted and not force:
        raise InputError(
            f"{interrupted} holds an interrupted run. Carry on with --resume, or start again"
            " with --force."
        )
    if interrupted:
        discard(interrupted)
    return new_checkpoint_folder(out), False


def _work(study: Study) -> Work:
    """What the scenario says, to refuse another's checkpoint at once. Each step checks its own."""
    given = study.scenario.model_dump(
        exclude={"format", "title", "notes", "sources", "currency", "country"},
        exclude_defaults=True,
    )
    text = json.dumps(given, sort_keys=True, default=str)
    return Work(lambda: (), values=(text, [reading.sha256 for reading in study.readings]))


def discard(checkpoint: Path) -> None:
    """Remove what a run saved, and nothing that the user has put there."""
    with contextlib.suppress(OSError):
        for step in (*Scenario.model_fields, "front"):
            pieces.discard(checkpoint / step)
        pieces.discard_files(checkpoint)
        checkpoint.rmdir()


def _execute(runner: Runner, steps: list[Step], show: Callable[[Section], None]) -> Draft:
    """Run everything, adding each step to `steps` as it ends."""
    with warnings.catch_warnings():
        # Every result's cautions are kept and shown, so they need not be raised as well.
        warnings.filterwarnings(
            "ignore", category=HpvjaxWarning, module=r"hpvjax\.(scenario|inference|policy)"
        )
        for step in runner.run():
            steps.append(step)
            show(section_of(step, runner))
    return draft_of(runner, steps)
