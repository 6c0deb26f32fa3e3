"""An array whose chunks are on workers, and which turns to a stored copy once those have lost any."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task
from distributed import Client, Future

from dasksparc.errors import ClusterError

Spare = Callable[[], da.Array | None]


class HeldArray(da.Array):
    """Its graph is chosen whenever it is computed or built upon."""

    _futures: Sequence[Future] = ()
    _spare: Spare | None = None

    @classmethod
    def of(cls, array: da.Array, futures: Sequence[Future], spare: Spare | None) -> Self:
        held = cls(array.dask, array.name, array.chunks, meta=array)
        held._futures, held._spare = futures, spare
        return held

    @property
    def client(self) -> Client | None:
        """The one whose workers hold every chunk, if they still do."""
        held = all(future.status == "finished" and future.client.status == "running" for future in self._futures)
        return self._futures[0].client if self._futures and held else None

    @property
    def dask(self) -> HighLevelGraph:
        if self.client or not self._futures:
            return self._graph
        keys = list(flatten(self.__dask_keys__()))
        if self._spare is None or (stored := self._spare()) is None:
            return HighLevelGraph.from_collections(self.name, {key: Task(key, _refuse) for key in keys})
        stored = stored.rechunk(self.chunks)
        aliases = {key: Alias(key, (stored.name, *key[1:])) for key in keys}
        self.dask = HighLevelGraph.from_collections(self.name, aliases, [stored])
        return self._graph

    @dask.setter
    def dask(self, graph: HighLevelGraph) -> None:
        self._graph, self._futures = graph, ()


def _refuse() -> Any:
    raise ClusterError("The orbitals were on workers that have since restarted or closed, and no store has them. Run "
                       "again with checkpoint=STORE, or compute them while the workers last.")
