"""A fit to the margins alone, for tests and intervals that hold on sparse tables.

Maximum likelihood weighs the margins by their joint covariance, which it estimates from the same subjects. With many
constraints those weights are noisy: the estimates vary more than their standard errors say, and the mass that goes to
empty cells biases them. Here the weights are those of a *working model*, in which each margin is a multinomial sample
of its own. That is the independence working model of estimating equations. It is wrong, but hardly estimated, and the
real dependence between the margins enters through the subjects' scores.

    mu       the fitted margins; mu_y are the observed ones
    S0       their covariance under the working model
    G        the Jacobian of the constraints at mu
    u        a subject's scores, G times its cell's column of M. Under the model they have mean zero.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.inference.linearized import Linearized, blocks_of_units, combined
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.linalg.inverse_root import inverse_root
from mphsparse.optimize.scale import unit_of
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.inference.covariance import DenseOrSparse
from mphsparse.tables.inference.estimands import FittedMargins, TableInference

MOST_STEPS = 25
SETTLED = 1e-4  # a step of this many standard errors in every margin changes no digit that is read
LEAST_KEPT = 0.1  # of a margin in one step, so that one whose estimate is zero falls towards it and stays positive
VANISHED = 1e-3  # subjects: a margin that has fallen so far is on its way to zero
_DENSE_ENTRIES = 4_000_000  # of G, up to which dense algebra is the quicker
_SAMPLED_ENTRIES = 500_000  # of the scores that are listed cell by cell; they serve only for small corrections


@dataclass(frozen=True, eq=False)
class _Weights:
    """The working model at some margins: S0 = diag(variances) - shared shared'."""

    variances: Floats
    shared: sp.csr_array

    def times(self, x: DenseOrSparse) -> DenseOrSparse:
        """S0 x."""
        return sp.diags_array(self.variances) @ x - self.shared @ (self.shared.T @ x)


