"""Every country's fit and standard strategies, on shared compiled programs."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpvjax.core.result import warn_about
from hpvjax.data.countries import names
from hpvjax.data.countries.profile import Profile
from hpvjax.data.countries.tables import Tables
from hpvjax.numerics.devices import device_profile
from hpvjax.policy.world import Fitted, Place, World
from hpvjax.runtime.checkpoint import Checkpoint, Folder, within
from hpvjax.runtime.cluster import Client, Cluster
from hpvjax.runtime.identity import Work, fingerprint, release
from hpvjax.runtime.mapping import workers
from hpvjax.runtime.progress import track
from hpvjax.scenario.countries.brief import COMPARATOR, at_estimates, briefs, study_of
from hpvjax.scenario.countries.writing import START_YEAR, scenario_files, standardised_incidence
from hpvjax.scenario.examples import Files

Names = str | Sequence[str]
_PER_CORE = 4


def world(
    countries: Names = (),
    *,
    region: Names = (),
    income: Names = (),
    checkpoint: Folder | None = None,
    client: Client | None = None,
) -> World:
    """Fit many countries and run the standard strategies in each, as `hpvjax world` does.

    Each has the scenario that `write_country` gives it, at the best fit and without the optimum.

    Args:
        countries: Names or ISO codes; by default, the 185 in GLOBOCAN.
        region: Keep those in a continent, a UN subregion or a WHO region, as `"Eastern Africa"`.
        income: Keep those in `"low"`, `"lower middle"`, `"upper middle"` or `"high"`.
        checkpoint: A folder in which finished countries are kept, and from which a rerun resumes.
        client: A Dask client. Its workers need hpvjax, but not the data.

    Returns:
        The fits, burdens, years of elimination and costs for each DALY. Read `flagged` first.

    Raises:
        InputError: For an unknown name, or a needed source that cannot be had.

    Examples:
        >>> hpv.world(region="Eastern Africa").to_dataframe()  # doctest: +SKIP
        >>> hpv.world(["Kenya", "Ugnada"])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hpvjax.core.errors.InputError: Unknown country 'Ugnada'. Did you mean 'Uganda'...
    """
    asked, regions, incomes = (
        [v] if isinstance(v, str) else v for v in (countries, region, income)
    )
    asked, tables = [names.find(name).code for name in asked], Tables()
    with track("Gathering the data"):
        codes = names.chosen(tables["places"], asked, regions, incomes)
        profiles = [Profile(names.find(code), tables) for code in codes]
        scenarios = {profile.code: scenario_files(profile) for profile in profiles}
    found = _records(scenarios, checkpoint, client)

    def rebuild(code: str) -> Fitted:
        study = study_of(scenarios[code])
        return Fitted(at_estimates(study, found[code]["estimates"]), study.history, study.cost)

    credited = {f"{i.source}. Terms: {i.terms}." for p in profiles for i in p.inputs if i.terms}
    strategies = COMPARATOR, *study_of(scenarios[codes[0]]).strategies
    places, records = tuple(map(_place, profiles)), np.stack([found[code] for code in codes])
    result = World(strategies, START_YEAR, places, records, rebuild, tuple(sorted(credited)))
    warn_about(result)
    return result


def _place(profile: Profile) -> Place:
    level = next(row.level for row in profile.inputs if row.input == "Incidence")
    return Place(
        profile.code, profile.name, profile.region, profile.income, profile.population,
        float(profile.cases.sum()), float(profile.deaths.sum()), standardised_incidence(profile),
        level,
    )  # fmt: skip


def _records(scenarios: Mapping[str, Files], folder: Folder | None, client: Any) -> dict[str, Any]:
    """A saved country is known by its files and the code, so any choice of countries reuses it."""
    # Laid out as a run's checkpoint is, so that `--resume` finds it.
    whole, store = Checkpoint(folder), Checkpoint(within(folder, "calibrate"))
    for own in (whole, store):
        own.bind(Work(lambda: (), values=("world",)))
    digests = {code: fingerprint([release(), files]) for code, files in scenarios.items()}
    saved = {own.mark.inputs: own.arrays[0] for own in store.stored() if store.is_proven(own.mark)}
    found = {code: saved[digest] for code, digest in digests.items() if digest in saved}
    waiting = [code for code in scenarios if code not in found]
    size = _PER_CORE * (workers() * device_profile().widening if client is None else 1)
    parts = (waiting[first : first + size] for first in range(0, len(waiting), size))

    def files(codes: list[str]) -> Any:
        return [scenarios[code] for code in codes]

    here = ((codes, briefs(files(codes))) for codes in parts)
    finished: Any = here if client is None else Cluster(client, briefs).run(parts, files)
    with track("Fitting countries", len(waiting)) as advance, contextlib.closing(finished):
        for codes, records in finished:
            for code, record in zip(codes, records, strict=True):
                found[code] = record
                store.save(code.lower(), [record], digests[code])
            advance(len(codes))
    return found
