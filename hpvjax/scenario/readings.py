"""The data files that a scenario names, read and checked against its model."""

import contextlib
import dataclasses
import hashlib
import inspect
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.data.coverage import Coverage, coverage_with_table
from hpvjax.data.demography import (
    life_table_with_tables,
    population_with_tables,
    projection_with_tables,
)
from hpvjax.data.hiv import hiv_with_tables
from hpvjax.data.observations import observations_with_table
from hpvjax.data.tables.refusals import Advice
from hpvjax.data.tables.table import DataTable
from hpvjax.data.tables.text import find_file
from hpvjax.inference.observations import Observations
from hpvjax.scenario import sections


@dataclasses.dataclass
class Reading:
    """One input file, and what was made of it. Of a file for each sex, the last has the value."""

    name: str
    sha256: str
    table: DataTable
    value: Any


class Files:
    """Reads files from beside a scenario, and keeps a record of each."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.readings: list[Reading] = []

    def with_demography(self, model: Model, section: sections.Demography) -> Model:
        given = {
            "life_table": self._read_by_sex(life_table_with_tables, section.life_table),
            "population": self._read_by_sex(population_with_tables, section.population),
        }
        if section.projection is not None:
            if "projection" not in inspect.signature(model.with_demography).parameters:
                raise InputError(f"The {model.name} model takes no projection. Give population.")
            given["projection"] = self._read_by_sex(projection_with_tables, section.projection)
        return model.with_demography(**given)

    def with_hiv(self, model: Any, section: sections.Hiv) -> Model:
        if not hasattr(model, "with_hiv"):
            raise InputError(f"The {model.name} model has no HIV. Use the lifecourse model.")
        return model.with_hiv(
            *(self._read_by_sex(hiv_with_tables, file, quantity=key) for key, file in section)
        )

    def coverage(self, file: sections.CoverageFile, start_year: float | None) -> Coverage:
        found: Coverage = self._read(coverage_with_table, file, start_year=start_year)
        self.readings[-1].value = found.programme
        return found

    def first_year(self, file: sections.CoverageFile) -> float:
        """The year in which a file's coverage begins. The file is not recorded."""
        return Files(self.folder)._read(coverage_with_table, file).start_year

    def observations(self, file: sections.DataFile, model: Model) -> Observations:
        data: Observations = self._read(observations_with_table, file)
        table = self.readings[-1].table
        layout = Layout.of(model)
        shapes = {
            n: [len(layout.labels(axis)) for axis in output.axes] for n, output in layout.outputs
        }
        first_rows = {
            row.selection: record
            for row, record in reversed(list(zip(data.rows, table.records, strict=True)))
        }

        def measure(selections: Sequence[Any]) -> None:
            jax.eval_shape(
                lambda: model.measure({n: jnp.ones(s) for n, s in shapes.items()}, selections)
            )

        try:
            measure(tuple(first_rows))
        except InputError as error:
            # Once more, row by row, to say which.
            for selection, record in reversed(first_rows.items()):
                try:
                    measure((selection,))
                except InputError as own:
                    raise InputError(f"{table.name}, row {record['value'].row}: {own}") from None
            raise InputError(f"{table.name}: {error}") from None
        return data

    def _read(
        self, reader: Callable[..., tuple[Any, DataTable]], file: sections.File, **defaults: Any
    ) -> Any:
        if not isinstance(file.file, str):
            raise InputError(
                "Give one file here. Only demography and HIV may have a file for each sex."
            )
        path = find_file(file.file, self.folder)
        with _in_toml(file):
            value, table = reader(path, **defaults | file.given("file", "vaccination"))
        self._record(file.file, table, value)
        return value

    def _read_by_sex(
        self,
        reader: Callable[..., tuple[Any, list[DataTable]]],
        file: sections.File | None,
        **fixed: Any,
    ) -> Any:
        if file is None:
            return None
        given = [file.file] if isinstance(file.file, str) else file.file
        names = list(given.values() if isinstance(given, dict) else given)
        paths = [find_file(name, self.folder) for name in names]
        source = dict(zip(given, paths, strict=True)) if isinstance(given, dict) else paths
        with _in_toml(file):
            value, tables = reader(source, **fixed, **file.given("file"))
        for name, table in zip(names, tables, strict=True):
            self._record(name, table, value if table is tables[-1] else None)
        return value

    def _record(self, name: str, table: DataTable, value: Any) -> None:
        with find_file(name, self.folder).open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        self.readings.append(Reading(name, digest, table, value))


@contextlib.contextmanager
def _in_toml(file: sections.File) -> Iterator[None]:
    """Spell a reader's advice as a scenario does."""
    try:
        yield
    except Advice as advice:
        bare = isinstance(file.file, str) and not file.given("file") and "`" in advice.toml
        name = json.dumps(file.file, ensure_ascii=False)
        where = f" Options go beside the file's name, as {{ file = {name}, ... }}." * bare
        raise InputError(advice.toml + where) from None
