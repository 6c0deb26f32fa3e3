import numpy as np

from dasksparc.graphs.layout import Layout, Tiling, located
from dasksparc.physics.grid.mesh import Grid

GRID = Grid((0.0,) * 3, (0.5,) * 3, (69,) * 3)
ONE_PROCESS, TWO_PROCESSES = Layout(GRID, (("a", 2),)), Layout(GRID, (("a", 1), ("b", 1)))
POINTS = 128_000


def sizes(shares, count):
    assert [share.items.start for share in shares] + [count] == [0] + [share.items.stop for share in shares]
    return [len(share.items) for share in shares]


def tiling(layout, states):
    return Tiling(layout, 1, states, POINTS, 4)


def blocks(layout, states):
    return tiling(layout, states).filter_blocks(np.full(states, 20))


def test_each_worker_filters_a_large_system_in_ever_smaller_blocks():
    assert sizes(blocks(ONE_PROCESS, 200), 200) == [62, 62, 22, 22, 10, 10, 6, 6]
    assert sizes(blocks(TWO_PROCESSES, 200), 200) == [62, 22, 10, 6] * 2
    assert "".join(share.worker for share in blocks(TWO_PROCESSES, 200)) == "aaaabbbb"


def test_small_systems_and_large_clusters_keep_a_block_for_each_thread():
    assert sizes(blocks(ONE_PROCESS, 10), 10) == [5, 5]
    assert sizes(blocks(Layout(GRID, tuple((str(n), 4) for n in range(16))), 2048), 2048) == [32] * 64


def test_stripes_taper_only_for_a_large_system_in_one_process():
    assert sizes(tiling(ONE_PROCESS, 250).stripes, POINTS) == [128 * n for n in (350, 350, 100, 100, 50, 50)]
    assert sizes(tiling(ONE_PROCESS, 20).stripes, POINTS) == [POINTS // 2] * 2
    assert sizes(tiling(TWO_PROCESSES, 250).stripes, POINTS) == [POINTS // 2] * 2


def test_large_orbitals_are_stored_in_parts_that_are_freed_one_by_one():
    for layout in ONE_PROCESS, TWO_PROCESSES:
        cut = tiling(layout, 4000)
        assert max(sizes(cut.sections, POINTS)) < POINTS / 10
        assert max(sizes(cut.grouped(cut.blocks()), 4000)) < 4000 / 10
        for stripe, (section, points) in zip(cut.stripes, located(cut.stripes, cut.sections), strict=True):
            assert (cut.sections[section].items[points], cut.sections[section].worker) == (stripe.items, stripe.worker)


def test_the_blocks_that_a_workers_threads_share_are_equal():
    teams = Layout(GRID, tuple((str(n), 4) for n in range(16))).for_orbitals
    assert sizes(Tiling(teams, 1, 2048, 2 * 10**6, 4).filter_blocks(np.full(2048, 20)), 2048) == [64] * 32


def test_blocks_stay_as_they_are_while_their_costs_are_about_even():
    cut, present = tiling(Layout(GRID, (("a", 1), ("b", 1))), 40), [range(21), range(21, 40)]
    assert sizes(cut.filter_blocks(np.ones(40), present), 40) == [21, 19]
    assert sizes(cut.filter_blocks(np.repeat([2, 1], 20), present), 40) == [15, 25]


def test_slabs_on_many_workers_stay_thick():
    many = tuple((str(n), 4) for n in range(64))
    assert min(sizes(Layout(Grid((0.0,) * 3, (0.5,) * 3, (141,) * 3), many).slabs, 141)) == 4
