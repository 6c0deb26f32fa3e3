"""Relax a few molecules side by side, and rank them by their gap: python examples/screening.py

Stop it and run it again: the store has what is done. For a batch system, take the client from `start_cluster`.
"""

from ase.build import molecule
from ase.units import Hartree
from distributed import Client

import dasksparc

NAMES = "H2O", "NH3", "CH4", "H2CO", "C2H4", "HCN"

if __name__ == "__main__":  # the workers are processes, which import this file
    with Client(threads_per_worker=1) as client:
        table = dasksparc.run_many({name: molecule(name) for name in NAMES}, "relax", accuracy="low", client=client,
                                   checkpoint="screening.zarr")
    table.write_csv("screening.csv")

    for row in sorted((row for row in table if row.converged), key=lambda row: row["gap_ha"]):
        charge = min(row["hirshfeld_charges_e"])
        print(f"{row.name:6} gap {row['gap_ha'] * Hartree:5.2f} eV, most negative atom {charge:+.2f} e")
    for row in table:
        if not row.converged:
            print(f"{row.name}: {row.failure}")