@dataclass(frozen=True, eq=False)
class _FittedWeights:
    """The fit's own covariance of the margins, in place of a working model."""

    S: DenseOrSparse

    def times(self, x: DenseOrSparse) -> DenseOrSparse:
        return self.S @ x


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """The margins `mu` that meet the constraints. `G` is scaled so that G S0 G' is an identity, with `h` to match."""

    table: Table
    plan: Plan
    margins: FittedMargins
    counts: Floats  # the observed counts of the cells of `margins`
    mu: Floats
    h: Floats
    G: DenseOrSparse
    weights: _Weights | _FittedWeights

    @classmethod
    def of(cls, inference: TableInference, layout: Layout) -> "WorkingFit":
        """By scoring steps from the margins of the fit. `layout` begins with the model's."""
        margins = inference.margins_of(layout)
        counts = inference.solution.support.observed
        program = Program(inference.equations.model_rows, layout.size)
        samples = _samples(layout, inference.equations.compiled.context.given or frozenset())

        mu = margins.mu
        for _ in range(MOST_STEPS):
            weights = _weights(mu, samples)
            h, G = _whitened(*_linearized(program, mu), weights)
            fit = cls(inference.table, inference.plan, margins, counts, mu, h, G, weights)
            step = fit.correction()
            settled = (np.abs(step) <= SETTLED * np.sqrt(np.abs(mu) + unit_of(counts))).all()
            if settled or not layout.named:  # the rows of a caller's matrix need not be counts, nor stay positive
                break
            mu = np.maximum(mu + step, LEAST_KEPT * mu)
        return fit

    @classmethod
    def with_own_weights(cls, inference: TableInference, layout: Layout) -> "WorkingFit":
        """The fit itself, in the same terms. The sum of squares of its scores is Pearson's statistic."""
        margins = inference.margins_of(layout)
        weights = _FittedWeights(margins.delta.S)
        h, G = _whitened(*_linearized(Program(inference.equations.model_rows, layout.size), margins.mu), weights)
        counts = inference.solution.support.observed
        return cls(inference.table, inference.plan, margins, counts, margins.mu, h, G, weights)

    @property
    def total_score(self) -> Floats:
        """The constraints at the observed margins, to first order."""
        return self.h + self.G @ self._residuals

    @cached_property
    def _residuals(self) -> Floats:
        return self.margins.delta.columns.margins(self.counts) - self.mu

    def correction(self) -> Floats:
        """The scoring step: to the observed margins, and back to the linearized constraints by the shortest way."""
        return self._residuals - self.weights.times(self.G.T @ self.total_score)

    def within(self, wider: Nodes) -> "WorkingFit":
        """With only what the constraints add to those of a wider model, which are nodes on the same margins."""
        h_wider, G_wider = _linearized(Program(wider, len(self.mu)), self.mu, dense=isinstance(self.G, np.ndarray))
        h_wider, G_wider = _whitened(h_wider, G_wider, self.weights)
        shared = self.G @ self.weights.times(G_wider.T)
        return replace(self, h=self.h - shared @ h_wider, G=self.G - shared @ G_wider)

    def mean_scores(self) -> MeanScores:
        """The subjects' scores."""
        table = self.table
        observed = replace(self.margins.delta, m=self.counts)
        is_dense = isinstance(self.G, np.ndarray)
        step = max(1, len(table.counts) * self.G.shape[0] // _SAMPLED_ENTRIES) if is_dense else 1
        counts = table.counts[::step]
        return MeanScores(
            total=self.total_score,
            products=self.G @ (self.G @ observed.S).T,
            n_subjects=table.total,
            rows=self.columns_of(slice(None, None, step)) @ self.G.T,
            counts=counts,
            expansion=table.total / counts.sum(),
        )

    def columns_of(self, cells: slice) -> sp.csr_array:
        """Some of the occupied cells x margins: their columns of M."""
        return self.margins.layout.columns(self.table.codes[cells].copy(order="F")).entries().to_scipy()

    def estimates(self, nodes: Nodes, labels: Sequence[Any]) -> "WorkingEstimates":
        """The values of some nodes. One that needs the log of a vanishing margin has none."""
        program = Program(nodes, len(self.mu))
        values, J = program.linearize(self.mu)
        J = J.to_scipy()
        response = J.toarray()
        response = response - (self.G.T @ (self.G @ self.weights.times(response.T))).T

        vanished = np.abs(self.mu) < VANISHED * unit_of(self.table.counts)
        poles = program.poles(np.where(vanished, 0.0, self.mu))
        undefined = abs(J[:, poles]).sum(axis=1) != 0
        response[undefined] = np.nan
        return WorkingEstimates(self, labels, np.where(undefined, np.nan, values + J @ self.correction()), response)


def _samples(layout: Layout, given: frozenset[int]) -> Ints | None:
    """The multinomial sample of each margin entry: its margin, and its level of the axes `given`, on which the
    whole model is conditional."""
    if not layout.named:
        return None
    samples = np.empty(layout.size, int)
    n_samples = 0
    for block in layout.blocks:
        groups = [axis for axis in block if axis in given]
        n_groups = prod(layout.shape[axis] for axis in groups)
        entries = layout.margin([*groups, *(axis for axis in block if axis not in given)]).reshape(n_groups, -1)
        samples[entries] = n_samples + np.arange(n_groups)[:, None]
        n_samples += n_groups
    return samples


def _weights(mu: Floats, samples: Ints | None) -> _Weights:
    """The rows of a caller's matrix, which has no `samples`, are taken as independent Poisson counts."""
    if samples is None:
        return _Weights(np.abs(mu), sp.csr_array((len(mu), 1)))
    sizes = np.bincount(samples, mu)[samples]
    shares = mu / np.sqrt(np.where(sizes > 0, sizes, np.inf))
    return _Weights(mu, sp.csr_array((shares, (np.arange(len(mu)), samples))))


def _linearized(program: Program, mu: Floats, dense: bool | None = None) -> tuple[Floats, DenseOrSparse]:
    h, G = program.linearize(mu)
    if dense is None:
        dense = len(h) * len(mu) <= _DENSE_ENTRIES
    return h, G.to_scipy().toarray() if dense else G.to_scipy()


def _whitened(h: Floats, G: DenseOrSparse, weights: _Weights | _FittedWeights) -> tuple[Floats, DenseOrSparse]:
    """The same constraints, combined so that they are uncorrelated under the working model."""
    root = inverse_root(G @ weights.times(G.T))
    return h @ root, root.T @ G


def satterthwaite_df(squares: Floats, fourth_powers: Floats, n_subjects: float) -> Floats:
    """The degrees of freedom of sums of squared influences, from the sums of their fourth powers."""
    spread = fourth_powers - squares**2 / n_subjects
    return np.where(spread > 0, 2 * squares**2 / spread, np.inf)


@dataclass(frozen=True, eq=False)
class WorkingEstimates(Linearized):
    """Estimates from a working fit, with the sandwich covariance. `response` is their derivative by mu_y."""

    fit: WorkingFit
    names: Sequence[Any]
    estimates: Floats
    response: Floats
    probabilities: Bools | None = None
    sizes: Floats | None = None

    @property
    def labels(self) -> Sequence[Any]:
        return self.names

    @property
    def values(self) -> Floats:
        return self.estimates

    @property
    def are_probabilities(self) -> Bools:
        return super().are_probabilities if self.probabilities is None else self.probabilities

    @property
    def denominators(self) -> Floats:
        return super().denominators if self.sizes is None else self.sizes

    def _blocks(self) -> Iterator[tuple[Floats, Floats]]:
        """The influences of some cells' subjects, centred in the strata of fixed size; and the counts of the cells."""
        table = self.fit.table
        plan = self.fit.plan
        observed = replace(self.fit.margins.delta, m=self.fit.counts)
        means = observed.stratum_means(self.response)
        strata = plan.strata(table.codes, table.shape)
        by_margin = self.response.T.copy()
        for block in blocks_of_units(len(strata), len(self.response) + len(self.fit.margins.layout.blocks)):
            yield self.fit.columns_of(block) @ by_margin - means[strata[block]], table.counts[block]

    def influence(self) -> Iterator[Floats]:
        return (influence for influence, _ in self._blocks())

    @cached_property
    def _moments(self) -> Floats:
        """The sums of the squares and of the fourth powers of the influences."""
        return np.sum([(counts @ a**2, counts @ (a**2) ** 2) for a, counts in self._blocks()], axis=0)

    @property
    def _correction(self) -> float:
        """n / (n - 1), for the mean that is estimated."""
        n = self.fit.table.total
        return n / self.joint_df() if self.joint_df() > 0 else np.nan

    def variances(self) -> Floats:
        return self._moments[0] * self._correction

    def covariance(self) -> Floats:
        return np.sum([a.T * counts @ a for a, counts in self._blocks()], axis=0) * self._correction

    def error_df(self) -> Floats:
        """Satterthwaite's, from the kurtosis of the influences: a variance that rests on few subjects has few.

        Wilson's interval allows for that by itself, so a probability has those of the whole sample.
        """
        squares, fourth_powers = self._moments
        df = satterthwaite_df(squares, fourth_powers, self.fit.table.total)
        return np.where(self.are_probabilities, self.joint_df(), np.minimum(df, self.joint_df()))

    def joint_df(self) -> float:
        return self.fit.table.total - float(self.fit.plan.fixed.sum())

    def mapped(self, matrix: DenseOrSparse) -> "WorkingEstimates":
        values = combined(matrix, self.estimates)
        response = matrix @ np.nan_to_num(self.response)
        response[np.isnan(values)] = np.nan
        return WorkingEstimates(self.fit, range(len(values)), values, response)
