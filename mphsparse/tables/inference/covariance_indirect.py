"""Inference for a table that is seen only in sums of cells, from the observed information along the constraints.

A *move* of the table is dm / sqrt(m), a change of the counts in units of their roots. In these units complete data have
an information of one in every direction, so that a single threshold tells where the observed sums have none.

    M        the matrix that takes the cells to the model's margins
    A        the matrix that takes them to the observed sums, one row for each pattern of answers
    near     the fitted counts just short of any boundary, all positive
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
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import TINY_DIVISOR, Bools, Floats
from mphsparse.tables.estimators.ml_indirect import IndirectSolution, ObservedSums
from mphsparse.tables.inference.covariance import DenseOrSparse
from mphsparse.tables.structure.incomplete_rows import WAYS_OUT

# The algebra is dense, and its time grows as the cube of these sizes.
MOST_SUPPORT = 6000  # cells of positive fitted count, for standard errors
_MOST_OBSERVED_CELLS = 4000  # cells of the observed margins, for the degrees of freedom
_MOST_WORK = 3e10  # cells times the square of the constraints, for the same

# A singular value or a length below this, among rows of unit length, is taken for rounding.
_ROUNDING = 1e-9
# A constraint lies in the span of the observed margins if the sine of its angle to it is below this. It is looser than
# `_ROUNDING`, as the projection goes through B B', which squares the condition number.
_IN_SPAN = 1e-7
# The ratio of the counts that `_tangent` eliminates together. Their roots differ by far less than 1 / `_ROUNDING`, so
# that none hides another.
_BAND_RATIO = 1e6
_TRACE = 1e-13  # what is left of a count that vanishes: far below `_ROUNDING`
# A direction with less than this share of the information of complete data is not identified.
_NO_INFORMATION = 1e-6
# A variance of a log above this, for subjects of weight one, means that it has no limit. That of the log of a count is
# about the inverse of the count, so this is a millionth of a subject.
_UNBOUNDED_VARIANCE = 1e6


class Ranks(NamedTuple):
    """What the observed margins can tell, at a generic point. The numbers are None if the table is too large."""

    n_observable: int | None  # the number of independent counts in those margins
    df: int | None  # the number of the model's constraints on them
    identified: bool  # whether they determine the whole table, under the model


def ranks_of(found: IndirectSolution, kept: Bools | None = None) -> Ranks:
    """Count what the data can test: the constraints whose normals lie in the span of the observed margins.

    With `kept`, the other cells vanish, and the constraints that rest on them are not counted.
    """
    sums = found.sums
    m = found.generic if kept is None else found.generic * np.where(kept, 1.0, _TRACE)
    if sums.seen_whole and kept is None:
        return Ranks(n_observable=len(m), df=sums.equations.df, identified=True)

    B = _observed_margin_moves(sums, m)
    _, G = sums.equations.program.linearize(sums.M @ m)
    H = G.to_scipy() @ sums.M  # constraints x cells
    if B.shape[0] > _MOST_OBSERVED_CELLS or len(m) * H.shape[0] ** 2 > _MOST_WORK:
        return Ranks(n_observable=None, df=None, identified=True)

    # The singular values of what is left of the normals, after their projection on the rows of B, are the sines of the
    # principal angles between the two spaces. Each angle of zero is a dimension that they share.
    gram_inverse, n_observable = scipy.linalg.pinvh((B @ B.T).toarray(), _ROUNDING, return_rank=True)
    sines = np.zeros(0)
    if H.shape[0]:
        along_moves = H.toarray() * np.sqrt(m)
        if kept is not None:
            _, on_the_kept = _eliminate(_unit_rows(H.toarray() * m), ~kept)
            along_moves = on_the_kept[np.linalg.norm(on_the_kept, axis=1) > _ROUNDING] / np.sqrt(m)
        normals = scipy.linalg.orth(_unit_rows(along_moves).T, _ROUNDING)
        sines = scipy.linalg.svdvals(normals - B.T @ (gram_inverse @ (B @ normals)))
    n_testable = int((sines < _IN_SPAN).sum())

    model_dimension = len(m) - len(sines)
    observed_dimension = n_observable - n_testable
    return Ranks(
        n_observable=int(n_observable),
        df=n_testable - sums.equations.n_totals,
        identified=bool(observed_dimension == model_dimension),
    )


def _observed_margin_moves(sums: ObservedSums, m: Floats) -> sp.csr_array:
    """A row of unit length for each cell of each observed margin: how the moves change it."""
    blocks = []
    for members, axes in sums.seen:
        margin_cells = flat_index(sums.codes, sums.table.shape, axes)[members]
        _, rows = np.unique(margin_cells, return_inverse=True)
        shares = m[members] / np.bincount(rows, m[members])[rows]
        blocks.append(sp.csr_array((np.sqrt(shares), (rows, members)), shape=(rows.max() + 1, len(m))))
    return sp.vstack(blocks, format="csr")


class _Evaluated(NamedTuple):
    """Some values at the fit."""

    values: Floats
    derivative: DenseOrSparse  # values x moves
    unbounded: Bools  # which values have no limit, as they depend on a vanishing count under a log
    denominators: Floats  # for a probability: one over its rise for a count in its margin


class IndirectInference:
    """The delta method at one solution. `poles` are the margin entries that vanish under a log of the model."""

    def __init__(self, found: IndirectSolution) -> None:
        self._found = found
        self._sums = found.sums
        program = found.sums.equations.every

        # A cell that is fitted as zero stays there, unless the constraints take its log.
        self._has_logged_zeros = len(program.poles(self._sums.M @ found.fitted)) > 0
        if self._has_logged_zeros:
            self._moving_cells = np.arange(len(found.near))
        else:
            self._moving_cells = np.flatnonzero(found.fitted)
        # Cells x moves: it takes a derivative with respect to the counts to one along the moves.
        self._roots = sp.diags_array(np.sqrt(found.near)).tocsc()[:, self._moving_cells]

        self._fitted = found.fitted
        if self._has_logged_zeros and self.has_errors:
            self._fitted = np.where(self._has_determined_log(), found.near, found.fitted)
        self.poles = program.poles(self._sums.M @ self._fitted)

    @property
    def has_errors(self) -> bool:
        """Whether the fit is small enough for standard errors."""
        return len(self._moving_cells) <= MOST_SUPPORT

    @property
    def table(self) -> Table:
        """The fitted table."""
        return Table.from_codes(self._sums.table.variables, self._sums.codes, self._fitted)

    def _has_determined_log(self) -> Bools:
        """For each cell, whether its log has a bounded variance. A count is then merely tiny, and does not vanish."""
        move_variances = (self.inverse.steep**2).sum(axis=1)  # m times the variance of log m
        return move_variances * self._found.problem.unit < _UNBOUNDED_VARIANCE * self._found.near

    # The information

    @cached_property
    def inverse(self) -> InverseInformation:
        """The inverse of the observed information of the moves, along the constraints."""
        if not self.has_errors:
            raise TooLargeError(
                f"Standard errors take at most {MOST_SUPPORT:,} cells of positive fitted count, and this fit has "
                f"{len(self._moving_cells):,}. {WAYS_OUT}"
            )
        found = self._found
        M = self._sums.M
        solved = found.solved
        equations = self._sums.equations

        # F is the constraints' Jacobian stacked on E, where their curvature is E' diag(d) E. The solver may have taken
        # the totals of groups as constants, but here they vary, so the rows are evaluated as the model states them.
        program = Program(solved.rows[np.append(solved.kept, solved.compiled.inequalities)], M.shape[0])
        _, F, d, _ = program.expand(found.margins, found.solution.point.multipliers[: program.size])
        F = F.to_scipy() @ M @ self._roots
        information = self._observed_information(E=F[program.size :], d=d)

        _, G = equations.every.linearize(found.margins)
        normals = G.take(found.binding).to_scipy() @ M
        held_fixed = (sp.vstack([normals, self._fixed_totals()]) @ self._roots).toarray()
        basis = _tangent(held_fixed, found.near[self._moving_cells])
        return InverseInformation.of(information, _NO_INFORMATION, basis=basis)

    def _observed_information(self, E: sp.csr_array, d: Floats) -> Floats:
        """Moves x moves: minus the Hessian of the Lagrangian.

        It has three terms. A cell that is seen alone gives y / m, which is the solver's z. A sum of several cells gives
        its count over its squared fitted count, to each pair of its cells. The constraints give -E' diag(d) E.
        """
        found = self._found
        sums = self._sums
        is_sum = np.diff(sums.A.indptr) > 1
        weights = is_sum * sums.table.counts / (sums.A @ found.near) ** 2
        A = sums.A @ self._roots

        of_cells = np.diag(found.solution.point.z[self._moving_cells])
        of_sums = A.T @ sp.diags_array(weights) @ A
        of_constraints = E.T @ sp.diags_array(d) @ E
        return of_cells + (of_sums - of_constraints).toarray()

    def _fixed_totals(self) -> sp.csr_array:
        """A row for each stratum of fixed size, with ones in its cells."""
        sums = self._sums
        strata = sums.plan.strata(sums.codes, sums.table.shape)
        totals = sp.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
        return totals[np.flatnonzero(sums.plan.fixed)]

    def scores(self) -> Iterator[Floats]:
        """For one subject of each observed pattern, the derivative of its log probability along the moves."""
        A = self._sums.A
        fitted_sums = A @ self._found.near
        for block in blocks_of_units(A.shape[0], len(self._moving_cells)):
            yield (A[block] @ self._roots).toarray() / fitted_sums[block, None]

    def moves(self) -> Floats:
        """Cells x directions: the changes of the counts that the model and the sampling plan allow."""
        directions = np.hstack([self.inverse.steep, self.inverse.flat])
        return self._roots @ (directions / np.linalg.norm(directions, axis=0))

    # Estimates

    def estimates(
        self, parts: Sequence[tuple[Nodes, DenseOrSparse | None]], layout: Layout, labels: Sequence[Any]
    ) -> ParametricEstimates:
        """The values of each part's nodes, or of its matrix times them, one part after the other."""
        evaluated = [self._at_fit(nodes, layout, matrix) for nodes, matrix in parts]
        return ParametricEstimates(
            names=labels,
            estimates=np.concatenate([part.values for part in evaluated]),
            derivative=sp.vstack([sp.csr_array(part.derivative) for part in evaluated], format="csr"),
            inverse=self.inverse,
            scores=self.scores,
            undetermined=np.concatenate([part.unbounded for part in evaluated]),
            sizes=np.concatenate([part.denominators for part in evaluated]) * self._complete_share,
        )

    @property
    def _complete_share(self) -> float:
        """The share of the subjects who gave every answer. Only they are sure to have answered for a probability."""
        table = self._sums.table
        answered = table.codes < np.array(table.shape)
        asked = answered.any(axis=0)  # a latent variable is missing throughout
        return float(table.counts @ answered[:, asked].all(axis=1)) / table.total

    def _at_fit(self, nodes: Nodes, layout: Layout, matrix: DenseOrSparse | None) -> _Evaluated:
        """The nodes at the fit, or `matrix` times them."""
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
        if self._has_logged_zeros:  # the model may tie the vanishing counts, so that a ratio of them has a limit
            variances = ((derivative @ self.inverse.steep) ** 2).sum(axis=1)
            unbounded &= variances * self._found.problem.unit > _UNBOUNDED_VARIANCE
        if_unbounded = exact if matrix is None else np.nan
        denominators = 1 / sp.csr_array(J).max(axis=1).toarray().ravel()
        return _Evaluated(np.where(unbounded, if_unbounded, values), derivative, unbounded, denominators)


