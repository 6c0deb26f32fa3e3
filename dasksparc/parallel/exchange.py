"""Moves a tile from every task of one stage to every target of the next.

Tiles cross between two workers in one parcel for each target. Within a worker they are handed over as they are. Among
p workers that takes p² tasks, so many workers form groups of √p and send through a relay: each tile moves twice, in
2 p √p tasks. A last task on the target's worker takes the tiles out of their parcels, so that Dask frees the senders'.
"""

import math
from collections.abc import Sequence
from typing import Any

from dask.task_spec import TaskRef

from dasksparc.parallel.graph import Graph
from dasksparc.parallel.layout import Share

MOST_DIRECT = 24  # workers; beyond, the scheduler's time for their parcels outweighs a second transfer

Parcel = list[tuple]  # from each task, in their order, its tile of each item for one target
Bundle = dict[int, Parcel]  # for each target of a group


def exchange(
    graph: Graph, outputs: list[TaskRef], sources: Sequence[Share], targets: Sequence[Share], items: int = 1
) -> list[list[TaskRef]]:
    """For each item and each target, the list of its tiles. Each output is a tuple that begins with the items, and
    each of those has a tile for each target."""
    held: dict[str, list[TaskRef]] = {}
    for source, output in zip(sources, outputs, strict=True):
        held.setdefault(source.worker, []).append(output)
    if len({*held, *(target.worker for target in targets)}) == 1:
        return [_urgent(graph, _own, [(t.worker, (outputs, item, index)) for index, t in enumerate(targets)])
                for item in range(items)]
    if len(held) <= MOST_DIRECT:
        parcels = _urgent(graph, _parcel, [(source, (own, items, index))
                                           for index in range(len(targets)) for source, own in held.items()])
    else:
        parcels = _relayed(graph, held, len(targets), items)
    count = len(parcels) // len(targets)
    return [_urgent(graph, _unpack, [(t.worker, (parcels[i * count : (i + 1) * count], item))
                                     for i, t in enumerate(targets)]) for item in range(items)]


def cut(tiles: Sequence[Any], points: slice) -> list[Any]:
    return [tile[..., points] for tile in tiles]


def _urgent(graph: Graph, function: Any, calls: list[tuple[str, tuple]]) -> list[TaskRef]:
    """They take no time, and others wait for them or for the memory that they free."""
    tasks = graph.stage("exchange", function, calls)
    graph.urgent.update(task.key for task in tasks)
    return tasks


def _relayed(graph: Graph, held: dict[str, list[TaskRef]], targets: int, items: int) -> list[TaskRef]:
    """One member of each group of sources collects that group's tiles for one group of targets."""
    senders, receivers = _groups(list(held)), _groups(range(targets))
    pairs = [(source, group) for group in receivers for source in held]
    calls = [(source, (held[source], items, group)) for source, group in pairs]
    bundles = dict(zip(pairs, _urgent(graph, _bundle, calls), strict=True))
    return _urgent(graph, _relay, [
        (sources[index % len(sources)], ([bundles[source, group] for source in sources], target))
        for index, group in enumerate(receivers) for target in group for sources in senders
    ])


def _groups(members: Sequence[Any]) -> list[tuple]:
    count = round(math.sqrt(len(members)))
    return [tuple(members[i * len(members) // count : (i + 1) * len(members) // count]) for i in range(count)]


def _own(outputs: list[Sequence[Any]], item: int, target: int) -> list[Any]:
    return [output[item][target] for output in outputs]


def _parcel(outputs: list[Sequence[Any]], items: int, target: int) -> Parcel:
    return [tuple(tiles[target] for tiles in output[:items]) for output in outputs]


def _bundle(outputs: list[Sequence[Any]], items: int, targets: tuple[int, ...]) -> Bundle:
    return {target: _parcel(outputs, items, target) for target in targets}


def _relay(bundles: list[Bundle], target: int) -> Parcel:
    return [tiles for bundle in bundles for tiles in bundle[target]]


def _unpack(parcels: list[Parcel], item: int) -> list[Any]:
    return [tiles[item] for parcel in parcels for tiles in parcel]
