"""What hpvjax raises and warns about. Imports nothing heavy, so the command starts quickly."""

import difflib
import inspect
import unicodedata
import warnings
from collections.abc import Iterable

from hpvjax.core.wording import printable

_VERBS = ("hpvjax.core", "hpvjax.solve", "hpvjax.inference", "hpvjax.policy")


class InputError(ValueError):
    """Something the user gave is wrong. The message says where, and how to fix it.

    Examples:
        >>> hpv.models.TwoSex(efficacy=90)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hpvjax.core.errors.InputError: efficacy is 90, ... For 90%, write 0.9.
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class NotSupportedError(InputError):
    """This method has no meaning for this model. The message says why in one line.

    Examples:
        >>> hpv.r0(hpv.models.Network())  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hpvjax.core.errors.NotSupportedError: The network model has no R0: ...
    """


class HpvjaxWarning(UserWarning):
    """A result that needs care, such as a parameter that the data cannot identify.

    Examples:
        >>> with warnings.catch_warnings(action="ignore", category=hpv.HpvjaxWarning):
        ...     run = hpv.sweep(hpv.models.TwoSex(), {"beta_mf": [-1, 3]}, outputs="r0")
        >>> run.cautions()
        ['1 of 2 members failed: a parameter lies outside its bounds.']
    """

    def __str__(self) -> str:
        return printable(super().__str__())


def warn(message: str) -> None:
    """Warn at the call of a verb: in the user's code, or in the runner of a scenario."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_VERBS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HpvjaxWarning, stacklevel=level)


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
