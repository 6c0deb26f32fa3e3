"""The barrier from HCN to HNC, and the imaginary mode at its top: python examples/barrier.py"""

from ase import Atoms
from ase.units import Hartree, kcal, mol

import dasksparc

settings = {"accuracy": "low"}  # to finish in a few minutes

# The same atoms in the same order: only the hydrogen changes ends.
start = dasksparc.relax(Atoms("HCN", [(0, 0, -1.07), (0, 0, 0), (0, 0, 1.16)]), **settings)
end = dasksparc.relax(Atoms("HCN", [(0, 0, 2.17), (0, 0, 0), (0, 0, 1.17)]), **settings)

path = dasksparc.neb(start.atoms, end.atoms, **settings)
if not path.converged:
    raise SystemExit(path.failure)
barrier = path.barrier * Hartree * mol / kcal
print(f"Barrier {barrier:.1f} kcal/mol, at an angle of {path.atoms.get_angle(0, 1, 2):.0f}°")
path.plot().save("barrier.html")

print("Frequencies there, in 1/cm:", dasksparc.vibrations(path.atoms, **settings).frequencies.round())
