"""From HPV infection to cervical cancer and its cost, for a whole country."""

from hpvjax.models.lifecourse.model import Lifecourse

__all__ = ["Lifecourse"]
