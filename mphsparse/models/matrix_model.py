"""Models stated by matrices, or by a function of the margins."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.autodiff.black_box import NumericFunction
from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.models.base import Model, numbered
from mphsparse.models.block import Block
from mphsparse.models.design_matrix import DesignMatrix, ParameterNames, as_sparse
from mphsparse.models.labelled_rows import Offset, keys_of_axis, keys_of_cells, order_if_labelled
from mphsparse.quantities.by_label import Keys
from mphsparse.quantities.context import Context, Span
from mphsparse.runtime.arrays import Floats, Ints, Matrix

_MOST_IN_BETA = 3000  # parameters of a log-linear model, beyond which its sparse constraints cost less


def _optional_matrix(matrix: Matrix | None, name: str, vector_is_column: bool = False) -> sp.csr_array | None:
    """A checked CSR copy of a matrix that may be left out."""
    return None if matrix is None else as_sparse(matrix, name, vector_is_column)


def _row_keys(matrix: Matrix | None) -> Keys | None:
    """The labels of the rows of M or C, of which a vector is one row."""
    return keys_of_axis(matrix, 0) if getattr(matrix, "ndim", 0) == 2 else None


class Link(Model):
    """A vector eta of a listed table, which is both a model and an estimand.

    The subclasses are frozen dataclasses with their own constructors, since they take matrices of any format and
    keep CSR arrays. A field that holds a matrix is such an array, or None.
    """

    X: Any
    names: Sequence[Any] | None
    offset: Floats | None
    _design: DesignMatrix | None
    # The labels that the caller's data frames had. The defaults are for a model that was given none.
    _labelled_offset: Offset | None = None
    _rows: Keys | None = None  # of X or K
    _cells: Keys | None = None  # of the columns of M
    _margin_rows: Keys | None = None  # of its rows
    _contrasted: Keys | None = None  # of the columns of C
    _eta_rows: Keys | None = None  # of the rows of C, or without it of M

    def eta(self, context: Context) -> Nodes:
        """Record the vector eta on a tape, without its offset or its restriction. Fits call this.

        Parameters
        ----------
        context : Context
            The table, the margins asked of it so far, and the tape. The last two are added to.

        Returns
        -------
        Nodes
            A symbolic vector, with one node for each entry of eta.
        """
        raise NotImplementedError

    def _set(self, **fields: Any) -> None:
        """Set fields of the frozen instance, while it is being made."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _set_predictor(self, X: Matrix | None, names: ParameterNames | None, offset: ArrayLike | None) -> None:
        """Check and keep the parts of offset + X beta."""
        if X is None and names is not None:
            raise ModelError("names= names the columns of X, but there is no X.")
        labelled = None if offset is None else Offset.of(offset)
        self._set(_labelled_offset=labelled, offset=None if labelled is None else labelled.values.ravel())
        if X is None:
            self._set(_design=None, X=None, names=None)
        else:
            design = DesignMatrix.of(X, names)
            self._set(_design=design, X=design.X, names=design.names, _rows=keys_of_axis(X, 0))

    def _eta_keys(self, context: Context) -> Keys | None:
        """The labels of the entries of eta, if it has any."""
        return None

    def _margin_matrix(self, context: Context, M: sp.csr_array | None) -> sp.csr_array:
        """M, with its columns in the order of the cells."""
        matrix = context.matrix(M)
        if self._cells is None:
            return matrix
        order = order_if_labelled(self._cells, keys_of_cells(context.table.variables), "The header of M")
        return matrix if order is None else matrix[:, order].sorted_indices()

    def _row_order(self, context: Context) -> Ints | None:
        """The rows of X or K in the order of eta; None if they are so already."""
        if self._rows is None:
            return None
        return order_if_labelled(self._rows, self._eta_keys(context), "K" if self._design is None else "X")

    def _offset(self, context: Context, length: int) -> Floats | None:
        """The offset, if there is one, for an eta of this length."""
        if self.offset is None:
            return None
        if self.offset.size not in (1, length):
            raise ModelError(f"offset= has {self.offset.size} values, but eta has {length}.")
        labelled = self._labelled_offset
        if labelled is None or labelled.keys is None:
            return np.resize(self.offset, length)
        order = labelled.order_for(self._eta_keys(context) or self._rows)
        if order is None and self._row_order(context) is None:  # its labels may still be those of the rows of X
            order = order_if_labelled(labelled.keys, self._rows, "offset=")
        return np.resize(self.offset if order is None else self.offset[order], length)

    def _block(self, context: Context, K: sp.csr_array | None = None) -> Block:
        """The restriction that eta - offset is X beta, or is orthogonal to K, or with neither is zero."""
        eta = self.eta(context)
        if self.offset is not None:
            eta = eta - self._offset(context, len(eta))
        labels = partial(numbered, "eta", len(eta))
        order = self._row_order(context)
        if self._design is not None:
            return (self._design if order is None else self._design.with_rows(order)).block(eta, labels)
        if K is None:
            return Block(eta, labels)
        if order is not None:
            K = K[order]
        if K.shape[0] != len(eta):
            raise ModelError(f"K has {K.shape[0]} rows, but eta has {len(eta)} entries. The constraints are K'eta = 0.")
        return Block(eta, labels, Rows.from_scipy(K.T))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class MatrixModel(Link):
    """The generalized log-linear model of Lang (1996): a restriction on eta = C log(M m), stated by matrices.

    m holds the expected counts of all the cells, in C order. The model says K'eta = 0, or eta = X beta, or with
    neither K nor X, eta = 0. Passed to a fit's `estimate`, it stands for its eta.

    Matrices may be dense or in any scipy.sparse format. The attributes of the same names are CSR copies, or None.

    Data frames and Series are matched by their labels, where those name what they belong to. The columns of M are the
    cells, by their levels, and those of C are the rows of M. The rows of X, K and `offset` are those of C, or without
    it those of M, or without either the cells.

    Parameters
    ----------
    M : array_like or sparse matrix of shape (n_margins, n_cells), default None
        The sums of cells, as from `marginal_matrix`. None is the identity. Under a log it must have no negative entry
        and no row of zeros.
    C : array_like or sparse matrix of shape (n_eta, n_margins), default None
        The contrasts. None is the identity.
    K : array_like or sparse matrix of shape (n_eta, n_constraints), default None
        The constraints K'eta = 0. A vector is one column.
    X : array_like, sparse matrix or DataFrame of shape (n_eta, n_params), default None
        The design of eta = X beta, of full column rank. A vector is one column.
    log : bool, default True
        Whether to take the log. If False, eta = C M m.
    names : list of hashable, default None
        The names of beta. By default they are the columns of a data frame, or else x0, x1, ...
    offset : float or array_like, default None
        One number, or one for each entry of eta. The restriction is then on eta - offset.

    Raises
    ------
    ModelError
        If both K and X are given, if a matrix is not finite or does not fit the others, or if X is rank deficient.

    Examples
    --------
    Equal row and column totals in a 2 x 2 table:

    >>> import mphsparse as mph
    >>> M = mph.marginal_matrix((2, 2), [[0], [1]])
    >>> fit = mph.fit([[30, 10], [20, 40]], mph.MatrixModel(M, K=[1, 0, -1, 0]))
    >>> fit.fitted.to_array().round(3).tolist()
    [[30.0, 15.0], [15.0, 40.0]]
    """

    M: Any = None
    C: Any = None
    K: Any = None
    X: Any = None
    log: bool = True
    names: Sequence[Any] | None = field(default=None, kw_only=True)
    offset: Floats | None = field(default=None, kw_only=True)

    def __init__(
        self,
        M: Matrix | None = None,
        C: Matrix | None = None,
        K: Matrix | None = None,
        X: Matrix | None = None,
        log: bool = True,
        *,
        names: ParameterNames | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        if K is not None and X is not None:
            raise ModelError("Pass K (for K'eta = 0) or X (for eta = X beta), not both.")
        self._set(
            M=_optional_matrix(M, "M"),
            C=_optional_matrix(C, "C"),
            K=_optional_matrix(K, "K", vector_is_column=True),
            log=log,
        )
        self._set_predictor(X, names, offset)
        self._set(_cells=keys_of_axis(M, 1), _margin_rows=_row_keys(M), _eta_rows=_row_keys(M if C is None else C))
        self._set(_contrasted=keys_of_axis(C, 1))
        if K is not None:
            self._set(_rows=keys_of_axis(K, 0))
        if self.M is not None:
            self._check_margins()

    def _check_margins(self) -> None:
        """Refuse an M that does not fit C, or whose sums may have no log."""
        if self.C is not None and self.C.shape[1] != self.M.shape[0]:
            raise ModelError(f"C has {self.C.shape[1]} columns, but M has {self.M.shape[0]} rows.")
        if not self.log:
            return
        if self.M.data.min(initial=0.0) < 0:
            raise ModelError("M has a negative entry, so log(M m) may be undefined. Put differences in C.")
        empty_rows = np.flatnonzero(np.diff(self.M.indptr) == 0)
        if len(empty_rows):
            raise ModelError(f"Row {empty_rows[0]} of M is zero, so log(M m) is undefined.")

    def _eta_keys(self, context: Context) -> Keys | None:
        is_of_cells = self.M is None and self.C is None
        return keys_of_cells(context.table.variables) if is_of_cells else self._eta_rows

    def _contrasts(self, context: Context) -> sp.csr_array:
        """C, with its columns in the order of the margins."""
        if self._contrasted is None:
            return self.C
        margins = keys_of_cells(context.table.variables) if self.M is None else self._margin_rows
        order = order_if_labelled(self._contrasted, margins, "The header of C")
        return self.C if order is None else self.C[:, order].sorted_indices()

    def eta(self, context: Context) -> Nodes:
        entries = context.layout.matrix(self._margin_matrix(context, self.M))
        mu = context.tape.inputs(entries)
        if self.C is not None and self.C.shape[1] != len(mu):
            raise ModelError(f"C has {self.C.shape[1]} columns, but the table has {len(mu)} cells.")
        values = mu.log() if self.log else mu
        return values if self.C is None else values.apply(self._contrasts(context))

    def blocks(self, context: Context) -> Iterator[Block]:
        design = self._design
        if design is not None and context.may_span and self._best_solved_in_beta(design):
            context.set_span(self._span(context, design))
        else:
            yield self._block(context, self.K)

    def _best_solved_in_beta(self, design: DesignMatrix) -> bool:
        """Whether the model is log m = X beta, with a system X'D X that is small and well conditioned."""
        is_loglinear = self.M is None and self.C is None and self.log
        return is_loglinear and not design.collinear and len(design.names) <= _MOST_IN_BETA

    def _span(self, context: Context, design: DesignMatrix) -> Span:
        """The log-linear model in its parameters. Its margins are the sufficient statistics X'm."""
        n_cells = context.matrix(None).shape[0]
        if design.X.shape[0] != n_cells:
            raise ModelError(f"X has {design.X.shape[0]} rows, but the table has {n_cells} cells.")
        order = self._row_order(context)
        X = design.X if order is None else design.X[order]
        entries = context.layout.matrix(sp.csr_array(X.T))
        A = Rows.regular(entries[:, None], context.layout.size)
        return Span(A, self._offset(context, n_cells), design.names)

    def __repr__(self) -> str:
        matrices = {"M": self.M, "C": self.C, "K": self.K, "X": self.X}
        shapes = [f"{name}: {A.shape[0]} x {A.shape[1]}" for name, A in matrices.items() if A is not None]
        return f"MatrixModel({', '.join([*shapes, f'log={self.log}'])})"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FunctionModel(Link):
    """A restriction on any smooth function of the margins: function(M m) = 0, or function(M m) = X beta.

    m holds the expected counts of all the cells, in C order. The function gets plain NumPy arrays. One that needs
    only arithmetic, logs and exponentials can be a `quantity` instead, which needs no list of the cells.

    Parameters
    ----------
    function : callable
        It takes the vector M m and returns a number or a vector. It must be finite for all positive counts.
    jacobian : callable, default None
        It takes the same vector and returns the derivatives, dense or sparse, with a row for each value. A sparse
        result must keep its pattern. By default they are found numerically, to about twelve digits.
    M : array_like or sparse matrix of shape (n_margins, n_cells), default None
        The sums of cells, as from `marginal_matrix`. None is the identity. It is kept as a CSR copy.
    X : array_like, sparse matrix or DataFrame of shape (n_values, n_params), default None
        The design, of full column rank. It is kept as a CSR copy. Without it the values are zero.
    names : list of hashable, default None
        The names of beta. By default they are the columns of a data frame, or else x0, x1, ...
    offset : float or array_like, default None
        One number, or one for each value. The restriction is then on function(M m) - offset.

    Raises
    ------
    ModelError
        If `function` or `jacobian` is not callable, if a matrix is not finite, or if X is rank deficient.

    Examples
    --------
    >>> import mphsparse as mph
    >>> symmetric = mph.FunctionModel(lambda m: m[1] - m[2])
    >>> mph.fit([[30, 10], [20, 40]], symmetric).fitted.to_array().round(3).tolist()
    [[30.0, 15.0], [15.0, 40.0]]
    """

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None = None
    M: Any = None
    X: Any = None
    names: Sequence[Any] | None = field(default=None, kw_only=True)
    offset: Floats | None = field(default=None, kw_only=True)

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        jacobian: Callable[[Floats], Matrix] | None = None,
        M: Matrix | None = None,
        X: Matrix | None = None,
        *,
        names: ParameterNames | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise ModelError("function and jacobian must be callable, each with the vector M m as its argument.")
        self._set(function=function, jacobian=jacobian, M=_optional_matrix(M, "M"), _cells=keys_of_axis(M, 1))
        self._set_predictor(X, names, offset)

    def eta(self, context: Context) -> Nodes:
        M = self._margin_matrix(context, self.M)
        entries = context.layout.matrix(M)
        function = NumericFunction(self.function, self.jacobian, start=M @ context.typical())
        return context.tape.external(function, entries)

    def blocks(self, context: Context) -> Iterator[Block]:
        yield self._block(context)

    def __repr__(self) -> str:
        return f"FunctionModel({getattr(self.function, '__name__', 'function')})"
