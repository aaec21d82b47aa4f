"""What every result offers: a summary, tables, labelled arrays and charts."""

from typing import TYPE_CHECKING, Any

import equinox as eqx

from hpvjax.core.errors import match_name, warn
from hpvjax.core.parameters import is_traced
from hpvjax.core.presentation import Chart, Json, Labelled, Table, presenter

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


class Result(eqx.Module):
    """The base of every result. The command line and the report use only these methods.

    Examples:
        >>> list(hpv.equilibrium(hpv.models.TwoSex()).to_dataframe().columns)
        ['stratum', 'prevalence']
    """

    def describe(self) -> list[str]:
        """A headline, then a few short lines for a person."""
        return self._view("describe")

    def summary(self) -> dict[str, Json]:
        """The main figures, as they appear in `summary.json`."""
        return self._view("summary")

    def tables(self) -> dict[str, Table]:
        """Tidy tables by name, the main one first."""
        return self._view("tables")

    def charts(self) -> list[Chart]:
        """What `plot` draws."""
        return self._view("charts")

    def cautions(self) -> list[str]:
        """What a reader must know before relying on this result."""
        return self._view("cautions")

    def labelled(self) -> Labelled:
        """The arrays behind `to_xarray`. By default, the main table along its first column."""
        return self._view("labelled")

    def to_dataframe(self, table: str | None = None) -> "pandas.DataFrame":
        """The main table, or another of `tables()` by name."""
        tables = self.tables()
        name = match_name("table", table or next(iter(tables)), tables)
        return presenter("frames").to_dataframe(tables[name])

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays, with labelled axes."""
        return presenter("frames").to_dataset(self.labelled())

    def plot(self, *names: str) -> "Figure":
        """A figure of the result's charts, or of those named."""
        charts = {chart.name: chart for chart in self.charts()}
        chosen = [charts[match_name("chart", name, charts)] for name in names or charts]
        return presenter("plots").draw(chosen)

    def _view(self, part: str) -> Any:
        return presenter().view(self, part)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else presenter().text(self)

    def _repr_html_(self) -> str:
        return presenter().html(self)


def warn_about(result: Result) -> None:
    """Raise a result's cautions as warnings at the caller of a verb."""
    for caution in result.cautions():
        warn(caution)
