"""Functions on plain arrays, which know nothing of Dask: grids, atoms, orbitals and the terms of the energy."""
