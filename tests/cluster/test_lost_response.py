"""Excited states on worker processes, some of which are killed."""

import numpy as np
import pytest

import dasksparc
from dasksparc.events import Notice

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
slow = pytest.mark.slow
SMALL = {"spacing": 0.5, "vacuum": 4.0, "extra_vacuum": 1.0, "roots": 3}


@pytest.mark.parametrize(("workers", "victims", "task", "more"), [
    (2, 1, "couple", {}),
    pytest.param(2, 2, "advance", {"triplets": True}, marks=slow),
    pytest.param(4, 1, "products", {"xc": "pbe0", "charge": 1, "roots": 2}, marks=slow),
])
def test_a_loss_costs_about_an_iteration(farm, client, water, workers, victims, task, more):
    names = farm.staff(workers)

    def listen(event):
        farm.replace(event)
        if isinstance(event, Notice) and "iteration 2" in event.text:
            farm.kill_during(0, task, names[:victims])

    undisturbed = dasksparc.excitations(water, client=client, **SMALL | more)
    found = dasksparc.excitations(water, client=farm.client, callback=listen, **SMALL | more)
    assert found.converged and farm.trap is None and not set(names[:victims]) & set(farm.names)
    np.testing.assert_allclose(found.excitation_energies, undisturbed.excitation_energies, atol=5e-6)
    np.testing.assert_allclose(found.oscillator_strengths, undisturbed.oscillator_strengths, atol=5e-4)
    assert found.response_iterations <= undisturbed.response_iterations + 2
    norms = (found.final.orbitals**2).sum(axis=(2, 3, 4)).compute(scheduler=farm.client) * found.final.grid.node_volume
    np.testing.assert_allclose(norms, 1, atol=1e-4)
