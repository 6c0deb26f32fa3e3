"""A result's orbitals, after the workers that held them have gone."""

import numpy as np
import pytest

from dasksparc.errors import ClusterError


@pytest.mark.filterwarnings("ignore:The calculation has NOT")
def test_they_come_from_the_store_and_without_one_the_error_says_why(farm, tmp_path, until):
    farm.staff(2)
    stored = farm.run(checkpoint=tmp_path / "run.zarr", spin=2, tolerance=1e-2)
    outdated = farm.run(checkpoint=tmp_path / "other.zarr", max_iterations=1)
    bare = farm.run(max_iterations=1)
    farm.run(checkpoint=tmp_path / "other.zarr", max_iterations=2)  # that store has other orbitals now
    orbitals = stored.orbitals
    before = orbitals.compute(scheduler=farm.client)
    farm.staff(0)
    farm.staff(1)
    until(lambda: not any(state.status == "finished" for state in list(farm.client.futures.values())))
    assert np.array_equal(stored.orbitals.compute(scheduler=farm.client), before)
    assert np.array_equal(orbitals[1, 2:4].compute(scheduler="synchronous"), before[1, 2:4])
    for result in bare, outdated:
        with pytest.raises(ClusterError, match="restarted or closed, and no store has them.*checkpoint="):
            result.orbitals.compute(scheduler=farm.client)
