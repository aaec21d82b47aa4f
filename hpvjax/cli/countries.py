"""`hpvjax country` and `hpvjax world`."""

import functools
import warnings
from pathlib import Path
from typing import Any

from hpvjax.cli.running import results_folder, run_scenario, show_run, working
from hpvjax.cli.terminal import error_console, say
from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.policy.choices import check_amounts, check_share
from hpvjax.results.many import as_run
from hpvjax.results.store import write_run
from hpvjax.runtime import progress
from hpvjax.scenario.countries.brief import study_of
from hpvjax.scenario.countries.country import Country
from hpvjax.scenario.countries.world import world
from hpvjax.scenario.run import resumable


def run_country(name: str, out: Path | None, **options: Any) -> bool:
    with progress.shown(error_console()):
        found = Country(name)
    say(f"{found.profile.name} ({found.profile.code})", aside=True)
    read = functools.partial(study_of, found.files, found.stem)
    return run_scenario(read, out, files=found.files, **options)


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
    folder = results_folder("world", out, force=force, resume=resume)
    with working(scheduler) as client, resumable(folder, force=force, resume=resume) as (saved, _):
        with warnings.catch_warnings():
            # The cautions are printed below.
            warnings.filterwarnings(
                "ignore", category=HpvjaxWarning, module="hpvjax.*(cli|countries)"
            )
            results: dict[str, Any] = {"world": world(**chosen, checkpoint=saved, client=client)}
            try:
                results |= {"sharing": results["world"].share(**sharing)} if sharing else {}
            except InputError as error:
                raise InputError(f"{error} The fits are kept: add --resume to use them.") from None
        with progress.track("Writing the report"):
            write_run(run := as_run(results, chosen | sharing), folder)
    show_run(run, folder, as_json)
    return run.succeeded
