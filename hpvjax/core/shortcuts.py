"""A closed form holds for the equations that it was written for, and not for a subclass's."""

from collections.abc import Callable, Iterable

_LAYOUT = ("compartments", "infected", "groups")


def drop_shortcuts(
    cls: type, general: type, names: Iterable[str], spoils: Callable[[str], bool]
) -> None:
    """Give `cls` the `general` form of each method whose author had other equations.

    They are other if `cls` overrides something of the author's that `spoils` them.
    """
    for name in names:
        author = next(base for base in cls.__mro__ if name in vars(base))
        if author not in general.__mro__ and any(map(spoils, _overridden(cls, author))):
            setattr(cls, name, getattr(general, name))


def _overridden(cls: type, author: type) -> list[str]:
    """Without what `author` left abstract, as it allows for whatever fills that in."""
    own, theirs = (
        {name: value for base in reversed(kind.__mro__) for name, value in vars(base).items()}
        for kind in (cls, author)
    )
    return [
        name
        for name, value in theirs.items()
        if own[name] is not value
        and (name in _LAYOUT or hasattr(value, "__get__"))
        and not (name.startswith("__") or getattr(value, "__isabstractmethod__", False))
    ]
