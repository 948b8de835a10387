"""Vectors of doubles as values in a kernel, for loops that are too short or too branched for numba to vectorize.

A vector has a fixed number of *lanes*, which is no machine's width: LLVM spreads it over as many registers as it needs.
Vectors take + - * / with each other and with floats, and the functions below. They are loaded from and stored to
C-contiguous arrays of doubles, at a place in the array's memory. With NUMBA_DISABLE_JIT=1 they are NumPy arrays.
"""

import operator
from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mphsparse.runtime.arrays import Floats

Vector = Any  # for annotations

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_CACHE_LINE = 64  # bytes
_FUSED = ("contract",)  # a product may be fused with a sum


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"vector{lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: _VectorType) -> None:
        super().__init__(manager, own, ir.VectorType(_DOUBLE, own.lanes))


def aligned(*shape: int, fill: float | None = 0.0) -> Floats:
    """An array that starts on a cache line, so that no load of a vector straddles two. With None it is not filled."""
    size = 1
    for length in shape:
        size *= length
    room = np.zeros(size + 8) if fill == 0 else np.empty(size + 8)
    start = -room.ctypes.data % _CACHE_LINE // room.itemsize
    array = room[start : start + size].reshape(shape)
    if fill:
        array[...] = fill
    return array


def in_whole_vectors(array: Any, lanes: int) -> Floats:
    """As contiguous doubles, with zeros that fill the last axis to a multiple of `lanes`."""
    length = array.shape[-1]
    extra = -length % lanes
    if not extra:
        return np.ascontiguousarray(array, float)
    padded = np.zeros((*array.shape[:-1], length + extra))
    padded[..., :length] = array
    return padded


# Helpers that write LLVM's code


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _spread(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(_DOUBLE, lanes), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _lanes_of(arguments: Any) -> int | None:
    """The lanes of the vectors among some types; None unless there is one, and the rest are like it or floats."""
    lanes = {own.lanes for own in arguments if isinstance(own, _VectorType)}
    are_numbers = all(isinstance(own, _VectorType | types.Float) for own in arguments)
    return lanes.pop() if len(lanes) == 1 and are_numbers else None


def _as_vectors(builder: Any, signature: Any, values: Any) -> list[Any]:
    lanes = _lanes_of(signature.args)
    assert lanes is not None
    return [own if isinstance(own.type, ir.VectorType) else _spread(builder, own, lanes) for own in values]


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.type.count}f64"), [vector]
    )


def _if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """The constant term comes first."""
    value = _constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = builder.fadd(builder.fmul(value, x, flags=_FUSED), _constant(x, coefficient), flags=_FUSED)
    return value


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), ir.VectorType(_DOUBLE, lanes).as_pointer())


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


# Arithmetic


