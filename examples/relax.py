"""Relax water, find its vibrations, and bend it with the ASE calculator: python examples/relax.py"""

from ase.build import molecule

import dasksparc

settings = {"xc": "lda", "spacing": 0.3}  # coarse, to finish in about a minute

relaxed = dasksparc.relax(molecule("H2O"), **settings)
water = relaxed.atoms
print(relaxed)
print(f"Bond {water.get_distance(0, 1):.3f} Å, angle {water.get_angle(1, 0, 2):.1f}°")

print("Frequencies in 1/cm:", dasksparc.vibrations(water, **settings).frequencies.round())

with dasksparc.DaskSparc(**settings) as calculator:  # eV and Å, as everywhere in ASE
    water.calc = calculator
    bottom = water.get_potential_energy()
    water.set_angle(1, 0, 2, 120)
    print(f"Opening the angle to 120° costs {water.get_potential_energy() - bottom:.3f} eV")
