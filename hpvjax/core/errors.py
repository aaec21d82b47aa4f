"""What hpvjax raises and warns about. Imports nothing heavy, so the command starts quickly."""

import difflib
import unicodedata
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave is wrong. The message says where, and how to fix it."""


class NotSupportedError(InputError):
    """This method has no meaning for this model. The message says why in one line."""


class HpvjaxWarning(UserWarning):
    """A result that needs care, such as a parameter that the data cannot identify."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """An error for a name that is not among `valid`, with the likeliest correction."""
    options = list(valid)
    by_lowercase = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    hint = f" Did you mean '{by_lowercase[close[0]]}'?" if close else ""
    return InputError(
        f"Unknown {kind} '{name}'.{hint} Choose from: {', '.join(options) or 'none'}."
    )


def match_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """The entry of `valid` that `name` spells, whatever its letter case and outer spaces."""
    options = list(valid)
    if name in options:
        return str(name)
    for option in options:
        if option.lower() == unicodedata.normalize("NFKC", str(name)).strip().lower():
            return option
    raise unknown(kind, name, options)
