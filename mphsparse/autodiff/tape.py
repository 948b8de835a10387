"""Arrays of symbolic numbers. Arithmetic on them is recorded on a tape, which then has exact derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.black_box import NumericFunction
from mphsparse.errors import ModelError
from mphsparse.kernels import tape as ops
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

_BYTES_PER_TERM = 64  # an allowance for one term of a sum: its child and coefficient, their copies, and its derivative
# The method of `Nodes` for each of NumPy's binary functions, without its underscores.
_OPERATORS = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "truediv",
    "power": "pow",
    "matmul": "matmul",
}


@dataclass(frozen=True)
class External:
    """A caller's function of the margin entries `inputs`, whose values are the nodes from `first` on."""

    function: NumericFunction
    inputs: Ints
    first: int

    @property
    def nodes(self) -> slice:
        """The nodes that hold its values."""
        return slice(self.first, self.first + len(self.function.pattern))


class Batch(NamedTuple):
    """Consecutive nodes. `op`, `degree` and `const` have an entry a node, and `child` and `coef` one a child."""

    op: Ints
    degree: Ints
    child: Ints
    coef: Floats
    const: Floats


class TapeArrays(NamedTuple):
    """A whole tape, in the order in which the kernels take it. Node i has the children `child[ptr[i]:ptr[i + 1]]`."""

    op: Ints
    ptr: Ints
    child: Ints
    coef: Floats
    const: Floats


def _filled(shape: tuple[int, ...], values: Any, dtype: type) -> np.ndarray:
    """`values` broadcast to `shape`, as a new flat array."""
    array: np.ndarray = np.empty(shape, dtype)
    array[...] = values
    return array.reshape(-1)


@dataclass
class Tape:
    """The nodes recorded so far, in the batches in which they were added. `kernels.tape` lists the operations."""

    batches: list[Batch] = field(default_factory=list)
    externals: list[External] = field(default_factory=list)
    size: int = 0

    def add(self, shape: tuple[int, ...], op: Any, degree: Any, child: Any, coef: Any, const: Any) -> "Nodes":
        """Append an array of nodes, each with `degree` children.

        `op`, `degree` and `const` broadcast over the nodes, and `coef` over `child`.
        """
        ids = np.empty(shape, np.int64)
        ids.reshape(-1)[:] = np.arange(self.size, self.size + ids.size)
        batch = Batch(
            op=_filled(shape, op, np.int8),
            degree=_filled(shape, degree, np.int64),
            child=np.asarray(child, np.int64).reshape(-1),
            coef=_filled(np.shape(child), coef, np.float64),
            const=_filled(shape, const, np.float64),
        )
        self.batches.append(batch)
        self.size += ids.size
        return Nodes(self, ids)

    def inputs(self, entries: Ints) -> "Nodes":
        """The given entries of the vector of margins."""
        return self.add(entries.shape, ops.INPUT, degree=0, child=(), coef=0.0, const=entries)

    def constant(self, values: Any) -> "Nodes":
        """Fixed numbers."""
        return self.add(np.shape(values), ops.LINEAR, degree=0, child=(), coef=0.0, const=values)

    def as_nodes(self, values: Any) -> "Nodes":
        """Nodes as they are, and numbers as constants."""
        return values if isinstance(values, Nodes) else self.constant(values)

    def external(self, function: NumericFunction, entries: Ints) -> "Nodes":
        """A caller's function of the given margin entries."""
        inputs = self.inputs(entries)
        self.externals.append(External(function, entries, first=self.size))
        pattern = function.pattern
        child = inputs.ids[pattern.indices]
        return self.add((len(pattern),), ops.EXTERNAL, degree=pattern.lengths, child=child, coef=0.0, const=0.0)

    def arrays(self) -> TapeArrays:
        """All the nodes so far. The batches are merged, so that the next call need not join them again."""
        if not self.batches:
            self.constant(np.zeros(0))
        if len(self.batches) > 1:
            merged = Batch(*(np.concatenate(parts) for parts in zip(*self.batches, strict=True)))
            self.batches[:] = [merged]
        (batch,) = self.batches
        ptr = np.concatenate([[0], np.cumsum(batch.degree)])
        return TapeArrays(batch.op, ptr, batch.child, batch.coef, batch.const)


