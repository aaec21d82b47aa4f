"""The paper's 21 natural histories, and the families that they fall into.

Letters: S susceptible, I incident infection, P persistent infection, R immune, L latent, and
Q reactivated. Comments name the paper's systems of equations.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp

from hpvjax.core.errors import unknown
from hpvjax.models.two_site.history import SITES, NaturalHistory, Transition

Rate = Callable[[Any], Any]
BySite = Callable[[str], Rate]


def by_site(stem: str, share: float = 1.0) -> BySite:
    """A share of the parameters `STEM_penile` and `STEM_anal`."""
    return lambda site: lambda model: share * getattr(model, f"{stem}_{site}")


def _shared(name: str) -> BySite:
    return lambda site: lambda model: getattr(model, name)


def _dual(pick: Callable[[Any, Any], Any], rate: BySite) -> Rate:
    return lambda model: pick(*(rate(site)(model) for site in SITES))


def _at(site: str, source: str, target: str, rate: BySite) -> Transition:
    """A transition written for the penile site, mirrored if `site` is the anal one."""
    order = slice(None, None, 1 if site == "penile" else -1)
    return Transition(source[order], target[order], rate(site))


def _each_site(source: str, target: str, rate: BySite) -> list[Transition]:
    return [_at(site, source, target, rate) for site in SITES]


def systemic(name: str, immune: float) -> NaturalHistory:
    """A share of clearances ends infection at both sites and protects both (system 2)."""
    return NaturalHistory(
        name,
        [
            *_each_site("I*", "S*", by_site("clearance", 1 - immune)),
            *_each_site("I*", "RR", by_site("clearance", immune)),
            Transition("RR", "SS", "immunity_loss"),
        ],
    )


def local(name: str, immune: float, sites: tuple[str, ...]) -> NaturalHistory:
    """A share of clearances at `sites` protects that site alone (system 3; with none, 1)."""
    moves = []
    for site in SITES:
        moves.append(_at(site, "I*", "S*", by_site("clearance", 1 - immune * (site in sites))))
        if site in sites:
            moves.append(_at(site, "I*", "R*", by_site("clearance", immune)))
            moves.append(_at(site, "R*", "S*", _shared("immunity_loss")))
    return NaturalHistory(name, moves)


def persistent(name: str, cleared: str, dual: Callable[[Any, Any], Any]) -> NaturalHistory:
    """Infection may persist, and clearing it then clears both sites (system 5)."""
    clearance = by_site("persistent_clearance")
    moves = [
        *_each_site("I*", "S*", by_site("transient_clearance")),
        *_each_site("I*", "P*", by_site("persistence")),
        *_each_site("PS", cleared, clearance),
        *_each_site("PI", cleared, clearance),
        Transition("PP", cleared, _dual(dual, clearance)),
    ]
    if cleared == "RR":
        moves.append(Transition("RR", "SS", "immunity_loss"))
    return NaturalHistory(name, moves, infectious="IP")


def latent(name: str, clearance: BySite, latency: BySite, cleared: str = "SS") -> NaturalHistory:
    """Infection clears, or turns latent and then never clears (systems 6 and 7)."""
    return NaturalHistory(
        name,
        [
            *_each_site("IS", cleared, clearance),
            Transition("II", cleared, _dual(jnp.minimum, clearance)),
            Transition("II", "LL", _dual(jnp.maximum, latency)),
            *(move for other in "SLQ" for move in _each_site(f"I{other}", "L*", latency)),
            *_each_site("L*", "Q*", _shared("reactivation")),
            *_each_site("Q*", "L*", latency),
        ],
        infectious="IQ",
    )


def _partly_latent(name: str, percent: int, cleared: str) -> NaturalHistory:
    stem = f"latency_{percent}"
    return latent(name, by_site(stem, (100 - percent) / percent), by_site(stem), cleared)


_IMMUNE = {"SIR": 1.0, "SIS33R": 0.33, "SIS10R": 0.1}
_PROTECTED = {"local": SITES, "anal": ("anal",), "penile": ("penile",)}
_BY_FAMILY = {
    "clearance": [local("SIS", 0.0, ())],
    # The authors' outputs follow this, not the printed system 4, whose sites clear separately.
    "persistence": [persistent("SISPS", "SS", jnp.minimum)],
    "persistence with immunity": [
        persistent("SISPminRS", "RR", jnp.minimum),
        persistent("SISPmaxRS", "RR", jnp.maximum),
    ],
    "systemic immunity": [systemic(f"{stem}S", share) for stem, share in _IMMUNE.items()],
    "local immunity": [
        local(f"{stem}[{where}]S", share, sites)
        for where, sites in _PROTECTED.items()
        for stem, share in _IMMUNE.items()
    ],
    "latency": [
        latent("SIL", lambda site: lambda model: 0.0, by_site("clearance")),
        *(_partly_latent(f"SIS{percent}L", percent, "SS") for percent in (33, 10)),
        *(_partly_latent(f"SIR{percent}L", percent, "RR") for percent in (33, 10)),
    ],
}
HISTORIES: Mapping[str, NaturalHistory] = MappingProxyType(
    {history.name: history for members in _BY_FAMILY.values() for history in members}
)
"""The paper's natural histories, by name."""


class Family(NamedTuple):
    """One history that acts as any of its `members`, as the model's `variant` chooses."""

    members: tuple[str, ...]
    history: NaturalHistory


def _family(name: str, members: list[NaturalHistory]) -> Family:
    rates: dict[tuple[str, str], dict[int, Transition]] = {}
    for variant, history in enumerate(members):
        for move in history.transitions:
            rates.setdefault(move[:2], {})[variant] = move

    def chosen(moves: dict[int, Transition]) -> Rate:
        return lambda model: jnp.sum(
            jnp.array([move.value(model) for move in moves.values()])
            * (jnp.array(list(moves)) == model.variant)
        )

    moves = [Transition(*states, chosen(moves)) for states, moves in rates.items()]
    names = tuple(history.name for history in members)
    return Family(names, NaturalHistory(name, moves, members[0].infectious))


FAMILIES = tuple(_family(name, members) for name, members in _BY_FAMILY.items() if len(members) > 1)


def canonical(history: Any) -> str | NaturalHistory:
    """A user's own history, or the name of a shipped one whatever its case and brackets."""
    if isinstance(history, NaturalHistory):
        return history.name if HISTORIES.get(history.name) is history else history
    for name in HISTORIES:
        if _plain(name) == _plain(history):
            return name
    raise unknown("natural_history", history, HISTORIES)


def _plain(name: Any) -> str:
    return "".join(filter(str.isalnum, str(name))).lower()
