"""`hpvjax country` and `hpvjax world`."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any

from hpvjax.cli.running import results_folder, run_scenario, stop_now
from hpvjax.cli.terminal import error_console, say
from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.policy.choices import check_amounts, check_share
from hpvjax.results.assembly import Assembly
from hpvjax.results.folders import claimed
from hpvjax.results.plain import to_json
from hpvjax.runtime import cluster, progress
from hpvjax.scenario.countries.brief import on_disk
from hpvjax.scenario.countries.country import Country, WithScenario
from hpvjax.scenario.countries.world import world
from hpvjax.scenario.examples import SCENARIO
from hpvjax.scenario.run import checkpoint_for, discard


def run_country(name: str, out: Path | None, as_json: bool, *, force: bool, resume: bool) -> bool:
    errors = error_console()
    with progress.shown(errors):
        found = Country(name)
    folder = results_folder(found.stem, out, force=force, resume=resume)
    writer = WithScenario(found, Assembly(), folder)
    errors.print(f"{found.profile.name} ({found.profile.code})")
    with on_disk(found.files, found.stem) as scenario:
        succeeded = run_scenario(
            str(scenario), folder, writer, as_json=as_json, force=force, resume=resume,
            scheduler=None, any_device=True,
        )  # fmt: skip
    errors.print(
        f"To use your own figures, edit {folder / SCENARIO} or its data, and run it again."
    )
    return succeeded


def sharing_options(doses: float | None, budget: float | None, floor: float) -> dict[str, float]:
    """Checked now, and not after every country has been fitted."""
    check_amounts(doses=doses, budget=budget)
    check_share("floor", floor)
    limits = {"yearly_doses": doses, "yearly_budget": budget}
    given = {name: amount for name, amount in limits.items() if amount is not None}
    if len(given) > 1 or (floor and not given):
        raise InputError("To share a supply, give one of --doses and --budget.")
    return given | {"floor": floor} if given else {}


def run_world(
    chosen: dict[str, Any],
    sharing: dict[str, float],
    out: Path | None,
    scheduler: str | None,
    as_json: bool,
    *,
    force: bool,
    resume: bool,
) -> bool:
    from hpvjax.results.many import as_run
    from hpvjax.results.store import write_run

    errors, folder = error_console(), results_folder("world", out, force=force, resume=resume)
    with (
        claimed(folder, force=force),
        cluster.connect(scheduler) if scheduler else contextlib.nullcontext() as client,
        progress.shown(errors),
    ):
        saved = checkpoint_for(folder, force=force, resume=resume)[0]
        results: dict[str, Any] = {}
        try:
            with warnings.catch_warnings():
                # The cautions are printed below.
                warnings.filterwarnings(
                    "ignore", category=HpvjaxWarning, module="hpvjax.*(cli|countries)"
                )
                results["world"] = world(**chosen, checkpoint=saved, client=client)
                if sharing:
                    results["sharing"] = results["world"].share(**sharing)
        except KeyboardInterrupt:
            stop_now()
        except InputError as error:
            if not results:
                raise
            raise InputError(f"{error} The fits are kept: add --resume to use them.") from None
        with progress.track("Writing the report"):
            run = as_run(results, chosen | sharing)
            write_run(run, folder)
        discard(saved)
    if as_json:
        sys.stdout.write(to_json(run.summary))
    for step in run.text.values():
        if not as_json:
            say("\n  ".join([f"\n{step['lines'][0]}", *step["lines"][1:]]))
        for caution in step["cautions"]:
            errors.print(f"  Caution: {caution}", style="yellow")
    said = f"\nResults are in {folder}. Open {folder / 'report.html'}"
    say(said, aside=as_json)
    return run.succeeded
