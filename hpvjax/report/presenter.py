"""What results and models call to show themselves. pandas and matplotlib load on first use."""

import functools
import importlib.util
import re
from types import ModuleType
from typing import Any

from markupsafe import Markup

from hpvjax.core.presentation import Labelled, Table
from hpvjax.core.result import Result
from hpvjax.core.wording import printable

_MOST_ROWS = 60


def main_table_labelled(result: Result) -> Labelled:
    (axis, labels), *columns = next(iter(result.tables().values())).items()
    return Labelled({name: ((axis,), values) for name, values in columns}, {axis: labels})


# What a result shows where its view says nothing.
_DEFAULTS = {
    "charts": lambda _: [],
    "cautions": lambda result: list(getattr(result, "_cautions", ())),
    "labelled": main_table_labelled,
}


def view(result: Result, part: str, *arguments: str) -> Any:
    """One part of a result's view, such as its `charts`."""
    found = getattr(_view_of(type(result)), part, _DEFAULTS.get(part))
    if found is None:
        raise NotImplementedError(f"{type(result).__name__} must define {part}.")
    return found(result, *arguments)


@functools.cache
def _view_of(kind: type) -> ModuleType | None:
    for base in kind.__mro__[: kind.__mro__.index(Result)]:
        module = "hpvjax.report.views." + re.sub(r"\B([A-Z])", r"_\1", base.__name__).lower()
        if base.__module__.startswith("hpvjax.") and importlib.util.find_spec(module):
            return importlib.import_module(module)
    return None


def text(result: Result) -> str:
    cautions = (f"Caution: {caution}" for caution in result.cautions())
    return printable("\n  ".join([*result.describe(), *cautions]))


def html(result: Result) -> str:
    headline, *lines = result.describe()
    items = Markup().join(map(Markup("<li>{}</li>").format, lines))
    cautions = Markup().join(map(Markup("<p><b>Caution:</b> {}</p>").format, result.cautions()))
    return str(Markup("<div><b>{}</b><ul>{}</ul>{}</div>").format(headline, items, cautions))


def table_html(caption: str, table: Table) -> str:
    from hpvjax.report.frames import to_dataframe
    from hpvjax.report.html import as_it_is, environment

    frame = to_dataframe(table)
    shown = as_it_is(caption, frame.head(_MOST_ROWS))
    rendered = environment().get_template("table.html.jinja").module.table(shown)  # type: ignore[attr-defined]
    more = f"… and {len(frame) - _MOST_ROWS:,} more rows" if len(frame) > _MOST_ROWS else ""
    return str(Markup("<div><b>{}</b>{}{}</div>").format(caption, rendered, more))
