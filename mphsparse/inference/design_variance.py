"""The variance of a weighted sum under a survey design. Every family hands over its subjects' values, and no more.

A variance is held as *deviations*: rows whose outer products sum to it. There is one for each cluster of each stage, or
one for each replicate. So no matrix of cells by cells is formed, and the traces that tests need are cheap.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.data.row_map import LEFT_OUT, RowMap
from mphsparse.data.survey import Stage, Survey
from mphsparse.errors import DataError, ModelError
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import squared_lengths
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_BYTES_PER_DEVIATION = 24  # a float, with room for two copies
_SAME_WEIGHTS = 1e-9  # relative: the same weights, scaled in another order


class Variation(NamedTuple):
    """A weighted sum over the subjects, and its deviations."""

    total: Floats
    deviations: Floats

    def times(self, matrix: Any) -> "Variation":
        """The same for the values times a dense or sparse matrix."""
        product = self.deviations @ matrix if sp.issparse(matrix) else dense.product(self.deviations, matrix)
        return Variation(self.total @ matrix, product)


@dataclass(frozen=True, eq=False)
class DesignVariance:
    """A survey, with the unit of a fit that each of its rows belongs to, or `LEFT_OUT`."""

    survey: Survey
    units: Ints

    @classmethod
    def of(cls, survey: Survey, rows: RowMap) -> "DesignVariance":
        """From the fit's map of the caller's rows, or of the subjects of long data."""
        units = rows.unit_of_each_row()
        if survey.subjects is not None:
            units = np.append(units, LEFT_OUT)[rows.index.get_indexer(survey.subjects)]
        elif survey.positions is not None:
            units = units[survey.positions]
        found = cls(survey, units)
        _ = found.df  # it refuses a domain that can show no variance
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {"survey": self.survey, "units": self.units}

    def regrouped(self, new_units: Ints) -> "DesignVariance":
        """The same rows, after unit u has become `new_units[u]`."""
        return replace(self, units=np.append(new_units, LEFT_OUT)[self.units])

    # The sample

    @cached_property
    def takes_part(self) -> Bools:
        """Which rows do."""
        return self.units != LEFT_OUT

    @cached_property
    def n(self) -> int:
        """The number of subjects who take part."""
        return int(np.count_nonzero(self.takes_part))

    @property
    def n_dropped(self) -> int:
        """The number of subjects of the domain who have a weight, and were left out for missing values."""
        return int(np.count_nonzero(self.survey.weights)) - self.n

    @cached_property
    def population(self) -> float:
        """The sum of the weights of those who take part."""
        return float(self.survey.weights.sum(where=self.takes_part))

    @cached_property
    def weights(self) -> Floats:
        """The weight of each row as the fit has it: zero if it takes no part, and one on average if it does."""
        return self.survey.weights * (self.n / self.population) * self.takes_part

    def by_unit(self, values: Floats) -> Floats:
        """The sum of the rows' values in each unit."""
        return values if self._rows_are_units else np.bincount(self.units + 1, values)[1:]

    @cached_property
    def _rows_are_units(self) -> bool:
        """Whether row i is unit i, as in most regressions."""
        units = self.units
        return bool(units[0] == 0 and units[-1] == len(units) - 1 and (units[1:] > units[:-1]).all())

    @cached_property
    def counts(self) -> Floats:
        """The weight of each unit."""
        return self.by_unit(self.weights)

    @cached_property
    def df(self) -> int:
        """The degrees of freedom. A cluster without a member of the domain adds none (Korn and Graubard 1999)."""
        survey = self.survey
        if survey.replicates is not None:
            df = survey.replicates.df(self.takes_part)
            n_clusters = df + 1
        else:
            # Where the first stage is a census, all the variance is that of a later one.
            stage = next((own for own in survey.stages if own.factors.any()), survey.stages[0])
            n_clusters, n_strata = stage.with_members(self.takes_part)
            df = n_clusters - n_strata
        if n_clusters < 2:
            raise DataError("The rows that take part all lie in one cluster, so the design shows no variance for them.")
        return survey.design.df or max(1, df)

    def require_same_sample(self, other: "DesignVariance", in_order: bool = False) -> None:
        """Refuse two fits that differ in their design or their subjects; or `in_order`, in the order of those."""
        designs = [replace(own.survey.design, weights="any") for own in (self, other)]  # their scale may differ
        own, others = self.weights, other.weights
        is_alike = designs[0] == designs[1] and (self.n, self.df, len(own)) == (other.n, other.df, len(others))
        if not is_alike or not np.allclose(np.sort(own), np.sort(others), _SAME_WEIGHTS, 0):
            raise ModelError("The two fits are not to the same subjects under the same design.")
        if in_order and not np.allclose(own, others, _SAME_WEIGHTS, 0):
            raise ModelError("The two fits have their rows in different orders. Fit both to one data frame.")

    # Replicates

    def replicate_weights(self, number: int) -> Floats:
        """The weight of each row in one replicate, with the total of `weights`."""
        assert self.survey.replicates is not None
        weights = self.survey.replicates.weights[number] * self.takes_part
        total = weights.sum()
        return weights * (self.n / total) if total else self.weights

    def of_replicates(self, changes: Floats) -> Floats:
        """The deviations, from replicates x estimates: each one's estimates less those of the full sample."""
        replicates = self.survey.replicates
        assert replicates is not None
        if replicates.centre_on_mean:
            changes = changes - changes.mean(axis=0)
        return np.sqrt(replicates.scales)[:, None] * changes

    def replicate_changes(self, blocks: Iterable[Any]) -> Floats:
        """Replicates x values: how each one changes the sum of the units' values, with its own total held."""
        (sums,), total = self._sums(blocks, [self._replicate_loadings])
        return (sums[:, :-1] * self.n - sums[:, -1:] * total) / np.where(sums[:, -1:] > 0, sums[:, -1:], np.inf)

    @cached_property
    def _replicate_loadings(self) -> Floats:
        assert self.survey.replicates is not None
        scale = self.n / self.population
        return np.array([self.by_unit(own) for own in self.survey.replicates.weights]) * scale

    # Variances

    def variation(self, blocks: Iterable[Any], *, of_totals: bool = False) -> Variation:
        """The weighted sum of some values, from dense or sparse blocks of units x values.

        It varies as n times a weighted mean does. With `of_totals` the sum of the weights varies too.
        """
        if self.survey.replicates is not None:
            (sums,), total = self._sums(blocks, [self._replicate_loadings])
            sizes = sums[:, -1:]
            changes = sums[:, :-1] - total * (1.0 if of_totals else sizes / self.n)
            if not of_totals:
                changes *= self.n / np.where(sizes > 0, sizes, np.inf)
            return Variation(total, self.of_replicates(changes))

        by_stage, total = self._sums(blocks, self._stage_loadings)
        deviations = []
        for stage, sums in zip(self.survey.stages, by_stage, strict=True):
            totals = sums[:, :-1] if of_totals else sums[:, :-1] - sums[:, -1:] * (total / self.n)
            deviations.append(_deviations_within(stage, totals))
        return Variation(total, deviations[0] if len(deviations) == 1 else np.vstack(deviations))

    @cached_property
    def _stage_loadings(self) -> list[Any]:
        """For each stage, clusters x units: the weight that each unit has in each cluster."""
        return [self._loadings(stage) for stage in self.survey.stages]

    def _loadings(self, stage: Stage) -> Any:
        n_clusters = len(stage.group_of_cluster)
        n_units = len(self.counts)
        clusters = np.arange(n_clusters) if stage.cluster_of_row is None else stage.cluster_of_row
        if n_clusters * n_units <= len(self.units):
            sums = np.bincount(clusters * (n_units + 1) + (self.units + 1), self.weights, n_clusters * (n_units + 1))
            return sums.reshape(n_clusters, -1)[:, 1:]
        weights, units = self.weights, self.units
        if self.n < len(units):
            clusters, weights, units = (own[self.takes_part] for own in (clusters, weights, units))
        if self.n == n_units and (units[1:] > units[:-1]).all():  # each row is the next unit
            return sp.csc_array((weights, clusters, np.arange(n_units + 1)), shape=(n_clusters, n_units))
        return sp.csc_array((weights, (clusters, units)), shape=(n_clusters, n_units))

    def _sums(self, blocks: Iterable[Any], loadings: list[Any]) -> tuple[list[Floats], Floats]:
        """Each of the `loadings` times the values, with a last column for values of one; and the weighted total."""
        sums: list[Floats] = []
        total: Any = 0.0
        start = 0
        for block in blocks:
            if not sums:
                n_rows = sum(own.shape[0] for own in loadings)
                what = f"The variance of {block.shape[1]:,} values over {n_rows:,} clusters"
                require_memory(_BYTES_PER_DEVIATION * n_rows * block.shape[1], what, "Ask for fewer at a time.")
                sums = [np.zeros((own.shape[0], block.shape[1] + 1)) for own in loadings]
            # A model may list further units, which no row belongs to.
            block = block[: max(0, len(self.counts) - start)]
            units = slice(start, start + block.shape[0])
            for own, into in zip(loadings, sums, strict=True):
                _add_product(_columns(own, units), block, into[:, :-1])
            total = total + self.counts[units] @ block
            start = units.stop
        for own, into in zip(loadings, sums, strict=True):
            is_sparse = sp.issparse(own)
            into[:, -1] = np.bincount(own.indices, own.data, own.shape[0]) if is_sparse else own.sum(axis=1)
        return sums, total

    def clusters_behind(self, blocks: Iterable[Floats]) -> Floats:
        """Over how many equal clusters each column of some values, which are not negative, is in effect spread."""
        (sums,), total = self._sums(blocks, self._stage_loadings[:1])
        return total**2 / squared_lengths(sums[:, :-1].T)

    def squared_trace(self, deviations: Floats, of_estimate: float) -> float:
        """An estimate without bias of tr(V V), whose value at the estimated variance is `of_estimate`.

        That value is too large by each cluster's products with itself. With stages those are taken out, by the estimate
        of Himeno and Yamada (2014) in each stratum. Replicates are taken as a Wishart sample, as Huynh and Feldt do.
        """
        lengths = squared_lengths(deviations)
        trace = float(lengths.sum())
        if self.survey.replicates is not None:
            df = max(2, self.df)
            return (of_estimate - trace**2 / df) * df**2 / ((df - 1) * (df + 2))

        own_products = 0.0
        lost_share = 0.0  # of the pairs of clusters, which go out with the own products
        ends = np.cumsum([len(stage.group_of_cluster) for stage in self.survey.stages])
        for stage, squares in zip(self.survey.stages, np.split(lengths, ends[:-1]), strict=True):
            n = stage.sizes.astype(float)
            traces = np.bincount(stage.group_of_cluster, squares)
            fourth_powers = np.bincount(stage.group_of_cluster, squares**2)
            of_many = (n * (n - 1) * fourth_powers - traces**2) / np.maximum((n - 1) * (n - 2), 1)
            own_products += float(np.where(n > 2, of_many, traces**2).sum())
            lost_share += float(np.minimum(1, (n + 1) / np.maximum(n - 1, 1) ** 2) @ (traces / trace) ** 2)
        return (of_estimate - own_products) / (1 - lost_share) if lost_share < 1 - _SAME_WEIGHTS else of_estimate


