"""How the stores in released/ were made, by commit 902dc8f. With a checkout of that in OLD:

    PYTHONPATH=OLD python tests/checkpoint/make_released_samples.py

Never make them anew to get a test to pass. Each is stopped as a wall time stops it, and NAME.json beside it has what
the unbroken run gives. The SPMS potentials are not ours to ship, so their bytes are taken out, and `lay_out` puts them
back from the installed table.
"""

import contextlib
import hashlib
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from google_crc32c import value as crc32c

from dasksparc.pseudo.library import spms_folder

FOLDER = Path(__file__).resolve().parent / "released"
STRUCTURES = {
    "h2.xyz": "2\n\nH 0 0 0\nH 0.2 0.3 0.68\n",
    "h2-long.xyz": "2\n\nH 0 0 0\nH 0.2 0.3 0.8\n",
    "h3.xyz": "3\n\nH 0 0 0\nH 0.2 0.3 0.7\nH 0.3 0.4 1.7\n",
    "start.xyz": "3\n\nH 0 0 0\nH 0 0 0.76\nH 0 0 2.5\n",
    "end.xyz": "3\n\nH 0 0 0\nH 0 0 1.74\nH 0 0 2.5\n",
}
SHARED = "--spacing 0.6 --vacuum 3 --threads 1 --quiet"
COMMANDS = {  # and the event, with its number, at which the run is stopped
    "hybrid": ("run h2.xyz --xc pbe0", "Iteration", 4),
    "meta-gga": ("run h2.xyz --xc r2scan --pseudo spms", "Iteration", 3),
    "vibrations": ("vibrations h2.xyz --xc lda", "Step", 5),
    "band": ("neb start.xyz end.xyz --xc lda --pseudo tm --images 3 --fmax 1e-2", "Step", 1),
    "list": ("run h3.xyz h2.xyz h2-long.xyz", "Iteration", 3),
}
KEPT = ("input", "converged", "free_energy_ha", "forces_ha_bohr", "frequencies_per_cm", "ir_intensities_km_mol",
        "barrier_ha", "path_energies_ha", "potentials")


def arguments(name):
    return f"{COMMANDS[name][0]} {SHARED} --json found.json".split()


def write_structures(folder):
    for name, text in STRUCTURES.items():
        (folder / name).write_text(text)


def borrowed_potentials(store):
    """Each chunk that holds an SPMS potential, with that potential's bytes."""
    for array in store.glob("**/potential_*"):
        listed = json.loads((array.parent / "zarr.json").read_text())["attributes"]["potentials"]
        kind = listed[int(array.name.removeprefix("potential_"))]
        if (file := spms_folder() / kind["name"]).exists():
            assert hashlib.sha256(file.read_bytes()).hexdigest() == kind["sha256"]
            yield array / "c.0", file.read_bytes()


def lay_out(name, folder):
    """The inputs and the whole store, as the stopped command left them."""
    write_structures(folder)
    store = shutil.copytree(FOLDER / f"{name}.zarr", folder / "run.zarr")
    for chunk, source in borrowed_potentials(store):
        chunk.write_bytes(source + crc32c(source).to_bytes(4, "little"))
    return store


def run_until_stopped(name):
    from dasksparc.checkpoint.journal import JournalWriter
    from dasksparc.cli import execute

    add, stop = JournalWriter.add, COMMANDS[name][1:]
    times = iter([name != "list", True])  # a list ends its first structure

    def add_and_stop(self, event):
        add(self, event)
        if (type(event).__name__, getattr(event, "number", None)) == stop and next(times, False):
            signal.raise_signal(signal.SIGUSR1)
            time.sleep(1)

    JournalWriter.add = add_and_stop
    return execute([*arguments(name), "--checkpoint", "run.zarr", "--checkpoint-every", "0"])


def make(name):
    store = FOLDER / f"{name}.zarr"
    if store.exists():
        raise SystemExit(f"{store} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_structures(Path())
        assert subprocess.run([sys.executable, FOLDER.parent / Path(__file__).name, name]).returncode == 75
        shutil.move("run.zarr", store)
        subprocess.run([sys.executable, "-m", "dasksparc", *arguments(name)], check=True)
        found = json.loads(Path("found.json").read_text())
    rows = [{key: row[key] for key in KEPT if key in row} for row in (found if name == "list" else [found])]
    store.with_suffix(".json").write_text(json.dumps(rows) + "\n")
    for group in [*store.glob("**/checkpoints"), *store.glob("orbitals"), *store.glob("calculations/*/orbitals")]:
        for earlier in sorted(group.glob("0*"))[:-1]:
            shutil.rmtree(earlier)
    for chunk, _ in borrowed_potentials(store):
        chunk.unlink()


if __name__ == "__main__":
    if sys.argv[1:]:
        raise SystemExit(run_until_stopped(sys.argv[1]))
    for sample in COMMANDS:
        make(sample)
