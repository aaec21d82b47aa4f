"""Reading a scenario file, with errors that name the key and the fix."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pydantic

from hpvjax.core.errors import InputError, unknown
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables.text import decode, find_file, read_bytes
from hpvjax.scenario.examples import SCENARIO, examples
from hpvjax.scenario.sections import FORMAT, Scenario
from hpvjax.scenario.sizes import Place, parsed

_ALIASES = {"optimize": "optimise", "minimize": "minimise", "maximize": "maximise"}
# The keys inside these tables are the user's own words.
_LABELLED = ("strategies", "changes", "keep", "drop", "choose", "vaccines", "tests")
# Inside these, `coverage.female = ...` is one name, although TOML reads it as two.
_DOTTED = ("vary", "target")
_DISCOUNT = 0.03
"""What `cost_effectiveness` takes by default. `optimise` would take none."""
_EXPECTED = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table by name, as { female = 0.3 }",
    "model_type": "a table of keys",
}
_TOML_HINTS = (
    (r"[“”‘’]", 'Use straight quotes (") in place of curly ones.'),
    (r'"[^"]*\\', "Write a Windows path with / in place of \\, or in single quotes."),
    (r"=\s*[\d.]+\s*%", "Write a percentage as a fraction: 0.3 for 30%."),
    (r"=\s*\d+,\d", "Write numbers with a decimal point and no commas, as 0.3 or 60_000."),
    (r"=\s*[A-Za-z]", "Put text in quotes, and write true and false in lower case."),
)


def locate(scenario: str | Path) -> Path:
    """The file for a path, a folder that holds a scenario, or a shipped example's name."""
    path, shipped = Path(scenario), examples()
    if path.is_dir() and (path / SCENARIO).is_file():
        return path / SCENARIO
    if not path.is_file() and str(scenario).lower() in shipped:
        return shipped[str(scenario).lower()]
    try:
        return find_file(scenario)
    except InputError as error:
        if path.suffix or len(path.parts) > 1:
            raise
        raise InputError(f"{error} Or name an example: {', '.join(shipped)}.") from None


def read_scenario(path: Path) -> Scenario:
    text = decode(read_bytes(path, LIMITS["scenario bytes"]), str(path))[0].replace("\xa0", " ")
    try:
        raw = _normalised(parsed(text, str(path)), Place(str(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.{_toml_hint(text, str(error))}"
        ) from None
    if isinstance(version := raw.get("format", FORMAT), int) and not 1 <= version <= FORMAT:
        raise InputError(
            f"{path} has format {version}, and this hpvjax reads {FORMAT}. Upgrade hpvjax."
        )
    _share_terms(raw)
    try:
        scenario = Scenario.model_validate(raw)
    except pydantic.ValidationError as error:
        problems = list(dict.fromkeys(_problems(error, raw)))[:5]
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems)) from None
    if scenario.allocate and scenario.optimise:
        raise InputError(f"{path} has both [allocate] and [optimise]. Keep one.")
    return scenario


def _share_terms(raw: dict[str, Any]) -> None:
    """Let `[optimise]` judge a plan as `[economics]` does, so that the terms are written once."""
    plan, appraisal = raw.get("optimise"), raw.get("economics")
    if isinstance(plan, dict) and isinstance(appraisal, dict):
        shared = ["years", "lifetime", "discount"] * ("years" not in plan)
        shared += ["willingness_to_pay"] * ("maximise" in plan)
        if "years" not in plan:
            appraisal = {"discount": _DISCOUNT} | appraisal
        raw["optimise"] = {key: appraisal[key] for key in shared if key in appraisal} | plan


def _normalised(value: Any, place: Place) -> Any:
    """With its keys in lower case and British spelling, once it is within the limits."""
    place.check(value)
    if isinstance(value, list):
        return [_normalised(item, place._replace(depth=place.depth + 1)) for item in value]
    if not isinstance(value, dict):
        return value
    result, labelled = {}, place.meaning in _LABELLED
    for key, item in _flattened(value) if place.meaning in _DOTTED else value.items():
        if not labelled:
            key = _ALIASES.get(key.strip().lower(), key.strip().lower())
        if key in result:
            raise InputError(f"{place.file} has '{key}' twice, in different spellings. Keep one.")
        result[key] = _normalised(item, place.under(key, "" if labelled else key))
    return result


def _flattened(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", item) for inner, item in _flattened(value))
        else:
            yield key, value


def _toml_hint(text: str, message: str) -> str:
    if not (match := re.search(r"line (\d+)", message)):
        return ""
    line = text.split("\n")[int(match[1]) - 1].strip()
    hint = next((hint for pattern, hint in _TOML_HINTS if re.search(pattern, line)), "")
    return f"\n  {line[:120]}\n{hint}".rstrip()


def _problems(error: pydantic.ValidationError, raw: dict[str, Any]) -> Iterator[str]:
    """A sentence for each faulty key, and for the deepest fault where it may have several forms."""
    told: list[list[str]] = []
    for detail in sorted(error.errors(), key=lambda d: (d["type"] != "unknown", -len(d["loc"]))):
        kind, keys = detail["type"], _keys(detail["loc"], raw)
        where, inside = ".".join(keys), f" in [{'.'.join(keys)}]" * bool(keys)
        if kind == "unknown":
            errors = (unknown("key", key, detail["ctx"]["known"]) for key in detail["ctx"]["keys"])
            yield from (str(own).replace("'.", f"'{inside}.", 1) for own in errors)
        elif kind == "missing":
            yield f"'{detail['loc'][-1]}' is missing{inside}. Add it."
        elif not any(other[: len(keys)] == keys for other in told):
            told.append(keys)
            fault = f": {detail['msg'].replace('Input', 'it')}"
            fault = f", but must be {_EXPECTED[kind]}" if kind in _EXPECTED else fault
            yield f"{where} is {detail['input']!r:.60}{fault}."


def _keys(location: tuple[int | str, ...], raw: Any) -> list[str]:
    """The file's keys in pydantic's location, which also names items and union members."""
    keys = []
    for step in location:
        if isinstance(raw, dict) and step in raw:
            keys.append(str(step))
            raw = raw[step]
        elif isinstance(raw, list) and isinstance(step, int):
            raw = raw[step]
    return keys
