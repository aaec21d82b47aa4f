"""Saving finished pieces of long work, so that an interrupted run can carry on."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jaxtyping import PyTree

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.numerics.devices import default_device
from hpvjax.runtime import pieces
from hpvjax.runtime.files import replacing
from hpvjax.runtime.identity import (
    Work,
    digest_of_form,
    fingerprint,
    has_user_code,
    identify,
    release,
)
from hpvjax.runtime.pieces import FORMAT, MANIFEST, Mark, Piece
from hpvjax.runtime.programs import programs_are_kept
from hpvjax.runtime.resources import processor_features

Folder = str | os.PathLike[str]


class Checkpoint:
    """A folder of arrays that belongs to one piece of work, named with `bind` before use.

    With no folder it stores nothing. A piece is whole or absent: a damaged one is worked out
    again, and a full disk stops the saving but not the work. No other file is overwritten.

    Attributes:
        user_code: Whether `inputs`, the objects that the work is done on, include the user's code.
    """

    _mark: Mark
    _complete: bool
    _doubted = False

    def __init__(self, folder: Folder | None, *inputs: Any) -> None:
        self.folder = None if folder is None else Path(folder)
        self.user_code = folder is not None and has_user_code(inputs)
        self._said: set[str] = set()
        if self.user_code:
            # JAX keeps what it traced before an edit, as in a notebook, and would run that.
            jax.clear_caches()

    def bind(self, work: Work, *, by_form: bool = False) -> None:
        """Say what the work is. A folder that is known to hold other work is refused.

        With `by_form`, work that runs stored programs is known as they are, without tracing. Only
        the same release can then reuse its pieces.
        """
        if self.folder is None:
            return
        if by_form and programs_are_kept() and not self.user_code:
            form = digest_of_form(jax.tree.structure(work.arguments))
            digest, self._complete = fingerprint((form, work.arguments, work.values)), True
            self._mark = Mark(FORMAT, digest, _maker("by form"))
        else:
            digest, self._complete = identify(work)
            self._mark = Mark(FORMAT, digest, _maker("traced"))
        found, path = pieces.read_manifest(self.folder), self.folder / MANIFEST
        if found is None:
            # Each piece carries the mark too, so a lost manifest loses no work.
            if _is_vacant(path):
                self._write(path, lambda file: pieces.write_manifest(file, self._mark))
        elif found.format > FORMAT:
            raise InputError(
                f"The checkpoint in {self.folder} has format {found.format}, and this hpvjax reads "
                f"up to {FORMAT}. Upgrade hpvjax, or choose another folder."
            )
        elif not self.is_proven(found) and not self.is_in_doubt(found):
            raise InputError(
                f"The checkpoint in {self.folder} belongs to other work: the scenario, data, seed, "
                "precision or your own code differs. Restore them, or choose another folder."
            )
        self._doubted = found is not None and found.release != self._mark.release

    def is_proven(self, mark: Mark) -> bool:
        """Whether a file holds this very work."""
        return self._complete and mark.fingerprint == self._mark.fingerprint

    def is_in_doubt(self, mark: Mark) -> bool:
        """Whether a file may hold this work: another maker may have known it differently."""
        if mark.fingerprint == self._mark.fingerprint:
            return not self._complete
        return mark.release != self._mark.release

    def save(self, name: str, tree: PyTree, inputs: str = "") -> None:
        """Keep the leaves of `tree`, which were worked out from values with the digest `inputs`."""
        if self.folder is None:
            return
        mark = self._mark._replace(inputs=inputs)
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        usual, spare = self._paths(self.folder, name, inputs)
        found = pieces.read_piece(usual)
        path = usual if (found.mark == mark if found else _is_vacant(usual)) else spare
        self._write(path, lambda file: pieces.write_piece(file, mark, arrays))

    def stored(self) -> Iterator[Piece]:
        """Every whole piece in the folder, whoever's work it is."""
        return iter(()) if self.folder is None else pieces.read_pieces(self.folder)

    def remember(
        self, name: str, inputs: PyTree, compute: Callable[[], Sequence[Any]]
    ) -> list[np.ndarray]:
        """The arrays that `compute` gives for `inputs`, worked out unless they were saved."""
        if self.folder is None:
            return [np.asarray(leaf) for leaf in compute()]
        digest = fingerprint(inputs)
        found = list(filter(None, map(pieces.read_piece, self._paths(self.folder, name, digest))))
        for piece in found:
            if self.is_proven(piece.mark) and piece.mark.inputs == digest:
                return piece.arrays
        # Another release may have named its rounds otherwise.
        others = self.stored() if self._doubted else found
        self._doubted = False
        if any(self.is_in_doubt(piece.mark) for piece in others):
            self.explain_doubt("Its rounds cannot be checked, so they are worked out again.")
        arrays = [np.asarray(leaf) for leaf in compute()]
        self.save(name, arrays, digest)
        return arrays

    def explain_doubt(self, outcome: str) -> None:
        """Say why saved pieces were not simply trusted, and what became of them."""
        reason = (
            "was saved by another version of hpvjax or of its libraries, or on other hardware"
            if self._complete
            else "is of work that calls Python as it runs, which may have changed"
        )
        self._warn(f"The checkpoint in {self.folder} {reason}. {outcome}")

    def _paths(self, folder: Path, name: str, inputs: str) -> tuple[Path, Path]:
        """A piece's place, and the one that it takes if something else is there."""
        tag = fingerprint([self._mark.fingerprint, inputs])[:12]
        return folder / f"{name}.npz", folder / f"{name}.{tag}.npz"

    def _write(self, path: Path, write: Callable[[IO[bytes]], Any]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:
                write(file)
        except OSError as error:
            self._warn(
                f"Cannot save the checkpoint in {path.parent}: {error.strerror}. "
                "The work goes on, and what was saved before is kept."
            )

    def _warn(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, HpvjaxWarning, stacklevel=1)


def within(folder: Folder | None, name: str) -> Path | None:
    """The checkpoint folder for one part of a larger piece of work."""
    return None if folder is None else Path(folder) / name


def _maker(method: str) -> str:
    """All that may change the digest of the same work.

    Work may start from computed values, such as a fit, whose last bits differ between machines.
    """
    return fingerprint([release(), processor_features(), default_device().device_kind, method])


def _is_vacant(path: Path) -> bool:
    try:
        return not os.path.lexists(path) or pieces.is_torn(path)
    except OSError:
        return False
