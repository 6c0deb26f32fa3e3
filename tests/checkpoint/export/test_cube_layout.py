"""Cube files, as a Fortran program reads them."""

import numpy as np
import pytest
from ase.build import molecule

from dasksparc.checkpoint.export.cube_layout import cube_lines
from dasksparc.physics.model.prepare import prepare


def fields(line, start, width):
    return [float(line[i : i + width]) for i in range(start, len(line), width)]


@pytest.mark.parametrize("nz", [24, 25])
def test_a_fixed_format_reader_finds_the_nuclei_and_every_value(nz):
    water = molecule("H2O", vacuum=3)
    water.cell = None
    problem, _ = prepare(water, {"cell": (12, 13, 12), "intervals": (20, 22, nz - 1)})
    values = np.random.default_rng(0).normal(size=problem.grid.shape)
    values[0, 0, :2] = -1e-120, -1e-50
    lines = iter("".join(cube_lines(problem, values, "title")).splitlines()[2:])

    header = [(int(line[:5]), fields(line, 5, 12)) for line in (next(lines) for _ in range(7))]  # (I5, 4F12.6)
    assert [count for count, _ in header] == [3, 21, 23, nz, 8, 1, 1]
    assert np.array([row for _, row in header[1:4]]) == pytest.approx(np.diag([0.6, 13 / 22, 12 / (nz - 1)]), abs=1e-6)
    assert [row[0] for _, row in header[4:]] == [6, 1, 1]
    assert np.array([row[1:] for _, row in header[4:]]) == pytest.approx(water.positions / 0.52917721, abs=1e-6)
    for column in values.reshape(-1, nz):  # a READ of (6E13.5) for each
        read = [value for _ in range(0, nz, 6) for value in fields(next(lines), 0, 13)]
        assert read == pytest.approx(column, rel=1e-5, abs=1e-99)
    assert next(lines, None) is None
