"""The margins of a table with missing answers, each over the subjects who answered it, and sums over those subjects.

    x_i      for the subjects of row i, a one in their entry of each margin that they answered
    c        the sum of x over the subjects
    R        the derivative of some values with respect to c, one row a value. R x_i is a subject's *score*.

A missing answer is held as one more level, whose entries are then left out. No cell is listed.
"""

from collections.abc import Iterator
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import PackedColumns
from mphsparse.quantities.available_cases import GroupTotals
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_BATCH = 200  # margins that are packed together; the time of packing grows as the square of this
_BLOCK_NUMBERS = 2**24  # of the scores, or of the x, of the rows that are taken together: 128 MB
_FEW_PASSES = 12  # values or strata, up to which a pass over the rows for each costs less than listing the x
_CANCELLED = 1e-12  # of the size of its terms: what rounding leaves of a sum that is zero
_SCALE_FREE = 1e-9  # the same for a sum of scores, which has the error of the solves behind R as well
_BYTES_PER_ENTRY = 48  # of a margin or a dense product, with the copies that are made of it


class _Batch(NamedTuple):
    """Some margins. Entry `entries[j]` of the layout is entry `places[j]` of the `width` that have missing levels."""

    blocks: list[tuple[int, ...]]
    entries: Ints
    places: Ints
    width: int


