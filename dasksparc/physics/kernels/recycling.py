"""Memory for tiles of orbitals, which a pass frees and makes anew twice.

A fresh page costs the system as much as several steps of the filter, most of all in a virtual machine. So a freed
tile's pages are kept for the next. Linux can resize them without a copy, so tiles need not be of one size.
"""

import math
import mmap
import sys
import threading
import weakref
from contextlib import suppress

import numpy as np

SMALLEST = 2**18  # bytes; the C library recycles smaller arrays well enough


class _Pages:
    """Those in use and the spare ones together never exceed the most that were in use."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # the collector may free a tile at any point
        self.spare: list[mmap.mmap] = []
        self.used = self.peak = 0

    def take(self, size: int) -> mmap.mmap:
        with self.lock:
            self.used += size
            self.peak = max(self.peak, self.used)
            pages = min(self.spare, key=lambda other: abs(math.log(len(other) / size)), default=None)
            if pages is not None and len(pages) < 2 * size:
                self.spare.remove(pages)
            else:
                pages = None
            excess = self.used + sum(map(len, self.spare)) - self.peak
            while excess > 0 and self.spare:
                excess -= len(self.spare.pop(0))
        try:
            if pages is None:
                pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
                with suppress(OSError):
                    pages.madvise(mmap.MADV_HUGEPAGE)
            pages.resize(size)
        except OSError as error:
            with self.lock:
                self.used -= size
            raise MemoryError(f"{size} bytes were refused: {error.strerror}") from None
        return pages

    def give_back(self, pages: mmap.mmap) -> None:
        with self.lock:
            self.used -= len(pages)
            if self.peak:
                self.spare.append(pages)
            if not self.used:
                self.close()

    def close(self) -> None:
        with self.lock:
            self.spare.clear()
            self.peak = 0


_pages = _Pages()


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    if size < SMALLEST or sys.platform != "linux":
        return np.empty(shape, dtype)
    pages = _pages.take(size)
    array: np.ndarray = np.ndarray(shape, dtype, pages)
    weakref.finalize(array, _pages.give_back, pages).atexit = False  # every view keeps this array alive
    return array


def stop_recycling() -> None:
    """Until the next tile is made."""
    _pages.close()
