"""What a pair's potential adds to the exchange operator's action on each of its two orbitals."""

import numpy as np

from dasksparc.kernels.compiler import kernel


@kernel
def add_pair(total: np.ndarray, weight: float, orbital: np.ndarray, potential: np.ndarray) -> None:
    """`weight` has the arrays' precision."""
    for k in range(np.uint64(len(total))):
        total[k] += weight * orbital[k] * potential[k]