class AnsweredMargins:
    """The margins of a layout that `AvailableCases` made. In c, the entries for `GroupTotals` are zero."""

    def __init__(self, table: Table, layout: Layout, plan: Plan) -> None:
        self.table = table
        self.layout = layout
        self.plan = plan
        self.strata = plan.strata(table.codes, table.shape)
        self._shape = [size + 1 for size in table.shape]
        self.blocks = [key for key in layout.offsets if not isinstance(key, GroupTotals)]
        self._batches = [self._batch(self.blocks[j : j + _BATCH]) for j in range(0, len(self.blocks), _BATCH)]
        self.by_stratum = self._count()  # entries x strata
        self.counts: Floats = self.by_stratum @ np.ones(len(plan.totals))
        self._require_answered()

    def _batch(self, blocks: list[tuple[int, ...]]) -> _Batch:
        widths = [prod(self._shape[axis] for axis in block) for block in blocks]
        require_memory(_BYTES_PER_ENTRY * sum(widths), "A margin with its missing answers", "Use smaller margins.")
        places = []
        start = 0
        for block, width in zip(blocks, widths, strict=True):
            grid = all_cells([self.table.shape[axis] for axis in block])
            places.append(start + flat_index(grid, [self._shape[axis] for axis in block], range(len(block))))
            start += width
        entries = [self.layout.margin(block).ravel() for block in blocks]
        return _Batch(blocks, np.concatenate(entries), np.concatenate(places), start)

    def _columns(self, batch: _Batch, rows: slice = slice(None)) -> PackedColumns:
        return PackedColumns(np.asfortranarray(self.table.codes[rows]), self._shape, batch.blocks, batch.width)

    def _selection(self, batch: _Batch) -> sp.csr_array:
        """The matrix that takes a batch's entries to those of the layout."""
        ones = np.ones(len(batch.entries))
        return sp.csr_array((ones, (batch.entries, batch.places)), shape=(self.layout.size, batch.width))

    def _count(self) -> sp.csr_array:
        n_strata = len(self.plan.totals)
        counts = self.table.counts
        total = sp.csr_array((self.layout.size, n_strata))
        for batch in self._batches:
            columns = self._columns(batch)
            if n_strata <= _FEW_PASSES:
                sums = sp.csr_array([columns.margins(counts * (self.strata == s)) for s in range(n_strata)]).T
            else:
                sums = columns.by_margin.to_scipy() @ Rows.regular(self.strata[:, None], n_strata, counts).to_scipy()
            total = total + self._selection(batch) @ sums
        return total

    def _require_answered(self) -> None:
        for block in self.blocks:
            if not self.counts[self.layout.margin(block)].any():
                names = listing(repr(self.table.names[axis]) for axis in block)
                raise ModelError(f"Nobody answered all of {names}, so their margin is unknown. Use smaller margins.")

    @property
    def are_possible(self) -> Bools:
        """Which entries of c a subject can have."""
        possible = np.zeros(self.layout.size, bool)
        for batch in self._batches:
            possible[batch.entries] = True
        return possible & (self.layout.forbidden == 0)

    # Functions of the margins

    @cached_property
    def _with_totals(self) -> sp.csr_array:
        """The matrix that takes c to mu, by filling in the totals of the groups."""
        size = self.layout.size
        rows = [np.zeros(0, int)]
        columns = [np.zeros(0, int)]
        for key, start in self.layout.offsets.items():
            entries = self._by_group(key) if isinstance(key, GroupTotals) else self.layout.margin(key).reshape(-1, 1)
            rows.append(np.repeat(start + np.arange(len(entries)), entries.shape[1]))
            columns.append(entries.ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.ones(len(places[0])), places), shape=(size, size))

    def _by_group(self, key: GroupTotals) -> Ints:
        within = [axis for axis in key.block if axis not in key.given]
        return self.layout.margin([*key.given, *within]).reshape(-1, prod(self.table.shape[axis] for axis in within))

    def mu(self, counts: Floats) -> Floats:
        """The entries of the layout, from some c."""
        return self._with_totals @ counts

    def linearize(self, program: Program, counts: Floats) -> tuple[Floats, sp.csr_array]:
        """The values at some c, and their derivative R. One without a derivative has a row of zeros, and no number."""
        mu = self.mu(counts)
        values, J = program.linearize(mu)
        J = J.widened(len(mu)).to_scipy().copy()
        row_of = np.repeat(np.arange(len(values)), np.diff(J.indptr))
        terms = np.abs(J.data) * np.maximum(mu[J.indices], mu[mu > 0].min())
        sizes = np.bincount(row_of, terms, len(values))
        is_defined = np.isfinite(values) & np.isfinite(sizes)

        # The total of a margin cancels in a logit. What rounding leaves of it would fill the whole row.
        J.data[~is_defined[row_of] | (terms <= _CANCELLED * sizes[row_of])] = 0.0
        J.eliminate_zeros()
        return np.where(is_defined | np.isinf(values), values, np.nan), J @ self._with_totals

    # Sums over the subjects

    def scores(self, R: Any, rows: slice) -> Floats:
        """Rows x values: R x."""
        scores = np.zeros((len(self.strata[rows]), R.shape[0]))
        for batch in self._batches:
            weights = R @ self._selection(batch)
            weights = weights.toarray() if sp.issparse(weights) else weights
            used = np.flatnonzero(weights.any(axis=1))
            columns = self._columns(batch, rows)
            if len(used) > _FEW_PASSES:
                scores += columns.entries().to_scipy() @ np.ascontiguousarray(weights.T)
                continue
            for value in used:
                scores[:, value] += columns.spread(np.ascontiguousarray(weights[value]))
        return scores

    def stratum_sums(self, R: Any) -> sp.csr_array:
        """Values x strata: the sums of the scores. They are zero for a value that is free of a stratum's size."""
        sums = sp.csr_array(R @ self.by_stratum)
        return sums * (abs(sums) > _SCALE_FREE * sp.csr_array(abs(R) @ self.by_stratum))

    def _blocks_of_rows(self, R: Any) -> list[slice]:
        size = max(1, _BLOCK_NUMBERS // (R.shape[0] + min(_BATCH, len(self.blocks))))
        return [slice(start, start + size) for start in range(0, len(self.strata), size)]

    def influences(self, R: Any) -> Iterator[tuple[Floats, Floats]]:
        """The scores of one block of rows after another, centred in the strata of fixed size; and the rows' counts."""
        means = (self.stratum_sums(R) @ sp.diags_array(self.plan.fixed / self.plan.totals)).T.tocsr()
        for rows in self._blocks_of_rows(R):
            scores = self.scores(R, rows)
            yield scores - means[self.strata[rows]].toarray() if means.nnz else scores, self.table.counts[rows]

    @cached_property
    def _gram(self) -> Any:
        """The sum of x x' over the subjects, dense or sparse; None if the margins are too many."""
        if len(self._batches) != 1:
            return None
        columns = self._columns(self._batches[0])
        selection = self._selection(self._batches[0])
        if columns.dense:
            return selection @ (selection @ columns.gram(self.table.counts.copy())).T
        if columns.pairs > _BLOCK_NUMBERS * _FEW_PASSES:
            return None
        X = selection @ columns.by_margin.to_scipy()
        return X @ sp.diags_array(self.table.counts) @ X.T

    def products(self, A: Any, B: Any) -> Any:
        """The sum over the subjects of (A x)(B x)', dense or sparse."""
        if not sp.issparse(self._gram):
            require_memory(_BYTES_PER_ENTRY * A.shape[0] * B.shape[0], f"The covariance of {A.shape[0]:,} values")
        if self._gram is not None:
            return (B @ (A @ self._gram).T).T
        both = A if B is A else sp.vstack([sp.csr_array(A), sp.csr_array(B)], format="csr")
        total = np.zeros((A.shape[0], B.shape[0]))
        for rows in self._blocks_of_rows(both):
            scores = self.scores(both, rows)
            total += scores[:, : A.shape[0]].T * self.table.counts[rows] @ scores[:, -B.shape[0] :]
        return total

    def covariance(self, A: Any, B: Any) -> Any:
        """The covariances, dense or sparse, of values with the derivative A and those with B."""
        fixed = sp.diags_array(self.plan.fixed / self.plan.totals)
        return self.products(A, B) - self.stratum_sums(A) @ fixed @ self.stratum_sums(B).T

    def variances(self, R: Any) -> Floats:
        """The diagonal of `covariance`."""
        if self._gram is None:
            return np.sum([counts @ u**2 for u, counts in self.influences(R)], axis=0)
        squares = np.asarray((sp.csr_array(R) * (R @ self._gram)).sum(axis=1)).ravel()
        variances = squares - self.stratum_sums(R) ** 2 @ (self.plan.fixed / self.plan.totals)
        size_of_terms = (abs(R) @ np.sqrt(self.counts)) ** 2
        return np.where(variances > _CANCELLED * size_of_terms / len(self.blocks), variances, 0.0)
