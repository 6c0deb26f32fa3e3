"""The density of a stretch of orbitals, summed in double precision."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel


@kernel
def add_density(density: np.ndarray, orbitals: np.ndarray, occupations: np.ndarray) -> None:
    for n in range(len(orbitals)):
        occupation = occupations[n]
        if occupation > 1e-20:
            for k in range(np.uint64(len(density))):
                value = np.float64(orbitals[n, k])
                density[k] += occupation * value * value
