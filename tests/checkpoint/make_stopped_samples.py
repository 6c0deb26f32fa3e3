"""How sample-v1-spin.zarr and sample-v1-md.zarr were made, by commit 8722c3f. With a checkout of that in OLD:

    PYTHONPATH=OLD python tests/checkpoint/make_stopped_samples.py

Never make them anew to get a test to pass. Their potentials come from dasksparc's own generator. It prints what the
unbroken runs give.
"""

import contextlib
import shutil
from pathlib import Path

from ase import Atoms

import dasksparc
from dasksparc.events import Iteration, Step

SETTINGS = {"xc": "lda", "pseudo": "tm", "spacing": 0.6, "vacuum": 3.0, "mixing_history": 3}


def spin(**keywords):
    return dasksparc.ground_state(Atoms("H3", [(0, 0, 0), (0.2, 0.3, 0.7), (0.3, 0.4, 1.7)]), **SETTINGS | keywords)


def md(**keywords):
    return dasksparc.md(Atoms("H2", [(0, 0, 0), (0.2, 0.3, 0.75)]), steps=6, timestep=0.3, thermostat="nose-hoover",
                        damping=5, temperature=900, seed=1, tolerance=1e-6, **SETTINGS | keywords)


def stop_after_step(number):
    """In the middle of the next one's SCF."""
    steps = []

    def listen(event):
        if isinstance(event, Step):
            steps.append(event.number)
        return number in steps and isinstance(event, Iteration) and event.number == 2

    return listen


if __name__ == "__main__":
    stops = {spin: lambda event: isinstance(event, Iteration) and event.number == 3, md: stop_after_step(3)}
    with contextlib.chdir(Path(__file__).parent):
        for run, stop in stops.items():
            store = Path(f"sample-v1-{run.__name__}.zarr")
            if store.exists():
                raise SystemExit(f"{store} exists, and must stay as it is.")
            run(checkpoint=store, callback=stop)
            shutil.rmtree(store / "checkpoints" / "00000001")  # from before the first iteration
    result, dynamics = spin(), md()
    print(result.free_energy, result.magnetic_moment, dynamics.final.free_energy, dynamics.final.positions.tolist())
