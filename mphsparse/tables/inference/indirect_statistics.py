"""Statistics of a table that is seen only in sums of cells: expected counts, X2, Wald's statistic and residuals.

Under missing at random, the chance of showing a pattern of answers is the same for every cell that it may be. Its
estimate is the pattern's count over the free fit's total in those cells. With it the model's fit gives every pattern an
expected count, so that the usual statistics apply to the patterns, and samples can be drawn.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import code_shape
from mphsparse.data.table import Table
from mphsparse.errors import MphError
from mphsparse.inference.chi_squared import wald_test
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.estimators.ml_indirect import IndirectSolution
from mphsparse.tables.inference.covariance_indirect import IndirectInference, ranks_of
from mphsparse.tables.structure.incomplete_rows import membership

_NEGLIGIBLE = 1e-7  # subjects: an unobserved pattern with a smaller expected count is the solver's barrier alone
_DEPENDENT = 1e-7  # a singular value, of the largest, among the patterns' derivatives
_FITTED_EXACTLY = 1e-8  # of its own variance, what is left of a residual's where the model leaves it none


@dataclass(frozen=True, eq=False)
class ExpectedPatterns:
    """The patterns of answers, in `table` with their expected counts, and with their `observed` ones.

    `manifest` is the model's fit to the observed variables, for all their cells in C order.
    """

    table: Table
    observed: Floats
    manifest: Floats

    @classmethod
    def of(cls, found: IndirectSolution, free: IndirectSolution) -> "ExpectedPatterns":
        """From the model's fit and the free one."""
        seen = free.sums.table
        manifest = np.bincount(_manifest_cells(found, len(seen.shape)), found.near, seen.n_cells)
        chances = seen.counts / (free.sums.A @ free.near)
        expected = chances * (free.sums.A @ manifest)

        # In a cell that the free fit leaves empty the chances fall short of one. The rest would be seen complete.
        unseen = manifest * (1 - chances @ free.sums.A)
        unseen[unseen < _NEGLIGIBLE * unit_of(seen.counts)] = 0.0
        codes = cells.join([seen.codes, free.sums.codes.astype(seen.codes.dtype)])
        merged = cells.merge(codes, np.append(expected, unseen), code_shape(seen.variables))
        observed = np.bincount(merged.places[: len(seen.counts)], seen.counts, len(merged.counts))
        return cls(Table(seen.variables, merged.codes, merged.counts, incomplete=seen.incomplete), observed, manifest)

    @property
    def x2(self) -> float:
        """Pearson's statistic."""
        return float(np.sum((self.observed - self.table.counts) ** 2 / self.table.counts))


def _manifest_cells(found: IndirectSolution, n_manifest: int) -> Ints:
    """For each cell of the whole table, its cell in the table of the observed variables, which come first."""
    return flat_index(found.sums.codes, found.sums.table.shape, range(n_manifest))


def informed_df(found: IndirectSolution, possible: Bools, n_manifest: int, df: int) -> int:
    """`df` without the constraints on levels that nobody chose. `possible` marks the manifest cells without those."""
    kept = possible[_manifest_cells(found, n_manifest)]
    without = None if kept.all() else ranks_of(found, kept).df
    return df if without is None else min(df, max(0, without))


def wald(found: IndirectSolution, free: IndirectSolution) -> float:
    """The constraints at the free fit, against their covariance there. NaN if the free fit does not determine them."""
    equations = found.sums.equations
    has_latent_variables = len(found.sums.table.shape) > len(free.sums.table.shape)
    if has_latent_variables or len(equations.compiled.inequalities):
        return np.nan
    rows = equations.model_rows
    if not len(rows):
        return 0.0
    try:
        at_free_fit = IndirectInference(free).estimates([(rows, None)], equations.layout, range(len(rows)))
        return wald_test(at_free_fit, np.zeros(1)).statistic
    except MphError:
        return np.nan


class ResidualVariances:
    """The variances of residuals, from the expected information at the model's fit.

    The Pearson residuals of the patterns vary in the directions in which a free table can move their expected counts
    and the model's table cannot.
    """

    def __init__(self, patterns: ExpectedPatterns, found: IndirectSolution, inference: IndirectInference) -> None:
        self._patterns = patterns
        self._found = found
        self._moves = inference.moves()
        self._cells = _manifest_cells(found, len(patterns.table.shape))

    @cached_property
    def _derivative(self) -> Floats:
        """Patterns x manifest cells: of the expected counts over their roots, by the cells' counts over theirs."""
        A = membership(self._patterns.table)
        manifest = self._patterns.manifest
        rows = sp.diags_array(np.sqrt(self._patterns.table.counts) / (A @ manifest))
        return (rows @ A @ sp.diags_array(np.sqrt(manifest))).toarray()

    @cached_property
    def directions(self) -> Floats:
        """An orthonormal basis of those directions."""
        roots = np.sqrt(self._patterns.manifest)
        summing = sp.csr_array((np.ones(len(self._cells)), (self._cells, np.arange(len(self._cells)))))
        summing.resize((len(roots), len(self._cells)))
        sums = self._found.sums
        strata = np.eye(len(sums.plan.totals))[sums.plan.strata(sums.codes, sums.table.shape)]
        rescalings = (strata * self._found.near[:, None])[:, sums.plan.fixed]  # which the sampling plan rules out
        changes = summing @ np.hstack([self._moves, rescalings / np.sqrt(rescalings.sum(axis=0))])
        fitted = scipy.linalg.orth(
            self._derivative @ (changes / np.where(roots > 0, roots, np.inf)[:, None]), _DEPENDENT
        )
        every = scipy.linalg.orth(self._derivative, _DEPENDENT)
        return every @ scipy.linalg.null_space(fitted.T @ every, _DEPENDENT) if fitted.size else every

    def of_patterns(self) -> Floats:
        """Of each pattern's observed count less its expected one."""
        shares = (self.directions**2).sum(axis=1)
        return np.where(shares > _FITTED_EXACTLY, shares, 0.0) * self._patterns.table.counts

    def sums_by_pattern(self, L: sp.csr_array) -> Floats:
        """Sums x patterns: how sums L of the free fit's cells respond to the patterns' Pearson residuals."""
        along_the_moves = (L @ sp.diags_array(np.sqrt(self._patterns.manifest))).toarray()
        return along_the_moves @ scipy.linalg.pinv(self._derivative, rtol=_DEPENDENT)

    def of_sums(self, L: sp.csr_array) -> Floats:
        """Of sums L of the manifest cells, at the free fit less at the model's."""
        by_pattern = self.sums_by_pattern(L)
        variances = ((by_pattern @ self.directions) ** 2).sum(axis=1)
        return np.where(variances > _FITTED_EXACTLY * (by_pattern**2).sum(axis=1), variances, 0.0)
