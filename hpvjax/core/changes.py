"""A strategy's changes to the model, which begin at a date and may end at another."""

import math
from typing import Any

import equinox as eqx

from hpvjax.core.errors import InputError


class Change(eqx.Module):
    """As the user gave it, until `timeline.dated` fits it to a model."""

    values: dict[str, Any]
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())
    start: float | None = eqx.field(static=True, default=None)
    stop: float = eqx.field(static=True, default=math.inf)
    always: tuple[str, ...] = eqx.field(static=True, default=())
    """Those that do nothing before the start, and so may hold from the beginning."""
    refusal: str = eqx.field(static=True, default="")
    """Why it cannot begin at its start, if it cannot."""

    @property
    def given(self) -> dict[str, Any]:
        return self.values | dict(self.settings)

    def span(self, end: float) -> tuple[float, float] | None:
        """When it holds, unless that is never in a run until `end`."""
        if (start := self.start or 0.0) >= min(end, self.stop):
            return None
        if self.refusal:
            raise InputError(self.refusal)
        return start, self.stop if self.stop < end else math.inf

    def earlier(self, model: Any) -> Any:
        return model.replace(**{name: self.given[name] for name in self.always})
