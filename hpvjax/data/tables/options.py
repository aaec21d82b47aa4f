"""The readers' options, and refusals that print the option to add, once it has been tried."""

import json
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hpvjax.core.errors import HpvjaxWarning, InputError, match_name, unknown
from hpvjax.data.tables import ages, cells

Fix = Mapping[str, Any]
"""Options to add. `None` takes one out."""
ENCODINGS = ("utf-8", "gb18030", "cp949", "cp932", "cp1251", "cp1250", "cp850", "mac_roman")
_FOR_EVERY_FILE = "columns keep drop ignore sheet encoding decimal unit bands skip_missing sexes"
_BY_NAME = {"columns", "keep", "drop", "sexes"}
_CHOICES = {
    "decimal": (".", ","),
    "unit": ("percent", "fraction"),
    "bands": ("inclusive", "exclusive"),
    "dose": ("first", "last"),
    "gaps": ("zero", "interpolated"),
}
_WHEN = {
    "columns": "If '{value}' is {key}",
    "keep": "For '{value}'",
    "drop": "To leave out '{value}'",
    "ignore": "If '{value}' makes no difference",
    "ignore title": "If that is not about these numbers",
    "skip_missing": "To leave out such rows",
    "bands": "If a band stops short of its second age",
    "decimal": "If '{value}' is the decimal mark",
    "sexes": "If {value} means {key}",
    "per": "If they are per {value:,}",
    "scale": "If 1 stands for {value:,}",
    "years": "If they add up {value} year(s)",
    "cv": "If it is known to about {value:.0%}",
    "tested": "If each row is a sample of {value:,}",
    "gaps zero": "If nobody was vaccinated then",
    "gaps interpolated": "If vaccination went on as in the years around",
}
# Fewer fixes are tried on a long table, so that they take about as long as this many rows.
_TRIES, _ROWS, _SHOWN = 60, 200_000, 4


class Options(dict[str, Any]):
    """What a file may not say about itself. One that is not given is `None`, or else empty."""

    def __init__(self, given: Fix, opened: dict[Any, Any]) -> None:
        super().__init__({name: value for name, value in given.items() if value is not None})
        self.opened = opened  # The files of a call, opened once however many fixes are tried.
        self.tables: list[Any] = []  # Those that were read with these options.

    def __missing__(self, name: str) -> Any:
        return {} if name in _BY_NAME or name == "ignore" else None

    def adding(self, fix: Fix) -> "Options":
        changed = self | dict(fix)
        for name in (name for name in _BY_NAME if fix.get(name)):
            own, more = self[name], fix[name]
            if name == "drop":
                more = {key: [*listed(own.get(key, ())), x] for key, x in more.items()}
            # A column has one meaning, so its earlier one goes.
            stale = more.values() if name == "columns" else ()
            changed[name] = {key: x for key, x in own.items() if x not in stale} | more
        if "ignore" in fix:
            changed["ignore"] = list(dict.fromkeys([*self["ignore"], fix["ignore"]]))
        return Options(changed, self.opened)

    def ignores(self, name: str) -> bool:
        return cells.plain(name) in map(cells.plain, self["ignore"])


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
    """The problems that were answered on the way."""
    failure: str | None = ""
    """`None` if there was no time to try it."""


