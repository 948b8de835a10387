"""Inference at a supremum on the boundary, where some margins vanish under a log.

A *pole* is a margin entry that is zero at the fit and lies under a log. A *trace* is a vanishing cell in a pole. It is
given a tiny count, its *mass*, so that logs and derivatives are finite just short of the limit.

Traces can be scaled at no cost in likelihood, so the data say nothing about their logs. Two things follow:

- A combination of constraints binds the fitted cells only if it does not depend on the traces. Any other is met by
  scaling them.
- A value has a finite variance only if the model ties its dependence on the traces to the fitted cells. The log of the
  ratio of two poles has one, for example, if a constraint equates it to a function of the fitted cells.

Both are found by linear algebra on the derivatives with respect to the logs of the traces.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.errors import ModelError
from mphsparse.linalg import block_svd
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import TINY_DIVISOR, Bools, Floats, Ints
from mphsparse.tables.estimators.solution import Joint
from mphsparse.tables.inference.covariance import DenseOrSparse
from mphsparse.tables.inference.covariance_loglinear import SpanDelta
from mphsparse.tables.structure.constraint_rank import relative_errors

# A relative dependence on the traces below this goes to zero with their mass. One through a log stays near one.
_NEGLIGIBLE = 1e-7
# A combination of constraints this far below the size of its terms is what rounding leaves of zero.
_CANCELLED = 1e-9
# A value is unbounded if more than this share of its dependence on the traces is not tied. Less is taken for rounding.
_UNTIED_SHARE = 1e-6
_UNTIED_FLOOR = 1e-9  # the same in absolute terms, for a dependence whose terms are all rounding

# An unbounded value goes to infinity if its drift exceeds this in size. Otherwise it is merely undetermined.
LEAST_DRIFT = 0.1
# In constraint form, the drift is what the logs of the traces contribute to a value, in this unit. So a contribution of
# more than one counts as a drift.
_DRIFT_UNIT = 10

# Newton's method on the logs of the traces.
_MOST_STEPS = 50  # far more than a converging iteration takes, so it only ends one that wanders
_MET = 1e-9  # the relative error in the constraints that it aims at, near the solver's own tolerance
_NEARLY_MET = 1e-6  # the error that is accepted where it ends early
_LONGEST_STEP = 2  # in the log of a trace; over a longer step the linearization is a poor guide
_SHORTEST_STEP = 1e-9  # a step that changes no trace by more than this share will not mend what is left
_MOST_MASS = 1e-6  # of the least margin that does not vanish; a larger trace would show in the fit


class Reduced(NamedTuple):
    """The derivative of some values with the traces eliminated, and what becomes of those where they cannot be."""

    J: DenseOrSparse  # a derivative on the fitted cells alone that gives the values their variance in the limit
    unbounded: Bools  # which values have no finite variance; their rows of J mean nothing
    drift: Floats  # which way each value runs as the traces vanish; see `LEAST_DRIFT`


class _Linearization(NamedTuple):
    """The constraints and their Jacobian, just short of the limit."""

    h: Floats
    G: Rows


class _Ties(NamedTuple):
    """How the constraints tie the traces to each other and to the fitted cells."""

    rows: Ints  # the constraints that depend on the traces
    T: sp.csr_array  # those rows x traces: their derivative with respect to the log of each trace
    inverse: DenseOrSparse  # traces x those rows: a generalized inverse of T
    free: sp.csr_array  # combinations x those rows: a basis of the combinations that do not depend on the traces


@dataclass(frozen=True, eq=False)
class Limit:
    """The margins of a fit on the boundary, and the traces by which they approach it."""

    exact: Floats  # mu in the limit, without the traces
    poles: Ints
    traces: sp.csr_array  # margins x traces: their columns of M
    mass: Floats
    settled: bool = True  # whether the constraints hold with these traces

    @cached_property
    def mu(self) -> Floats:
        """The margins just short of the limit."""
        return self.exact + self.traces @ self.mass

    def dependence(self, J: DenseOrSparse) -> sp.csr_array:
        """Values x traces: the derivative with respect to the log of each trace, where it is not negligible."""
        J = sp.csr_array(J)
        T = sp.coo_array(J[:, self.poles] @ self.traces[self.poles] @ sp.diags_array(self.mass))
        size_of_terms = abs(J) @ np.abs(self.mu)
        T.data[np.abs(T.data) <= _NEGLIGIBLE * size_of_terms[T.row]] = 0.0
        T.eliminate_zeros()
        return T.tocsr()

    def without_poles(self, J: DenseOrSparse) -> sp.csr_array:
        """J with zeros in the columns of the poles, where no fitted count is left to vary."""
        keep = np.ones(J.shape[1])
        keep[self.poles] = 0.0
        return sp.csr_array(J) @ sp.diags_array(keep)

    def reduce(self, J: DenseOrSparse) -> Reduced:
        """Eliminate the traces from the derivative J, which is taken at `mu`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstraintLimit(Limit):
    """The limit of a model in constraint form."""

    program: Program  # the constraints

    @classmethod
    def of(cls, program: Program, exact: Floats, poles: Ints, traces: sp.csr_array, mass: Floats) -> "ConstraintLimit":
        """Rescale the traces from `mass`, by Newton's method on their logs, until they meet the constraints."""
        for _ in range(_MOST_STEPS):
            limit = cls(exact, poles, traces, mass, program=program)
            error = limit._error()
            if error < _MET:
                return limit

            step = limit._newton_step()
            length = np.abs(step).max()
            mass = mass * np.exp(step / max(1.0, length / _LONGEST_STEP))

            stuck = not length > _SHORTEST_STEP  # NaN counts too
            if stuck or mass.max() > _MOST_MASS * np.abs(exact[exact != 0]).min():
                break
        return cls(exact, poles, traces, limit.mass, settled=error < _NEARLY_MET, program=program)

    def _error(self) -> float:
        """The largest relative error in a constraint that depends on the traces."""
        rows = self._ties.rows
        h, G = self._linearized
        return relative_errors(h, G, self.mu)[rows].max(initial=0.0)

    def _newton_step(self) -> Floats:
        """The shortest change in the logs of the traces that meets the linearized constraints."""
        return -self._ties.inverse @ self._linearized.h[self._ties.rows]

    @cached_property
    def _linearized(self) -> _Linearization:
        h, G = self.program.linearize(self.mu)
        return _Linearization(h, G.widened(len(self.mu)))

    @cached_property
    def _ties(self) -> _Ties:
        dependence = self.dependence(self._linearized.G.to_scipy())
        rows = _rows_with_entries(dependence)
        T = dependence[rows]
        if not np.isfinite(T.data).all():
            raise ModelError("The fit is on the boundary, and its covariances have no limit there.")

        # With rows of unit length, the rank does not depend on the units of the constraints.
        scale = sp.diags_array(1 / np.maximum(np.sqrt(T.power(2).sum(axis=1)), TINY_DIVISOR))
        found = block_svd.invert(sp.csr_array(scale @ T), _NEGLIGIBLE, "The limit of the covariances on the boundary")
        return _Ties(rows, T, inverse=found.inverse @ scale, free=sp.csr_array(found.null @ scale))

    def _G_without_poles(self) -> sp.csr_array:
        return self.without_poles(self._linearized.G.to_scipy())

    @property
    def G(self) -> Rows:
        """The constraints that bind the fitted cells: those without traces, and the free combinations of the rest."""
        G = self._G_without_poles()
        ties = self._ties
        without_traces = G[np.setdiff1d(np.arange(G.shape[0]), ties.rows)]

        # A combination may cancel on the fitted cells too, and then it constrains nothing.
        combinations = ties.free @ G[ties.rows]
        terms = abs(ties.free) @ abs(G[ties.rows])
        binds = abs(combinations) @ np.abs(self.exact) > _CANCELLED * (terms @ np.abs(self.exact))
        return Rows.from_scipy(sp.vstack([without_traces, combinations[binds]], format="csr"))

    def reduce(self, J: DenseOrSparse) -> Reduced:
        """Subtract from each value the combination of constraints that depends on the traces as the value does.

        The constraints are zero at every fit, so that changes no variance. A value without such a combination is
        unbounded.
        """
        ties = self._ties
        n_values = J.shape[0]
        dependence = self.dependence(J)
        involved = _rows_with_entries(dependence)

        # Find the nearest combination for each value that involves traces.
        wanted = dependence[involved]
        nearest = wanted @ ties.inverse
        to_all_values = sp.eye_array(n_values, format="csc")[:, involved]
        weights = to_all_values @ sp.csr_array(nearest)

        # See whether it leaves any dependence. Traces that do not meet the constraints prove nothing.
        is_untied = _largest_in_rows(nearest @ ties.T - wanted) > _UNTIED_SHARE * _largest_in_rows(wanted)
        unbounded = np.zeros(n_values, bool)
        unbounded[involved] = is_untied if self.settled else True

        log_traces = np.log(self.mass / np.abs(self.exact).max())
        return Reduced(
            J=self.without_poles(J) - weights @ self._G_without_poles()[ties.rows],
            unbounded=unbounded,
            drift=dependence @ log_traces / _DRIFT_UNIT,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SpanLimit(Limit):
    """The limit of a log-linear model, in which the logs of the traces are X beta like those of all other cells."""

    A: sp.csr_array  # X' = A M, for all the parameters
    joint: Joint
    delta: SpanDelta

    def reduce(self, J: DenseOrSparse) -> Reduced:
        """Restate the dependence on the traces as one on beta, and that as one on the fitted cells."""
        X_of_traces = (self.A @ self.traces).T
        gradient = (self.dependence(J) @ X_of_traces).toarray()
        through_traces = reduce_in_beta(gradient, self.joint, self.delta)
        return through_traces._replace(J=through_traces.J + self.without_poles(J))


def reduce_in_beta(gradient: Floats, joint: Joint, delta: SpanDelta) -> Reduced:
    """The derivative on the fitted cells of values with the given derivative with respect to beta.

    A value is unbounded if it changes with a change of beta that the fitted cells do not show. Any other is a function
    of the free parameters, whose derivative with respect to the margins is (X'D X)^-1 A.
    """
    size_of_terms = np.abs(gradient) @ np.abs(joint.null)
    unseen_change = np.abs(gradient @ joint.null)
    return Reduced(
        J=sp.csr_array(gradient[:, joint.free] @ delta.root @ delta.root.T) @ delta.wide_A().to_scipy(),
        unbounded=(unseen_change > _UNTIED_SHARE * size_of_terms + _UNTIED_FLOOR).any(axis=1),
        drift=gradient @ joint.direction,
    )


def _largest_in_rows(matrix: DenseOrSparse) -> Floats:
    """The largest absolute entry of each row."""
    if not all(matrix.shape):
        return np.zeros(matrix.shape[0])
    return abs(sp.csr_array(matrix)).max(axis=1).toarray().ravel()


def _rows_with_entries(matrix: sp.csr_array) -> Ints:
    return np.flatnonzero(np.diff(matrix.indptr))
