"""Kills runs with SIGKILL at seeded random moments, resumes each, and compares it with an uninterrupted run.

    python benchmarks/kills.py [--kills 20] [--seed 0] [-- INPUT AND FLAGS OF dasksparc run]

Every iteration saves. A moment is a checkpoint's number and a delay after it, so that it lies within the run on a
machine of any speed. Two kills in three first wait until a write is under way: the orbitals', or the rest's.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dasksparc.checkpoint.store import Store

COMMAND = [sys.executable, "-m", "dasksparc"]
WATER = [str(Path(__file__).parents[1] / "examples" / "water.xyz"), "--spacing", "0.4", "--vacuum", "5"]
LIMIT = 1e-6  # Ha/atom
AIMS = "anywhere", "orbitals", "checkpoints"
PLACES = [([], []), ([], ["--workers", "2"]), ([], ["--threads", "1"]), (["--workers", "2"], [])]  # killed, resumed


def finish(arguments: list[str], folder: Path) -> dict:
    report = folder / "result.json"
    done = subprocess.run([*COMMAND, *arguments, "--json", str(report)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"dasksparc {' '.join(arguments)} exited with {done.returncode}:\n{done.stderr}")
    return json.loads(report.read_text())


def half_written(store: Store, group: str) -> bool:
    """Whether a checkpoint, or a set of orbitals, has been begun and not completed."""
    if group == "checkpoints":
        return any((store.path / group).glob("partial-*"))
    return any(int(folder.name[:8]) > store.newest() for folder in (store.path / group).glob("[0-9]*"))


def kill(arguments: list[str], store: Store, checkpoint: int, aim: str, delay: float) -> bool:
    """Whether the run was still going. It has its own process group, so its workers die with it."""
    saving = ["--checkpoint", store.name, "--checkpoint-every", "0"]
    run = subprocess.Popen([*COMMAND, "run", *arguments, *saving], stdout=subprocess.DEVNULL,
                           stderr=subprocess.DEVNULL, start_new_session=True)

    def wait_until(condition: Callable[[], bool]) -> None:
        while run.poll() is None and not condition():
            time.sleep(0.002)

    try:
        wait_until(lambda: store.newest() >= checkpoint)
        wait_until(lambda: aim == "anywhere" or half_written(store, aim))
        time.sleep(delay)
    finally:
        if run.poll() is None:
            os.killpg(run.pid, signal.SIGKILL)
    return run.wait() == -signal.SIGKILL


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("case", nargs="*", default=WATER)
    options = parser.parse_args()
    chance, errors, in_writes = random.Random(options.seed), [], 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        whole = finish(["run", *options.case], folder)
        count, atoms = whole["scf_iterations"], len(whole["symbols"])
        per_iteration = sum(whole["seconds"].values()) / count
        print(f"Uninterrupted: {whole['free_energy_ha']:.8f} Ha in {count} iterations\n")
        print("kill  checkpoint  killed in    killed on    resumed on   iterations  Ha/atom  Ha/Bohr")
        for attempt in range(2 * options.kills):
            if len(errors) == options.kills:
                break
            aim, (before, after) = AIMS[len(errors) % len(AIMS)], PLACES[len(errors) % len(PLACES)]
            delay = chance.uniform(0, per_iteration if aim == "anywhere" else 0.01)
            store = Store(folder / f"{attempt}.zarr")
            if not kill([*options.case, *before], store, chance.randint(1, count), aim, delay):
                continue
            stored = store.newest()
            phase = next((group for group in ("checkpoints", "orbitals") if half_written(store, group)), None)
            resumed = finish(["resume", store.name, *after], folder)
            errors.append(abs(resumed["free_energy_ha"] - whole["free_energy_ha"]) / atoms)
            in_writes += phase is not None
            force = np.abs(np.subtract(resumed["forces_ha_bohr"], whole["forces_ha_bohr"])).max()
            print(f"{len(errors):4d} {stored:11d}  {phase or 'the SCF':12} {' '.join(before) or 'default':12} "
                  f"{' '.join(after) or 'default':12} {len(resumed['scf_history']):10d} {errors[-1]:8.1e} {force:8.1e}",
                  flush=True)
    worst = max(errors, default=np.inf)
    print(f"\n{len(errors)} kills, {in_writes} of them in a write. Largest error: {worst:.1e} Ha/atom")
    return 0 if len(errors) == options.kills and worst < LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
