"""Eight complex numbers as one numba value, so that a kernel treats eight orbitals at once.

In memory a value is a *cell* of 128 bytes: eight real parts, then eight imaginary parts. LLVM lowers the vectors
to whatever width the processor has. Addresses are plain integers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES = 8
CELL = 16 * LANES
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.ArrayType(VECTOR, 2)
_INT32 = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # its annotations count the typing context among the caller's arguments


def empty_cells(*shape: int) -> np.ndarray:
    """An uninitialised array of cells, (*shape, 2, LANES), that starts on a cache line."""
    size = int(np.prod(shape)) * 2 * LANES
    buffer = np.empty(size + LANES)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size].reshape(*shape, 2, LANES)


class Real:
    """Eight real numbers in generated code, with arithmetic that emits instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def load(cls, builder: ir.IRBuilder, address: ir.Value) -> "Real":
        return cls(builder, builder.load(builder.inttoptr(address, VECTOR.as_pointer()), align=8))

    def store(self, address: ir.Value) -> None:
        self.builder.store(self.value, self.builder.inttoptr(address, VECTOR.as_pointer()), align=8)

    def _emit(self, operation: Any, other: "Real | float") -> "Real":
        value = other.value if isinstance(other, Real) else ir.Constant(VECTOR, [other] * LANES)
        return Real(self.builder, operation(self.value, value, flags=["contract"]))

    def __add__(self, other: "Real") -> "Real":
        return self._emit(self.builder.fadd, other)

    def __sub__(self, other: "Real") -> "Real":
        return self._emit(self.builder.fsub, other)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._emit(self.builder.fmul, other)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


_lanes = _Lanes("lanes")


def _parts(builder: ir.IRBuilder, pair: ir.Value) -> list[Real]:
    return [Real(builder, builder.extract_value(pair, part)) for part in range(2)]


def _pair(builder: ir.IRBuilder, real: Real, imaginary: Real) -> ir.Value:
    return cgutils.pack_array(builder, [real.value, imaginary.value])


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(picks)), picks))


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> Real:
    vector = builder.insert_element(ir.Constant(VECTOR, None), scalar, _INT32(0))
    return Real(builder, _shuffle(builder, vector, vector, [0] * LANES))


@intrinsic
def zero(typing: Any) -> Any:
    return _lanes(), lambda context, builder, signature, args: ir.Constant(_PAIR, None)


@intrinsic
def load(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return _pair(builder, *(Real.load(builder, builder.add(args[0], args[0].type(at))) for at in (0, CELL // 2)))

    return _lanes(types.int64), emit


@intrinsic
def store(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        for at, part in zip((0, CELL // 2), _parts(builder, args[1]), strict=True):
            part.store(builder.add(args[0], args[0].type(at)))

    return types.void(types.int64, _lanes), emit


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to fetch a cell into the cache. Any address will do: a prefetch cannot fault."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for at in (0, CELL // 2):
            pointer = builder.inttoptr(builder.add(args[0], args[0].type(at)), cgutils.voidptr_t)
            builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(types.int64), emit


@intrinsic
def multiply_add(typing: Any, total: Any, address: Any, value: Any) -> Any:
    """total + factor · value, with the complex128 factor read from `address`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pointer = builder.inttoptr(args[1], ir.DoubleType().as_pointer())
        a, b = (_broadcast(builder, builder.load(builder.gep(pointer, [_INT32(part)]))) for part in range(2))
        (real, imaginary), (x, y) = _parts(builder, args[0]), _parts(builder, args[2])
        return _pair(builder, real + a * x - b * y, imaginary + a * y + b * x)

    return _lanes(_lanes, types.int64, _lanes), emit


@intrinsic
def add_overlap(typing: Any, address: Any, left: Any, right: Any, rounder: Any) -> Any:
    """Add Σ conj(left) right over the lanes to the complex128 at `address`, rounded as (x + rounder) − rounder."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        (a, b), (x, y) = _parts(builder, args[1]), _parts(builder, args[2])
        real, imaginary = (a * x + b * y).value, (a * y - b * x).value
        even, odd = ([lane + part + side for lane in range(0, LANES, 2) for side in (0, LANES)] for part in range(2))
        total = builder.fadd(_shuffle(builder, real, imaginary, even), _shuffle(builder, real, imaginary, odd))
        while (half := total.type.count // 2) > 1:
            low, high = (_shuffle(builder, total, total, list(range(at, at + half))) for at in (0, half))
            total = builder.fadd(low, high)
        big = _broadcast(builder, args[3]).value
        big = _shuffle(builder, big, big, [0, 1])
        total = builder.fsub(builder.fadd(total, big), big)
        pointer = builder.inttoptr(args[0], total.type.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=8), total), pointer, align=8)

    return types.void(types.int64, _lanes, _lanes, types.float64), emit
