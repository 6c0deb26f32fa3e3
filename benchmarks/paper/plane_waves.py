"""References from Quantum ESPRESSO's pw.x, on the same potentials."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from ase import Atoms
from ase.units import Bohr

from benchmarks.paper.notebook import Unavailable
from dasksparc.pseudo.library import find_potentials
from dasksparc.pseudo.upf_writer import write_upf

ONE_PROCESS = {"OMP_NUM_THREADS": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_ess_singleton_isolated": "1"}


def plane_waves(
    atoms: Atoms, side: float, cutoff: float, smearing: float = 0.001, isolation: str = "martyna-tuckerman"
) -> dict[str, Any]:
    """The free energy per atom and the forces in a cube at the gamma point. Atomic units."""
    if not shutil.which("pw.x"):
        raise Unavailable("Quantum ESPRESSO's pw.x is not installed.")
    symbols = atoms.get_chemical_symbols()
    potentials = find_potentials(symbols, "tm", "lda")
    states = int(sum(potential.valence for potential in potentials) * 0.55) + 3
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for potential in set(potentials):
            (folder / f"{potential.element}.upf").write_bytes(write_upf(potential))
        lines = [
            "&control pseudo_dir='.', outdir='.', tprnfor=.true. /",
            f"&system ibrav=1, celldm(1)={side}, nat={len(atoms)}, ntyp={len(set(symbols))}, nbnd={states},",
            f"ecutwfc={2 * cutoff}, assume_isolated='{isolation}',",  # Rydberg
            f"occupations='smearing', smearing='fd', degauss={2 * smearing} /",
            f"&electrons conv_thr={1e-10 * len(atoms) ** 2:.1e}, mixing_beta=0.5 /",
            "ATOMIC_SPECIES",
            *(f"{symbol} 1.0 {symbol}.upf" for symbol in dict.fromkeys(symbols)),
            "ATOMIC_POSITIONS bohr",
            *(f"{atom.symbol} {' '.join(f'{x:.10f}' for x in atom.position / Bohr)}" for atom in atoms),
            "K_POINTS gamma\n",
        ]
        (folder / "in").write_text("\n".join(lines))
        run = subprocess.run(["pw.x", "-in", "in"], cwd=folder, env=os.environ | ONE_PROCESS, capture_output=True,
                             text=True)
        if "convergence has been achieved" not in run.stdout:
            raise RuntimeError(f"pw.x did not converge:\n{run.stdout[-2000:]}{run.stderr[-2000:]}")
        output = ElementTree.parse(folder / "pwscf.save" / "data-file-schema.xml")  # in Hartree
    forces = np.array(output.findtext("output/forces", "").split(), float).reshape(-1, 3)
    return {"energy": float(output.findtext("output/total_energy/etot", "")) / len(atoms), "forces": forces.tolist()}
