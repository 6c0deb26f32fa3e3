import numpy as np

from dasksparc.grid.mesh import Grid
from dasksparc.parallel.layout import Layout

GRID = Grid((0.0,) * 3, (0.5,) * 3, (69,) * 3)
ONE_PROCESS, TWO_PROCESSES = Layout(GRID, (("a", 2),)), Layout(GRID, (("a", 1), ("b", 1)))


def sizes(shares, count):
    assert [item for share in shares for item in share.items] == list(range(count))
    return [len(share.items) for share in shares]


def blocks(layout, states):
    return layout.filter_blocks(np.full(states, 20), 4 * GRID.size)


def test_each_worker_filters_a_large_system_in_ever_smaller_blocks():
    assert sizes(blocks(ONE_PROCESS, 200), 200) == [62, 62, 22, 22, 10, 10, 6, 6]
    assert sizes(blocks(TWO_PROCESSES, 200), 200) == [62, 22, 10, 6] * 2
    assert "".join(share.worker for share in blocks(TWO_PROCESSES, 200)) == "aaaabbbb"


def test_small_systems_and_large_clusters_keep_a_block_for_each_thread():
    assert sizes(blocks(ONE_PROCESS, 10), 10) == [5, 5]
    assert sizes(blocks(Layout(GRID, tuple((str(n), 4) for n in range(16))), 2048), 2048) == [32] * 64


def test_slabs_taper_only_for_a_large_system_in_one_process():
    assert sizes(ONE_PROCESS.subspace_slabs(1, 200), 69) == [24, 24, 7, 7, 4, 3]
    assert ONE_PROCESS.subspace_slabs(1, 20) == ONE_PROCESS.slabs
    assert TWO_PROCESSES.subspace_slabs(1, 200) == TWO_PROCESSES.slabs
