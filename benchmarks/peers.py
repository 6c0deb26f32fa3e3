"""Time, memory and error of dasksparc, Psi4 and GPAW, with PBE and PBE0. Whole processes, with forces.

    python -m benchmarks.peers --psi4 PATH/bin/python --gpaw "gpaw -P 2 python" [XYZ...]

Psi4 has density fitting and def2-TZVP. GPAW has finite differences at 0.2 Å, and its PBE0 is the energy of PBE's
orbitals, without forces. A peer is stopped at any of the caps.

A large molecule's limit is out of reach, so errors are taken on formamide and its isomer formaldoxime, from Psi4 in
def2-QZVPP. Runs that the log already has count. With no XYZ, only those that are not timed are made.
"""

import argparse
import json
import shlex
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Hartree, kcal, mol
from dask.system import CPU_COUNT
from scipy.spatial.transform import Rotation

from benchmarks.measure import Caps, Log, measure, print_table, run_dasksparc

FUNCTIONALS, PROGRAMS = ("pbe", "pbe0"), ("dasksparc", "Psi4", "GPAW")
ISOMERS = {
    "formamide": Atoms("CONH3", [(0, 0.42, 0), (1.2, 0.24, 0), (-0.94, -0.56, 0), (-0.44, 1.43, 0), (-0.65, -1.53, 0),
                                 (-1.93, -0.36, 0)]),
    "formaldoxime": Atoms("CNOH3", [(1.14, -0.03, 0), (0, 0.54, 0), (-1.04, -0.41, 0), (1.25, -1.12, 0), (2, 0.62, 0),
                                    (-1.82, 0.16, 0)]),
}
PSI4_SCRIPT = """
import json, sys, psi4
path, xc, basis, memory, threads = sys.argv[1:]
psi4.set_memory(int(memory))
psi4.set_num_threads(int(threads))
psi4.set_output_file("psi4.out")
psi4.geometry("".join(open(path).readlines()[2:]) + "\\nsymmetry c1\\nno_com\\nno_reorient")
psi4.set_options({"basis": basis, "scf_type": "df", "e_convergence": 1e-6, "d_convergence": 1e-6})
forces = -psi4.gradient(xc).np
with open("result.json", "w") as file:
    json.dump({"free_energy_ha": psi4.variable("CURRENT ENERGY"), "forces_ha_bohr": forces.tolist()}, file)
"""
GPAW_SCRIPT = """
import json, sys, ase.io, ase.parallel, gpaw
from ase.units import Bohr, Hartree
path, xc, spacing, vacuum = sys.argv[1:]
atoms = ase.io.read(path)
atoms.center(float(vacuum))
atoms.calc = gpaw.GPAW(mode="fd", xc="PBE", h=float(spacing), txt=None)
found = {"free_energy_ha": atoms.get_potential_energy() / Hartree}
if xc == "pbe":
    found["forces_ha_bohr"] = (atoms.get_forces() * Bohr / Hartree).tolist()
else:
    found["free_energy_ha"] += atoms.calc.get_xc_difference(xc.upper()) / Hartree
with ase.parallel.paropen("result.json", "w") as file:
    json.dump(found, file)
"""


def run_script(command: str, script: str, arguments: list, caps: Caps, **environment: str) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "case.py").write_text(script)
        words = [*shlex.split(command), "case.py", *map(str, arguments)]
        run = measure(words, Path(scratch), caps, PSI_SCRATCH=scratch, **environment)
        return run if "stopped" in run else run | {"result": json.loads(Path(scratch, "result.json").read_text())}


def run_psi4(command: str, caps: Caps, xyz: Path, xc: str, basis: str = "def2-tzvp") -> dict:
    return run_script(command, PSI4_SCRIPT, [xyz.resolve(), xc, basis, int(0.8 * caps.memory), CPU_COUNT], caps)


def run_gpaw(command: str, caps: Caps, xyz: Path, xc: str, spacing: float = 0.2, vacuum: float = 4.0) -> dict:
    """Lengths are in Å."""
    return run_script(command, GPAW_SCRIPT, [xyz.resolve(), xc, spacing, vacuum], caps,
                      OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def complete(log: Log, inputs: list[Path], programs: dict[str, Callable[[Path, str], dict]]) -> None:
    for xyz in inputs:
        for xc in FUNCTIONALS:
            for name, run in programs.items():
                if not log.runs(xyz.stem, f"{name} {xc}"):
                    log.add(xyz.stem, f"{name} {xc}", run(xyz, xc))


def isomer_files(folder: Path) -> list[Path]:
    for seed, (name, atoms) in enumerate(ISOMERS.items()):
        Atoms(atoms.symbols, Rotation.random(rng=seed).apply(atoms.positions)).write(folder / f"{name}.xyz", "xyz")
    return [folder / f"{name}.xyz" for name in ISOMERS]


def errors(log: Log, program: str, xc: str) -> tuple[str, str]:
    """Of the energy between the isomers in kcal/mol, and of the worst force in Ha/Bohr."""
    own, limit = ([log.runs(name, f"{which} {xc}")[0]["result"] for name in ISOMERS] for which in (program, "limit"))
    first, second = (a["free_energy_ha"] - b["free_energy_ha"] for a, b in zip(own, limit, strict=True))
    forces = [abs(np.subtract(a["forces_ha_bohr"], b["forces_ha_bohr"])).max()
              for a, b in zip(own, limit, strict=True) if "forces_ha_bohr" in a]
    return f"{(second - first) * Hartree / (kcal / mol):+.2f}", f"{max(forces):.1e}" if forces else "–"


def cost(run: dict) -> str:
    return f"{run['seconds']:.0f} s, {run['bytes'] / 1e9:.1f} GB" + ("stopped" in run) * ", and stopped"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="*", type=Path, metavar="XYZ")
    parser.add_argument("--psi4", required=True, help="a Python that can import psi4")
    parser.add_argument("--gpaw", required=True, help="the command that starts GPAW's Python on all cores")
    parser.add_argument("--minutes", type=float, default=60, help="for one run of a peer; default: %(default)s")
    parser.add_argument("--memory", type=float, default=16, help="GB; default: %(default)s")
    parser.add_argument("--scratch", type=float, default=10, help="GB; default: %(default)s")
    parser.add_argument("--log", type=Path, default=Path("peers.jsonl"), help="default: %(default)s")
    arguments = parser.parse_args()
    log, caps = Log(arguments.log), Caps(60 * arguments.minutes, 1e9 * arguments.memory, 1e9 * arguments.scratch)
    programs: dict[str, Callable[[Path, str], dict]] = {
        "dasksparc": lambda xyz, xc: run_dasksparc(xyz, "--xc", xc),
        "Psi4": partial(run_psi4, arguments.psi4, caps),
        "GPAW": partial(run_gpaw, arguments.gpaw, caps),
    }
    with tempfile.TemporaryDirectory() as scratch:
        complete(log, isomer_files(Path(scratch)), programs | {"limit": partial(programs["Psi4"], basis="def2-qzvpp")})
    complete(log, arguments.inputs, programs)
    print_table(["", "", *(xyz.stem for xyz in arguments.inputs), "kcal/mol", "Ha/Bohr"], [
        [xc.upper(), program, *(cost(log.runs(xyz.stem, f"{program} {xc}")[0]) for xyz in arguments.inputs),
         *errors(log, program, xc)]
        for xc in FUNCTIONALS for program in PROGRAMS
    ])


if __name__ == "__main__":
    main()
