"""A vector addition for rows that are too short for numba to vectorize by itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mphsparse.runtime.arrays import Floats

LANES = 4


@intrinsic
def add_lanes(_: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """In a kernel, on the memory of C-contiguous arrays: target[at : at + LANES] += factor * source[start:][:LANES]."""
    if any(array.layout != "C" or array.dtype != types.float64 for array in (target, source)):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            return builder.bitcast(builder.gep(data, [values[n + 1]]), vector.as_pointer())

        into, factors = address(0), ir.Constant(vector, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, values[4], ir.IntType(32)(lane))
        scaled = builder.fmul(factors, builder.load(address(2), align=8))
        builder.store(builder.fadd(builder.load(into, align=8), scaled), into, align=8)

    return types.void(target, types.intp, source, types.intp, types.float64), emit


def padded(rows: int, columns: int) -> Floats:
    """Zeros, with the columns rounded up to whole lanes."""
    return np.zeros((rows, -(-columns // LANES) * LANES))
