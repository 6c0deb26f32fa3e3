"""How sample-v1.zarr was made: python tests/checkpoint/make_sample.py

A sample stands for the stores that users have. Never make it anew to get a test to pass: add one for each new version
of the format. Its potential comes from dasksparc's own generator.
"""

import contextlib
import shutil
from pathlib import Path

from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.checkpoint.nodes import VERSION
from dasksparc.events import Iteration

with contextlib.chdir(Path(__file__).parent):
    store = Path(f"sample-v{VERSION}.zarr")
    if store.exists():
        raise SystemExit(f"{store} exists, and must stay as it is.")
    dasksparc.ground_state(
        Atoms("H2", [(0, 0, 0), (0.2, 0.3, 0.65)]), xc="lda", pseudo="tm", spacing=0.6, vacuum=3.0, checkpoint=store,
        callback=lambda event: isinstance(event, Iteration) and event.number == 3,
    )
    shutil.rmtree(store / "checkpoints" / "00000001")  # from before the first iteration
    stopped = read_store(store).result()
    print(f"Stored: {stopped.free_energy!r} Ha; forces {stopped.forces[0].tolist()}")
