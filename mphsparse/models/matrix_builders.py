"""Builders of the sparse matrices M, C, K and X of a `MatrixModel`. Cells are in C order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data.frames import as_names
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError, require_count
from mphsparse.linalg.complement import complement
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.models.design_matrix import as_sparse
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.logit_kinds import Kind, kinds_for, logit_matrices, splits_of
from mphsparse.runtime.memory import count_text, require_memory

Axes = tuple[int, ...]


def _checked(shape: Any, margins: Any) -> tuple[Axes, list[Axes]]:
    shape = tuple(as_names(shape))
    for size in shape:
        require_count("Each entry of shape", size)
    found = []
    for margin in as_names(margins):
        axes = tuple(as_names(margin))
        valid = all(isinstance(a, int | np.integer) and -len(shape) <= a < len(shape) for a in axes)
        if not valid or len({a % len(shape) for a in axes}) < len(axes):
            raise ModelError(f"The margin {margin!r} must list distinct axes of a table of shape {shape}.")
        found.append(tuple(int(a) % len(shape) for a in axes))
    if not found:
        raise ModelError("At least one margin is needed.")
    return tuple(map(int, shape)), found


def _require_entries(n_cells: int, per_cell: int) -> None:
    advice = "State the model by named quantities, which need no matrix."
    require_memory(32 * n_cells * per_cell, f"A matrix on {count_text(n_cells)} cells", advice)


def _kron(factors: Sequence[Any]) -> Any:
    return reduce(lambda A, B: sp.kron(A, sp.csr_array(B), format="csr"), factors, sp.eye_array(1, format="csr"))


def marginal_matrix(shape: Sequence[int], margins: Sequence[Sequence[int]]) -> Any:
    """M, which stacks the marginal tables over each list of axes. Each is in C order of its axes as listed."""
    shape, axes_of = _checked(shape, margins)
    _require_entries(prod(shape), len(axes_of) + len(shape))
    codes, sizes = all_cells(shape), [prod(shape[axis] for axis in axes) for axes in axes_of]
    index = np.empty((len(codes), len(sizes)), np.uint32)
    for b, axes in enumerate(axes_of):
        index[:, b] = flat_index(codes, shape, axes, np.uint32) + np.uint32(sum(sizes[:b]))
    return sp.csr_array(Rows.regular(index, sum(sizes)).to_scipy().T)


def _logit_factors(size: int, kind: Kind) -> tuple[Any, Any]:
    return logit_matrices(size, splits_of(Variable("the axis", tuple(range(1, size + 1))), kind))


def interaction_matrices(
    shape: Sequence[int],
    axes: Sequence[int],
    margin: Sequence[int] | None = None,
    kind: Kind | Sequence[Kind] = "baseline",
) -> tuple[Any, Any]:
    """M and C, with C log(M m) the interaction of `axes`: logits for one axis, log odds ratios for two, and so on.

    It is taken in `margin`, by default that of `axes`, with the margin's other axes at their first level.
    `kind` is one for all of `axes` or one each. Entries are in C order of `axes` as listed.
    """
    shape, (own, inside) = _checked(shape, [axes, axes if margin is None else margin])
    if not own or not set(own) <= set(inside):
        raise ModelError(
            f"The margin {list(inside)} must hold each of the axes {list(own)}, which must be at least one."
        )
    held = [axis for axis in inside if axis not in own]
    factors = [_logit_factors(shape[axis], one) for axis, one in zip(own, kinds_for(kind, len(own)), strict=True)]
    sums = [*(factor for factor, _ in factors), *(np.eye(1, shape[axis]) for axis in held)]
    _require_entries(prod(shape), prod(-(-int(np.count_nonzero(factor)) // factor.shape[1]) for factor in sums))
    return _kron(sums) @ marginal_matrix(shape, [[*own, *held]]), _kron([contrasts for _, contrasts in factors])


@dataclass(frozen=True, eq=False)
class Parameterization:
    """A complete hierarchical marginal log-linear parameterization eta = C log(M m) of a table.

    `terms` maps each interaction, as its sorted axes, to its rows of eta; `margins` maps it to the margin in which it
    is defined.
    """

    M: Any
    C: Any
    terms: dict[Axes, range]
    margins: dict[Axes, Axes]

    def _rows(self, terms: Sequence[Sequence[int]]) -> list[int]:
        keys = list(dict.fromkeys(tuple(sorted(as_names(term))) for term in terms))
        if unknown := [key for key in keys if key not in self.terms]:
            raise ModelError(f"{list(unknown[0])} is no interaction of this table: list distinct axes, from 0 on.")
        return [row for key in keys for row in self.terms[key]]

    def constraints(self, zero: Sequence[Sequence[int]]) -> Any:
        """K, for the model in which the listed interactions are zero."""
        return sp.csr_array(sp.eye_array(self.C.shape[0], format="csc")[:, self._rows(zero)])

    def design(self, zero: Sequence[Sequence[int]] = (), common: Sequence[Sequence[int]] = ()) -> Any:
        """X, for the model in which the interactions `zero` are zero, and each of `common` has one value throughout."""
        column = np.arange(self.C.shape[0])
        for term in common:
            column[self._rows([term])] = self._rows([term])[:1]
        rows = np.setdiff1d(np.arange(len(column)), self._rows(zero))
        used, column = np.unique(column[rows], return_inverse=True)
        return sp.csr_array((np.ones(len(rows)), (rows, column)), shape=(self.C.shape[0], len(used)))

    def model(self, zero: Sequence[Sequence[int]] = (), common: Sequence[Sequence[int]] = ()) -> MatrixModel:
        """The model of `design`, with its parameters named by interaction and position."""
        X = self.design(zero, common)
        labels = [f"{':'.join(map(str, term))}[{j}]" for term, rows in self.terms.items() for j in range(len(rows))]
        first = X.tocsc()
        return MatrixModel(self.M, self.C, X=X, names=[labels[row] for row in first.indices[first.indptr[:-1]]])


def hierarchical_terms(n_axes: int, margins: Sequence[Axes] | None) -> dict[Axes, Axes]:
    """Each interaction, and the first of the margins (then the whole table) that holds it; by default its own."""
    if n_axes > 20:
        raise ModelError(
            f"A complete parameterization of {n_axes} variables has 2^{n_axes} - 1 interactions: too many."
        )
    if margins is None:
        margins = [term for size in range(1, n_axes) for term in combinations(range(n_axes), size)]
    else:
        for n, later in enumerate(margins):
            if earlier := [margin for margin in margins[:n] if set(later) <= set(margin)]:
                raise ModelError(
                    f"The margins are not hierarchical: {list(later)} comes after {list(earlier[0])}, which holds it. "
                    "List each margin before those that hold it."
                )
    terms: dict[Axes, Axes] = {}
    for margin in [*margins, tuple(range(n_axes))]:
        for size in range(1, len(margin) + 1):
            for term in combinations(sorted(margin), size):
                terms.setdefault(term, tuple(sorted(margin)))
    return terms


def marginal_parameterization(
    shape: Sequence[int], margins: Sequence[Sequence[int]] | None = None, kind: Kind | Sequence[Kind] = "baseline"
) -> Parameterization:
    """The Bergsma-Rudas parameterization in which each interaction is defined in the first margin that holds it.

    The whole table is the last margin. By default each interaction is defined in its own margin, which is the
    multivariate logistic parameterization. `kind` is one for all axes or one each.
    """
    shape, listed = _checked(shape, [()] if margins is None or not len(margins) else margins)
    kinds = kinds_for(kind, len(shape))
    _require_entries(prod(shape), 2 ** len(shape))
    homes = hierarchical_terms(len(shape), None if margins is None else listed)
    pairs = [
        interaction_matrices(shape, term, margin, [kinds[axis] for axis in term]) for term, margin in homes.items()
    ]
    ends = np.cumsum([0] + [C.shape[0] for _, C in pairs]).tolist()
    M, C = sp.vstack([M for M, _ in pairs], format="csr"), sp.block_diag([C for _, C in pairs], format="csr")
    return Parameterization(M, sp.csr_array(C), dict(zip(homes, map(range, ends, ends[1:]), strict=True)), homes)


def design_matrix(shape: Sequence[int], generators: Sequence[Sequence[int]]) -> Any:
    """X of the hierarchical model with these highest-order terms, for values in C order of `shape`.

    The intercept comes first, then the terms by size. The first level of each axis is its baseline.
    """
    shape, listed = _checked(shape, generators)
    terms = {term for axes in listed for size in range(len(axes) + 1) for term in combinations(sorted(axes), size)}
    _require_entries(prod(shape), len(terms))
    blocks = [
        _kron([sp.eye_array(n, n - 1, k=-1) if axis in term else np.ones((n, 1)) for axis, n in enumerate(shape)])
        for term in sorted(terms, key=lambda term: (len(term), term))
        if all(shape[axis] > 1 for axis in term)
    ]
    return sp.hstack(blocks, format="csr")


def constraint_matrix(X: Any) -> Any:
    """A sparse K of full column rank, with K'eta = 0 exactly when eta = X beta for some beta."""
    return sp.csr_array(complement(as_sparse(X, "X", vector_is_column=True)).T)
