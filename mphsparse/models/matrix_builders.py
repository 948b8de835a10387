"""Builders of the sparse matrices M, C, K and X of a `MatrixModel`. Cells are in C order."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import ceil, prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from mphsparse.data.frames import as_names
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError, require_count
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.complement import complement
from mphsparse.linalg.csr import Rows
from mphsparse.models.design_matrix import as_sparse
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.logit_kinds import Kind, LogitMatrices, kinds_for, logit_matrices, splits_of
from mphsparse.runtime.arrays import Matrix
from mphsparse.runtime.memory import count_text, require_memory

Axes = tuple[int, ...]
Integers: TypeAlias = int | Iterable[int]  # a shape or some axes, as a caller passes them: one number, or several

_BYTES_PER_ENTRY = 32  # an allowance for one entry of a sparse matrix, with the copies made while it is built
_MOST_AXES = 20  # of a complete parameterization, which then lists about a million interactions


def _checked(shape: Any, margins: Any) -> tuple[Axes, list[Axes]]:
    """The shape, and each margin as distinct axes that count from zero."""
    shape = tuple(as_names(shape))
    for size in shape:
        require_count("Each entry of shape", size)
    n_axes = len(shape)
    found = []
    for margin in as_names(margins):
        axes = as_names(margin)
        in_range = all(isinstance(axis, int | np.integer) and -n_axes <= axis < n_axes for axis in axes)
        if not in_range or len({axis % n_axes for axis in axes}) < len(axes):
            raise ModelError(f"The margin {margin!r} must list distinct axes of a table of shape {shape}.")
        found.append(tuple(int(axis) % n_axes for axis in axes))
    if not found:
        raise ModelError("At least one margin is needed.")
    return tuple(map(int, shape)), found


def _require_entries(n_cells: int, per_cell: int) -> None:
    """Refuse a matrix with this many entries for each cell, if it would not fit in memory."""
    advice = "State the model by named quantities, which need no matrix."
    require_memory(_BYTES_PER_ENTRY * n_cells * per_cell, f"A matrix on {count_text(n_cells)} cells", advice)


def _kron(factors: Sequence[Matrix]) -> sp.csr_array:
    """The Kronecker product, which applies each factor to one axis of an array in C order."""
    product = sp.eye_array(1, format="csr")
    for factor in factors:
        product = sp.kron(product, sp.csr_array(factor), format="csr")
    return product


def marginal_matrix(shape: Integers, margins: Iterable[Integers]) -> sp.csr_array:
    """Build the matrix M for which M m stacks some marginal tables of the counts m.

    Parameters
    ----------
    shape : tuple of int
        The shape of the table, whose cells are in C order.
    margins : list of lists of int
        The axes of each margin. An empty list gives the grand total.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_margin_cells, n_cells)
        Zeros and ones. The rows of one margin follow those of another, each in C order of its axes as listed.

    Raises
    ------
    ModelError
        If a margin repeats an axis, or has one that the table lacks.
    TooLargeError
        If the matrix would not fit in memory.

    Examples
    --------
    >>> import mphsparse as mph
    >>> M = mph.marginal_matrix((2, 2), [[0], [1]])
    >>> (M @ [30, 10, 20, 40]).tolist()
    [40.0, 60.0, 50.0, 50.0]
    """
    shape, listed = _checked(shape, margins)
    _require_entries(prod(shape), len(listed) + len(shape))
    codes = all_cells(shape)
    rows_of_cell = np.empty((len(codes), len(listed)), np.uint32)
    n_rows = 0
    for place, axes in enumerate(listed):
        rows_of_cell[:, place] = flat_index(codes, shape, axes, np.uint32) + np.uint32(n_rows)
        n_rows += prod(shape[axis] for axis in axes)
    return sp.csr_array(Rows.regular(rows_of_cell, n_rows).to_scipy().T)


def _logits_of_axis(size: int, kind: Kind) -> LogitMatrices:
    """The matrices of one axis, whose levels are called 1, 2, ..."""
    variable = Variable("the axis", tuple(range(1, size + 1)))
    return logit_matrices(size, splits_of(variable, kind))


def interaction_matrices(
    shape: Integers,
    axes: Integers,
    margin: Integers | None = None,
    kind: Kind | Sequence[Kind] = "baseline",
) -> tuple[sp.csr_array, sp.csr_array]:
    """Build M and C for which C log(M m) is an interaction: logits of one axis, log odds ratios of two, and so on.

    Parameters
    ----------
    shape : tuple of int
        The shape of the table, whose cells are in C order.
    axes : list of int
        The axes of the interaction.
    margin : list of int, default None
        The margin in which it is taken. It must hold `axes`, and its other axes are held at their first level. By
        default it is the margin of `axes` alone.
    kind : str, the result of `recursive`, or a list of those, default "baseline"
        The kind of logit for all of `axes`, or one for each: "baseline", "local", "global", "continuation" or
        "reverse_continuation", as `logits` defines them. For `recursive`, the levels are 1, 2, ...

    Returns
    -------
    M : scipy.sparse.csr_array of shape (n_sums, n_cells)
        The sums of cells whose logs are taken.
    C : scipy.sparse.csr_array of shape (n_entries, n_sums)
        The contrasts of those logs. The entries are in C order of `axes` as listed.

    Raises
    ------
    ModelError
        If `axes` is empty, or `margin` lacks one of them.
    TooLargeError
        If the matrices would not fit in memory.

    Examples
    --------
    >>> import mphsparse as mph
    >>> M, C = mph.interaction_matrices((3,), [0], kind="global")
    >>> (M @ [20, 30, 50]).tolist()
    [20.0, 50.0, 50.0, 80.0]
    >>> C.toarray().tolist()  # log 80/20 and log 50/50
    [[-1.0, 0.0, 0.0, 1.0], [0.0, 1.0, -1.0, 0.0]]
    """
    shape, (own, inside) = _checked(shape, [axes, axes if margin is None else margin])
    if not own or not set(own) <= set(inside):
        raise ModelError(
            f"The margin {list(inside)} must hold each of the axes {list(own)}, which must be at least one."
        )
    held = [axis for axis in inside if axis not in own]
    kinds = kinds_for(kind, len(own))
    logits = [_logits_of_axis(shape[axis], one) for axis, one in zip(own, kinds, strict=True)]
    first_levels = [np.eye(1, shape[axis]) for axis in held]
    sums = [logit.sums for logit in logits] + first_levels

    sums_per_cell = prod(ceil(np.count_nonzero(factor) / factor.shape[1]) for factor in sums)
    _require_entries(prod(shape), sums_per_cell)
    M = _kron(sums) @ marginal_matrix(shape, [[*own, *held]])
    C = _kron([logit.contrasts for logit in logits])
    return M, C


@dataclass(frozen=True, eq=False)
class Parameterization:
    """A complete hierarchical marginal log-linear parameterization eta = C log(M m) of a table.

    `marginal_parameterization` makes it. Eta has one entry fewer than the table has cells. Its methods name an
    interaction by a list of axes, in any order.

    Attributes
    ----------
    M : scipy.sparse.csr_array of shape (n_sums, n_cells)
        The sums of cells whose logs are taken, for the expected counts m in C order.
    C : scipy.sparse.csr_array of shape (n_cells - 1, n_sums)
        The contrasts of those logs.
    terms : dict of tuple to range
        For each interaction, as its sorted axes, its rows of eta.
    margins : dict of tuple to tuple
        For each interaction, the axes of the margin in which it is defined.
    """

    M: sp.csr_array
    C: sp.csr_array
    terms: dict[Axes, range]
    margins: dict[Axes, Axes]

    def _rows(self, terms: Iterable[Integers]) -> list[int]:
        """The rows of eta of these interactions, each taken once."""
        keys = dict.fromkeys(tuple(sorted(as_names(term))) for term in terms)
        for key in keys:
            if key not in self.terms:
                raise ModelError(f"{list(key)} is no interaction of this table: list distinct axes, from 0 on.")
        return [row for key in keys for row in self.terms[key]]

    def constraints(self, zero: Iterable[Integers]) -> sp.csr_array:
        """Build the K for which K'eta = 0 says that some interactions are zero.

        Parameters
        ----------
        zero : list of lists of int
            The axes of each interaction that is zero.

        Returns
        -------
        scipy.sparse.csr_array of shape (n_eta, n_constraints)
            The columns of the identity matrix that pick those entries of eta.

        Examples
        --------
        >>> import mphsparse as mph
        >>> mph.marginal_parameterization((2, 2)).constraints([[0, 1]]).toarray().tolist()
        [[0.0], [0.0], [1.0]]
        """
        identity = sp.eye_array(self.C.shape[0], format="csc")
        return sp.csr_array(identity[:, self._rows(zero)])

    def design(self, zero: Iterable[Integers] = (), common: Iterable[Integers] = ()) -> sp.csr_array:
        """Build the X for which eta = X beta says that some interactions are zero, and others constant.

        Parameters
        ----------
        zero : list of lists of int, default ()
            The axes of each interaction that is zero.
        common : list of lists of int, default ()
            The axes of each interaction whose entries all have one value.

        Returns
        -------
        scipy.sparse.csr_array of shape (n_eta, n_params)
            Zeros and ones, with a column for each free entry of eta and for each common value, in the order of eta.

        Examples
        --------
        >>> import mphsparse as mph
        >>> mph.marginal_parameterization((3,)).design(common=[[0]]).toarray().tolist()
        [[1.0], [1.0]]
        """
        n_eta = self.C.shape[0]
        leader = np.arange(n_eta)  # for each entry of eta, the first that has the same parameter
        for term in common:
            rows = self._rows([term])
            leader[rows] = rows[:1]
        free_rows = np.setdiff1d(np.arange(n_eta), self._rows(zero))
        leaders, columns = np.unique(leader[free_rows], return_inverse=True)
        return sp.csr_array((np.ones(len(free_rows)), (free_rows, columns)), shape=(n_eta, len(leaders)))

    def model(self, zero: Iterable[Integers] = (), common: Iterable[Integers] = ()) -> MatrixModel:
        """Build the model in which some interactions are zero, and others constant.

        Parameters
        ----------
        zero : list of lists of int, default ()
            The axes of each interaction that is zero.
        common : list of lists of int, default ()
            The axes of each interaction whose entries all have one value.

        Returns
        -------
        MatrixModel
            The model eta = X beta. A parameter is named by its axes and its position among their entries, as "0:1[2]".

        Examples
        --------
        >>> import mphsparse as mph
        >>> independent = mph.marginal_parameterization((2, 2)).model(zero=[[0, 1]])
        >>> mph.fit([[30, 10], [10, 50]], independent).params.round(3).to_dict()  # log 60/40
        {'0[0]': 0.405, '1[0]': 0.405}
        """
        X = self.design(zero, common)
        labels = [f"{':'.join(map(str, term))}[{j}]" for term, rows in self.terms.items() for j in range(len(rows))]
        by_column = X.tocsc()
        first_rows = by_column.indices[by_column.indptr[:-1]]
        return MatrixModel(self.M, self.C, X=X, names=[labels[row] for row in first_rows])


def _require_hierarchical(margins: Sequence[Axes]) -> None:
    """Refuse a margin that lies within an earlier one, and so has no interaction left to define."""
    for place, later in enumerate(margins):
        for earlier in margins[:place]:
            if set(later) <= set(earlier):
                raise ModelError(
                    f"The margins are not hierarchical: {list(later)} comes after {list(earlier)}, which holds it. "
                    "List each margin before those that hold it."
                )


def hierarchical_terms(n_axes: int, margins: Sequence[Axes] | None) -> dict[Axes, Axes]:
    """Each interaction, and the first of the margins (then the whole table) that holds it; by default its own."""
    if n_axes > _MOST_AXES:
        raise ModelError(
            f"A complete parameterization of {n_axes} variables has 2^{n_axes} - 1 interactions: too many."
        )
    if margins is None:
        margins = [term for size in range(1, n_axes) for term in combinations(range(n_axes), size)]
    else:
        _require_hierarchical(margins)
    margin_of: dict[Axes, Axes] = {}
    for margin in [*margins, range(n_axes)]:
        axes = tuple(sorted(margin))
        for size in range(1, len(axes) + 1):
            for term in combinations(axes, size):
                margin_of.setdefault(term, axes)
    return margin_of


def marginal_parameterization(
    shape: Integers, margins: Collection[Integers] | None = None, kind: Kind | Sequence[Kind] = "baseline"
) -> Parameterization:
    """Build the parameterization of Bergsma and Rudas: each interaction is taken in the first margin that holds it.

    Parameters
    ----------
    shape : tuple of int
        The shape of the table, whose cells are in C order.
    margins : list of lists of int, default None
        The axes of each margin, with none after one that holds it. The whole table is added as the last, so an empty
        list gives the log-linear parameters. By default each interaction is taken in its own margin, which is the
        multivariate logistic parameterization.
    kind : str, the result of `recursive`, or a list of those, default "baseline"
        The kind of logit for all the axes, or one for each: "baseline", "local", "global", "continuation" or
        "reverse_continuation", as `logits` defines them.

    Returns
    -------
    Parameterization
        M and C of eta = C log(M m), with methods that restrict eta. The interactions come margin by margin, and
        within a margin by size.

    Raises
    ------
    ModelError
        If a margin comes after one that holds it, or the table has more than 20 axes.
    TooLargeError
        If the matrices would not fit in memory.

    Examples
    --------
    >>> import mphsparse as mph
    >>> link = mph.marginal_parameterization((2, 3), kind="global")
    >>> link.terms
    {(0,): range(0, 1), (1,): range(1, 3), (0, 1): range(3, 5)}
    >>> mph.fit([[30, 10, 5], [20, 25, 30]], link.model(common=[[0, 1]])).df  # one global odds ratio
    1
    """
    none_listed = margins is None or not len(margins)
    shape, listed = _checked(shape, [()] if none_listed else margins)  # the empty margin defines no interaction
    kinds = kinds_for(kind, len(shape))
    _require_entries(prod(shape), 2 ** len(shape))
    margin_of = hierarchical_terms(len(shape), None if margins is None else listed)

    sums = []
    contrasts = []
    rows_of = {}
    n_rows = 0
    for term, margin in margin_of.items():
        M, C = interaction_matrices(shape, term, margin, [kinds[axis] for axis in term])
        sums.append(M)
        contrasts.append(C)
        rows_of[term] = range(n_rows, n_rows + C.shape[0])
        n_rows += C.shape[0]
    return Parameterization(
        M=sp.vstack(sums, format="csr"),
        C=sp.csr_array(sp.block_diag(contrasts, format="csr")),
        terms=rows_of,
        margins=margin_of,
    )


def design_matrix(shape: Integers, generators: Iterable[Integers]) -> sp.csr_array:
    """Build the X of a hierarchical model, with the first level of each axis as its baseline.

    Parameters
    ----------
    shape : tuple of int
        The shape of the array of values that is modelled, in C order.
    generators : list of lists of int
        The axes of each highest-order term. All their parts are included.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_values, n_params)
        Zeros and ones. The intercept comes first, then the terms by size, and those of one size by their axes.

    Raises
    ------
    ModelError
        If a term repeats an axis, or has one that the shape lacks.
    TooLargeError
        If the matrix would not fit in memory.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.design_matrix((2, 2), [[0], [1]]).toarray().tolist()
    [[1.0, 0.0, 0.0], [1.0, 0.0, 1.0], [1.0, 1.0, 0.0], [1.0, 1.0, 1.0]]
    """
    shape, listed = _checked(shape, generators)
    terms = {term for axes in listed for size in range(len(axes) + 1) for term in combinations(sorted(axes), size)}
    _require_entries(prod(shape), len(terms))
    by_size = sorted(terms, key=lambda term: (len(term), term))
    with_columns = [term for term in by_size if all(shape[axis] > 1 for axis in term)]
    return sp.hstack([_term_columns(shape, term) for term in with_columns], format="csr")


def _term_columns(shape: Axes, term: Axes) -> sp.csr_array:
    """The products of the dummies of the term's axes, which are constant along the other axes."""
    return _kron([sp.eye_array(n, n - 1, k=-1) if axis in term else np.ones((n, 1)) for axis, n in enumerate(shape)])


def constraint_matrix(X: Matrix) -> sp.csr_array:
    """Build a sparse K for which K'eta = 0 says the same as eta = X beta for some beta.

    Parameters
    ----------
    X : array_like or sparse matrix of shape (n_eta, n_params)
        The design, which may be rank deficient. A vector is one column.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_eta, n_eta - rank of X)
        A matrix of full column rank with K'X = 0. Its columns are sparse, and in general not orthogonal.

    Examples
    --------
    >>> import mphsparse as mph
    >>> K = mph.constraint_matrix([[1], [1], [1]])
    >>> K.shape, (K.T @ [5, 5, 5]).tolist()
    ((3, 2), [0.0, 0.0])
    """
    return sp.csr_array(complement(as_sparse(X, "X", vector_is_column=True)).T)
