"""A vector addition for rows that are too short for numba to vectorize by itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from mphsparse.runtime.arrays import Floats

LANES = 4  # doubles in a 256-bit register; with more, a row of a few classes would be mostly padding
_ALIGNMENT = 8  # bytes: a row starts at a double, but not always at a whole vector


@intrinsic
def _add_lanes_in_llvm(_: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """In a kernel: `target.flat[at : at + LANES] += factor * source.flat[start : start + LANES]`.

    A kernel calls it without the first argument, which is numba's. Here the arguments are numba types.

    Parameters
    ----------
    target : C-contiguous float64 of any shape, updated
    at : int
        A place in the memory of `target`, at least `LANES` before its end.
    source : C-contiguous float64 of any shape, read
    start : int
        Such a place in `source`.
    factor : float
    """
    if any(array.layout != "C" or array.dtype != types.float64 for array in (target, source)):
        return None  # numba then reports that no version fits these types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(n: int) -> Any:
            """A pointer to a vector in argument n, at the place that argument n + 1 gives."""
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            return builder.bitcast(builder.gep(data, [values[n + 1]]), vector.as_pointer())

        into = address(0)
        factors = ir.Constant(vector, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, values[4], ir.IntType(32)(lane))
        scaled = builder.fmul(factors, builder.load(address(2), align=_ALIGNMENT))
        total = builder.fadd(builder.load(into, align=_ALIGNMENT), scaled)
        builder.store(total, into, align=_ALIGNMENT)

    return types.void(target, types.intp, source, types.intp, types.float64), emit


def _add_lanes_in_numpy(target: Floats, at: int, source: Floats, start: int, factor: float) -> None:
    """The same for NUMBA_DISABLE_JIT=1, under which kernels run as Python and cannot call an intrinsic."""
    target.flat[at : at + LANES] += factor * source.flat[start : start + LANES]


add_lanes = _add_lanes_in_numpy if config.DISABLE_JIT else _add_lanes_in_llvm


def padded(rows: int, columns: int) -> Floats:
    """Zeros, with the columns rounded up to a multiple of `LANES`."""
    n_vectors = (columns + LANES - 1) // LANES
    return np.zeros((rows, n_vectors * LANES))
