"""Read many separate columns in one call, so that threads do not wait for the GIL between them.

numba would compile a kernel anew for each number of arrays in a tuple, so a kernel is given their addresses.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import config, types
from numba.extending import intrinsic

from mphsparse.kernels.jit import lean_kernel
from mphsparse.runtime.arrays import Floats, Ints


class Slices(NamedTuple):
    """The `addresses` of some contiguous columns of doubles. They hold only as long as this keeps the `arrays`."""

    addresses: Ints
    arrays: list[Floats]

    @classmethod
    def of(cls, columns: Sequence[Any], start: int, stop: int) -> "Slices":
        """Of the rows start..stop. A column is copied only if it has another type or a stride."""
        arrays = [np.ascontiguousarray(column[start:stop], float) for column in columns]
        assert all(array.shape == (stop - start,) for array in arrays)
        return cls(np.array([array.ctypes.data for array in arrays], np.int64), arrays)


def _value_in_llvm(_: Any, address: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.inttoptr(values[0], context.get_value_type(types.float64).as_pointer())
        return builder.load(builder.gep(first, [values[1]]))

    return types.float64(types.int64, types.intp), emit


def _value_in_python(address: int, place: int) -> float:
    return ctypes.c_double.from_address(int(address) + int(place) * ctypes.sizeof(ctypes.c_double)).value


_value = _value_in_python if config.DISABLE_JIT else intrinsic(_value_in_llvm)


@lean_kernel
def read_shifted(addresses: Ints, shift: Floats, start: int, count: int, z: Floats) -> None:
    """Write a row of ones, and below it each column less its shift.

    Parameters
    ----------
    addresses, shift : (n_columns,), read
    start, count : int
        The rows of the columns to read.
    z : (n_columns + 1, at least count), written in its first `count` columns
    """
    for i in range(count):
        z[0, i] = 1.0
    for k in range(len(addresses)):
        address, centre = addresses[k], shift[k]
        for i in range(count):
            z[k + 1, i] = _value(address, start + i) - centre
