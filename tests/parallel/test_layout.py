import numpy as np

from dasksparc.parallel.layout import Layout
from dasksparc.physics.grid import Grid

GRID = Grid((0.0,) * 3, (0.5,) * 3, (69,) * 3)


def sizes(threads, states):
    shares = Layout(GRID, threads).filter_blocks(np.full(states, 20), 4 * GRID.size)
    assert [state for share in shares for state in share.items] == list(range(states))
    return [len(share.items) for share in shares]


def test_one_process_filters_a_large_system_in_ever_smaller_blocks():
    assert sizes((("a", 2),), 200) == [62, 62, 22, 22, 10, 10, 6, 6]


def test_small_systems_and_several_workers_keep_a_block_for_each_thread():
    assert sizes((("a", 2),), 10) == [5, 5]
    assert sizes((("a", 1), ("b", 1)), 200) == [100, 100]
