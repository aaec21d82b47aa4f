"""A roadmap in words, tables and charts."""

import numpy as np

from hpvjax.core.presentation import Chart, Json, Labelled, Surface, Table
from hpvjax.core.wording import percent
from hpvjax.policy.allocation.marginal import Roadmap


def summary(roadmap: Roadmap) -> dict[str, Json]:
    shares = (float(np.mean(side)) for side in (roadmap.votes < 0.5, roadmap.votes > 0.5))
    return {"share_favouring": dict(zip(roadmap.groups, shares, strict=True))}


def describe(roadmap: Roadmap) -> list[str]:
    shares = roadmap.summary()["share_favouring"].items()
    return ["Roadmap", *(f"{who} is favoured on {percent(own)} of the map" for who, own in shares)]


def tables(roadmap: Roadmap) -> dict[str, Table]:
    first, second = np.meshgrid(roadmap.coverage, roadmap.coverage, indexing="ij")
    columns = (first, second, roadmap.votes)
    names = (*(f"coverage.{group}" for group in roadmap.groups), f"favouring_{roadmap.groups[1]}")
    return {"roadmap": {name: column.ravel() for name, column in zip(names, columns, strict=True)}}


def labelled(roadmap: Roadmap) -> Labelled:
    axes = dict.fromkeys(roadmap.groups, roadmap.coverage.tolist())
    return Labelled({"votes": (roadmap.groups, roadmap.votes)}, axes)


def charts(roadmap: Roadmap) -> list[Chart]:
    (first, second), coverage = roadmap.groups, roadmap.coverage
    surface = Surface(coverage, coverage, roadmap.votes, f"Share favouring {second}")
    labels = (f"Coverage, {second}", f"Coverage, {first}")
    return [Chart("roadmap", "Who should get the next dose", *labels, surface=surface)]
