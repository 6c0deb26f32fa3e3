"""Explicit vectors for numba intrinsics, as wide as the processor that the code is compiled for."""

from typing import Any

from llvmlite import ir

from dasksparc.physics.kernels.compiler import cgutils

FAST = ("reassoc", "contract", "nsz")


class Vectors:
    """Writes LLVM instructions on vectors of one type. uint16 stands for half precision, which is only stored: it is
    loaded as single."""

    def __init__(self, context: Any, builder: ir.IRBuilder, dtype: Any, lanes: int = 0) -> None:
        features = context.codegen().magic_tuple()[2].split(",")
        self.context, self.builder = context, builder
        self.wide = "+avx512f" in features
        self.itemsize = dtype.bitwidth // 8
        self.half = self.itemsize == 2
        self.lanes = lanes or (64 if self.wide else 32 if "+avx" in features else 16) // max(self.itemsize, 4)
        self.type = ir.VectorType(ir.FloatType() if self.half else context.get_value_type(dtype), self.lanes)
        self.stored = ir.VectorType(ir.HalfType(), self.lanes) if self.half else self.type
        self.indices = ir.VectorType(ir.IntType(32), self.lanes)
        self.zero = self.type(None)

    def data(self, array_type: Any, array: ir.Value) -> ir.Value:
        return self.context.make_array(array_type)(self.context, self.builder, array).data

    def shifted(self, pointer: ir.Value, stride: ir.Value | int, times: int = 1) -> ir.Value:
        integer = cgutils.intp_t
        offset = integer(stride * times) if isinstance(stride, int) else self.builder.mul(stride, integer(times))
        return self.builder.gep(pointer, [offset])

    def load(self, pointer: ir.Value) -> ir.Value:
        value = self.builder.load(self._vector(pointer), align=self.itemsize, typ=self.stored)
        return self.builder.fpext(value, self.type) if self.half else value

    def store(self, value: ir.Value, pointer: ir.Value) -> None:
        value = self.builder.fptrunc(value, self.stored) if self.half else value
        self.builder.store(value, self._vector(pointer), align=self.itemsize)

    def prefetch(self, pointer: ir.Value) -> None:
        """Into the second cache. The address need not be valid."""
        integer, address = ir.IntType(32), self.builder.bitcast(pointer, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, integer, integer, integer])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, integer(0), integer(2), integer(1)])

    def _vector(self, pointer: ir.Value) -> ir.Value:
        return self.builder.bitcast(pointer, self.stored.as_pointer())

    def splat(self, scalar: ir.Value) -> ir.Value:
        first = self.builder.insert_element(ir.VectorType(scalar.type, self.lanes)(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, self.indices(None))

    def window(self, low: ir.Value, high: ir.Value, start: int) -> ir.Value:
        """Lanes start, start + 1, ... of two vectors laid end to end."""
        return self.builder.shuffle_vector(low, high, self.indices(list(range(start, start + self.lanes))))

    def unless(self, marks: ir.Value, mark: float, value: ir.Value) -> ir.Value:
        """The value, but zero in the lanes that have the mark."""
        kept = self.builder.fcmp_unordered("!=", marks, self.type([mark] * self.lanes))
        return self.builder.select(kept, value, self.zero)

    def add(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fadd(a, b, flags=FAST)

    def subtract(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fsub(a, b, flags=FAST)

    def multiply(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fmul(a, b, flags=FAST)

    def fma(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        """a b + c, in this order: LLVM would otherwise regroup a stencil's sum and run out of registers."""
        return self.builder.fadd(self.builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    def total(self, value: ir.Value) -> ir.Value:
        half = self.lanes // 2
        while half:
            value, half = self.add(value, self.window(value, value, half)), half // 2
        return self.builder.extract_element(value, ir.IntType(32)(0))

    def loop(self, count: ir.Value, step: int) -> Any:
        """`with loop(n, step) as (i, _)` runs over 0, step, ... below n."""
        return cgutils.for_range_slice(self.builder, cgutils.intp_t(0), count, cgutils.intp_t(step))

    def accumulators(self, count: int) -> list[ir.Value]:
        slots = [cgutils.alloca_once(self.builder, self.type) for _ in range(count)]
        for slot in slots:
            self.builder.store(self.zero, slot)
        return slots

    def accumulate(self, slot: ir.Value, a: ir.Value, b: ir.Value) -> None:
        self.builder.store(self.fma(a, b, self.builder.load(slot)), slot)
