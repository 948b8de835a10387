"""The delta method at a fit on a network, from the observed information along the constraints, or by the sandwich.

The parameters are the `coordinates` at the fit. `network` defines the symbols.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes
from mphsparse.inference.information import InverseInformation, ParametricEstimates
from mphsparse.inference.sandwich import SubjectSums
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import squared_lengths
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.tables.structured.coordinates import FreeCoordinates
from mphsparse.tables.structured.estimation import StructuredSolution
from mphsparse.tables.structured.margins import NetworkMargins
from mphsparse.tables.structured.solver import LAST_TAU, Local, expand

# A direction with less than this share of the information of complete data is not identified.
_NO_INFORMATION = 1e-6
_NOBODY = 1e-6  # subjects: a smaller count is that of the barrier
# The log of a vanishing cell has a variance of about 1 / tau. A value has no limit if its variance exceeds this, for
# subjects of weight one and terms of size one.
_UNBOUNDED_VARIANCE = 1e-7 / LAST_TAU
_MOSTLY_GUESSED = 0.5  # of its variance, from states in which nobody was seen: such a value is not determined


class StructuredInference:
    """Estimates at one solution."""

    def __init__(self, found: StructuredSolution) -> None:
        self.found = found
        self._problem = found.problem
        self._joint = found.posed.joint
        self._p = found.solution.p

    @cached_property
    def _local(self) -> Local:
        return expand(self._problem, self._p, self.found.solution.multipliers, LAST_TAU * self._problem.unit)

    @property
    def expected(self) -> Floats:
        """The count of each cell among the subjects who answered at or below its node."""
        return self._local.expected

    @cached_property
    def limit(self) -> Floats:
        """p, with the vanishing cells at zero."""
        return self._joint.network.shares(np.where(self.found.solution.vanishing, 0.0, self._p))

    @cached_property
    def unseen(self) -> Bools:
        """The cells of the states that some subjects reach, but after which none of them answered again."""
        network = self._joint.network
        least = _NOBODY * self._problem.unit
        reached = network.state_totals(self._local.coordinates.weights) > least
        return reached & (network.state_totals(self.expected) < least) & self._joint.saturated

    @cached_property
    def _lent(self) -> Floats:
        """The information that is lent to each coordinate: that of one subject, in the unseen states.

        Such a state has few subjects, or some would have been seen. So it adds little to the error of a later margin,
        which would otherwise have none at all.
        """
        coordinates = self._local.coordinates
        if not isinstance(coordinates, FreeCoordinates):
            return np.zeros(len(self._local.score))
        return (self.unseen * self._problem.unit * self._p / coordinates.weights)[coordinates.cells]

    @cached_property
    def inverse(self) -> InverseInformation:
        """The inverse of the information along the constraints."""
        local = self._local
        information = np.nan_to_num(local.information)
        information[np.diag_indices_from(information)] += self._lent
        information = local.normals.along(information)

        # A Cholesky factor is far quicker than eigenvalues, and serves if the inverse is small in every direction.
        L, definite = dense.cholesky(information.copy().T)
        if definite and len(L):
            root = dense.solve_triangular(L, np.eye(len(L)), lower=True, check_finite=False).T
            if squared_lengths(root).sum() * _NO_INFORMATION < 1:
                return InverseInformation(local.normals.projected(root), flat=root[:, :0])
        inverse = InverseInformation.of(information, _NO_INFORMATION)
        return replace(inverse, steep=local.normals.projected(inverse.steep))

    @property
    def n_undetermined(self) -> int:
        """The number of directions in which the model can move, and about which the data say nothing."""
        return self.inverse.flat.shape[1] + int(self.guessed(np.eye(self.inverse.steep.shape[1])).shape[1])

    def guessed(self, root: Floats) -> Floats:
        """Of uncorrelated estimates with this root of their covariance, the combinations that rest on lent information.

        They are orthonormal columns.
        """
        is_lent = self._lent > 0
        lent_root = root @ self.inverse.steep[is_lent].T * np.sqrt(self._lent[is_lent])
        combinations, values, _ = np.linalg.svd(lent_root, full_matrices=False)
        return combinations[:, values**2 > _MOSTLY_GUESSED]

    def margins_in_the_limit(self, layout: Layout) -> Floats:
        """mu, with the vanishing cells at zero."""
        return NetworkMargins(self._joint.network, layout, self._problem.margins.total).at(self.limit).mu

    def derivative_of(self, program: Program, layout: Layout) -> Floats:
        """That of a function of the margins with respect to the coordinates."""
        near = NetworkMargins(self._joint.network, layout, self._problem.margins.total).at(self._p)
        return self._local.coordinates.of_rows(near.derivative(program.linearize(near.mu)[1].to_scipy()))

    @cached_property
    def score_variance(self) -> Floats:
        """The sum over the subjects of the outer products of their scores."""
        products = self._problem.rows.sums(self._p, self._problem.counts, products=True).second
        assert products is not None
        return self._local.coordinates.of_square(products)

    @cached_property
    def _score_root(self) -> Floats:
        return SubjectSums(self.score_variance).root()

    def scores(self) -> Iterator[Floats]:
        """For one subject of each row, in blocks of rows."""
        return (self._local.coordinates.of_rows(means) for _, means in self._problem.rows.means(self._p))

    def log_probabilities(self) -> Floats:
        """Of what each row shows."""
        return self._problem.rows.sums(self._p, self._problem.counts).logs

    def scores_of(self, rows: slice) -> Floats:
        """The same for some rows."""
        evidence = replace(self._problem.rows, codes=np.ascontiguousarray(self._problem.rows.codes[rows]))
        return np.vstack([self._local.coordinates.of_rows(means) for _, means in evidence.means(self._p)])

    # Estimates

    def estimates(
        self, nodes: Nodes, layout: Layout, labels: Sequence[Any], sandwich: bool, matrix: Any = None
    ) -> ParametricEstimates:
        """The nodes at the fit, or `matrix` times them."""
        margins = NetworkMargins(self._joint.network, layout, self._problem.margins.total)
        program = Program(nodes, layout.size)
        near = margins.at(self._p)
        values, G = program.linearize(near.mu)
        exact = program.values(self.margins_in_the_limit(layout)) if self.found.solution.vanishing.any() else values
        G = G.to_scipy()
        size_of_terms = abs(G) @ near.mu
        if matrix is not None:
            values = matrix @ values
            exact = np.where(abs(matrix) @ ~np.isfinite(exact) > 0, np.nan, matrix @ np.nan_to_num(exact))
            G = sp.csr_array(matrix @ G)
            size_of_terms = abs(matrix) @ size_of_terms
        found = self.linearized(labels, values, exact, near.derivative(G), size_of_terms, sandwich)

        # A probability rises by one over its denominator for a count in its margin.
        denominators = 1 / G.max(axis=1).toarray().ravel() if G.shape[0] else np.zeros(0)
        return replace(found, sizes=denominators * self._answering_share)

    @cached_property
    def n_answering(self) -> float:
        """The number of subjects that a node has, as the harmonic mean over the nodes that have any."""
        totals = np.array([self.expected[node.cells].sum() for node in self._joint.network.nodes])
        return float(1 / np.mean(1 / totals[totals > 0]))

    @property
    def _answering_share(self) -> float:
        """The least share of the subjects that any node has. So many are sure to have answered for a probability."""
        least = min(self.expected[node.cells].sum() for node in self._joint.network.nodes)
        return float(least / self._problem.margins.total)

    def linearized(
        self,
        labels: Sequence[Any],
        values: Floats,
        exact: Floats,
        derivative: Floats,
        size_of_terms: Floats,
        sandwich: bool,
    ) -> ParametricEstimates:
        """From the values and their derivative in log p just short of the limit, and the `exact` ones in it."""
        derivative = self._local.coordinates.of_rows(derivative)
        undetermined = ~np.isfinite(values + derivative.sum(axis=1))
        derivative[undetermined] = 0.0
        if self.found.solution.vanishing.any() or self._lent.any():
            root = dense.product(derivative, self.inverse.steep)
            variances = squared_lengths(root)
            unbounded = variances * self._problem.unit > _UNBOUNDED_VARIANCE * np.maximum(size_of_terms, 1.0) ** 2
            is_lent = self._lent > 0
            from_unseen = (root @ self.inverse.steep[is_lent].T) ** 2 @ self._lent[is_lent]
            guessed = from_unseen > _MOSTLY_GUESSED * variances
            undetermined |= unbounded | (guessed & (variances > _NOBODY**2))
            values = np.where(np.isfinite(exact) & ~undetermined, exact, values)
        return ParametricEstimates(
            names=labels,
            estimates=np.where(undetermined, np.where(np.isinf(exact), exact, np.nan), values),
            derivative=derivative,
            inverse=self.inverse,
            scores=self.scores,
            undetermined=undetermined,
            score_root=self._score_root if sandwich and len(self._local.score) else None,
        )

    def conditionals(self, sandwich: bool) -> ParametricEstimates:
        """p itself, in the possible cells."""
        cells = np.flatnonzero(self._joint.possible)
        labels = [f"P({self._joint.network.describe(cell)})" for cell in cells.tolist()]
        p = self._p[cells]
        found = self.linearized(labels, p, self.limit[cells], np.diag(self._p)[cells], p, sandwich)
        at_risk = self._joint.network.state_totals(self.expected)[cells]
        return replace(found, probabilities=np.ones(len(cells), bool), sizes=at_risk)

    def loglinear_parameters(self, sandwich: bool) -> ParametricEstimates:
        """The beta of the formula. Up to what changes no probability, log p is X beta."""
        joint = self._joint
        network = joint.network
        X = joint.design.X
        centring = network.centred(joint.even, np.eye(network.n_cells))[joint.possible]
        to_beta = dense.decompose(np.linalg.pinv, centring @ X) @ centring
        logs = np.log(np.where(joint.possible, self._p, 1.0))
        beta = to_beta @ logs

        # The intercept makes the counts add up to the total.
        _, log_divisor = network.log_conditionals(np.where(joint.possible, X @ beta, -np.inf))
        values = np.append(np.log(self._problem.margins.total) - log_divisor, beta)
        derivative = np.vstack([-network.probabilities(self._p) @ X @ to_beta, to_beta])
        drift = -derivative @ self.found.solution.vanishing
        exact = np.where(np.abs(drift) > _NOBODY**0.5, drift * np.inf, values)
        found = self.linearized(["Intercept", *joint.design.names], values, exact, derivative, np.ones(1), sandwich)
        return replace(found, estimates=np.where(found.undetermined, found.estimates, values))


def stacked(parts: Sequence[ParametricEstimates], labels: Sequence[Any]) -> ParametricEstimates:
    """Several sets of estimates at one fit, one after the other."""
    return replace(
        parts[0],
        names=labels,
        estimates=np.concatenate([part.estimates for part in parts]),
        derivative=np.vstack([part.derivative for part in parts]),
        undetermined=np.concatenate([part.undetermined for part in parts]),
        probabilities=np.concatenate([part.are_probabilities for part in parts]),
        sizes=np.concatenate([part.denominators for part in parts]),
    )
