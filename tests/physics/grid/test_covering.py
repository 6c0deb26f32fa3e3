import numpy as np
import pytest

from dasksparc.physics.grid.covering import covering
from dasksparc.physics.grid.mesh import within

BOX = range(5, 125), range(120), range(120)


@pytest.mark.parametrize("direction", [(1, 1, 1), (0, 1, 1), (1, 0, 0)])
def test_boxes_cover_a_chain_once_and_little_else(direction):
    x, y, z = np.ogrid[-60:60, -60:60, -60:60]
    along = direction[0] * x + direction[1] * y + direction[2] * z
    marked = x**2 + y**2 + z**2 - along**2 / sum(direction) < 12**2
    counts = np.zeros(marked.shape, int)
    for box in covering(marked, BOX):
        counts[within(box, BOX)] += 1
    assert counts.max() == 1 and counts[marked].all()
    assert counts.sum() < 3 * marked.sum() < marked.size / 6


def test_nothing_needs_no_box():
    assert covering(np.zeros((120,) * 3, bool), BOX) == []
