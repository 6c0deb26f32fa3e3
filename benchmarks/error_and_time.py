"""Error against whole-process time for dasksparc, SPARC and GPAW, each against its own limit.

    python -m benchmarks.error_and_time --sparc "mpirun -np 2 PATH/sparc" --gpaw "gpaw -P 2 python" XYZ...

With the SPMS potentials dasksparc solves SPARC's equations, and so gives SPARC's limit. Runs that the log already
has count, and `--limits` takes only those that are not timed. Writes error-and-time.png and .json.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase.units import Bohr
from matplotlib.figure import Figure

from benchmarks.measure import Caps, Log, print_table, run_dasksparc
from benchmarks.peers import run_gpaw
from benchmarks.speed import run_sparc
from dasksparc.physics.model.accuracy import LEVELS
from dasksparc.pseudo.library import find_potentials

SPARC_SPACINGS, SPARC_VACUUM = (0.35, 0.3, 0.25, 0.2), 7.5  # Bohr
GPAW_SPACINGS, GPAW_VACUUM, GPAW_LIMIT = (0.22, 0.18, 0.15), 4.0, (0.1, 4.5)  # Å
OUR_LIMIT = "--spacing", "0.17", "--order", "16", "--vacuum", "9.5"


def run_sparc_on(command: str, xyz: Path, spacing: float) -> dict:
    atoms = ase.io.read(xyz)
    atoms.center(SPARC_VACUUM * Bohr)
    with tempfile.TemporaryDirectory() as scratch:
        inpt, blocks = Path(scratch, "case.inpt"), []
        inpt.write_text(f"CELL: {' '.join(map(str, atoms.cell.lengths() / Bohr))}\nMESH_SPACING: {spacing}\nBC: D D D\n"
                        "EXCHANGE_CORRELATION: GGA_PBE\nTOL_SCF: 1e-6\nELEC_TEMP_TYPE: fermi-dirac\nSMEARING: 0.001\n"
                        "PRINT_FORCES: 1\n")
        elements = list(dict.fromkeys(atoms.symbols))
        for potential in find_potentials(elements, "spms", "pbe"):
            Path(scratch, f"{potential.element}.psp8").write_bytes(potential.source)
            rows = [" ".join(map(str, row)) for row in atoms.positions[atoms.symbols == potential.element] / Bohr]
            blocks += [f"ATOM_TYPE: {potential.element}", f"PSEUDO_POT: {potential.element}.psp8",
                       f"N_TYPE_ATOM: {len(rows)}", "COORD:", *rows]
        inpt.with_suffix(".ion").write_text("\n".join(blocks) + "\n")
        run = run_sparc(command, inpt)
    order = np.argsort([elements.index(symbol) for symbol in atoms.symbols], kind="stable").argsort()
    run["result"]["forces_ha_bohr"] = np.array(run["result"]["forces_ha_bohr"])[order].tolist()
    return run


def variants(xyz: Path, sparc: str, gpaw: str) -> dict[str, Callable[[], dict]]:
    return {
        "dasksparc limit": partial(run_dasksparc, xyz, *OUR_LIMIT),
        "SPARC limit": partial(run_dasksparc, xyz, *OUR_LIMIT, "--pseudo", "spms"),
        "GPAW limit": partial(run_gpaw, gpaw, Caps(), xyz, "pbe", *GPAW_LIMIT),
        **{f"dasksparc {level}": partial(run_dasksparc, xyz, "--accuracy", level) for level in LEVELS},
        **{f"SPARC {h}": partial(run_sparc_on, sparc, xyz, h) for h in SPARC_SPACINGS},
        **{f"GPAW {h}": partial(run_gpaw, gpaw, Caps(), xyz, "pbe", h, GPAW_VACUUM) for h in GPAW_SPACINGS},
    }


def point(log: Log, case: str, variant: str) -> list:
    """Program, setting, seconds, and the errors of the energy per atom and of the worst force."""
    program, setting = variant.split()
    limit = log.runs(case, f"{program} limit")[0]["result"]
    result = log.runs(case, variant)[0]["result"]
    forces = np.subtract(result["forces_ha_bohr"], limit["forces_ha_bohr"])
    errors = abs(result["free_energy_ha"] - limit["free_energy_ha"]) / len(forces), abs(forces - forces.mean(0)).max()
    return [program, setting, round(log.median(case, variant), 1), *(float(f"{error:.1e}") for error in errors)]


def plot(points: dict[str, list[list]], path: Path) -> None:
    figure = Figure(figsize=(4.6 * len(points), 6.4), layout="constrained")
    for column, (case, rows) in zip(figure.subplots(2, len(points), squeeze=False).T, points.items(), strict=True):
        for panel, index, label in zip(column, (3, 4), ("energy (Ha/atom)", "force (Ha/Bohr)"), strict=True):
            for program in "dasksparc", "SPARC", "GPAW":
                own = [row for row in rows if row[0] == program]
                panel.loglog([row[2] for row in own], [row[index] for row in own], "o-", label=program)
                for row in own:
                    panel.annotate(row[1], (row[2], row[index]), (4, 3), textcoords="offset points", fontsize=7)
            panel.set(xlabel="seconds", ylabel=f"error of the {label}", title=case)
            panel.grid(alpha=0.3)
        column[0].legend(fontsize=8)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="XYZ")
    parser.add_argument("--sparc", required=True, help="the command that starts SPARC on all cores")
    parser.add_argument("--gpaw", required=True, help="the command that starts GPAW's Python on all cores")
    parser.add_argument("--limits", action="store_true")
    parser.add_argument("--log", type=Path, default=Path("error-and-time.jsonl"), help="default: %(default)s")
    arguments = parser.parse_args()
    log, points = Log(arguments.log), {}
    for xyz in arguments.inputs:
        runs = variants(xyz, arguments.sparc, arguments.gpaw)
        for variant, run in runs.items():
            if not log.runs(xyz.stem, variant) and (variant.endswith("limit") or not arguments.limits):
                log.add(xyz.stem, variant, run())
        if not arguments.limits:
            points[xyz.stem] = [point(log, xyz.stem, variant) for variant in runs if not variant.endswith("limit")]
            print_table([xyz.stem, "setting", "seconds", "Ha/atom", "Ha/Bohr"], points[xyz.stem])
    if points:
        plot(points, Path("error-and-time.png"))
        Path("error-and-time.json").write_text(json.dumps(points) + "\n")


if __name__ == "__main__":
    main()
