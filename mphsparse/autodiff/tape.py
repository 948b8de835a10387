"""Arrays of symbolic numbers. Arithmetic on them is recorded on a tape, which then has exact derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.black_box import NumericFunction
from mphsparse.errors import ModelError
from mphsparse.kernels import tape as ops
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory


@dataclass(frozen=True)
class External:
    """A caller's function of the margin entries `inputs`, whose values are the nodes from `first` on."""

    function: NumericFunction
    inputs: Ints
    first: int


@dataclass
class Tape:
    """The nodes recorded so far, in the batches in which they were added. See `kernels.tape`."""

    batches: list[tuple[Ints, Ints, Ints, Floats, Floats]] = field(default_factory=list)
    externals: list[External] = field(default_factory=list)
    size: int = 0

    def add(self, shape: tuple[int, ...], op: Any, degree: Any, child: Any, coef: Any, const: Any) -> "Nodes":
        """Append nodes. `op`, `degree` and `const` broadcast over them, and `coef` over `child`."""
        ids = np.empty(shape, np.int64)
        ids.reshape(-1)[:] = np.arange(self.size, self.size + ids.size)
        batch: list[Any] = [
            np.empty(shape, np.int8),
            np.empty(shape, np.int64),
            np.empty(np.shape(child)),
            np.empty(shape),
        ]
        batch[0][...], batch[1][...], batch[2][...], batch[3][...] = op, degree, coef, const
        codes, degrees, coefs, consts = (array.reshape(-1) for array in batch)
        self.batches.append((codes, degrees, np.asarray(child, np.int64).reshape(-1), coefs, consts))
        self.size += ids.size
        return Nodes(self, ids)

    def inputs(self, entries: Ints) -> "Nodes":
        """The given entries of the vector of margins."""
        return self.add(entries.shape, ops.INPUT, 0, (), 0.0, entries)

    def constant(self, values: Any) -> "Nodes":
        """Fixed numbers."""
        return self.add(np.shape(values), ops.LINEAR, 0, (), 0.0, values)

    def external(self, function: NumericFunction, entries: Ints) -> "Nodes":
        """A caller's function of the given margin entries."""
        inputs, pattern = self.inputs(entries), function.pattern
        self.externals.append(External(function, entries, self.size))
        return self.add((len(pattern),), ops.EXTERNAL, pattern.lengths, inputs.ids[pattern.indices], 0.0, 0.0)

    def arrays(self) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """op, ptr, child, coef and const, as the kernels take them."""
        if not self.batches:
            self.constant(np.zeros(0))
        if len(self.batches) > 1:
            op, degree, child, coef, const = (np.concatenate(parts) for parts in zip(*self.batches, strict=True))
            self.batches[:] = [(op, degree, child, coef, const)]
        op, degree, child, coef, const = self.batches[0]
        return op, np.concatenate([[0], np.cumsum(degree)]), child, coef, const