def _columns(loadings: Any, units: slice) -> Any:
    """Some columns of a dense or CSC matrix, without the copy that SciPy would make."""
    if not sp.issparse(loadings):
        return loadings[:, units]
    ptr = loadings.indptr[units.start : units.stop + 1]
    entries = slice(ptr[0], ptr[-1])
    arrays = loadings.data[entries], loadings.indices[entries], ptr - ptr[0]
    return sp.csc_array(arrays, shape=(loadings.shape[0], len(ptr) - 1))


def _add_product(loadings: Any, block: Any, into: Floats) -> None:
    """Add `loadings` times `block`. With many clusters a block reaches few of them, and only those are visited."""
    reached: Any = slice(None)
    if sp.issparse(loadings) and loadings.nnz < loadings.shape[0]:
        reached, renumbered = np.unique(loadings.indices, return_inverse=True)
        loadings = sp.csc_array((loadings.data, renumbered, loadings.indptr), shape=(len(reached), block.shape[0]))
    product = loadings @ block
    into[reached] += product.toarray() if sp.issparse(product) else product


def _deviations_within(stage: Stage, totals: Floats) -> Floats:
    groups = stage.group_of_cluster
    averaging = sp.csc_array(((stage.is_centred / stage.sizes)[groups], groups, np.arange(len(groups) + 1)))
    deviations = totals - (averaging @ totals)[groups]
    deviations *= np.sqrt(stage.factors)[groups, None]
    return deviations
