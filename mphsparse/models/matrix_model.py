"""Models stated by matrices, or by a function of the margins."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.black_box import NumericFunction
from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.models.base import Model, numbered
from mphsparse.models.block import Block
from mphsparse.models.design_matrix import DesignMatrix, as_sparse
from mphsparse.quantities.base import as_numbers
from mphsparse.quantities.context import Context, Span
from mphsparse.runtime.arrays import Floats

_MOST_IN_BETA = 3000  # parameters of a log-linear model, beyond which its sparse constraints cost less


class Link(Model):
    """A vector eta of a listed table, which is both a model and an estimand."""

    X: Any
    names: Sequence[Any] | None
    offset: Any
    _design: DesignMatrix | None

    def eta(self, context: Context) -> Nodes:
        """Compile eta."""
        raise NotImplementedError

    def _store(self, **matrices: Any) -> None:
        for name, matrix in matrices.items():
            object.__setattr__(self, name, None if matrix is None else as_sparse(matrix, name, name == "K"))
        if self.X is None and self.names is not None:
            raise ModelError("names= names the columns of X, but there is no X.")
        object.__setattr__(
            self, "offset", None if self.offset is None else as_numbers(self.offset, "offset=", 64).ravel()
        )
        design = None if self.X is None else DesignMatrix.of(self.X, self.names)
        object.__setattr__(self, "_design", design)
        if design is not None:
            object.__setattr__(self, "X", design.X)
            object.__setattr__(self, "names", design.names)

    def _offset(self, length: int) -> Floats | None:
        if self.offset is not None and self.offset.size not in (1, length):
            raise ModelError(f"offset= has {self.offset.size} values, but eta has {length}.")
        return None if self.offset is None else np.resize(self.offset, length)

    def _block(self, context: Context, K: Any = None) -> Block:
        eta = self.eta(context)
        eta = eta if self.offset is None else eta - self._offset(len(eta))
        labels = partial(numbered, "eta", len(eta))
        if self._design is not None:
            return self._design.block(eta, labels)
        if K is not None and K.shape[0] != len(eta):
            raise ModelError(f"K has {K.shape[0]} rows, but eta has {len(eta)} entries. The constraints are K'eta = 0.")
        return Block(eta, labels, None if K is None else Rows.from_scipy(K.T))


@dataclass(frozen=True, eq=False, repr=False)
class MatrixModel(Link):
    """eta = C log(M m), or C M m with `log=False`, under K'eta = 0 or eta = X beta; with neither, eta = 0.

    m holds the expected counts in C order. `M=None` and `C=None` are identities. Matrices may be dense or in any
    scipy.sparse format, and are stored as CSR copies. `names` are those of beta. With an `offset`, the
    restriction is on eta - offset.
    """

    M: Any = None
    C: Any = None
    K: Any = None
    X: Any = None
    log: bool = True
    names: Sequence[Any] | None = field(default=None, kw_only=True)
    offset: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.K is not None and self.X is not None:
            raise ModelError("Pass K (for K'eta = 0) or X (for eta = X beta), not both.")
        self._store(M=self.M, C=self.C, K=self.K)
        M, C = self.M, self.C
        if M is not None and C is not None and C.shape[1] != M.shape[0]:
            raise ModelError(f"C has {C.shape[1]} columns, but M has {M.shape[0]} rows.")
        if self.log and M is not None:
            if M.data.min(initial=0.0) < 0:
                raise ModelError("M has a negative entry, so log(M m) may be undefined. Put differences in C.")
            if len(empty := np.flatnonzero(np.diff(M.indptr) == 0)):
                raise ModelError(f"Row {empty[0]} of M is zero, so log(M m) is undefined.")

    def eta(self, context: Context) -> Nodes:
        mu = context.tape.inputs(context.layout.matrix(context.matrix(self.M)))
        if self.C is not None and self.C.shape[1] != len(mu):
            raise ModelError(f"C has {self.C.shape[1]} columns, but the table has {len(mu)} cells.")
        values = mu.log() if self.log else mu
        return values if self.C is None else values.apply(self.C)

    def blocks(self, context: Context) -> Iterator[Block]:
        design = self._design
        if (
            design
            and not design.collinear
            and self.M is None
            and self.C is None
            and self.log
            and context.may_span
            and len(design.names) <= _MOST_IN_BETA
        ):
            if design.X.shape[0] != (n_cells := context.matrix(None).shape[0]):
                raise ModelError(f"X has {design.X.shape[0]} rows, but the table has {n_cells} cells.")
            entries = context.layout.matrix(sp.csr_array(design.X.T))
            context.set_span(
                Span(Rows.regular(entries[:, None], context.layout.size), self._offset(n_cells), design.names)
            )
        else:
            yield self._block(context, self.K)

    def __repr__(self) -> str:
        matrices = {name: getattr(self, name) for name in "MCKX"}
        shapes = [f"{name}: {A.shape[0]} x {A.shape[1]}" for name, A in matrices.items() if A is not None]
        return f"MatrixModel({', '.join([*shapes, f'log={self.log}'])})"


@dataclass(frozen=True, eq=False, repr=False)
class FunctionModel(Link):
    """function(M m) = 0, or = X beta. `function` takes and returns a vector; `M=None` is the identity.

    `jacobian(mu)` returns the derivatives, dense or sparse, one row for each value. Without it they are found
    numerically, to about twelve digits.
    """

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None = None
    M: Any = None
    X: Any = None
    names: Sequence[Any] | None = field(default=None, kw_only=True)
    offset: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function) or not (self.jacobian is None or callable(self.jacobian)):
            raise ModelError("function and jacobian must be callable, each with the vector M m as its argument.")
        self._store(M=self.M)

    def eta(self, context: Context) -> Nodes:
        M = context.matrix(self.M)
        entries = context.layout.matrix(M)
        return context.tape.external(NumericFunction(self.function, self.jacobian, M @ context.typical()), entries)

    def blocks(self, context: Context) -> Iterator[Block]:
        yield self._block(context)

    def __repr__(self) -> str:
        return f"FunctionModel({getattr(self.function, '__name__', 'function')})"
