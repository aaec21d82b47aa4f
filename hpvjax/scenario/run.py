"""From a scenario file to its results."""

import contextlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.core.model import Model
from hpvjax.results.assembly import Step
from hpvjax.results.folders import claimed, interrupted_run, new_checkpoint_folder
from hpvjax.results.manifest import MANIFEST
from hpvjax.results.store import Run, write_run
from hpvjax.runtime import pieces
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.cluster import Client
from hpvjax.runtime.identity import Work
from hpvjax.runtime.progress import track
from hpvjax.scenario.drafting import Draft, draft_of, run_of
from hpvjax.scenario.examples import check_free, write_files
from hpvjax.scenario.sections import Scenario
from hpvjax.scenario.steps import Runner
from hpvjax.scenario.study import Study


def run(
    scenario: str | Path,
    *,
    out: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    client: Client | None = None,
    model: type[Model] | None = None,
) -> Run:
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
    study = Study(scenario, model)
    for note in (*study.cautions(), *study.notes()):
        warnings.warn(note, HpvjaxWarning, stacklevel=2)
    return run_study(study, out, force=force, resume=resume, client=client)[1]


def run_study(
    study: Study,
    out: str | Path | None,
    *,
    force: bool,
    resume: bool,
    client: Any = None,
    files: Mapping[str, str] = {},
    on_step: Callable[[Step], None] = lambda _: None,
) -> tuple[Draft, Run]:
    """`files` are left beside the results."""
    if out is None and resume:
        raise InputError("resume needs out, the folder that the interrupted run was given.")
    steps = list[Step]()

    def conclude() -> tuple[Draft, Run]:
        with track("Writing the report"):
            results = run_of(runner, steps, draft := draft_of(runner, steps))
            if out is not None:
                write_run(results, Path(out))
                write_files(files, Path(out))
        return draft, results

    claim: Any = contextlib.nullcontext((None, False))
    if out is not None:
        check_free(files, Path(out))
        claim = resumable(Path(out), force=force, resume=resume)
    with claim as (saved, resumed):
        Checkpoint(saved).bind(_work(study))
        runner = Runner(study, saved, client)
        try:
            with unwarned():
                for step in runner.run():
                    steps.append(step)
                    on_step(step)
        except InputError as error:
            # The scenario must change before it can run, so its checkpoint could never be resumed.
            if saved and not resumed:
                _discard(saved)
            if out is None or not steps or Path(out, MANIFEST).exists():
                raise
            conclude()
            raise InputError(f"{error}\nThe steps that finished are in {out}.") from None
        return conclude()


@contextlib.contextmanager
def unwarned() -> Iterator[None]:
    """Every result's cautions are kept and shown, so they need not be raised as well."""
    with warnings.catch_warnings():
        callers = r"hpvjax\.(cli|scenario|inference|policy)"
        warnings.filterwarnings("ignore", category=HpvjaxWarning, module=callers)
        yield


@contextlib.contextmanager
def resumable(out: Path, *, force: bool, resume: bool) -> Iterator[tuple[Path, bool]]:
    """Claim `out`. Gives the folder for unfinished work, and whether it is an earlier run's."""
    with claimed(out, force=force):
        if (saved := interrupted_run(out)) and not resume:
            if not force:
                raise InputError(
                    f"{saved} holds an interrupted run. Carry on with --resume, or start again"
                    " with --force."
                )
            _discard(saved)
        resumed = resume and saved is not None
        saved = saved if saved and resumed else new_checkpoint_folder(out)
        yield saved, resumed
        _discard(saved)


def _work(study: Study) -> Work:
    """What the scenario says, to refuse another's checkpoint at once. Each step checks its own."""
    given = study.scenario.model_dump(
        exclude={"format", "title", "notes", "sources", "currency", "country"},
        exclude_defaults=True,
    )
    text = json.dumps(given, sort_keys=True, default=str)
    return Work(lambda: (), values=(text, [reading.sha256 for reading in study.readings]))


def _discard(checkpoint: Path) -> None:
    """Remove what a run saved, and nothing that the user has put there."""
    with contextlib.suppress(OSError):
        for step in (*Scenario.model_fields, "front"):
            pieces.discard(checkpoint / step)
        pieces.discard_files(checkpoint)
        checkpoint.rmdir()
