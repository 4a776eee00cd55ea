"""Vector code for the loops that Numba does not vectorise by itself.

A `vector_code` function runs once, when its caller is compiled. Its arrays arrive as `Memory`, its
integers as `Index` and its floats as `Lanes`, and what it does with them is recorded as LLVM
instructions. LLVM splits the vectors to suit the processor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numba.core.cgutils
from llvmlite import ir
from numba.extending import intrinsic

cgutils: Any = numba.core.cgutils
types: Any = numba.types

#: A vector holds so many complex64, or twice as many float32.
LANES = 8
FLOATS = 2 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
_INT32 = ir.IntType(32)
_FUSED = ("contract",)


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, FLOATS)(None), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, FLOATS)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@dataclass(frozen=True)
class Index:
    builder: Any
    value: Any

    def _with(self, instruction: Any, other: Index | int) -> Index:
        right = other.value if isinstance(other, Index) else self.value.type(other)
        return Index(self.builder, instruction(self.value, right))

    def __add__(self, other: Index | int) -> Index:
        return self._with(self.builder.add, other)

    def __sub__(self, other: Index | int) -> Index:
        return self._with(self.builder.sub, other)

    def __mul__(self, other: Index | int) -> Index:
        return self._with(self.builder.mul, other)

    def count(self) -> Iterator[Index]:
        """Record a loop from zero up to this index."""
        with cgutils.for_range(self.builder, self.value) as loop:
            yield Index(self.builder, loop.index)

    def blocks(self) -> Iterator[tuple[Index, Lanes]]:
        """Record a loop over so many floats, 16 or more, with the start of each vector.

        The last vector overlaps the one before: the lanes are 0 there, and elsewhere 1.
        """
        builder, last = self.builder, self - FLOATS
        for n in (self + (FLOATS - 1))._with(builder.udiv, FLOATS).count():
            start = n * FLOATS
            early = builder.icmp_signed("<", start.value, last.value)
            inside = Index(builder, builder.select(early, start.value, last.value))
            overlap = _repeated(builder, builder.trunc((start - inside).value, _INT32))
            fresh = builder.icmp_signed(">=", overlap.type(list(range(FLOATS))), overlap)
            yield inside, Lanes(builder, builder.uitofp(fresh, _VECTOR))

    def cases(self, values: Iterable[int]) -> Iterator[int]:
        """Record a branch for each of the `values` that this index may have."""
        for value in values:
            with self.builder.if_then(
                self.builder.icmp_signed("==", self.value, self.value.type(value))
            ):
                yield value


@dataclass(frozen=True)
class Lanes:
    """Sixteen floats. A complex factor takes them as eight complex numbers."""

    builder: Any
    value: Any

    def __add__(self, other: Lanes) -> Lanes:
        return Lanes(self.builder, self.builder.fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: Lanes) -> Lanes:
        return Lanes(self.builder, self.builder.fsub(self.value, other.value, flags=_FUSED))

    def __truediv__(self, other: Lanes) -> Lanes:
        return Lanes(self.builder, self.builder.fdiv(self.value, other.value))

    def __mul__(self, factor: Lanes | complex) -> Lanes:
        if isinstance(factor, Lanes):
            return Lanes(self.builder, self.builder.fmul(self.value, factor.value, flags=_FUSED))
        real, imaginary = round(factor.real, 12), round(factor.imag, 12)
        if not imaginary:
            return self if real == 1 else self._scaled(real, real)
        cross = self.swapped()._scaled(-imaginary, imaginary)
        return self * real + cross if real else cross

    def times(self, real: Lanes, imaginary: Lanes | None = None) -> Lanes:
        """The product with complex numbers whose parts each fill both floats of a lane."""
        return self * real if imaginary is None else self * real + self * 1j * imaginary

    def positive(self) -> Lanes:
        """1 where a float is above zero, and elsewhere 0."""
        above = self.builder.fcmp_ordered(">", self.value, _VECTOR(None))
        return Lanes(self.builder, self.builder.uitofp(above, _VECTOR))

    def root(self) -> Lanes:
        return Lanes(self.builder, _call(self.builder, "llvm.sqrt.v16f32", _VECTOR, self.value))

    def parts(self) -> list[Lanes]:
        """As `times` takes them."""
        return [self.picked([i // 2 * 2 + part for i in range(FLOATS)]) for part in (0, 1)]

    def conjugate(self) -> Lanes:
        return self._scaled(1, -1)

    def swapped(self) -> Lanes:
        return self.picked([i ^ 1 for i in range(FLOATS)])

    def picked(self, order: Sequence[int], more: Lanes | None = None) -> Lanes:
        """The floats of these lanes, followed by those of `more`, in `order`."""
        mask = ir.Constant(ir.VectorType(_INT32, FLOATS), list(order))
        return Lanes(
            self.builder, self.builder.shuffle_vector(self.value, (more or self).value, mask)
        )

    def _scaled(self, real: float, imaginary: float) -> Lanes:
        return self * Lanes(self.builder, ir.Constant(_VECTOR, [real, imaginary] * LANES))


@dataclass(frozen=True)
class Memory:
    """A contiguous array. An index counts elements across all axes, and nothing checks it."""

    builder: Any
    data: Any
    bits: int

    def __getitem__(self, index: Index) -> Lanes:
        """Bytes are signed integers, and 16 bits the upper half of a float."""
        builder, bits = self.builder, self.bits
        stored = _VECTOR if bits >= 32 else ir.VectorType(ir.IntType(bits), FLOATS)
        found = builder.load(self._address(index, stored), align=min(bits // 8, 4))
        if bits == 16:
            wide = builder.zext(found, ir.VectorType(_INT32, FLOATS))
            found = builder.bitcast(builder.shl(wide, wide.type([16] * FLOATS)), _VECTOR)
        return Lanes(builder, builder.sitofp(found, _VECTOR) if bits == 8 else found)

    def __setitem__(self, index: Index, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._address(index, _VECTOR), align=4)

    def spread(self, index: Index, count: int) -> Lanes:
        """`count` floats, each repeated so that they fill the lanes."""
        address = self._address(index, ir.VectorType(ir.FloatType(), count))
        found = Lanes(self.builder, self.builder.load(address, align=4))
        return found.picked([i * count // FLOATS for i in range(FLOATS)])

    def prefetch(self, index: Index) -> None:
        """Ask for an element ahead of its use. It may lie outside the array."""
        arguments = [self._address(index, ir.IntType(8)), *map(_INT32, (0, 2, 1))]
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), *arguments)

    def _address(self, index: Index, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [index.value]), kind.as_pointer())


def vector_code(record: Callable[..., None]) -> Any:
    """Make `record` callable from a kernel."""

    def typed(_: Any, *given: Any) -> Any:
        numbers = (types.float32 if isinstance(k, types.Float) else types.intp for k in given)
        kinds = [
            k if isinstance(k, types.Array) else n for k, n in zip(given, numbers, strict=True)
        ]

        def emit(context: Any, builder: Any, _: Any, packed: Any) -> None:
            def wrapped(kind: Any, value: Any) -> Memory | Index | Lanes:
                if kind == types.intp:
                    return Index(builder, value)
                if kind == types.float32:
                    return Lanes(builder, _repeated(builder, value))
                data = context.make_array(kind)(context, builder, value).data
                return Memory(builder, data, kind.dtype.bitwidth)

            record(*map(wrapped, kinds, cgutils.unpack_tuple(builder, packed[0])))

        return types.void(types.StarArgTuple.from_types(kinds)), emit

    typed.__name__ = record.__name__
    return intrinsic(typed)


@vector_code
def copy_vector(source: Memory, i: Index, target: Memory, j: Index) -> None:
    target[j] = source[i]


def transposed(rows: list[Lanes]) -> list[Lanes]:
    """A square of 16 floats or of 8 complex numbers."""
    count, width = len(rows), FLOATS // len(rows)
    zipped = [
        (side * count + n) * width + part
        for n in range(count)
        for side in (0, 1)
        for part in range(width)
    ]
    for _ in range(count.bit_length() - 1):
        pairs = zip(rows[: count // 2], rows[count // 2 :], strict=True)
        rows = [a.picked(half, b) for a, b in pairs for half in (zipped[:FLOATS], zipped[FLOATS:])]
    return rows
