"""Whole commands on one one-thread worker and on two: methanol's vibrations, and a list of twenty G2 molecules.

    python benchmarks/side_by_side.py [vibrations] [list] [-- FLAGS]

It needs two idle cores. Flags after -- go to each command. A third run, on two workers, loses one of them after a third
of its time, is killed after another third, and resumes. The last two columns compare results with the first run's.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from ase.build import molecule
from measure import measure, print_table

G2 = ["H2O", "NH3", "CH4", "HF", "CO", "N2", "HCN", "C2H2", "C2H4", "H2CO", "CH3OH", "H2O2", "CO2", "O2", "CH3", "NH2",
      "SiH4", "PH3", "SH2", "HCl"]
CASES = {"vibrations": ["vibrations", "CH3OH.xyz"], "list": ["run", *(f"{name}.xyz" for name in G2)]}


def difference(one: dict | list, two: dict | list) -> str:
    if isinstance(one, dict) and isinstance(two, dict):
        return f"{np.abs(np.subtract(one['frequencies_per_cm'], two['frequencies_per_cm'])).max():.2f} /cm"
    return f"{max(abs(a['free_energy_ha'] - b['free_energy_ha']) for a, b in zip(one, two, strict=True)):.0e} Ha"


def disturb(command: list[str], folder: Path, seconds: float) -> None:
    run = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                           start_new_session=True)
    try:
        time.sleep(seconds / 3)
        max(psutil.Process(run.pid).children(recursive=True), key=lambda child: child.cpu_times().user).kill()
        time.sleep(seconds / 3)
        if run.poll() is not None:
            sys.exit(f"The run ended with {run.returncode} before it could be killed.")
    finally:
        if run.poll() is None:
            os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    measure(command, folder)


def main() -> None:
    words = [*sys.argv[1:], "--"]
    cases, flags, rows = words[: words.index("--")] or list(CASES), words[words.index("--") + 1 : -1], []
    with tempfile.TemporaryDirectory() as scratch:
        folder, program = Path(scratch), [sys.executable, "-m", "dasksparc"]
        for name in G2:
            molecule(name).write(folder / f"{name}.xyz")
        measure([*program, "run", "O2.xyz", "--spacing", "0.5", *flags], folder)  # compiles the kernels if need be
        for case in cases:
            command = [*program, *CASES[case], *flags, "--threads", "1", "--workers"]
            one, two = (measure([*command, count, "--json", f"{count}.json"], folder)["seconds"] for count in "12")
            disturb([*command, "2", "--json", "3.json", "--checkpoint", f"{case}.zarr"], folder, two)
            first, *others = (json.loads((folder / f"{number}.json").read_text()) for number in "123")
            rows.append([case, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", *(difference(first, o) for o in others)])
    print_table(["case", "one worker (s)", "two workers (s)", "speed-up", "largest difference", "after kills"], rows)


if __name__ == "__main__":
    main()