class Nodes:
    """An array of nodes. It has NumPy's indexing, broadcasting, + - * / ** @, `sum`, `cumsum`, log, exp and sqrt.

    `ids` are the positions of the nodes on the tape. Indexing and reshaping only rearrange them; arithmetic adds nodes.
    """

    def __init__(self, tape: Tape, ids: Any) -> None:
        self.tape = tape
        self.ids = np.asarray(ids)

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
        n_terms = self.shape[-1]
        return self.tape.add(self.shape[:-1], ops.LINEAR, degree=n_terms, child=self.ids, coef=weights, const=const)

    def sum(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> "Nodes":
        every = range(self.ndim)
        summed = list(every) if axis is None else [a % self.ndim for a in np.atleast_1d(axis)]
        kept = [a for a in every if a not in summed]
        kept_shape = [self.shape[a] for a in kept]
        total = self.transpose([*kept, *summed]).reshape([*kept_shape, -1]).weighted_sum(1.0)
        if keepdims:
            return total.reshape([1 if a in summed else self.shape[a] for a in every])
        return total

    def cumsum(self, axis: int | None = None) -> "Nodes":
        if axis is None:
            return self.ravel().cumsum(0)
        return self.apply(np.tri(self.shape[axis]), axis)

    def apply(self, matrix: Any, axis: int = -1, const: Any = 0.0) -> "Nodes":
        """const + a dense, SciPy or `Rows` matrix times the vectors along `axis`."""
        if isinstance(matrix, Rows) or sp.issparse(matrix):
            sparse = matrix if isinstance(matrix, Rows) else Rows.from_scipy(matrix)
            height = len(sparse)
            width = sparse.width
            degree = sparse.lengths
            columns = sparse.indices
            coef = sparse.data
        else:
            height, width = matrix.shape
            rows, columns = np.nonzero(matrix)
            degree = np.bincount(rows, minlength=height)
            coef = matrix[rows, columns]

        ids = self.ids.swapaxes(axis, -1)
        if width != ids.shape[-1]:
            raise ModelError(f"A matrix of {width} columns cannot multiply {ids.shape[-1]} values.")
        n_vectors = ids.size // max(1, width)
        require_memory(_BYTES_PER_TERM * len(columns) * n_vectors, "The sums in this quantity")
        shape = (*ids.shape[:-1], height)
        products = self.tape.add(shape, ops.LINEAR, degree=degree, child=ids[..., columns], coef=coef, const=const)
        return Nodes(self.tape, products.ids.swapaxes(axis, -1))

    def _affine(self, factor: Any, const: Any) -> "Nodes":
        """factor * self + const, for numbers or arrays that broadcast with it."""
        ids = self.ids
        if np.ndim(factor) or np.ndim(const):
            ids = np.broadcast_to(ids, np.broadcast_shapes(ids.shape, np.shape(factor), np.shape(const)))
        return self.tape.add(ids.shape, ops.LINEAR, degree=1, child=ids, coef=factor, const=const)

    def _unary(self, op: int, const: float = 0.0) -> "Nodes":
        return self.tape.add(self.shape, op, degree=1, child=self.ids, coef=1.0, const=const)

    def _paired(self, other: "Nodes") -> "Nodes":
        """Both arrays, broadcast together and stacked along a new last axis."""
        ids = np.empty((*np.broadcast(self.ids, other.ids).shape, 2), np.int64)
        ids[..., 0] = self.ids
        ids[..., 1] = other.ids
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
        if power == 1:
            return self
        if power == 0:
            return self._affine(0.0, 1.0)
        return self._unary(ops.POWER, power)

    def __rpow__(self, base: Any) -> "Nodes":
        return (self * np.log(base)).exp()

    def __add__(self, other: Any) -> "Nodes":
        if isinstance(other, Nodes):
            return self._paired(other).weighted_sum(1.0)
        return self._affine(1.0, other)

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
        # Each product a b is followed by the ghost nodes a + b and a - b. Its Hessian is half the difference of the
        # outer products of their gradients, which is the only form of curvature that the kernels know.
        operations = (ops.PRODUCT, ops.GHOST, ops.GHOST)
        signs = ((1.0, 1.0), (1.0, 1.0), (1.0, -1.0))
        child = self._paired(other).ids[..., None, :].repeat(len(operations), axis=-2)
        triples = self.tape.add(child.shape[:-1], operations, degree=2, child=child, coef=signs, const=0.0)
        return triples[..., 0]

    def __truediv__(self, other: Any) -> "Nodes":
        reciprocal = other**-1 if isinstance(other, Nodes) else np.divide(1.0, other)
        return self * reciprocal

    def __rtruediv__(self, other: Any) -> "Nodes":
        return self**-1 * other

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> "Nodes":
        if isinstance(other, Nodes):
            if other.ndim == 1:
                return (self * other).sum(-1)
            return (self[..., None] * other).sum(-2)
        other = np.asarray(other, dtype=float)
        if other.ndim == 1:
            return self.apply(other[None])[..., 0]
        return self.apply(other.T)

    def __rmatmul__(self, other: Any) -> "Nodes":
        return (self.T @ np.transpose(other)).T

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> "Nodes":
        """Let `np.log(nodes)` and `array * nodes` record on the tape."""
        name = ufunc.__name__
        plain_call = method == "__call__" and not options
        if not plain_call:
            raise _unsupported(f"numpy.{name}")
        if name in ("log", "exp", "sqrt"):
            return getattr(self, name)()
        if name == "negative":
            return -self
        if name == "square":
            return self**2
        if name in _OPERATORS:
            left, right = inputs
            if isinstance(left, Nodes):
                return getattr(self, f"__{_OPERATORS[name]}__")(right)
            reflected = getattr(self, f"__r{_OPERATORS[name]}__", None)
            if reflected is not None:
                return reflected(left)
        raise _unsupported(f"numpy.{name}")

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> "Nodes":
        """Let `np.sum(nodes)`, `np.stack` and their like record on the tape."""
        name = function.__name__
        if name in ("sum", "cumsum", "trace", "diagonal", "ravel", "reshape", "transpose"):
            return getattr(arguments[0], name)(*arguments[1:], **options)
        if name in ("stack", "concatenate", "hstack"):
            parts = [self.tape.as_nodes(part) for part in arguments[0]]
            return Nodes(self.tape, function([part.ids for part in parts], *arguments[1:], **options))
        if name == "dot":
            return arguments[0] @ arguments[1]
        raise _unsupported(f"numpy.{name}")

    def __bool__(self) -> bool:
        raise _unsupported("A test of its value")

    def __float__(self) -> float:
        raise _unsupported("float()")


def concatenate(parts: Sequence[Nodes], axis: int = -1) -> Nodes:
    """Join arrays of nodes along an axis."""
    return Nodes(parts[0].tape, np.concatenate([part.ids for part in parts], axis))


def _unsupported(what: str) -> ModelError:
    return ModelError(
        f"{what} cannot be differentiated in a quantity. Use + - * / ** @, indexing, sum, cumsum, log, exp and sqrt, "
        "or state the model as a FunctionModel."
    )
