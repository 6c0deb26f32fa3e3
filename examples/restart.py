"""Stop a run, resume it, and then tighten its tolerance: python examples/restart.py"""

import tempfile
from pathlib import Path

from ase.build import molecule

import dasksparc
from dasksparc.events import Event, Iteration


def out_of_time(event: Event) -> bool:
    """Stands in for a wall-time limit. A real one needs no callback: SIGTERM saves too, and SIGKILL does no harm."""
    return isinstance(event, Iteration) and event.number == 3


with tempfile.TemporaryDirectory() as folder:
    store = Path(folder) / "water.zarr"

    stopped = dasksparc.ground_state(molecule("H2O"), spacing=0.3, checkpoint=store, callback=out_of_time)
    print(f"Stopped after {stopped.scf_iterations} iterations: {stopped}")

    # The store has the atoms, the settings and the potentials. Calling ground_state as above would resume too.
    result = dasksparc.resume(store)
    print(f"Resumed for {result.scf_iterations} more: {result}")

    # A finished run starts no workers, and its orbitals are read from the store as they are needed.
    again = dasksparc.resume(store)
    print(f"Read back after {again.scf_iterations} more: orbitals of shape {again.orbitals.shape}")

    tight = dasksparc.resume(store, tolerance=1e-8, checkpoint=Path(folder) / "tight.zarr")
    print(f"Tightened in {tight.scf_iterations} more, to a residual of {tight.residual:.1e}")
