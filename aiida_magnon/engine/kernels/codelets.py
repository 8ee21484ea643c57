"""Straight-line Fourier transforms of any length over packs:  y_k = Σ_j x_j exp(2πi jk/n).

A codelet finds its inputs and outputs through tables of byte offsets. Pointing the entries of an empty stick at a
pack of zeros, or at a pack that nobody reads, is how the transforms are pruned. Exchanging the real and imaginary
parts on the way in and out reverses the sign of the exponent, so one codelet serves both directions.
"""

import cmath
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types

from aiida_magnon.engine.kernels.simd import REGISTER, Real, intrinsic, vector_of

TO_REAL, TO_RECIPROCAL = 0, REGISTER
Complex = tuple[Real, Real]
Outputs = Iterator[tuple[int, Complex]]


def _rotate(x: Complex, numerator: int, n: int) -> Complex:
    """x exp(2πi numerator/n)."""
    if numerator % n == 0:
        return x
    if 4 * (numerator % n) == n:
        return x[1] * -1.0, x[0]
    phase = cmath.exp(2j * math.pi * numerator / n)
    return x[0] * phase.real - x[1] * phase.imag, x[0] * phase.imag + x[1] * phase.real


def _prime(n: int, read: Callable[[int], Complex]) -> Outputs:
    """The plain sum, with the terms j and n − j paired."""
    x = [read(j) for j in range(n)]
    if n == 2:
        yield 0, (x[0][0] + x[1][0], x[0][1] + x[1][1])
        yield 1, (x[0][0] - x[1][0], x[0][1] - x[1][1])
        return
    pairs = range(1, n // 2 + 1)
    sums = {j: [x[j][part] + x[n - j][part] for part in range(2)] for j in pairs}
    differences = {j: [x[j][part] - x[n - j][part] for part in range(2)] for j in pairs}
    yield 0, (sum((sums[j][0] for j in pairs), x[0][0]), sum((sums[j][1] for j in pairs), x[0][1]))
    for k in pairs:
        even, odd = [], []
        for part in range(2):
            even.append(sum((sums[j][part] * math.cos(2 * math.pi * j * k / n) for j in pairs), x[0][part]))
            first, *others = (differences[j][part] * math.sin(2 * math.pi * j * k / n) for j in pairs)
            odd.append(sum(others, first))
        yield k, (even[0] - odd[1], even[1] + odd[0])
        yield n - k, (even[0] + odd[1], even[1] - odd[0])


def _transform(n: int, read: Callable[[int], Complex]) -> Outputs:
    """Yield (k, y_k). Inputs are read late and outputs given early, which keeps the values in registers."""
    prime = next(p for p in range(2, n + 1) if n % p == 0)
    if prime == n:
        yield from _prime(n, read)
        return
    power = math.gcd(n, prime**n)
    coprime = power < n  # then Good-Thomas needs no twiddle factors; otherwise Cooley-Tukey
    outer = power if coprime else 4 if n % 16 == 0 else prime
    inner = n // outer
    step = inner if coprime else 1

    def row(a: int) -> dict[int, Complex]:
        return dict(_transform(inner, lambda b: read((a * step + b * outer) % n)))

    def column(k: int) -> Outputs:
        return _transform(outer, lambda a: rows[a][k] if coprime else _rotate(rows[a][k], a * k, n))

    rows = [row(a) for a in range(outer)]
    for k in range(inner):
        for c, value in column(k):
            yield (next(i for i in range(k, n, inner) if i % outer == c) if coprime else k + inner * c), value


@intrinsic(prefer_literal=True)
def _emit(
    typing: Any, n: Any, bits: Any, source: Any, source_table: Any, target: Any, target_table: Any, direction: Any
) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        _, _, source, source_table, target, target_table, direction = args
        vector = vector_of(bits.literal_value)
        parts = direction, builder.sub(direction.type(REGISTER), direction)

        def addresses(base: ir.Value, table: ir.Value, index: int) -> list[ir.Value]:
            entry = builder.inttoptr(builder.add(table, table.type(8 * index)), table.type.as_pointer())
            offset = builder.load(entry)
            return [builder.add(builder.add(base, part), offset) for part in parts]

        def read(j: int) -> Complex:
            real, imaginary = addresses(source, source_table, j)
            return Real.load(builder, vector, real), Real.load(builder, vector, imaginary)

        length = n.literal_value
        for k, value in _transform(length, read) if length > 1 else [(0, read(0))]:
            for part, address in zip(value, addresses(target, target_table, k), strict=True):
                part.store(address)

    return types.void(n, bits, *[types.int64] * 5), emit


@cache
def codelet(n: int, bits: int) -> Any:
    """The compiled transform of length `n`, for reals of so many `bits`; kernels `call` its `address`."""

    def transform(source: int, source_table: int, target: int, target_table: int, direction: int) -> None:
        _emit(n, bits, source, source_table, target, target_table, direction)

    # A cache file per length: jobs that compile different lengths at the same time must not share an index.
    transform.__qualname__ = f"transform_{n}_{bits}"
    return numba.cfunc(types.void(*[types.int64] * 5), cache=True)(transform)


@intrinsic
def call(typing: Any, function: Any, source: Any, source_table: Any, target: Any, target_table: Any, way: Any) -> Any:
    """Run the codelet at the address `function` on one line, in the direction `way`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [args[0].type] * 5)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(*[types.int64] * 6), emit
