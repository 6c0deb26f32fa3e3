"""Bond lengths and reaction energies beside all-electron ones from PySCF."""
