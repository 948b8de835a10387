"""Inference for a table that is seen only in sums of cells, from the observed information along the constraints.

Moves of the table are in units of the roots of the counts, in which complete data have an information of one.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes
from mphsparse.data.table import Table
from mphsparse.errors import TooLargeError
from mphsparse.inference.information import InverseInformation, ParametricEstimates
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.linalg.margin_operator import flat_index
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.tables.estimators.ml_indirect import IndirectSolution, ObservedSums

MOST_SUPPORT = 6000  # cells of positive fitted count
_MOST_MARGINS, _MOST_WORK = 4000, 3e10  # observed cells, and operations, for the degrees of freedom
_BAND = 1e6  # the ratio of counts that are eliminated together
_ROUNDING = 1e-9
_NO_INFORMATION = 1e-6
_VAGUE = 1e6  # a variance of a log, for subjects of weight one, that means it has no limit


def _unit_rows(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _tangent(rows: Floats, m: Floats) -> Floats:
    """An orthonormal basis of the moves that the rows allow, at the counts m.

    Under a log, vanishing counts outweigh all others in a row, and would hide what a combination of rows says of the
    rest. So they are eliminated first, in bands from the smallest up, on the scale of logs.
    """
    if not len(rows):
        return np.eye(len(m))
    rest, done, bands = _unit_rows(rows * np.sqrt(m)), [], np.log(m.max() / m) // np.log(_BAND)
    for band in np.unique(bands)[:0:-1]:
        U, s, _ = scipy.linalg.svd(rest[:, bands == band], full_matrices=(bands == band).sum() < len(rest))
        own, rest = np.split(U.T @ rest, [(s > _ROUNDING).sum()])
        rest[:, bands == band] = 0.0
        done.append(own)
        if not len(rest):
            break
    rest = rest[np.linalg.norm(rest, axis=1) > _ROUNDING]
    return scipy.linalg.null_space(_unit_rows(np.vstack([*done, rest]) / np.sqrt(m)), _ROUNDING)


def _observable(sums: ObservedSums, m: Floats) -> Any:
    """A row of unit length for each cell of each observed margin: how the moves change it."""
    strata, blocks = sums.plan.strata(sums.codes, sums.table.shape), []
    for stratum, axes in sums.seen:
        own = np.flatnonzero(strata == stratum)
        rows = np.unique(flat_index(sums.codes, sums.table.shape, axes)[own], return_inverse=True)[1]
        shares = m[own] / np.bincount(rows, m[own])[rows]
        blocks.append(sp.csr_array((np.sqrt(shares), (rows, own)), shape=(rows.max() + 1, len(m))))
    return sp.vstack(blocks, format="csr")


class Ranks(NamedTuple):
    """What the observed margins can tell, at a generic point. The numbers are None if the table is too large to tell.

    `n_observable` is the number of independent counts in those margins, and `df` that of the model's constraints on
    them. `identified` says that they determine the whole table.
    """

    n_observable: int | None
    df: int | None
    identified: bool


def ranks_of(found: IndirectSolution) -> Ranks:
    """A constraint counts if its normal lies in the span of the observed margins."""
    sums, m = found.sums, found.generic
    if sums.seen_whole:
        return Ranks(len(m), sums.equations.df, True)
    B, H = _observable(sums, m), sums.equations.program.linearize(sums.M @ m)[1].to_scipy() @ sums.M
    if B.shape[0] > _MOST_MARGINS or len(m) * H.shape[0] ** 2 > _MOST_WORK:
        return Ranks(None, None, True)
    normals = scipy.linalg.orth(_unit_rows(H.toarray() * np.sqrt(m)).T, _ROUNDING) if H.shape[0] else H.T.toarray()
    inverse, rank = scipy.linalg.pinvh((B @ B.T).toarray(), _ROUNDING, return_rank=True)
    sines = scipy.linalg.svdvals(normals - B.T @ (inverse @ (B @ normals))) if H.shape[0] else np.zeros(0)
    shared = int((sines < 1e-7).sum())
    return Ranks(int(rank), shared - sums.equations.n_totals, bool(rank - shared == len(m) - len(sines)))


class IndirectInference:
    """The delta method at one solution."""

    def __init__(self, found: IndirectSolution) -> None:
        self._found, self._sums = found, found.sums
        self._fitted, program = found.fitted, self._sums.equations.every
        self._logged = len(program.poles(self._sums.M @ self._fitted)) > 0
        self._cells = np.arange(len(found.near)) if self._logged else np.flatnonzero(self._fitted)
        self._roots = sp.diags_array(np.sqrt(found.near)).tocsc()[:, self._cells]
        if self._logged and len(self._cells) <= MOST_SUPPORT:  # a count that is merely tiny has a well determined log
            tiny = (self._inverse.steep**2).sum(axis=1) * found.problem.unit < _VAGUE * found.near
            self._fitted = np.where(tiny, found.near, self._fitted)
        self.poles = program.poles(self._sums.M @ self._fitted)

    @property
    def has_errors(self) -> bool:
        """Whether the fit is small enough for standard errors."""
        return len(self._cells) <= MOST_SUPPORT

    @cached_property
    def _inverse(self) -> InverseInformation:
        """The inverse of the observed information of the moves, along the constraints."""
        found, sums, problem, point = self._found, self._sums, self._found.problem, self._found.solution.point
        if not self.has_errors:
            raise TooLargeError(
                f"Standard errors take at most {MOST_SUPPORT:,} cells of positive fitted count, and this fit has "
                f"{len(self._cells):,}."
            )
        _, F, d, _ = problem.constraints.expand(problem.columns.margins(point.m), point.multipliers)
        F, several = F.to_scipy()[:, : sums.M.shape[0]] @ sums.M @ self._roots, np.diff(sums.A.indptr) > 1
        A, E = sums.A @ self._roots, F[problem.constraints.size :]
        weights = several * sums.table.counts / (sums.A @ found.near) ** 2
        H = np.diag(point.z[self._cells]) + (A.T @ sp.diags_array(weights) @ A - E.T @ sp.diags_array(d) @ E).toarray()
        strata = sums.plan.strata(sums.codes, sums.table.shape)
        totals = sp.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))[np.flatnonzero(sums.plan.fixed)]
        rows = sp.vstack([F[found.binding.astype(int)], totals @ self._roots]).toarray()
        return InverseInformation.of(H, _NO_INFORMATION, basis=_tangent(rows, found.near[self._cells]))

    def _scores(self) -> Iterator[Floats]:
        """For one subject of each observed pattern, the derivative of its log probability along the moves."""
        A = self._sums.A
        probabilities = A @ self._found.near
        for block in blocks_of_units(A.shape[0], len(self._cells)):
            yield (A[block] @ self._roots).toarray() / probabilities[block, None]

    def estimates(
        self, parts: Sequence[tuple[Nodes, Any]], layout: Layout, labels: Sequence[Any]
    ) -> ParametricEstimates:
        """The values of each part's nodes, or of its matrix times them, one part after the other."""
        values, derivatives, unbounded = zip(*(self._at_fit(nodes, layout, X) for nodes, X in parts), strict=True)
        derivative = sp.vstack([sp.csr_array(own) for own in derivatives], format="csr")
        return ParametricEstimates(
            labels, np.concatenate(values), derivative, self._inverse, self._scores, np.concatenate(unbounded)
        )

    def _at_fit(self, nodes: Nodes, layout: Layout, matrix: Any) -> tuple[Floats, Any, Bools]:
        """The values, their derivative along the moves, and which depend on a vanishing count under a log."""
        program = Program(nodes, layout.size)
        M = layout.columns(self._sums.codes).by_margin.to_scipy()
        near_the_limit, G = program.linearize(M @ self._found.near)
        exact = program.values(M @ self._fitted)
        finite = np.isfinite(exact)
        values = np.where(finite, exact, near_the_limit)
        J = G.to_scipy() @ M
        if matrix is not None:
            values = matrix @ values
            J = matrix @ J
            finite = abs(matrix) @ ~finite == 0
        derivative = J @ self._roots
        unbounded = ~finite
        if self._logged:  # the model may tie the vanishing counts together, so that a ratio of them has a limit
            variances = ((derivative @ self._inverse.steep) ** 2).sum(axis=1)
            unbounded &= variances * self._found.problem.unit > _VAGUE
        return np.where(unbounded, exact if matrix is None else np.nan, values), derivative, unbounded

    @property
    def table(self) -> Table:
        """The fitted table."""
        return Table.from_codes(self._sums.table.variables, self._sums.codes, self._fitted)
