"""Everything that the commands print goes through here, so that no name can steer a terminal."""

import sys
from typing import Any

from rich.console import Console
from rich.text import Text

from hpvjax.core.wording import printable

BAD_INPUT, NOT_SOLVED, INTERRUPTED = 2, 3, 130


def say(*lines: object, aside: bool = False) -> None:
    """Print each line, on standard error if `aside`."""
    print(*map(printable, lines), sep="\n", file=sys.stderr if aside else sys.stdout, flush=True)


class PlainConsole(Console):
    """Shows text as it is written, with no markup."""

    def __init__(self, **options: Any) -> None:
        super().__init__(markup=False, highlight=False, emoji=False, **options)

    def render_str(self, text: str, **options: Any) -> Text:  # type: ignore[override]
        return super().render_str(printable(text), **options)


def error_console() -> Console:
    return PlainConsole(stderr=True, soft_wrap=True)
