"""Batches: trees whose arrays all have a row for each search or member."""

from collections import defaultdict
from collections.abc import Sequence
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


def stacked(members: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def by_form(members: Sequence[Any]) -> list[list[int]]:
    """Their positions, in groups that can be stacked."""
    groups = defaultdict(list)
    for place, (leaves, form) in enumerate(map(jax.tree.flatten, members)):
        groups[form, *map(np.shape, leaves)].append(place)
    return list(groups.values())
