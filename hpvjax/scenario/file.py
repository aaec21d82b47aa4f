"""Reading a scenario file, with errors that name the key and the fix."""

import re
import tomllib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pydantic

from hpvjax.core.errors import InputError, unknown
from hpvjax.core.limits import LIMITS
from hpvjax.data.tables.text import decode, find_file, read_bytes
from hpvjax.scenario.examples import SCENARIO, examples
from hpvjax.scenario.sections import FORMAT, Scenario, Section
from hpvjax.scenario.sizes import check_sizes, parsed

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
        raw = _normalised(parsed(text, str(path)), "", str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.{_toml_hint(text, str(error))}"
        ) from None
    if isinstance(version := raw.get("format", FORMAT), int) and not 1 <= version <= FORMAT:
        raise InputError(
            f"{path} has format {version}, and this hpvjax reads {FORMAT}. Upgrade hpvjax."
        )
    check_sizes(raw, str(path), _LABELLED)
    _share_terms(raw)
    try:
        scenario = Scenario.model_validate(raw)
    except pydantic.ValidationError as error:
        raise InputError(
            "\n".join(f"{path}: {problem}" for problem in _problems(error, raw)[:5])
        ) from None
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


def _normalised(value: Any, parent: str, name: str) -> Any:
    """Keys in lower case and British spelling."""
    if isinstance(value, list):
        return [_normalised(item, parent, name) for item in value]
    if not isinstance(value, dict):
        return value
    result = {}
    for written, item in _flattened(value) if parent in _DOTTED else value.items():
        key = (
            written
            if parent in _LABELLED
            else _ALIASES.get(written.strip().lower(), written.strip().lower())
        )
        if key in result:
            raise InputError(f"{name} has '{key}' twice, in different spellings. Keep one.")
        result[key] = _normalised(item, "" if parent in _LABELLED else key, name)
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


def _problems(error: pydantic.ValidationError, raw: dict[str, Any]) -> list[str]:
    """A sentence for each faulty key: misspelt ones first, as they explain missing ones."""
    found: dict[str, str] = {}
    for detail in sorted(
        error.errors(), key=lambda d: (d["type"] != "extra_forbidden", -len(d["loc"]))
    ):
        keys = _keys(detail["loc"], raw, missing=detail["type"] == "missing")
        where, inside = ".".join(keys), f" in [{'.'.join(keys[:-1])}]" if len(keys) > 1 else ""
        if any(f"{other}.".startswith(f"{where}.") for other in found):
            continue
        if detail["type"] == "extra_forbidden":
            valid = _section_at(keys[:-1]).model_fields
            found[where] = str(unknown("key", keys[-1], valid)).replace("'.", f"'{inside}.", 1)
        elif detail["type"] == "missing":
            if not any(f"Did you mean '{keys[-1]}'" in problem for problem in found.values()):
                found[where] = f"'{keys[-1]}' is missing{inside}. Add it."
        elif detail["type"] in _EXPECTED:
            found[where] = (
                f"{where} is {detail['input']!r:.60}, but must be {_EXPECTED[detail['type']]}."
            )
        else:
            found[where] = (
                f"{where} is {detail['input']!r:.60}: {detail['msg'].replace('Input', 'it')}."
            )
    return list(found.values())


def _keys(location: tuple[int | str, ...], raw: Any, *, missing: bool) -> list[str]:
    """The file's keys in pydantic's location, which also names items and union members."""
    keys = []
    for step in location:
        if isinstance(raw, dict) and step in raw:
            keys.append(str(step))
            raw = raw[step]
        elif isinstance(raw, list) and isinstance(step, int):
            raw = raw[step]
    return keys + [str(location[-1])] * missing


def _section_at(keys: list[str]) -> type[Section]:
    def inside(annotation: Any) -> type[Section] | None:
        if (
            isinstance(annotation, type)
            and not typing.get_args(annotation)
            and issubclass(annotation, Section)
        ):
            return annotation
        return next(filter(None, map(inside, typing.get_args(annotation))), None)

    section: type[Section] = Scenario
    for key in keys:
        if key in section.model_fields:
            section = inside(section.model_fields[key].annotation) or section
    return section
