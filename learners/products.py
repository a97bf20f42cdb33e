"""A small matrix product that keeps its sums in vector registers.

A BLAS repacks its matrices at each call, which for a small network takes a third of the time, and
numba has no vector types. So the innermost loop is given to LLVM directly. Each sum runs in the
order of its terms, so its bits depend neither on the other rows nor on the registers' width.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from dcc.arrays import Array
from dcc.compiling import compiled

# A block of sums fills eight AVX registers, enough to keep two multipliers busy.
_ROWS = 4
WIDTH = 32 if "+avx512f" in codegen.get_host_cpu_features() else 16


@compiled()
def affine(a: Array, b: Array, start: Array, least: float, out: Array) -> None:
    """out = max(start + a b, least), in float32. A NaN stays one.

    No shape is checked: `b` is [K, N], with N a multiple of WIDTH; `a` and `out` are at least
    [M, K] and [M, N]; `start` is one row, or `out`. All but `a` have contiguous rows.
    """
    for column in range(0, b.shape[1], WIDTH):
        for row in range(0, len(a), _ROWS):
            _block(a, b, start, out, least, row, column)


@intrinsic
def _block(_: Any, a: Any, b: Any, start: Any, out: Any, least: Any, row: Any, column: Any) -> Any:
    """`affine`, for _ROWS by WIDTH of `out`. Rows past the end of `a` stand for its last."""
    kinds = a, b, start, out
    if any(kind.dtype != types.float32 for kind in kinds):
        return None  # no such function, to numba

    def write(context: Any, code: Any, _: Any, values: Any) -> None:
        matrices = zip(kinds, values[:4], strict=True)
        a, b, start, out = (_Matrix(context, code, *each) for each in matrices)
        least, first, column = values[4:]
        rows = [a.clamped(code.add(first, first.type(offset))) for offset in range(_ROWS)]
        sums = [
            cgutils.alloca_once_value(code, start.load(start.clamped(row), column)) for row in rows
        ]
        with cgutils.for_range(code, b.rows) as term:
            factors = b.load(term.index, column)
            for row, total in zip(rows, sums, strict=True):
                factor = _repeated(code, code.load(a.at(row, term.index)))
                product = code.fmul(factor, factors, flags=_FUSED)
                code.store(code.fadd(code.load(total), product, flags=_FUSED), total)
        least = _repeated(code, least)
        for row, total in zip(rows, map(code.load, sums), strict=True):
            out.store(row, column, code.select(code.fcmp_ordered("<", total, least), least, total))

    return types.void(*kinds, types.float32, types.intp, types.intp), write


_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FUSED = ("contract",)  # a multiplication and an addition may be one instruction


class _Matrix:
    """Writes the instructions that reach into an array."""

    def __init__(self, context: Any, code: Any, kind: Any, value: Any) -> None:
        self._array = context.make_array(kind)(context, code, value)
        self._context, self._code, self._kind = context, code, kind
        self.rows = code.extract_value(self._array.shape, 0)

    def clamped(self, row: Any) -> Any:
        last = self._code.sub(self.rows, row.type(1))
        return self._code.select(self._code.icmp_signed("<", row, last), row, last)

    def at(self, *index: Any) -> Any:
        return cgutils.get_item_pointer(self._context, self._code, self._kind, self._array, index)

    def load(self, row: Any, column: Any) -> Any:
        return self._code.load(self._vector_at(row, column), align=4)

    def store(self, row: Any, column: Any, vector: Any) -> None:
        self._code.store(vector, self._vector_at(row, column), align=4)

    def _vector_at(self, row: Any, column: Any) -> Any:
        return self._code.bitcast(self.at(row, column), _VECTOR.as_pointer())


def _repeated(code: Any, number: Any) -> Any:
    """A vector with `number` in every place."""
    zeros = ir.VectorType(ir.IntType(32), WIDTH)(None)
    first = code.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return code.shuffle_vector(first, first, zeros)