def _tangent(rows: Floats, m: Floats) -> Floats:
    """An orthonormal basis of the moves that leave the rows unchanged, at the counts m.

    Under a log, vanishing counts outweigh all others in a row, and would hide what a combination of rows says of the
    rest. So they are eliminated first, in bands from the smallest up, on the scale of logs.
    """
    if not len(rows):
        return np.eye(len(m))
    remaining = _unit_rows(rows * np.sqrt(m))  # as derivatives with respect to log m
    bands = np.log(m.max() / m) // np.log(_BAND_RATIO)  # band 0 has the largest counts

    pivot_rows = []
    for band in np.unique(bands)[1:][::-1]:
        pivots, remaining = _eliminate(remaining, bands == band)
        pivot_rows.append(pivots)
        if not len(remaining):
            break

    remaining = remaining[np.linalg.norm(remaining, axis=1) > _ROUNDING]
    along_moves = np.vstack([*pivot_rows, remaining]) / np.sqrt(m)
    return scipy.linalg.null_space(_unit_rows(along_moves), _ROUNDING)


def _eliminate(rows: Floats, in_band: Bools) -> tuple[Floats, Floats]:
    """Rotate the rows into as few as possible that involve some columns, and others that are exactly zero there."""
    U, s, _ = scipy.linalg.svd(rows[:, in_band], full_matrices=in_band.sum() < len(rows))  # so that U is square
    rank = (s > _ROUNDING).sum()
    pivots, others = np.split(U.T @ rows, [rank])
    others[:, in_band] = 0.0
    return pivots, others


def _unit_rows(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TINY_DIVISOR)
