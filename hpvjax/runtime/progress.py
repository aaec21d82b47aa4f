"""Progress of long work. Silent unless a caller, such as the command line, asks to see it."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

_display: contextvars.ContextVar["Progress | None"] = contextvars.ContextVar(
    "display", default=None
)


@contextlib.contextmanager
def shown(console: "Console") -> Iterator[None]:
    """Show the progress of everything inside on `console`."""
    from rich import progress

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextlib.contextmanager
def track(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """A task of `total` units, or of unknown length. Yields the function that advances it."""
    display = _display.get()
    if display is None:
        yield lambda _: None
        return
    task = display.add_task(description, total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)
