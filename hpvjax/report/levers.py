"""Interventions in words."""

import numpy as np

from hpvjax.core.levers import Lever
from hpvjax.core.wording import listed

_TESTS = {"hpv": "HPV test", "cytology": "cytology", "via": "visual inspection"}
_WHO = {
    "hiv": "with HIV aged {}",
    "no hiv": "without HIV aged {}",
    "missed": "aged {} whom programmes miss",
}
_AMONG = {"one dose": " who have had one dose", "vaccinated": " who are vaccinated"}
_DOSES = {1: "one dose", 2: "two doses", 3: "three doses"}
_PEOPLE = {"female": ("girls", "women"), "male": ("boys", "men")}
_OF_AGE = 18


def test_name(test: object) -> str:
    return _TESTS.get(str(test), str(test))


def action(lever: Lever, share: str) -> str:
    """As `screen 70% of women aged 35 and 45 by HPV test`."""
    service = lever.service
    if lever.kind == "treatment":
        return f"raise the treatment of cervical cancer {share}"
    grown = sorted({age >= _OF_AGE for age in service.ages})
    people = [_PEOPLE[sex][adult] for sex in service.sexes for adult in grown]
    which = _WHO.get(service.only or "", "aged {}").format(_ages(service.ages))
    whom = f"{share} of {listed(people)} {which}{_AMONG.get(service.among, '')}"
    if lever.kind == "screening":
        tests = [test_name(test) for test in (service.test, service.triage) if test]
        return f"screen {whom} by {' and then '.join(tests)}"
    if lever.kind == "therapeutic_vaccination":
        return f"give a therapeutic vaccine to {whom}"
    given = ", ".join(filter(None, [_DOSES.get(service.doses or 0), str(service.product or "")]))
    return f"vaccinate {whom}" + f" ({given})" * bool(given)


def _ages(ages: tuple[int, ...]) -> str:
    gaps = np.unique(np.diff(ages))
    if len(gaps) == 1 and (gaps[0] == 1 or len(ages) > 2):
        return f"{ages[0]} to {ages[-1]}" + f" every {gaps[0]} years" * bool(gaps[0] > 1)
    return listed(list(map(str, ages)))
