"""Refusals that print the line to add. Each line is tried on the file before it is printed."""

import dataclasses
import json
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from hpvjax.core.errors import InputError
from hpvjax.data.tables.options import Options

T = TypeVar("T")
Fix = Mapping[str, Any]
"""Options to add. `None` takes one out."""
IGNORE_TITLE: Fix = {"ignore": ["title"]}
_PAGES = ("utf-8", "gb18030", "cp949", "cp932", "cp1251", "cp1250", "cp850", "mac_roman")
ENCODINGS: list[Fix] = [{"encoding": name} for name in _PAGES]
UNMARKED: list[Fix] = [{"encoding": name} for name in ("utf-16-le", "utf-16-be")]
_WHEN = {
    "columns": "If '{value}' is {key}",
    "keep": "For '{value}'",
    "drop": "To leave out '{value}'",
    "ignore": "If '{value[0]}' makes no difference",
    "skip_missing": "To leave out such rows",
    "bands": "If a band stops short of its second age",
    "decimal": "If '{value}' is the decimal mark",
    "sexes": "If {value} means {key}",
    "per": "If they are per {value:,g}",
    "scale": "If 1 stands for {value:,.0f}",
    "years": "If they add up {value:g} year(s)",
    "cv": "If it is known to about {value:.0%}",
    "tested": "If each row is a sample of {value:,}",
}
_TRIES, _SHOWN = 60, 4
# Fewer fixes are tried on a long table, so that they take about as long as this many rows.
_ROWS = 200_000


class Refusal(InputError):
    """A problem, with the fixes that may settle it. A false one stands for none."""

    def __init__(self, problem: str, *fixes: Any) -> None:
        super().__init__(problem)
        self.problem, self.fixes = problem, [fix for fix in fixes if fix]


class Advice(InputError):
    """A refusal with its lines to add. They are in Python, until a scenario asks for TOML."""

    def __init__(self, message: str, toml: str = "") -> None:
        super().__init__(message)
        self.toml = toml


class _Outcome(NamedTuple):
    options: Options
    later: tuple[str, ...] = ()
    """The problems that came up on the way."""
    failure: str | None = ""
    """`None` if there was no time to try it."""


def advised(read: Callable[[Options], T], options: Options) -> T:
    """`read(options)`, or else an error with the additions to `options` that make it work."""
    try:
        return read(options)
    except Refusal as error:
        refusal = error
    sheets = options.opened.values()
    rows = sum(max(sheet.read, sheet.size // 30) for sheet in sheets)
    tries = min(_TRIES, max(_ROWS // max(rows, 1), 2))

    def follow(tried: Options) -> _Outcome:
        nonlocal tries
        if (tries := tries - 1) < 0:
            return _Outcome(tried, failure=None)
        try:
            read(tried)
        except Refusal as later:
            first = None
            # A title is gone against only where nothing else could be meant.
            for fix in [own for own in later.fixes if own != IGNORE_TITLE] or later.fixes:
                if _is_new(fix, tried, options):
                    if (found := follow(tried.adding(fix))).failure == "":
                        return found._replace(later=(later.problem, *found.later))
                    first = first or found
            return first or _Outcome(tried, failure=later.problem)
        except InputError as later:
            return _Outcome(tried, failure=str(later))
        return _Outcome(tried)

    outcomes = [(fix, follow(options.adding(fix))) for fix in refusal.fixes]
    if any(sheet.guessed for sheet in sheets):
        # Another encoding is proposed only if it alone makes the file readable.
        others = ((fix, follow(options.adding(fix))) for fix in ENCODINGS)
        outcomes[:0] = [own for own in others if own[1][1:] == ((), "")][:1]
    working = [own for own in outcomes if own[1].failure == ""][:_SHOWN]
    untried = [own for own in outcomes if own[1].failure is None][:1]
    shown = working or untried
    # A decimal mark is form, and not meaning: if only one is possible, it is the file's.
    if len(working) == 1 and not untried and "decimal" in shown[0][0] and not shown[0][1].later:
        return read(shown[0][1].options)

    def message(toml: bool) -> str:
        lines = [f"{_when(fix)}, {_line(options, found.options, toml)}." for fix, found in shown]
        if shown and (later := shown[0][1].later):
            lines += [f"The {'first ' * (len(shown) > 1)}line also answers this:", *later]
        elif outcomes and not shown and outcomes[0][1].failure != refusal.problem:
            lines += [f"There is also this: {outcomes[0][1].failure}"]
        return " ".join([refusal.problem, *lines])

    raise Advice(message(False), message(True))


def _is_new(fix: Fix, tried: Options, given: Options) -> bool:
    """Whether `fix` changes something, and undoes nothing that an earlier fix added."""
    single = [name for name, value in fix.items() if not isinstance(value, Mapping | list)]
    undoes = any(getattr(tried, name) not in (getattr(given, name), None) for name in single)
    return not undoes and tried.adding(fix) != tried


def _when(fix: Fix) -> str:
    if fix == IGNORE_TITLE:
        return "If that is not about these numbers"
    if fix == {"ignore": ["age"]}:
        return "For a model with no ages"
    for name, value in fix.items():
        if value is not None:
            key, value = next(iter(value.items())) if isinstance(value, Mapping) else ("", value)
            return _WHEN.get(name, "For {value}").format(key=key, value=value)
    return "To go by the file"


def _line(old: Options, new: Options, toml: bool) -> str:
    names = [field.name for field in dataclasses.fields(old) if field.compare]
    changed = {n: getattr(new, n) for n in names if getattr(new, n) != getattr(old, n)}
    gone = [name for name, value in changed.items() if value == getattr(Options(), name)]
    added = ", ".join(
        f"{name}{' = ' if toml else '='}{_spelt(value, toml)}"
        for name, value in changed.items()
        if name not in gone
    )
    steps = [f"leave out {name}" for name in gone] + [f"add `{added}`"] * bool(added)
    return " and ".join(steps)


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
