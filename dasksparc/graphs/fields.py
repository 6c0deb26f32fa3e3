"""Fields: dask arrays (rows, nx, ny, nz), chunked into slabs along x.

`map_overlap` here is dask.array's with the halo exchange fused into the task that uses it. That takes one task a
slab instead of six, and lets a halo be deeper than its neighbours are thick.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from dasksparc.graphs.graph import Graph
from dasksparc.graphs.layout import Layout
from dasksparc.physics.grid.mesh import common, grown, part_of


def as_field(layout: Layout, chunks: Sequence[TaskRef], graph: Graph | None = None) -> da.Array:
    """From a stage of a graph, or from its futures. Only the term that makes a field knows how many rows it has."""
    tasks = graph.tasks if graph else {chunk.key: chunk for chunk in chunks}
    _, ny, nz = layout.grid.shape
    sizes = (np.nan,), tuple(len(slab.items) for slab in layout.slabs), (ny,), (nz,)
    name, *_ = cast(tuple, chunks[0].key)
    return da.Array(tasks, name, sizes, meta=np.empty((0,) * 4))


def chunks_of(field: da.Array) -> list[TaskRef]:
    return [TaskRef((field.name, 0, index, 0, 0)) for index in range(field.numblocks[1])]


def upload(graph: Graph, layout: Layout, name: str, values: np.ndarray) -> da.Array:
    slabs = [(slab.worker, values[:, slab.items.start : slab.items.stop]) for slab in layout.slabs]
    return as_field(layout, graph.data(name, slabs), graph)


def joined(chunks: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(chunks, axis=1)


def map_overlap(
    graph: Graph, layout: Layout, phase: str, function: Callable, fields: Sequence[da.Array], depth: int, *shared: Any
) -> list[TaskRef]:
    """Calls function(*shared, planes, haloed planes, *fields on the haloed planes) for each slab."""
    chunks, calls = [chunks_of(field) for field in fields], []
    for slab in layout.slabs:
        haloed = common(grown(slab.items, depth), layout.grid.box[0])
        near = {i: part_of(planes, other.items)
                for i, other in enumerate(layout.slabs) if (planes := common(haloed, other.items))}
        pieces = [[field[i] for i in near] for field in chunks]
        calls.append((slab.worker, (function, slab.items, haloed, tuple(near.values()), pieces, *shared)))
    return graph.stage(phase, _with_halo, calls)


def _with_halo(
    function: Callable, planes: range, haloed: range, cuts: tuple[slice, ...], pieces: list[list], *shared: Any
) -> Any:
    fields = [joined([chunk[:, cut] for chunk, cut in zip(chunks, cuts, strict=True)]) for chunks in pieces]
    return function(*shared, planes, haloed, *fields)