class Reader(NamedTuple):
    """Reads one kind of file, with the options `own` besides those for every file."""

    read: Callable[[Any, Options], Any]
    own: str

    @property
    def names(self) -> list[str]:
        return f"{_FOR_EVERY_FILE} {self.own}".split()

    def __call__(self, source: Any, **given: Any) -> Any:
        """What the file holds, with a warning for whatever was left out or assumed."""
        found, tables = self.with_tables(source, given)
        for note in dict.fromkeys(note for table in tables for note in table.notes):
            warnings.warn(note, HpvjaxWarning, stacklevel=3)
        return found

    def with_tables(self, source: Any, given: Fix, toml: bool = False) -> tuple[Any, list[Any]]:
        """What the file holds and how it was read, or else an error with the lines that work."""
        options = _checked(Options(given, {}), self.names)
        try:
            return self.read(source, options), options.tables
        except Refusal as refusal:
            outcomes, said = self._tried(source, options, refusal), [refusal.problem]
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

    def _tried(self, source: Any, given: Options, first: Refusal) -> list[tuple[Fix, _Outcome]]:
        """What comes of each fix, once the refusals that follow it are answered too."""
        sheets = given.opened.values()
        tries = min(_TRIES, max(_ROWS // (1 + sum(sheet.effort for sheet in sheets)), 2))

        def new(fixes: list[Fix], tried: Options) -> list[Fix]:
            """Those that this reader takes, and that change something without undoing a fix."""
            single = tried.keys() - {*_BY_NAME, "ignore"}
            free = {*self.names} - {name for name in single if tried[name] != given[name]}
            return [fix for fix in fixes if fix.keys() <= free and tried.adding(fix) != tried]

        def follow(tried: Options) -> _Outcome:
            nonlocal tries
            if (tries := tries - 1) < 0:
                return _Outcome(tried, failure=None)
            try:
                self.read(source, tried)
            except InputError as later:
                fixes, failed = getattr(later, "fixes", []), None
                # A title is gone against only where nothing else could be meant.
                fixes = [own for own in fixes if own != {"ignore": "title"}] or fixes
                for fix in new(fixes, tried):
                    if (found := follow(tried.adding(fix))).failure == "":
                        return found._replace(later=(str(later), *found.later))
                    failed = failed or found
                return failed or _Outcome(tried, failure=str(later))
            return _Outcome(tried)

        outcomes = [(fix, follow(given.adding(fix))) for fix in new(first.fixes, given)]
        # Another encoding is proposed only if it alone makes the file readable.
        for fix in ({"encoding": name} for name in ENCODINGS if any(s.guessed for s in sheets)):
            if (found := follow(given.adding(fix)))[1:] == ((), ""):
                return [(fix, found), *outcomes]
        return outcomes


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def _checked(options: Options, known: list[str]) -> Options:
    for name, value in options.items():
        if name not in known and name in ("country", "year"):
            raise InputError(f"Choose the {name} with keep={{{name!r}: {value!r}}}.")
        if name not in known:
            raise unknown("option", name, known)
        if name in _CHOICES:
            options[name] = match_name(name, value, _CHOICES[name])
        elif name == "ignore":
            options[name] = list(map(str, listed(value)))
        elif name in _BY_NAME:
            held = value.values() if isinstance(value, Mapping) else [None]
            if not all(isinstance(x, str | numbers.Real) for each in held for x in listed(each)):
                raise InputError(f"{name} takes names, each with its value, not {value!r}.")
            options[name] = {k: [*x] if isinstance(x, set | range) else x for k, x in value.items()}
        elif name in ("per", "scale", "years", "tested"):
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} must be a number above 0, not {value!r}.")
        elif name == "age" and not (ages.as_band(str(value)) or cells.means_all(str(value))):
            raise InputError(f"age is {value!r}. Write it as 15-49, <25 or 75+.")
    codes = {cells.sex(str(sex)): str(code) for sex, code in options["sexes"].items()}
    if None in codes or len(set(codes.values())) < len(options["sexes"]):
        raise InputError(f"sexes is {options['sexes']!r}. Give each sex a code of its own.")
    return options


def _when(fix: Fix) -> str:
    for name, value in (own for own in fix.items() if own[1] is not None):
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
    if toml and isinstance(value, Mapping):
        keys = (k if k.isascii() and k.isidentifier() else _spelt(k, toml) for k in map(str, value))
        pairs = map("{} = {}".format, keys, (_spelt(own, toml) for own in value.values()))
        return f"{{ {', '.join(pairs)} }}"
    written = json.dumps(value, ensure_ascii=False, default=str)
    return written.title() if isinstance(value, bool) and not toml else written