def _define_operator(functions: tuple[Any, ...], instruction: str) -> None:
    def typer_for(_: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            lanes = _lanes_of((a, b))
            return None if lanes is None else _VectorType(lanes)

        return typer

    def emit(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(builder, signature, values), flags=_FUSED)

    for function in functions:
        type_callable(function)(typer_for)
        for pair in ((_VectorType, _VectorType), (_VectorType, types.Float), (types.Float, _VectorType)):
            lower_builtin(function, *pair)(emit)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


def _by_lane(in_numpy: Callable[..., Any], result: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of vectors from one that writes its code. Its `result` has that type, or else is a vector."""

    def define(write: Callable[..., Any]) -> Any:
        def typed(*arguments: Any) -> Any:
            lanes = _lanes_of(arguments)
            if lanes is None:
                return None  # numba then reports that no version fits these types

            def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                if context.fastmath:  # LLVM would cancel the shifts by which `exp` and `log` round
                    raise TypeError(f"vectors.{write.__name__} cannot be used in a kernel whose sums may be reordered.")
                return write(builder, *_as_vectors(builder, signature, values))

            return (result or _VectorType(lanes))(*arguments), emit

        by_arity = {
            1: lambda context, a: typed(a),
            2: lambda context, a, b: typed(a, b),
            4: lambda context, a, b, c, d: typed(a, b, c, d),
        }
        return in_numpy if config.DISABLE_JIT else intrinsic(by_arity[write.__code__.co_argcount - 1])

    return define


@_by_lane(np.sqrt)
def sqrt(builder: Any, x: Any) -> Any:
    return _call(builder, "sqrt", x)


@_by_lane(np.abs)
def absolute(builder: Any, x: Any) -> Any:
    return _call(builder, "fabs", x)


@_by_lane(lambda a, b, then, otherwise: np.where(a < b, then, otherwise))
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere, as for NaN."""
    return _if_less(builder, a, b, then, otherwise)


@_by_lane(lambda a, b: bool(np.any(a < b)), types.boolean)
def any_less(builder: Any, a: Any, b: Any) -> Any:
    """Whether a < b in some lane."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_by_lane(np.sum, types.float64)
def total(builder: Any, x: Any) -> Any:
    """The sum of the lanes, by halves, so that it is the same on every machine."""
    while x.type.count > 1:
        half = x.type.count // 2
        masks = (ir.Constant(ir.VectorType(_INT32, half), list(range(start, start + half))) for start in (0, half))
        x = builder.fadd(*(builder.shuffle_vector(x, x, mask) for mask in masks))
    return builder.extract_element(x, _INT32(0))


# log 2 in two parts, of which the first has so few bits that its product with an exponent is exact.
_LOG_2_HIGH = 0.693145751953125
_LOG_2_LOW = 1.4286068203094173e-06
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROUNDING_SHIFT = 1.5 * 2.0**_MANTISSA_BITS  # a double that is added to it is rounded to a whole number
MOST_EXPONENT = 700.0


@_by_lane(lambda x: np.exp(np.clip(x, -MOST_EXPONENT, MOST_EXPONENT)))
def exp(builder: Any, x: Any) -> Any:
    """To within two roundings, of x cut off at `MOST_EXPONENT` on either side. It is 2^k exp(r), for a small r."""
    x = _if_less(builder, x, _constant(x, -MOST_EXPONENT), _constant(x, -MOST_EXPONENT), x)
    x = _if_less(builder, _constant(x, MOST_EXPONENT), x, _constant(x, MOST_EXPONENT), x)
    shifted = builder.fadd(builder.fmul(x, _constant(x, 1 / np.log(2))), _constant(x, _ROUNDING_SHIFT))
    k = builder.fsub(shifted, _constant(x, _ROUNDING_SHIFT))
    r = builder.fsub(
        builder.fsub(x, builder.fmul(k, _constant(x, _LOG_2_HIGH))), builder.fmul(k, _constant(x, _LOG_2_LOW))
    )
    bits = builder.bitcast(shifted, ir.VectorType(_INT64, x.type.count))  # its lowest are those of k
    power = builder.shl(builder.add(bits, _constant(bits, _EXPONENT_BIAS)), _constant(bits, _MANTISSA_BITS))
    series = _polynomial(builder, r, [1 / factorial(n) for n in range(14)])
    return builder.fmul(series, builder.bitcast(power, x.type))


@_by_lane(np.log)
def log(builder: Any, x: Any) -> Any:
    """To within three roundings, for a positive x that is neither subnormal nor infinite. Of any other, it is anything.

    With x = 2^k m, for m within a factor sqrt(2) of one, log m is twice the inverse tanh of (m - 1) / (m + 1).
    """
    bits = builder.bitcast(x, ir.VectorType(_INT64, x.type.count))
    one, root_of_half, shift = (int(np.float64(value).view(np.int64)) for value in (1.0, 0.5**0.5, _ROUNDING_SHIFT))
    biased = builder.lshr(builder.add(bits, _constant(bits, one - root_of_half)), _constant(bits, _MANTISSA_BITS))
    k_bits = builder.sub(builder.shl(biased, _constant(bits, _MANTISSA_BITS)), _constant(bits, one))
    m = builder.bitcast(builder.sub(bits, k_bits), x.type)
    shifted = builder.bitcast(builder.add(biased, _constant(bits, shift)), x.type)
    k = builder.fsub(shifted, _constant(x, _ROUNDING_SHIFT + _EXPONENT_BIAS))

    s = builder.fdiv(builder.fsub(m, _constant(x, 1.0)), builder.fadd(m, _constant(x, 1.0)))
    log_m = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(11)]))
    small = builder.fadd(builder.fmul(k, _constant(x, _LOG_2_LOW)), log_m)
    return builder.fadd(builder.fmul(k, _constant(x, _LOG_2_HIGH)), small)


# Memory


def makers(lanes: int) -> tuple[Any, Any]:
    """The functions `load(array, at)` and `filled(number)`, for vectors of so many lanes."""

    def load(_: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature.args[0], values[0], values[1], lanes), align=8)

        return (_VectorType(lanes)(array, types.intp), emit) if _is_plain(array) else None

    def filled(_: Any, number: Any) -> Any:
        return _VectorType(lanes)(types.float64), lambda _, builder, __, values: _spread(builder, values[0], lanes)

    if config.DISABLE_JIT:
        return (lambda array, at: array.reshape(-1)[at : at + lanes].copy()), (lambda number: np.full(lanes, number))
    return intrinsic(load), intrinsic(filled)


def _store_in_llvm(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, signature.args[0], values[0], values[1], vector.lanes), align=8
        )

    return (types.void(array, types.intp, vector), emit) if _is_plain(array) else None


def _store_in_numpy(array: Floats, at: int, vector: Vector) -> None:
    array.reshape(-1)[at : at + len(vector)] = vector


store = _store_in_numpy if config.DISABLE_JIT else intrinsic(_store_in_llvm)
