"""Factorisations of the subspace's matrices, each given by its lower triangle.

numpy diagonalises only in one piece. So large matrices go to scipy's LAPACK, which takes longer to import than small
ones take to solve. Its Python wrappers would hold the GIL for seconds, in which a worker could neither send nor answer;
calls through ctypes release it.
"""

import ctypes
import threading
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dasksparc.threads import in_parts, together

LARGE = 512  # rows
TILE = 64  # rows
REFLECTORS = 128  # applied in one product

_lock = threading.Lock()  # for the limit on threads, which is the whole process's


@dataclass(frozen=True, eq=False)
class Eigenvectors:
    """In the order of their eigenvalues. Most of the work that remains is in `rows`, which threads can share."""

    unreflected: np.ndarray  # a row for each
    reflectors: np.ndarray | None = None  # row i holds that of step i, from column i + 2 on; the one before is 1
    scales: np.ndarray | None = None

    def rows(self, wanted: slice) -> np.ndarray:
        vectors = self.unreflected[wanted].copy()
        if self.reflectors is None or self.scales is None:
            return vectors
        for first in reversed(range(0, len(self.scales), REFLECTORS)):
            scales = self.scales[first : first + REFLECTORS]
            v = np.triu(self.reflectors[first : first + len(scales), first + 1 :])
            np.fill_diagonal(v, 1)
            # The product of the reflections 1 - τ v vᵀ is 1 - Vᵀ T V.
            t = np.linalg.solve(np.eye(len(v)) + scales[:, None] * np.triu(v @ v.T, 1), np.diag(scales))
            vectors[:, first + 1 :] -= vectors[:, first + 1 :] @ v.T @ t.T @ v
        return vectors


def inverse_cholesky(lower: np.ndarray) -> np.ndarray | None:
    """L⁻¹, where the matrix is L Lᵀ; None if it is not positive."""
    inverse = np.zeros_like(lower)
    try:
        _invert_factor(lower, inverse)
    except np.linalg.LinAlgError:
        return None
    return inverse


def _invert_factor(lower: np.ndarray, out: np.ndarray) -> None:
    """By halves, so that nearly all the work is in products."""
    if len(lower) <= 2 * TILE:
        out[:] = np.tril(np.linalg.inv(np.linalg.cholesky(lower)))
        return
    first, second = slice(len(lower) // 2), slice(len(lower) // 2, None)
    _invert_factor(lower[first, first], out[first, first])
    below = product(lower[second, first], out[first, first].T)
    _invert_factor(lower[second, second] - product(below, below.T), out[second, second])
    out[second, first] = product(out[second, second], product(-below, out[first, first]))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, with threads sharing the rows."""
    out = np.empty((*left.shape[:-1], right.shape[-1]), np.result_type(left, right))

    def fill(part: int, parts: int) -> None:
        rows = slice(left.shape[-2] * part // parts, left.shape[-2] * (part + 1) // parts)
        np.matmul(left[..., rows, :], right, out=out[..., rows, :])

    in_parts(fill, left.shape[-2] // (2 * TILE))
    return out


def diagonalised(lower: np.ndarray) -> tuple[np.ndarray, Eigenvectors]:
    """The eigenvalues in rising order, and their vectors."""
    count = len(lower)
    if count < LARGE:
        values, columns = np.linalg.eigh(lower.astype(float, copy=False))
        return values, Eigenvectors(columns.T)
    matrix, vectors = np.array(lower, float, order="C"), np.empty((count, count))
    diagonal, beside, scales = np.empty((3, count))
    work, indices = np.empty(count * (count + 64)), np.empty(5 * count + 3, np.intc)
    mirror(matrix)
    if (_lapack("dsytrd", b"L", count, matrix, count, diagonal, beside, scales, work, len(work))
            or _lapack("dstedc", b"I", count, diagonal, beside, vectors, count, work, len(work), indices,
                       len(indices))):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return diagonal, Eigenvectors(vectors, matrix, scales[:-1])


def mirror(matrix: np.ndarray) -> None:
    """Copies the lower triangle into the upper one, in tiles that stay in the cache."""
    for low in range(0, len(matrix), TILE):
        rows = slice(low, low + TILE)
        matrix[rows, rows] = np.tril(matrix[rows, rows]) + np.tril(matrix[rows, rows], -1).T
        for left in range(0, low, TILE):
            matrix[left : left + TILE, rows] = matrix[rows, left : left + TILE].T


def packed(matrices: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Little more than their lower triangles, flat."""
    runs = _runs(matrices.shape[-1])
    flat = np.empty((*matrices.shape[:-2], runs[-1][1].stop), dtype)
    for rows, place in runs:
        flat[..., place] = matrices[..., rows, : rows.stop].reshape(*flat.shape[:-1], -1)
    return flat


def unpacked(flat: np.ndarray, count: int) -> np.ndarray:
    matrices = np.zeros((*flat.shape[:-1], count, count), flat.dtype)

    def fill(rows: slice, place: slice) -> None:
        matrices[..., rows, : rows.stop] = flat[..., place].reshape(*flat.shape[:-1], -1, rows.stop)

    together([partial(fill, *run) for run in _runs(count)])
    return matrices


def _runs(count: int) -> list[tuple[slice, slice]]:
    """Of rows, each with its place when packed."""
    rows = [slice(low, min(low + TILE, count)) for low in range(0, count, TILE)]
    ends = pairwise(accumulate(((run.stop - run.start) * run.stop for run in rows), initial=0))
    return [(run, slice(*place)) for run, place in zip(rows, ends, strict=True)]


def _lapack(name: str, *arguments: bytes | int | np.ndarray) -> int:
    """Returns its status. LAPACK sees each matrix transposed, and takes everything by reference."""
    routine, blas = _routine(name)
    status = np.zeros(1, np.intc)
    arrays = [np.array(value, np.intc) if isinstance(value, int) else np.asarray(value) for value in arguments]
    with _lock, blas.limit(limits=1):
        routine(*(ctypes.c_void_p(array.ctypes.data) for array in (*arrays, status)))
    return int(status[0])


@cache
def _routine(name: str) -> tuple[Any, ThreadpoolController]:
    """With the BLAS libraries that there are by then: scipy brings one of its own."""
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None)(pointer(capsule, label(capsule))), ThreadpoolController().select(user_api="blas")
