"""Copies between the layouts of an orbital, and its rounding to small integers with a scale for each chunk."""

import numpy as np

from dasksparc.physics.kernels.compiler import kernel

CHUNK = 256


@kernel
def copy_runs(source: np.ndarray, froms: np.ndarray, target: np.ndarray, tos: np.ndarray, lengths: np.ndarray) -> None:
    for run in range(len(lengths)):
        start, to = np.uint64(froms[run]), np.uint64(tos[run])
        for k in range(np.uint64(lengths[run])):
            target[to + k] = source[start + k]


@kernel
def round_chunks(values: np.ndarray, largest: np.float32, digits: np.ndarray, scales: np.ndarray) -> None:
    """values ≈ scales × digits. An infinity or a NaN shows in its chunk's scale."""
    bits = values.view(np.int32)  # without their signs, they are in the order of the numbers, and NaN comes last
    tops = scales.view(np.int32)
    for chunk in range(len(scales)):
        start, top = np.uint64(chunk * CHUNK), np.int32(0)
        for k in range(np.uint64(CHUNK)):
            top = max(top, np.int32(bits[start + k] & 0x7FFFFFFF))
        tops[chunk] = top
        scales[chunk] = (scales[chunk] + np.float32(1e-30)) / largest
        factor = np.float32(1) / scales[chunk]
        for k in range(np.uint64(CHUNK)):
            digits[start + k] = np.int32(np.rint(values[start + k] * factor))


@kernel
def restore_chunks(digits: np.ndarray, scales: np.ndarray, first: int, count: int, out: np.ndarray, row: int) -> None:
    """`count` chunks from `first` on, of each orbital, into the rows of `out` from `row` on."""
    for n in range(len(digits)):
        for chunk in range(count):
            scale, start, to = scales[n, first + chunk], np.uint64((first + chunk) * CHUNK), np.uint64(chunk * CHUNK)
            for k in range(np.uint64(CHUNK)):
                out[row + n, to + k] = scale * np.float32(digits[n, start + k])
