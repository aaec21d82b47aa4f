"""A user's optax optimiser, checked and named."""

import re
import uuid
from typing import Any

import jax
import jax.numpy as jnp

from hpvjax.core.errors import InputError
from hpvjax.core.parameters import as_floats
from hpvjax.numerics.descent import Descent, descend
from hpvjax.numerics.linear import Vector
from hpvjax.runtime.identity import Work, identify


class Optimiser:
    """A static argument of compiled code.

    It is callable and has no fields, so it counts as the user's code: a stored program is found
    by what it computes, and never by a description that might miss a learning rate.

    Attributes:
        name: With the parts that keep a state, as optax's own have no names.
        digest: Of what it computes, learning rates included.
    """

    def __init__(self, given: Any) -> None:
        if not all(callable(getattr(given, part, None)) for part in ("init", "update")):
            raise InputError(
                f"optimiser is {given!r:.60}. Give one of optax's, as optax.adam(0.05) or "
                "optax.lbfgs()."
            )
        self._given, x = given, as_floats([0.5, 0.5])

        def trial(x: Vector) -> Any:
            return descend(given, lambda x, _: jnp.sum(x**2), Descent.begin(given, x), 2)

        try:
            identity = identify(Work(trial, (x,)))
        except Exception as error:
            raise InputError(
                "optimiser cannot take a step. Like optax.lbfgs(), it must work under jax.jit on "
                "one vector, given at most value, grad and value_fn. "
                f"It raised: {str(error).partition(chr(10))[0]}"
            ) from None
        self.digest = identity.digest if identity.complete else uuid.uuid4().hex
        # The digest saw only two variables, and some optimisers treat more otherwise.
        self._identity = self.digest, id(given)
        states = str(jax.tree.structure(jax.eval_shape(given.init, x)))
        parts = re.findall(r"namedtuple\[(?!Empty)(?:ScaleBy)?(\w+)State\]", states)
        self.name = "optax" + f" ({', '.join(dict.fromkeys(parts))})" * bool(parts)

    @classmethod
    def of(cls, given: Any) -> "Optimiser | None":
        return None if given is None else cls(given)

    def __call__(self) -> Any:
        return self._given

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimiser) and self._identity == other._identity


def or_lbfgs(optimiser: Optimiser | None) -> Any:
    """For traced code. Ours is made only there, so that its stored program needs no tracing."""
    import optax

    return optimiser() if optimiser else optax.lbfgs()
