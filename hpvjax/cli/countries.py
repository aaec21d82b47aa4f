"""`hpvjax country` and `hpvjax world`."""

from typing import Any

from hpvjax.cli.running import Command
from hpvjax.cli.terminal import error_console, say
from hpvjax.core.errors import InputError
from hpvjax.policy.choices import check_amounts, check_share
from hpvjax.results.many import as_run
from hpvjax.results.store import write_run
from hpvjax.runtime import progress
from hpvjax.scenario.countries.brief import study_of
from hpvjax.scenario.countries.country import Country
from hpvjax.scenario.countries.world import world
from hpvjax.scenario.run import resumable, unwarned


def run_country(command: Command, name: str, device: str) -> None:
    with progress.shown(error_console()):
        found = Country(name)
    say(f"{found.profile.name} ({found.profile.code})", aside=True)
    command.run(lambda: study_of(found.files, found.stem), device, found.files)


def run_world(
    command: Command, chosen: Any, doses: float | None, budget: float | None, floor: float
) -> None:
    # Checked now, and not after every country has been fitted.
    check_amounts(doses=doses, budget=budget)
    check_share("floor", floor)
    limits = {"yearly_doses": doses, "yearly_budget": budget}
    sharing = {name: amount for name, amount in limits.items() if amount is not None}
    if len(sharing) > 1 or (floor and not sharing):
        raise InputError("To share a supply, give one of --doses and --budget.")
    sharing |= {"floor": floor} if sharing else {}
    folder = command.folder("world")
    claim = resumable(folder, force=command.force, resume=command.resume)
    with command.working() as client, claim as (saved, _):
        with unwarned():
            results: dict[str, Any] = {"world": world(**chosen, checkpoint=saved, client=client)}
            try:
                results |= {"sharing": results["world"].share(**sharing)} if sharing else {}
            except InputError as error:
                raise InputError(f"{error} The fits are kept: add --resume to use them.") from None
        with progress.track("Writing the report"):
            write_run(run := as_run(results, chosen | sharing), folder)
    command.finish(run, folder)
