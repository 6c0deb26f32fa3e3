import sys

import numpy as np
import pytest

from dasksparc.physics.kernels import recycling

SINGLE = np.dtype(np.float32)
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux resizes pages")


@pytest.fixture
def pages(monkeypatch):
    monkeypatch.setattr(recycling, "_pages", recycling._Pages())
    return recycling._pages


def test_pages_serve_again_only_when_no_view_is_left(pages):
    _other, tile = recycling.empty((2**17,), SINGLE), recycling.empty((4, 2**17), SINGLE)
    tile[:] = 7
    view = tile[1:][:, ::2]
    del tile
    beside = recycling.empty((4, 2**17), SINGLE)
    assert not np.shares_memory(beside, view) and not beside.any()
    del view
    larger = recycling.empty((5, 2**17), SINGLE)
    assert (larger[:4] == 7).all() and not larger[4].any()


def test_spare_pages_neither_raise_the_peak_nor_outlast_the_passes(pages):
    random, tiles, peak = np.random.default_rng(0), [], 0
    for size in random.integers(2**16, 2**21, 200):
        tiles = [*tiles[-8:], recycling.empty((size,), SINGLE)]
        peak = max(peak, pages.peak)
        assert pages.used + sum(map(len, pages.spare)) <= peak <= 10 * 4 * 2**21
    assert pages.spare
    recycling.stop_recycling()
    del tiles[1:]
    assert not pages.spare and pages.used == tiles[0].nbytes
