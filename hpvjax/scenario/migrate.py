"""What a scenario meant under the release that it was written for."""

from typing import Any

from hpvjax.core.errors import match_name
from hpvjax.scenario.sections import Scenario

OPTIMUM, PROGRAMME = "Optimum", "Programme"
_OF_THE_CONSTANT_HISTORY = ("clearance_f", "to_cin2", "to_cin3", "invasion", "invasion_by_age")


def preset_of(scenario: Scenario) -> str | None:
    """In format 1, `lifecourse` had the `constant` history unless a preset said otherwise."""
    if scenario.preset or scenario.model != "lifecourse":
        return scenario.preset
    named = [*scenario.parameters, *(scenario.calibrate.fit if scenario.calibrate else ())]
    constant = any(name.partition("[")[0] in _OF_THE_CONSTANT_HISTORY for name in named)
    return "uncalibrated" if scenario.format == 1 or constant else None


def longest_campaign(scenario: Scenario) -> float | None:
    """In format 1, a table that could be a routine or a campaign was told by its years."""
    return 3 if scenario.format == 1 else None


def changes_in_economics(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Format 1 kept each plan's changes under `[economics]`."""
    given = scenario.economics.changes if scenario.economics else {}
    known = [*scenario.strategies, OPTIMUM, PROGRAMME]
    named = {match_name("strategy", name, known): own for name, own in given.items()}
    return {name: named.get(name, {}) for name in known}