class Nodes:
    """An array of nodes. It has NumPy's indexing, broadcasting, + - * / ** @, `sum`, `cumsum`, log, exp and sqrt."""

    def __init__(self, tape: Tape, ids: Any) -> None:
        self.tape, self.ids = tape, np.asarray(ids)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def ndim(self) -> int:
        return self.ids.ndim

    @property
    def size(self) -> int:
        return self.ids.size

    @property
    def T(self) -> "Nodes":
        return Nodes(self.tape, self.ids.T)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator["Nodes"]:
        return (Nodes(self.tape, ids) for ids in self.ids)

    def __getitem__(self, key: Any) -> "Nodes":
        return Nodes(self.tape, self.ids[key])

    def reshape(self, *shape: Any) -> "Nodes":
        return Nodes(self.tape, self.ids.reshape(*shape))

    def ravel(self) -> "Nodes":
        return self.reshape(-1)

    def transpose(self, *axes: Any) -> "Nodes":
        return Nodes(self.tape, self.ids.transpose(*axes))

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> "Nodes":
        return Nodes(self.tape, self.ids.diagonal(offset, axis1, axis2))

    def trace(self) -> "Nodes":
        return self.diagonal().sum(-1)

    def weighted_sum(self, weights: Any, const: Any = 0.0) -> "Nodes":
        """const + the sum over the last axis of weights * self."""
        return self.tape.add(self.shape[:-1], ops.LINEAR, self.shape[-1], self.ids, weights, const)

    def sum(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> "Nodes":
        axes = tuple(range(self.ndim)) if axis is None else tuple(a % self.ndim for a in np.atleast_1d(axis))
        kept = [a for a in range(self.ndim) if a not in axes]
        total = self.transpose([*kept, *axes]).reshape([*(self.shape[a] for a in kept), -1]).weighted_sum(1.0)
        return total.reshape([1 if a in axes else n for a, n in enumerate(self.shape)]) if keepdims else total

    def cumsum(self, axis: int | None = None) -> "Nodes":
        return self.ravel().cumsum(0) if axis is None else self.apply(np.tri(self.shape[axis]), axis)

    def apply(self, matrix: Any, axis: int = -1, const: Any = 0.0) -> "Nodes":
        """const + a dense, SciPy or `Rows` matrix times the vectors along `axis`."""
        if isinstance(matrix, Rows) or sp.issparse(matrix):
            sparse = matrix if isinstance(matrix, Rows) else Rows.from_scipy(matrix)
            height, width, degree, columns, coef = (
                len(sparse),
                sparse.width,
                sparse.lengths,
                sparse.indices,
                sparse.data,
            )
        else:
            (height, width), (rows, columns) = matrix.shape, np.nonzero(matrix)
            degree, coef = np.bincount(rows, minlength=height), matrix[rows, columns]
        ids = self.ids.swapaxes(axis, -1)
        if width != ids.shape[-1]:
            raise ModelError(f"A matrix of {width} columns cannot multiply {ids.shape[-1]} values.")
        require_memory(64 * len(columns) * (ids.size // max(1, width)), "The sums in this quantity")
        out = self.tape.add((*ids.shape[:-1], height), ops.LINEAR, degree, ids[..., columns], coef, const)
        return Nodes(self.tape, out.ids.swapaxes(axis, -1))

    def _affine(self, factor: Any, const: Any) -> "Nodes":
        ids = self.ids
        if np.ndim(factor) or np.ndim(const):
            ids = np.broadcast_to(ids, np.broadcast_shapes(ids.shape, np.shape(factor), np.shape(const)))
        return self.tape.add(ids.shape, ops.LINEAR, 1, ids, factor, const)

    def _unary(self, op: int, const: float = 0.0) -> "Nodes":
        return self.tape.add(self.shape, op, 1, self.ids, 1.0, const)

    def _paired(self, other: "Nodes") -> "Nodes":
        ids = np.empty((*np.broadcast(self.ids, other.ids).shape, 2), np.int64)
        ids[..., 0], ids[..., 1] = self.ids, other.ids
        return Nodes(self.tape, ids)

    def log(self) -> "Nodes":
        return self._unary(ops.LOG)

    def exp(self) -> "Nodes":
        return self._unary(ops.EXP)

    def sqrt(self) -> "Nodes":
        return self**0.5

    def xlogx(self) -> "Nodes":
        """x log x, which is zero at zero."""
        return self._unary(ops.XLOGX)

    def __pow__(self, power: Any) -> "Nodes":
        if isinstance(power, Nodes) or np.ndim(power):
            return (self.log() * power).exp()
        return self if power == 1 else self._affine(0.0, 1.0) if power == 0 else self._unary(ops.POWER, power)

    def __add__(self, other: Any) -> "Nodes":
        return self._paired(other).weighted_sum(1.0) if isinstance(other, Nodes) else self._affine(1.0, other)

    def __sub__(self, other: Any) -> "Nodes":
        if isinstance(other, Nodes):
            return self._paired(other).weighted_sum((1.0, -1.0))
        return self._affine(1.0, np.negative(other))

    def __rsub__(self, other: Any) -> "Nodes":
        return self._affine(-1.0, other)

    def __neg__(self) -> "Nodes":
        return self._affine(-1.0, 0.0)

    def __mul__(self, other: Any) -> "Nodes":
        if not isinstance(other, Nodes):
            return self._affine(other, 0.0)
        child = self._paired(other).ids[..., None, :].repeat(3, axis=-2)
        signs = (1.0, 1.0), (1.0, 1.0), (1.0, -1.0)
        return self.tape.add(child.shape[:-1], (ops.PRODUCT, ops.GHOST, ops.GHOST), 2, child, signs, 0.0)[..., 0]

    def __truediv__(self, other: Any) -> "Nodes":
        return self * (other**-1 if isinstance(other, Nodes) else np.divide(1.0, other))

    def __rtruediv__(self, other: Any) -> "Nodes":
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> "Nodes":
        if isinstance(other, Nodes):
            return (self * other).sum(-1) if other.ndim == 1 else (self[..., None] * other).sum(-2)
        other = np.asarray(other, dtype=float)
        return self.apply(other[None])[..., 0] if other.ndim == 1 else self.apply(other.T)

    def __rmatmul__(self, other: Any) -> "Nodes":
        return (self.T @ np.transpose(other)).T

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> "Nodes":
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name in ("log", "exp", "sqrt"):
                return getattr(self, name)()
            if name in ("negative", "square"):
                return -self if name == "negative" else self**2
            first = isinstance(inputs[0], Nodes)
            if operator := getattr(self, f"__{'' if first else 'r'}{_OPERATORS.get(name)}__", None):
                return operator(inputs[1] if first else inputs[0])
        raise _unsupported(f"numpy.{name}")

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> "Nodes":
        name = function.__name__
        if name in ("sum", "cumsum", "trace", "diagonal", "ravel", "reshape", "transpose"):
            return getattr(arguments[0], name)(*arguments[1:], **options)
        if name in ("stack", "concatenate", "hstack"):
            parts = [part if isinstance(part, Nodes) else self.tape.constant(part) for part in arguments[0]]
            return Nodes(self.tape, function([part.ids for part in parts], *arguments[1:], **options))
        if name == "dot":
            return arguments[0] @ arguments[1]
        raise _unsupported(f"numpy.{name}")

    def __bool__(self) -> bool:
        raise _unsupported("A test of its value")

    def __float__(self) -> float:
        raise _unsupported("float()")


_OPERATORS = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "truediv",
    "power": "pow",
    "matmul": "matmul",
}


def concatenate(parts: Sequence[Nodes], axis: int = -1) -> Nodes:
    """Join arrays of nodes along an axis."""
    return Nodes(parts[0].tape, np.concatenate([part.ids for part in parts], axis))


def _unsupported(what: str) -> ModelError:
    return ModelError(
        f"{what} cannot be differentiated in a quantity. Use + - * / ** @, indexing, sum, cumsum, log, exp and sqrt, "
        "or state the model as a FunctionModel."
    )
