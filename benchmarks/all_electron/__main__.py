"""dasksparc with default settings, each molecule turned at random, beside all-electron values from PySCF.

    python -m benchmarks.all_electron STUDY [--pseudo SET] [--xc XC] [--only CASE...] [--cache FOLDER]

bonds     equilibrium lengths of diatomics, from the forces at two lengths
metals    spin gaps and bond energies with 3d metals
elements  one reaction of closed shells for each element

Calculations that the cache has are not repeated, so empty it when the code or the potentials change.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.all_electron.cases import BONDS, KCAL_MOL, REACTIONS, REFERENCES, Species, stretched

STRETCH = 0.005  # Å, both ways from the reference; the bond's anharmonicity then costs under 1e-4 Å


class Runner(NamedTuple):
    folder: Path
    flags: list[str]

    def result(self, species: Species) -> dict[str, Any] | None:
        """The JSON of a run that has converged."""
        # All lengths of a molecule share one orientation.
        turn = Rotation.random(rng=zlib.crc32(species.atoms.get_chemical_formula().encode()))
        rows = zip(species.atoms.symbols, turn.apply(species.atoms.positions), strict=True)
        text = f"{len(species.atoms)}\n\n" + "".join(f"{name} {x:.8f} {y:.8f} {z:.8f}\n" for name, (x, y, z) in rows)
        flags = [*self.flags, f"--charge={species.charge}", *[f"--spin={species.spin}"] * bool(species.spin)]
        stem = f"{species.name}-{zlib.crc32(repr((text, flags)).encode()):08x}"
        structure, output = self.folder / f"{stem}.xyz", self.folder / f"{stem}.json"
        if not output.exists():
            structure.write_text(text)
            subprocess.run([sys.executable, "-m", "dasksparc", "run", structure, "--quiet", "--json", output, *flags])
        found = json.loads(output.read_text()) if output.exists() else {}
        return found if found.get("converged") else None

    def energy(self, species: Species) -> float:
        return KCAL_MOL * found["free_energy_ha"] if (found := self.result(species)) else math.nan

    def tension(self, diatomic: Species) -> float:
        """Proportional to the force along the bond."""
        if not (found := self.result(diatomic)):
            return math.nan
        bond, pull = (np.subtract(*found[key]) for key in ("positions_bohr", "forces_ha_bohr"))
        return float(pull @ bond / np.linalg.norm(bond))

    def length(self, diatomic: Species, near: float) -> float:
        """Where the line through the forces on either side of `near` is zero."""
        change = near - diatomic.atoms.get_distance(0, 1)
        short, long = (self.tension(stretched(diatomic, change + sign * STRETCH)) for sign in (-1, 1))
        return near + STRETCH * (short + long) / (short - long)


def compare(study: str, references: dict[str, Any], runner: Runner) -> None:
    key, unit, digits = ("angstrom", "Å", 4) if study == "bonds" else ("kcal_mol", "kcal/mol", 2)
    print(f"{'case':22} {'PySCF':>10} {'dasksparc':>10} {'error':>9}")
    errors = {}
    for name, entry in references.items():
        if study == "bonds":
            found = runner.length(BONDS[name], entry[key])
        else:
            found = sum(count * runner.energy(species) for count, species in REACTIONS[study][name])
        errors[name] = found - entry[key]
        print(f"{name:22} {entry[key]:10.{digits}f} {found:10.{digits}f} {errors[name]:+9.{digits}f}", flush=True)
    sizes = {name: abs(error) for name, error in errors.items() if not math.isnan(error)}
    if sizes:
        worst = max(sizes, key=sizes.__getitem__)
        print(f"mean {np.mean([*sizes.values()]):.{digits}f} {unit}, largest {sizes[worst]:.{digits}f} ({worst})")
    if failed := [name for name in errors if name not in sizes]:
        sys.exit(f"No answer for {', '.join(failed)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["bonds", *REACTIONS])
    parser.add_argument("--pseudo", action="append", default=[], help="as for `dasksparc run`")
    parser.add_argument("--xc", help="default: that of the references")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="the first word of each, such as N2, CuH or Au")
    parser.add_argument("--cache", type=Path, help="default: a temporary folder")
    arguments, stored = parser.parse_args(), json.loads(REFERENCES.read_text())
    references = stored[arguments.study]
    if arguments.only:
        if unknown := set(arguments.only) - {name.split()[0] for name in references}:
            parser.error(f"There is no reference for {', '.join(sorted(unknown))}.")
        references = {name: entry for name, entry in references.items() if name.split()[0] in arguments.only}
    if (xc := arguments.xc or stored["xc"]) != stored["xc"]:
        print(f"The references are for {stored['xc']}, so the errors include the difference between the functionals.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.cache or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        flags = [f"--xc={xc}", *(f"--pseudo={choice}" for choice in arguments.pseudo)]
        compare(arguments.study, references, Runner(folder, flags))


if __name__ == "__main__":
    main()
