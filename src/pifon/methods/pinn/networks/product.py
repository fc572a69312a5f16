"""A float32 matrix product for operands that fit in the cache.

At these sizes BLAS spends much of its time packing them. Here a tile of the result stays in the
registers, and the operands are read where they lie.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from pifon.data.compiled import compiled

# A tile, with one row of the right operand, fills most of the vector registers.
_ROWS, _COLUMNS = (8, 32) if "+avx512f" in codegen.get_host_cpu_features() else (6, 16)


def _emit_tile(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
    """Emit the LLVM code for one tile of the product, with a vector register for each row.

    The tile is out[rows, columns] = Σₖ left[rows, k] · right[k, columns].
    """
    left, right, out, first_row, column, last_row, depth = arguments
    vector, lanes = ir.VectorType(ir.FloatType(), _COLUMNS), ir.VectorType(ir.IntType(32), _COLUMNS)

    def address(array: ir.Value, *indices: ir.Value) -> ir.Value:
        kind = signature.args[arguments.index(array)]
        view = context.make_array(kind)(context, builder, array)
        return cgutils.get_item_pointer(context, builder, kind, view, indices)

    def columns_of(array: ir.Value, row: ir.Value) -> ir.Value:
        return builder.bitcast(address(array, row, column), vector.as_pointer())

    # A tile that overhangs the matrix repeats its last row.
    rows = [builder.add(first_row, first_row.type(offset)) for offset in range(_ROWS)]
    rows = [builder.select(builder.icmp_signed("<", row, last_row), row, last_row) for row in rows]
    totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
    with cgutils.for_range(builder, depth) as loop:
        factors = builder.load(columns_of(right, loop.index), align=4)
        for row, total in zip(rows, totals, strict=True):
            number = builder.load(address(left, row, loop.index))
            spread = builder.insert_element(vector(None), number, lanes.element(0))
            spread = builder.shuffle_vector(spread, spread, lanes(None))
            term = builder.fmul(spread, factors, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for row, total in zip(rows, totals, strict=True):
        builder.store(builder.load(total), columns_of(out, row), align=4)


@intrinsic
def _tile(
    _: Any, left: Any, right: Any, out: Any, row: Any, column: Any, last_row: Any, depth: Any
) -> Any:
    """Compute one tile of the product. Numba replaces a call by the code of `_emit_tile`."""
    usable = left.dtype == types.float32 and right.layout == out.layout == "C"
    return (types.void(left, right, out, *[types.intp] * 4), _emit_tile) if usable else None


@compiled(nogil=True)
def product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write left @ right into `out`. Only `left` may be a transposed view."""
    if out.shape[1] < _COLUMNS:
        np.dot(left, right, out)
        return
    last_row, depth = len(out) - 1, len(right)
    for row in range(0, len(out), _ROWS):
        for column in range(0, out.shape[1], _COLUMNS):
            inside = min(column, out.shape[1] - _COLUMNS)  # the last tile may overlap
            _tile(left, right, out, row, inside, last_row, depth)  # type: ignore[call-arg]
