"""Inference at a supremum on the boundary, where some margins vanish under a log.

Vanishing cells, here called traces, can be scaled at no cost in likelihood. So a combination of constraints binds the
other cells only if it does not involve the traces; and a value has a finite variance only if the model ties its
dependence on the traces to the other cells. Both are found exactly, by linear algebra on those dependencies.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.estimators.solution import Joint
from mphsparse.tables.inference.covariance_loglinear import SpanDelta
from mphsparse.tables.structure.constraint_rank import relative_errors

_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Limit:
    """`exact` is mu without the traces, whose M is `traces`. `settled` says that with them the constraints hold."""

    exact: Floats
    poles: Ints
    traces: Any
    mass: Floats
    settled: bool = True

    @cached_property
    def mu(self) -> Floats:
        """The margins just short of the limit."""
        return self.exact + self.traces @ self.mass

    def dependence(self, J: Any) -> Any:
        """The derivative with respect to the log of each trace, where it is not negligible."""
        J = sp.csr_array(J)
        T = sp.coo_array(J[:, self.poles] @ self.traces[self.poles] @ sp.diags_array(self.mass))
        T.data[np.abs(T.data) <= _NEGLIGIBLE * (abs(J) @ np.abs(self.mu))[T.row]] = 0.0
        T.eliminate_zeros()
        return T.tocsr()

    def masked(self, J: Any) -> Any:
        """J without its entries on the poles, where no fitted count is left to vary."""
        keep = np.ones(J.shape[1])
        keep[self.poles] = 0.0
        return sp.csr_array(J) @ sp.diags_array(keep)

    def reduce(self, J: Any) -> tuple[Any, Bools, Floats]:
        """A derivative on the fitted cells alone that has the same variance; which rows have none; and their drift."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstraintLimit(Limit):
    """For a model in constraint form, whose rows are `program`."""

    program: Program

    @classmethod
    def of(cls, program: Program, exact: Floats, poles: Ints, traces: Any, mass: Floats) -> "ConstraintLimit":
        """Rescale the traces, by Newton's method on their logs, until they meet the constraints."""
        for _ in range(50):
            limit = cls(exact, poles, traces, mass, program=program)
            (h, G), (rows, _, inverse, _) = limit._linearized, limit._ties
            if relative_errors(h, G, limit.mu)[rows].max(initial=0.0) < 1e-9:
                return limit
            step = -inverse @ h[rows]
            mass = mass * np.exp(step / max(1.0, np.abs(step).max() / 2))
            if not np.abs(step).max() > 1e-9 or mass.max() > 1e-6 * np.abs(exact[exact != 0]).min():
                break
        return cls(
            exact, poles, traces, limit.mass, relative_errors(h, G, limit.mu)[rows].max() < 1e-6, program=program
        )

    @cached_property
    def _linearized(self) -> tuple[Floats, Rows]:
        h, G = self.program.linearize(self.mu)
        return h, G.widened(len(self.mu))

    @cached_property
    def _ties(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The rows that involve traces; their dependence T; its pseudo-inverse; and the combinations free of it."""
        T = self.dependence(self._linearized[1].to_scipy())
        rows = np.flatnonzero(np.diff(T.indptr))
        require_memory(40 * len(rows) * (len(rows) + T.shape[1]), "The limit of the covariances on the boundary")
        if not np.isfinite(T := T[rows].toarray()).all():
            raise ModelError("The fit is on the boundary, and its covariances have no limit there.")
        lengths = np.maximum(np.linalg.norm(T, axis=1, keepdims=True), 1e-300)
        U, s, Vt = np.linalg.svd(T / lengths, full_matrices=len(rows) > T.shape[1])
        rank, U = int((s > _NEGLIGIBLE).sum()), U / lengths
        return rows, T, Vt[:rank].T / s[:rank] @ U[:, :rank].T, U[:, rank:].T

    @property
    def G(self) -> Rows:
        """The constraints that bind the fitted cells."""
        G, (rows, _, _, free) = self.masked(self._linearized[1].to_scipy()), self._ties
        combined = sp.csr_array(free) @ G[rows]
        size = sp.csr_array(np.abs(free)) @ abs(G[rows])
        real = abs(combined) @ np.abs(self.exact) > 1e-9 * (size @ np.abs(self.exact))
        return Rows.from_scipy(sp.vstack([G[np.setdiff1d(np.arange(G.shape[0]), rows)], combined[real]], format="csr"))

    def reduce(self, J: Any) -> tuple[Any, Bools, Floats]:
        (rows, T, inverse, _), own = self._ties, self.dependence(J)
        involved = np.flatnonzero(np.diff(own.indptr))
        dense, unbounded, weights = (
            own[involved].toarray(),
            np.zeros(J.shape[0], bool),
            sp.lil_array((J.shape[0], len(rows))),
        )
        weights[involved] = tied = dense @ inverse
        left = np.abs(dense - tied @ T).max(axis=1, initial=0.0)
        unbounded[involved] = (left > 1e-6 * np.abs(dense).max(axis=1, initial=0.0)) | (not self.settled)
        G = self.masked(self._linearized[1].to_scipy())
        drift = own @ np.log(self.mass / np.abs(self.exact).max()) / 10
        return self.masked(J) - weights.tocsr() @ G[rows], unbounded, drift


@dataclass(frozen=True, eq=False, kw_only=True)
class SpanLimit(Limit):
    """For a log-linear model, with X' = A M."""

    A: Any
    joint: Joint
    delta: SpanDelta

    def reduce(self, J: Any) -> tuple[Any, Bools, Floats]:
        own = self.dependence(J)
        derivative, unbounded, drift = in_beta((own @ (self.A @ self.traces).T).toarray(), self.joint, self.delta)
        return derivative + self.masked(J), unbounded, drift


def in_beta(gradient: Floats, joint: Joint, delta: SpanDelta) -> tuple[Any, Bools, Floats]:
    """As `Limit.reduce`, for values with the given derivative with respect to beta."""
    scale = np.abs(gradient) @ np.abs(joint.null)
    unbounded = (np.abs(gradient @ joint.null) > 1e-6 * scale + 1e-9).any(axis=1)
    A = delta.A.widened(delta.columns.n_margins).to_scipy()
    return sp.csr_array(gradient[:, joint.free] @ delta.root @ delta.root.T) @ A, unbounded, gradient @ joint.direction
