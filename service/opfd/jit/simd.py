"""SIMD operations on four numbers at a time that Numba does not vectorise by itself, mainly products of 4×4 blocks.

The operands are BLOCK or VECTOR records, which compiled code passes by address. A VECTOR counts as one column when
it is `left`, and as one row when it is `out`. `out` may also be an operand, because it is written last.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_NUMBER = ir.DoubleType()
_ROW = ir.VectorType(_NUMBER, 4)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)


def _product_code(out: Any, left: Any, right: Any, subtract: bool) -> Any:
    """Return the signature and the code generator for `_set_product` or, with `subtract`, `_subtract_product`."""
    height = out.size // 32

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> Any:
        def address(operand: int, kind: Any, index: int) -> Any:
            return builder.gep(builder.bitcast(addresses[operand], kind.as_pointer()), [_INDEX(index)])

        def four_times(number: Any) -> Any:
            first = builder.insert_element(_ROW(None), number, _INDEX(0))
            return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, 4)([0] * 4))

        right_rows = [builder.load(address(2, _ROW, k), align=8) for k in range(4)]
        combine = builder.fsub if subtract else builder.fadd
        rows = []
        for i in range(height):
            row = builder.load(address(0, _ROW, i), align=8) if subtract else None
            for k in range(4):
                factor = four_times(builder.load(address(1, _NUMBER, k * height + i)))
                term = builder.fmul(factor, right_rows[k], flags=_FUSE)
                row = term if row is None else combine(row, term, flags=_FUSE)
            rows.append(row)
        for i, row in enumerate(rows):
            builder.store(row, address(0, _ROW, i), align=8)
        return context.get_dummy_value()

    return types.void(out, left, right), generate


def _set_product(typing_context: Any, out: Any, left: Any, right: Any) -> Any:
    """Compute out = leftᵀ right."""
    return _product_code(out, left, right, subtract=False)


def _subtract_product(typing_context: Any, out: Any, left: Any, right: Any) -> Any:
    """Compute out −= leftᵀ right."""
    return _product_code(out, left, right, subtract=True)


def _clear(typing_context: Any, record: Any) -> Any:
    """Set every number of a record to zero."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> Any:
        rows = builder.bitcast(addresses[0], _ROW.as_pointer())
        for i in range(record.size // 32):
            builder.store(_ROW(None), builder.gep(rows, [_INDEX(i)]), align=8)
        return context.get_dummy_value()

    return types.void(record), generate


def _larger(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the larger of two numbers that are not NaN. Unlike `max`, this lets a loop be vectorised."""

    def generate(context: Any, builder: Any, signature: Any, numbers: Any) -> Any:
        maximum = builder.module.declare_intrinsic("llvm.maxnum", [_NUMBER], ir.FunctionType(_NUMBER, [_NUMBER] * 2))
        return builder.call(maximum, numbers, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


larger = intrinsic(_larger)
set_product = intrinsic(_set_product)
subtract_product = intrinsic(_subtract_product)
clear = intrinsic(_clear)
