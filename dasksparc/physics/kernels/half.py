"""Half precision, for arrays that need few digits and would not fit the cache. numba knows them as uint16."""

import platform
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from dasksparc.physics.kernels.compiler import host_features, instructions, kernel

HALF = np.dtype(np.uint16)


@cache
def has_half() -> bool:
    """Whether the code is compiled for a processor that converts it."""
    return platform.machine().lower() in ("arm64", "aarch64") or "f16c" in host_features()


@instructions
def widened(_: Any, value: Any) -> Any:
    """An array's element as a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(builder.bitcast(args[0], ir.HalfType()), ir.FloatType()) if half else args[0]

    half = value == numba.uint16
    return (numba.float32 if half else value)(value), generate


@instructions
def element_of(_: Any, array: Any, value: Any) -> Any:
    """A number as the array stores it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.fptrunc(args[1], ir.HalfType()), ir.IntType(16)) if half else args[1]

    half = array.dtype == numba.uint16
    return array.dtype(array, numba.float32 if half else array.dtype), generate


@kernel
def store_scaled(values: np.ndarray, factor: np.float32, out: np.ndarray) -> None:
    for k in range(np.uint64(len(values))):
        out[k] = element_of(out, factor * values[k])


@kernel
def add_scaled(x: np.ndarray, a: Any, stored: np.ndarray, b: Any) -> None:
    """x = a x + b stored"""
    for k in range(np.uint64(len(x))):
        x[k] = a * x[k] + b * widened(stored[k])
