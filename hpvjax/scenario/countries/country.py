"""From a country's name to its scenario and results."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from hpvjax.core.errors import HpvjaxWarning
from hpvjax.data.countries.names import find
from hpvjax.data.countries.profile import Profile
from hpvjax.data.countries.tables import Tables
from hpvjax.scenario.countries.writing import scenario_files
from hpvjax.scenario.credits import few_cases
from hpvjax.scenario.examples import write_files

if TYPE_CHECKING:
    from hpvjax.results.store import Run


def write_country(name: str, folder: str | Path | None = None) -> Path:
    """Write a country's scenario and data files, to edit and run, as `hpvjax init --country` does.

    The public sources are downloaded on first use, into the folder that `HPVJAX_DATA` names or
    else the user's cache.

    Args:
        name: A name or an ISO code, in any case.
        folder: Where to write; by default, a folder named after the country.

    Returns:
        The scenario's file. `data/sources.csv` beside it says where each input came from.

    Raises:
        InputError: For an unknown country, a needed source that cannot be had or has the wrong
            checksum, or a file in the way.

    Examples:
        >>> hpv.run(hpv.write_country("Kenya")).succeeded  # doctest: +SKIP
        True
        >>> hpv.write_country("Korea")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hpvjax.core.errors.InputError: Unknown country 'Korea'. Did you mean 'South Korea' or ...
    """
    found = Country(name)
    found.warn()
    return write_files(found.files, Path(found.stem if folder is None else folder))


def country(
    name: str, *, out: str | Path | None = None, force: bool = False, resume: bool = False
) -> "Run":
    """Calibrate to a country's public data, compare strategies and optimise, as `hpvjax country`.

    Args:
        name: A name or an ISO code, in any case.
        out: A folder for the results, and for the scenario that gave them.
        force: Replace earlier results in `out`. A scenario that was edited is never replaced.
        resume: Carry on from an interrupted run.

    Returns:
        What `run` returns, with each input's source in `summary["country"]`. A fit that misses
        the country's cases or deaths has not `succeeded`.

    Raises:
        InputError: As `write_country` and `run` do.

    Examples:
        >>> round(hpv.country("Kenya").summary["burden"]["cases"], -3)  # doctest: +SKIP
        5000.0
        >>> hpv.country("Kenia")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hpvjax.core.errors.InputError: Unknown country 'Kenia'. Did you mean 'Kenya'...
    """
    from hpvjax.scenario.countries.brief import study_of
    from hpvjax.scenario.run import run_study

    found = Country(name)
    found.warn()
    study = study_of(found.files, found.stem)
    return run_study(study, out, force=force, resume=resume, files=found.files)[1]


class Country:
    """A country's profile and the files of its scenario."""

    def __init__(self, name: str) -> None:
        self.profile = Profile(find(name), Tables())
        self.files = scenario_files(self.profile)
        self.stem = re.sub(r"\W+", "-", self.profile.name.lower()).strip("-")

    def warn(self) -> None:
        cases = round(self.profile.cases.sum())
        for caution in (*few_cases(cases), *self.profile.cautions.values()):
            warnings.warn(caution, HpvjaxWarning, stacklevel=3)
