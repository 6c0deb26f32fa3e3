"""numba's njit, with a cache that many workers can fill at once.

numba numbers its cache files through an index, so two processes that compile at the same moment can each load
the other's machine code. Here a file is named by everything that determines its content, and carries a checksum.

That takes numba's internals, and this is the only module that uses them. Without the cache's, each process compiles
its own kernels. Without `lowering`, there are none.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.extending import intrinsic

from dasksparc.errors import DaskSparcError

KNOWN_TO_WORK = "0.68"
CHANGED = AttributeError, ImportError, KeyError, TypeError  # how a change inside a library shows

# Reordered sums, but still IEEE infinities and NaNs: a fault must stay visible.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _sources() -> bytes:
    """numba watches a kernel's own file only, and so misses changes to what it calls."""
    text = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(text + numba.__version__.encode() + sys.version.encode()).digest()


class _Files:
    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: tuple) -> Path:
        signature, processor = key[:2]
        digest = hashlib.sha256(_sources() + repr((signature, processor)).encode()).hexdigest()
        return self.folder / f"{self.name}-{digest[:24]}.nbc"

    def load(self, key: tuple) -> Any:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return pickle.loads(stored[32:])
        return None

    def save(self, key: tuple, compiled: Any) -> None:
        body = numba.core.serialize.dumps(compiled)
        draft = self.folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(OSError):
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(self._path(key))

    def flush(self) -> None:
        """Nothing to forget: there is no index."""


@cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        def __init__(self, function: Callable) -> None:
            super().__init__(function)
            self._cache_file = _Files(self.cache_path, function.__name__)

        def load_overload(self, sig: tuple, target_context: Any) -> Any:
            """Machine code needs only numba's runtime. numba would first load its whole compiler, in half a second."""
            with suppress(*CHANGED):
                from numba.core.runtime import rtsys

                rtsys.initialize(target_context)
                return self._load_overload(sig, target_context)
            return None

        def save_overload(self, sig: tuple, data: Any) -> None:
            with suppress(*CHANGED):
                super().save_overload(sig, data)

    return Cache


@cache
def host_features() -> frozenset[str]:
    """The processor's, if the code is compiled for it; else none."""
    config: Any = numba.config
    if config.CPU_NAME is None and config.CPU_FEATURES is None and config.ENABLE_AVX:
        with suppress(RuntimeError):  # LLVM cannot tell
            return frozenset(name for name, present in binding.get_host_cpu_features().items() if present)
    return frozenset()


def kernel(function: Callable) -> Any:
    """A compiled entry point, cached on disk wherever numba finds a writable folder."""
    dispatcher = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError, OSError, *CHANGED):  # the first two: nowhere to write
        dispatcher._cache = _cache_class()(function)
    return dispatcher


def part(function: Callable) -> Any:
    """A function that only kernels call."""
    return numba.njit(**OPTIONS, **NO_WRAPPERS)(function)


def instructions(function: Callable) -> Any:
    """A function that writes its own LLVM code."""

    @wraps(function)
    def typed(*arguments: Any) -> Any:
        signature, generate = function(*arguments)
        return signature, lowering()(generate)

    return intrinsic(typed)


@contextmanager
def lowering() -> Iterator[None]:
    """Around code that uses numba's own means of writing LLVM."""
    try:
        yield
    except CHANGED as error:
        raise DaskSparcError(f"With numba {numba.__version__}, dasksparc cannot build its kernels ({error!r}). numba "
                             f"{KNOWN_TO_WORK} works: pip install 'numba=={KNOWN_TO_WORK}.*'") from error


with lowering():
    from numba.core import cgutils as cgutils
