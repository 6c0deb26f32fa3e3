"""Moves a tile from every task of one stage to every target of the next.

Tiles cross between two workers in one shard for each target. Within a worker they are handed over as they are. Among
p workers that takes p² tasks, so more than a few use `shuffle`. A last task on the target's worker takes the tiles out
of their shards, so that Dask frees the senders'.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from dask.task_spec import Task, TaskRef

from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import MANY_WORKERS, Share
from dasksparc.graphs.shuffle import shuffle

MOST_DIRECT = 3  # workers whose shards are tasks

Shard = list[tuple]  # from each task, in their order, its tile of each item for one target


def exchange(
    graph: Graph, outputs: list[TaskRef], sources: Sequence[Share], targets: Sequence[Share], items: int = 1
) -> list[list[Any]]:
    """For each item and each target, the list of its tiles. Each output is a tuple that begins with the items, and
    each of those has a tile for each target."""
    held: dict[str, list[TaskRef]] = {}
    for source, output in zip(sources, outputs, strict=True):
        held.setdefault(source.worker, []).append(output)
    if len({*held, *(target.worker for target in targets)}) == 1:
        return [_urgent(graph, _own, [(t.worker, (outputs, item, index)) for index, t in enumerate(targets)])
                for item in range(items)]
    places = [target.worker for target in targets]
    shards: Sequence[Any]
    if len(held) <= MOST_DIRECT:
        made = _urgent(graph, _shard, [(source, (own, items, index))
                                        for index in range(len(targets)) for source, own in held.items()])
        shards = [made[first : first + len(held)] for first in range(0, len(made), len(held))]
    else:
        senders = [(source, (own, items, len(targets))) for source, own in held.items()]
        if items == 1:
            return [shuffle(graph, senders, _shards, places, partial(_unpack, item=0))]
        shards = shuffle(graph, senders, _shards, places, list)
        if len(held) >= MANY_WORKERS:  # within the tasks that use them, so the items are freed together
            return [[Task(None, _unpack, own, item) for own in shards] for item in range(items)]
    return [_urgent(graph, _unpack, [(place, (own, item)) for place, own in zip(places, shards, strict=True)])
            for item in range(items)]


def cut(tiles: Sequence[Any], points: slice) -> list[Any]:
    return [tile[..., points] for tile in tiles]


def _urgent(graph: Graph, function: Any, calls: list[tuple[str, tuple]]) -> list[TaskRef]:
    """They take no time, and others wait for them or for the memory that they free."""
    tasks = graph.stage("exchange", function, calls)
    graph.urgent.update(task.key for task in tasks)
    return tasks


def _own(outputs: list[Sequence[Any]], item: int, target: int) -> list[Any]:
    return [output[item][target] for output in outputs]


def _shard(outputs: list[Sequence[Any]], items: int, target: int) -> Shard:
    return [tuple(tiles[target] for tiles in output[:items]) for output in outputs]


def _shards(outputs: list[Sequence[Any]], items: int, targets: int) -> list[Shard]:
    return [_shard(outputs, items, target) for target in range(targets)]


def _unpack(shards: list[Shard], item: int) -> list[Any]:
    return [tiles[item] for shard in shards for tiles in shard]
