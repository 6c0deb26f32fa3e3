"""Whole commands on one one-thread worker and on two: methanol's vibrations, and a list of twenty G2 molecules.

    python benchmarks/side_by_side.py [vibrations] [list] [-- FLAGS]

It needs two idle cores. Flags after -- go to each command. The last column compares the two runs' results.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.build import molecule
from measure import measure, print_table

G2 = ["H2O", "NH3", "CH4", "HF", "CO", "N2", "HCN", "C2H2", "C2H4", "H2CO", "CH3OH", "H2O2", "CO2", "O2", "CH3", "NH2",
      "SiH4", "PH3", "SH2", "HCl"]
CASES = {"vibrations": ["vibrations", "CH3OH.xyz"], "list": ["run", *(f"{name}.xyz" for name in G2)]}


def difference(one: dict | list, two: dict | list) -> str:
    if isinstance(one, dict) and isinstance(two, dict):
        return f"{np.abs(np.subtract(one['frequencies_per_cm'], two['frequencies_per_cm'])).max():.2f} /cm"
    return f"{max(abs(a['free_energy_ha'] - b['free_energy_ha']) for a, b in zip(one, two, strict=True)):.0e} Ha"


def main() -> None:
    words = [*sys.argv[1:], "--"]
    cases, flags, rows = words[: words.index("--")] or list(CASES), words[words.index("--") + 1 : -1], []
    with tempfile.TemporaryDirectory() as scratch:
        folder, program = Path(scratch), [sys.executable, "-m", "dasksparc"]
        for name in G2:
            molecule(name).write(folder / f"{name}.xyz")
        measure([*program, "run", "O2.xyz", "--spacing", "0.5", *flags], folder)  # compiles the kernels if need be
        for case in cases:
            one, two = (measure([*program, *CASES[case], *flags, "--workers", count, "--threads", "1", "--json",
                                 f"{count}.json"], folder)["seconds"] for count in "12")
            results = (json.loads((folder / f"{count}.json").read_text()) for count in "12")
            rows.append([case, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", difference(*results)])
    print_table(["case", "one worker (s)", "two workers (s)", "speed-up", "largest difference"], rows)


if __name__ == "__main__":
    main()
