"""Batches on the host: trees whose arrays all have a row for each search."""

from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def taken(rows: Any, batch: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], batch)


def placed(rows: Any, batch: Tree, part: Tree) -> Tree:
    """A copy of `batch` with `part` in those `rows`."""

    def one(whole: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[rows] = new
        return whole

    return jax.tree.map(one, batch, part)
