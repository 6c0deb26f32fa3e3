"""Moves a tile from every worker to every other.

Tiles cross between two workers in one parcel. Within a worker they are handed over as they are. Among p workers that
takes p² tasks, so many workers form groups of √p and send through a relay: each tile moves twice, in 2 p √p tasks.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dasksparc.parallel.graph import Graph
from dasksparc.parallel.layout import Share

MOST_DIRECT = 24  # workers; beyond, the scheduler's time for their parcels outweighs a second transfer

Parcels = list[list[np.ndarray]]  # the tiles for one worker, in the order of the tasks that made them
Bundle = dict[str, list[np.ndarray]]  # a parcel for each worker of a group


def exchange(
    graph: Graph, outputs: list[TaskRef], sources: Sequence[Share], targets: list[str], item: int
) -> dict[str, list[TaskRef]]:
    """Each target's parcels. Each output is a tuple, whose entry `item` has a tile for each target."""
    held: dict[str, list[TaskRef]] = {}
    for source, output in zip(sources, outputs, strict=True):
        held.setdefault(source.worker, []).append(output)
    if len(held) * len(targets) <= MOST_DIRECT**2:
        calls = [(source, (own, item, target)) for target in targets for source, own in held.items()]
        parcels = graph.stage("exchange", _parcel, calls)
    else:
        parcels = _relayed(graph, held, targets, item)
    count = len(parcels) // len(targets)
    return {target: parcels[i * count : (i + 1) * count] for i, target in enumerate(targets)}


def unpacked(parcels: Parcels, points: slice = slice(None)) -> list[np.ndarray]:
    return [tile[..., points] for parcel in parcels for tile in parcel]


def _relayed(graph: Graph, held: dict[str, list[TaskRef]], targets: list[str], item: int) -> list[TaskRef]:
    """One member of each group of sources collects that group's tiles for one group of targets."""
    senders, receivers = _groups(list(held)), _groups(targets)
    pairs = [(source, group) for group in receivers for source in held]
    calls = [(source, (held[source], item, group)) for source, group in pairs]
    bundles = dict(zip(pairs, graph.stage("exchange", _bundle, calls), strict=True))
    return graph.stage("exchange", _relay, [
        (sources[index % len(sources)], ([bundles[source, group] for source in sources], target))
        for index, group in enumerate(receivers) for target in group for sources in senders
    ])


def _groups(workers: list[str]) -> list[tuple[str, ...]]:
    count = round(math.sqrt(len(workers)))
    return [tuple(workers[i * len(workers) // count : (i + 1) * len(workers) // count]) for i in range(count)]


def _parcel(outputs: list[Sequence[Any]], item: int, target: str) -> list[np.ndarray]:
    return [output[item][target] for output in outputs]


def _bundle(outputs: list[Sequence[Any]], item: int, targets: tuple[str, ...]) -> Bundle:
    return {target: _parcel(outputs, item, target) for target in targets}


def _relay(bundles: list[Bundle], target: str) -> list[np.ndarray]:
    return [tile for bundle in bundles for tile in bundle[target]]
