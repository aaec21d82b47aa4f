"""Refusals that print the line to add. Each line is tried on the file before it is printed."""

import json
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.data.tables.options import Options, checked, listed

Fix = Mapping[str, Any]
"""Options to add. `None` takes one out."""
ENCODINGS = ("utf-8", "gb18030", "cp949", "cp932", "cp1251", "cp1250", "cp850", "mac_roman")
_WHEN = {
    "columns": "If '{value}' is {key}",
    "keep": "For '{value}'",
    "drop": "To leave out '{value}'",
    "ignore": "If '{value}' makes no difference",
    "ignore title": "If that is not about these numbers",
    "ignore age": "For a model with no ages",
    "skip_missing": "To leave out such rows",
    "bands": "If a band stops short of its second age",
    "decimal": "If '{value}' is the decimal mark",
    "sexes": "If {value} means {key}",
    "per": "If they are per {value:,g}",
    "scale": "If 1 stands for {value:,.0f}",
    "years": "If they add up {value:g} year(s)",
    "cv": "If it is known to about {value:.0%}",
    "tested": "If each row is a sample of {value:,}",
    "gaps zero": "If nobody was vaccinated then",
    "gaps interpolated": "If vaccination went on as in the years around",
}
_TRIES, _SHOWN = 60, 4
# Fewer fixes are tried on a long table, so that they take about as long as this many rows.
_ROWS = 200_000


class Refusal(InputError):
    """A problem, with the fixes that may settle it, the likeliest first.

    `per=[1000, 100]` is two fixes, and `without="per"` takes that option out. A false one is none.
    """

    def __init__(self, problem: str, *fixes: Fix, **choices: Any) -> None:
        super().__init__(problem)
        self.problem, self.fixes = problem, list(fixes)
        for name, values in choices.items():
            chosen = filter(None, listed(values))
            self.fixes += [{x: None} if name == "without" else {name: x} for x in chosen]


class _Outcome(NamedTuple):
    options: Options
    later: tuple[str, ...] = ()
    """The problems that came up on the way."""
    failure: str | None = ""
    """`None` if there was no time to try it."""


class Reader(NamedTuple):
    """Reads one kind of file, with the options `own` besides those for every file."""

    read: Callable[[Any, Options], Any]
    own: str

    def __call__(self, source: Any, **given: Any) -> Any:
        """What the file holds, with a warning for whatever was left out or assumed."""
        found, tables = self.with_tables(source, given)
        for note in dict.fromkeys(note for table in tables for note in table.notes):
            warnings.warn(note, HpvjaxWarning, stacklevel=3)
        return found

    def with_tables(self, source: Any, given: Fix, toml: bool = False) -> tuple[Any, list[Any]]:
        """What the file holds and how it was read, or else an error with the lines that work."""
        options = checked(given, self.own)
        try:
            return self.read(source, options), options.tables
        except Refusal as refusal:
            outcomes = _tried(lambda own: self.read(source, own), options, refusal)
            said = [refusal.problem]
        working = [own for own in outcomes if own[1].failure == ""][:_SHOWN]
        untried = [own for own in outcomes if own[1].failure is None][:1]
        shown = working or untried
        # A decimal mark is form, and not meaning: if only one is possible, it is the file's.
        if len(shown + untried) == 1 and "decimal" in shown[0][0] and not shown[0][1].later:
            return self.with_tables(source, shown[0][1].options, toml)
        said += [f"{_when(fix)}, {_line(options, found.options, toml)}." for fix, found in shown]
        if shown and (later := shown[0][1].later):
            said += [f"The {'first ' * (len(shown) > 1)}line also answers this:", *later]
        elif outcomes and not shown and outcomes[0][1].failure != said[0]:
            said += [f"There is also this: {outcomes[0][1].failure}"]
        raise InputError(" ".join(said))


def _tried(read: Callable[..., Any], given: Options, first: Refusal) -> list[tuple[Fix, _Outcome]]:
    """What comes of each fix, once the refusals that follow it are answered too."""
    sheets = given.opened.values()
    rows = sum(max(sheet.read, sheet.size // 30) for sheet in sheets)
    tries = min(_TRIES, max(_ROWS // max(rows, 1), 2))

    def follow(tried: Options) -> _Outcome:
        nonlocal tries
        if (tries := tries - 1) < 0:
            return _Outcome(tried, failure=None)
        try:
            read(tried)
        except InputError as later:
            fixes, failed = getattr(later, "fixes", []), None
            # A title is gone against only where nothing else could be meant.
            for fix in [own for own in fixes if own != {"ignore": "title"}] or fixes:
                single = (n for n in fix if not isinstance(tried[n], dict | list))
                undoes = any(tried[name] not in (given[name], None) for name in single)
                if not undoes and tried.adding(fix) != tried:
                    if (found := follow(tried.adding(fix))).failure == "":
                        return found._replace(later=(str(later), *found.later))
                    failed = failed or found
            return failed or _Outcome(tried, failure=str(later))
        return _Outcome(tried)

    outcomes = [(fix, follow(given.adding(fix))) for fix in first.fixes]
    # Another encoding is proposed only if it alone makes the file readable.
    for fix in ({"encoding": name} for name in ENCODINGS if any(own.guessed for own in sheets)):
        if (found := follow(given.adding(fix)))[1:] == ((), ""):
            return [(fix, found), *outcomes]
    return outcomes


def _when(fix: Fix) -> str:
    for name, value in fix.items():
        if value is not None:
            key, value = next(iter(value.items())) if isinstance(value, Mapping) else ("", value)
            words = _WHEN.get(f"{name} {value}") or _WHEN.get(name, "For {value}")
            return words.format(key=key, value=value)
    return "To go by the file"


def _line(old: Options, new: Options, toml: bool) -> str:
    equals = " = " if toml else "="
    added = [f"{name}{equals}{_spelt(x, toml)}" for name, x in new.items() if x != old[name]]
    steps = [f"leave out {name}" for name in old if name not in new]
    return " and ".join(steps + [f"add `{', '.join(added)}`"] * bool(added))


def _spelt(value: Any, toml: bool) -> str:
    if isinstance(value, Mapping):
        pairs = [(_spelt(str(key), toml), _spelt(own, toml)) for key, own in value.items()]
        if not toml:
            return "{" + ", ".join(f"{key}: {own}" for key, own in pairs) + "}"
        bare = [(re.sub(r'^"([A-Za-z_]+)"$', r"\1", key), own) for key, own in pairs]
        return "{ " + ", ".join(f"{key} = {own}" for key, own in bare) + " }"
    if isinstance(value, list | tuple | set | range):
        return f"[{', '.join(_spelt(own, toml) for own in value)}]"
    if isinstance(value, bool):
        return str(value).lower() if toml else str(value)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else f"{value:.15g}"
