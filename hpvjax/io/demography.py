"""Reading life tables and populations by age."""

import itertools
import math
from typing import Any

import numpy as np

from hpvjax.core.demography import LifeTable, Population
from hpvjax.core.errors import InputError
from hpvjax.io import cells
from hpvjax.io.bands import Span, age_bands
from hpvjax.io.grid import Source
from hpvjax.io.headers import LABELS
from hpvjax.io.observations import tell
from hpvjax.io.reader import read_table
from hpvjax.io.table import DataTable, Form, Record

SEXES = ("female", "male")
_LIFE_ROLES = {
    **LABELS,
    "age": LABELS["age"] + " x",
    "mx": "mx nmx mortality mortalityrate deathrate hazard",
    "qx": "qx nqx probabilityofdying",
    "lx": "lx survivors",
}
_POPULATION_ROLES = {**LABELS, "value": "population people pop count value n poptotal"}
BySex = dict[str, list[tuple[Span, Record]]]


def read_life_table(source: Source, **form: Any) -> LifeTable:
    """Death rates by age and sex, from a column of rates (`mx`), risks (`qx`) or survivors (`lx`).

    A table that does not give the sexes apart serves for both. `form` takes the options of `Form`.
    """
    found, table = life_table_with_table(source, **form)
    tell(table)
    return found


def read_population(source: Source, *, scale: float | None = None, **form: Any) -> Population:
    """People by age band and sex. `scale` is 1000 for a table in thousands.

    A table that does not give the sexes apart is split equally. `form` takes the options of `Form`.
    """
    found, table = population_with_table(source, scale=scale, **form)
    tell(table)
    return found


def life_table_with_table(source: Source, **form: Any) -> tuple[LifeTable, DataTable]:
    table = read_table(source, _LIFE_ROLES, Form.of(form), optional=[("mx", "qx", "lx")])
    role = next((role for role in ("mx", "qx", "lx") if table.has(role)), None)
    if role is None:
        raise table.lacks("death rates (mx), risks (qx) or survivors (lx)", "qx")
    by_sex = _by_sex(table, role)

    def rates(rows: list[tuple[Span, Record]]) -> np.ndarray:
        values = np.array(
            [table.proportion(r[role]) if role == "qx" else table.number(r[role]) for _, r in rows]
        )
        widths = np.array([high - low for (low, high), _ in rows])
        for (_, record), value, before in zip(rows, values, [math.inf, *values], strict=False):
            if value < 0 or (role == "lx" and value > before) or (role == "mx" and value > 10):
                raise table.error(
                    record[role],
                    f"{value:g} is impossible for {role}. Rates are per person a year, and"
                    " survivors only fall.",
                )
        with np.errstate(all="ignore"):
            surviving = 1 - values if role == "qx" else np.append(values[1:] / values[:-1], 0)
            hazard = values if role == "mx" else -np.log(surviving) / widths
        # The last, open band has no rate of its own, so the one before it carries on.
        known = np.isfinite(hazard) & (np.isfinite(widths) | (role == "mx"))
        if not known[0]:
            raise InputError(f"{table.name} gives no death rate. It needs at least two ages.")
        return hazard[np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))]

    mortality = table.interpret([role], lambda: {sex: rates(rows) for sex, rows in by_sex.items()})
    return LifeTable(np.array([span[0] for span, _ in by_sex["female"]]), mortality), table


def population_with_table(
    source: Source, *, scale: float | None = None, **form: Any
) -> tuple[Population, DataTable]:
    table = read_table(source, _POPULATION_ROLES, Form.of(form))
    if not table.has("value"):
        raise table.lacks("the number of people", "value")
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"scale must be above 0, not {scale}.")
    if scale is None:
        table.check_scale(table.records[0]["value"], "Give scale, as scale = 1000 for thousands.")
    by_sex = _by_sex(table, "value")
    share = 0.5 if by_sex["female"] is by_sex["male"] else 1.0

    def people(record: Record) -> float:
        if (count := table.number(record["value"])) < 0:
            raise table.error(record["value"], f"{count:g} people is impossible. Correct it.")
        return share * (scale or 1) * count

    counts = table.interpret(
        ["value"], lambda: {s: np.array([people(r) for _, r in rows]) for s, rows in by_sex.items()}
    )
    spans = [span for span, _ in by_sex["female"]]
    return Population(np.array([spans[0][0], *(span[1] for span in spans)]), counts), table


def _by_sex(table: DataTable, role: str) -> BySex:
    """Each sex's rows in order of age, checked to follow on without gaps or repeats."""
    if not (table.has("age") or table.has("age_from")):
        raise table.lacks("age", "age")
    table.without_missing([role])

    def sex_of(record: Record) -> str:
        found = table.read(record["sex"], cells.sex) if "sex" in record else "total"
        if found is None:
            raise table.error(
                record["sex"],
                f"'{cells.text(record['sex'].cell)}' is not a sex. Write female, male or total.",
            )
        return found

    sexes = set(map(sex_of, table.records))
    if sexes >= set(SEXES):
        table.leave_out(
            [r for r in table.records if sex_of(r) == "total"],
            "for both sexes together, as each is given",
        )
    elif sexes != {"total"}:
        raise InputError(
            f"{table.name} needs rows for both sexes, or for the total alone, but has"
            f" {', '.join(sorted(sexes))}."
        )
    grouped: BySex = {}
    for span, record in zip(age_bands(table, sex_of, open_ended=True), table.records, strict=True):
        grouped.setdefault(sex_of(record), []).append((span or (0.0, math.inf), record))
    for rows in grouped.values():
        rows.sort(key=lambda row: row[0])
        for (before, earlier), (after, record) in itertools.pairwise(rows):
            entry = record.get("age") or record["age_from"]
            if before == after:
                raise table.error(
                    entry,
                    f"this age is also in row {earlier[role].row}. Choose one year and place, as"
                    " keep = { year = 2020 }.",
                )
            if before[1] != after[0]:
                raise table.error(
                    entry, f"ages {before[1]:g} to {after[0]:g} are missing. Add them."
                )
    if "total" in grouped:
        table.notes.append(
            f"{table.name} does not give the sexes apart, so they are taken to be alike."
        )
        return dict.fromkeys(SEXES, grouped["total"])
    if [span for span, _ in grouped["female"]] != [span for span, _ in grouped["male"]]:
        raise InputError(
            f"{table.name} has different age bands for women and men. Make them the same."
        )
    return {sex: grouped[sex] for sex in SEXES}
