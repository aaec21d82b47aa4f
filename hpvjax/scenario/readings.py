"""The data files that a scenario names, read and checked against its model."""

import dataclasses
import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hpvjax.core.errors import InputError
from hpvjax.core.model import Model
from hpvjax.core.outputs import Layout
from hpvjax.data.coverage import COVERAGE, Coverage
from hpvjax.data.hiv import HIV
from hpvjax.data.life_tables import LIFE_TABLE
from hpvjax.data.observations import OBSERVATIONS
from hpvjax.data.populations import POPULATION, PROJECTION
from hpvjax.data.tables.options import Reader, listed
from hpvjax.data.tables.table import Table
from hpvjax.data.tables.text import find_file
from hpvjax.inference.observations import Observations
from hpvjax.runtime.pieces import file_digest
from hpvjax.scenario import sections


@dataclasses.dataclass
class Reading:
    """One input file, and what was made of it. Of a file for each sex, the last has the value."""

    name: str
    sha256: str
    table: Table
    value: Any


class Files:
    """Reads files from beside a scenario, and keeps a record of each."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.readings: list[Reading] = []

    def with_demography(self, model: Model, section: sections.Demography) -> Model:
        given = {
            "life_table": self._read(LIFE_TABLE, section.life_table),
            "population": self._read(POPULATION, section.population),
        }
        if section.projection is not None:
            if "projection" not in inspect.signature(model.with_demography).parameters:
                raise InputError(f"The {model.name} model takes no projection. Give population.")
            given["projection"] = self._read(PROJECTION, section.projection)
        return model.with_demography(**given)

    def with_hiv(self, model: Any, section: sections.Hiv) -> Model:
        if not hasattr(model, "with_hiv"):
            raise InputError(f"The {model.name} model has no HIV. Use the lifecourse model.")
        return model.with_hiv(*(self._read(HIV, file, quantity=key) for key, file in section))

    def coverage(self, file: sections.CoverageFile, start_year: float | None) -> Coverage:
        found: Coverage = self._read(COVERAGE, file, start_year=start_year)
        self.readings[-1].value = found.programme
        return found

    def first_year(self, file: sections.CoverageFile) -> float:
        """The year in which a file's coverage begins. The file is not recorded."""
        return Files(self.folder)._read(COVERAGE, file).start_year

    def observations(self, file: sections.DataFile, model: Model) -> Observations:
        data: Observations = self._read(OBSERVATIONS, file)
        table = self.readings[-1].table
        layout = Layout.of(model)
        blank = {n: np.ones([len(layout.labels(a)) for a in own.axes]) for n, own in layout.outputs}
        first_rows = {
            row.selection: number
            for row, number in reversed(list(zip(data.rows, table.records["row"], strict=True)))
        }

        def measure(selections: Sequence[Any]) -> None:
            jax.eval_shape(lambda outputs: model.measure(outputs, selections), blank)

        try:
            measure(tuple(first_rows))
        except InputError as error:
            # Once more, row by row, to say which.
            for selection, number in reversed(first_rows.items()):
                try:
                    measure((selection,))
                except InputError as own:
                    raise InputError(f"{table.name}, row {number}: {own}") from None
            raise InputError(f"{table.name}: {error}") from None
        return data

    def _read(self, reader: Reader, file: sections.File | None, **defaults: Any) -> Any:
        if file is None:
            return None
        given, options = file.file, file.given("file", "vaccination")
        if reader in (COVERAGE, OBSERVATIONS) and not isinstance(given, str):
            raise InputError(
                "Give one file here. Only demography and HIV may have one for each sex."
            )
        names = listed(list(given.values()) if isinstance(given, dict) else given)
        paths = [find_file(name, self.folder) for name in names]
        source: Any = dict(zip(given, paths, strict=True)) if isinstance(given, dict) else paths
        try:
            source = paths[0] if isinstance(given, str) else source
            value, tables = reader.with_tables(source, defaults | options, toml=True)
        except InputError as error:
            if options or not isinstance(given, str) or "add `" not in str(error):
                raise
            beside = f"{{ file = {json.dumps(given, ensure_ascii=False)}, ... }}"
            raise InputError(f"{error} Options go beside the file's name, as {beside}.") from None
        for name, path, table in zip(names, paths, tables, strict=True):
            own = value if table is tables[-1] else None
            self.readings.append(Reading(name, file_digest(path), table, own))
        return value
