"""Chosen nodes of a tape, as a vector function of the margins with exact first and second derivatives."""

from typing import NamedTuple

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import TooLargeError
from mphsparse.kernels import tape as ops
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import memory_limit


class Expansion(NamedTuple):
    """h, and F = [G; E] with G = dh/dmu and Hess(lambda'h) = E' diag(d) E.

    Where row i of E is the gradient of the argument of a log, `logged[i]` is that argument; else it is infinite.
    """

    h: Floats
    F: Rows
    d: Floats
    logged: Floats


class Program:
    """h(mu) for mu of length `width`. `frozen` = (entries, values, n) makes those entries constant in the first n
    nodes.

    All its derivatives have one fixed pattern.
    """

    def __init__(self, outputs: Nodes, width: int, frozen: tuple[Ints, Floats, int] | None = None) -> None:
        self._outputs, self._externals = np.ascontiguousarray(outputs.ids.ravel(), np.int64), outputs.tape.externals
        self.size, self.width = len(self._outputs), width
        op, self._ptr, self._child, self._coef, const = outputs.tape.arrays()
        if frozen is not None:
            value = np.full(width, np.nan)
            value[frozen[0]] = frozen[1]
            inputs = np.flatnonzero(((op == ops.INPUT) & (const < width))[: frozen[2]])
            held = inputs[~np.isnan(value[const[inputs].astype(int)])]
            op, const = op.copy(), const.copy()
            op[held], const[held] = ops.LINEAR, value[const[held].astype(int)]
        self._op, self._const = op, const
        most = 2**22
        for _ in range(2):  # the system is asked for its memory only if the pattern is large
            found = ops.pattern(op, self._ptr, self._child, const, self._outputs, width, most)
            if len(found[1]):
                break
            most = memory_limit() // 64
        else:
            raise TooLargeError(f"The derivatives of this model have more than {most:,} entries, which is the limit.")
        self._live, self._j_ptr, self._j_index, self._rows, self._owners = found
        self._externals = [e for e in self._externals if self._live[e.first : e.first + len(e.function.pattern)].any()]
        self.linear = not len(self._rows) and not self._externals
        gradients = Rows(self._j_ptr, self._j_index, np.zeros(0), width)
        indptr, self._at = gradients.positions(np.concatenate([self._outputs, self._rows]))
        self._pattern = Rows(indptr, self._j_index[self._at], np.zeros(len(self._at)), width)
        self._second = np.where(op[self._owners] == ops.PRODUCT, self._rows, self._owners)
        self._logs = np.flatnonzero(op[self._owners] == ops.LOG)
        self._constant: Rows | None = None

    @property
    def lone_logs(self) -> Ints:
        """For each row of E, the margin entry whose plain log it comes from, else -1."""
        lone = (self._op[self._owners] == ops.LOG) & (self._op[self._rows] == ops.INPUT)
        external = sum(e.function.rank for e in self._externals)
        return np.concatenate([np.where(lone, self._const[self._rows], -1), np.full(external, -1)]).astype(np.int64)

    def _run(self, mu: Floats) -> tuple[Floats, Floats]:
        assert len(mu) >= self.width
        const = self._const.copy() if self._externals else self._const
        for e in self._externals:
            const[e.first : e.first + len(e.function.pattern)] = e.function.values(mu[e.inputs])
        return ops.values(self._op, self._ptr, self._child, self._coef, const, self._live, mu), const

    def values(self, mu: Floats) -> Floats:
        """h."""
        return self._run(mu)[0][self._outputs]

    def linearize(self, mu: Floats) -> tuple[Floats, Rows]:
        """h and G."""
        h, F, *_ = self.expand(mu, np.zeros(self.size))
        end = F.indptr[self.size]
        return h, Rows(F.indptr[: self.size + 1], F.indices[:end], F.data[:end], F.width)

    def expand(self, mu: Floats, multipliers: Floats) -> Expansion:
        """The function to second order."""
        value, const = self._run(mu)
        if self._constant is not None:
            return Expansion(value[self._outputs], self._constant, np.zeros(0), np.zeros(0))
        coef, jacobians = self._coef, [e.function.jacobian(mu[e.inputs]) for e in self._externals]
        if jacobians:
            coef = coef.copy()
            for e, jacobian in zip(self._externals, jacobians, strict=True):
                coef[self._ptr[e.first] : self._ptr[e.first] + len(jacobian)] = jacobian
        tape = self._op, self._ptr, self._child, coef, const, self._live
        j_data, partial, second = ops.gradients(*tape, value, self._j_ptr, self._j_index, self.width)
        F = self._pattern.with_data(j_data[self._at])
        if self.linear:
            self._constant = F
            return Expansion(value[self._outputs], F, np.zeros(0), np.zeros(0))
        adjoint = ops.adjoints(self._ptr, self._child, partial, self._outputs, multipliers)
        with np.errstate(invalid="ignore", over="ignore"):
            parts, d = [F], [adjoint[self._owners] * second[self._second]]
        for e, jacobian in zip(self._externals, jacobians, strict=True):
            weights = adjoint[e.first : e.first + len(e.function.pattern)]
            E, eigenvalues = e.function.curvature(mu[e.inputs], jacobian, weights)
            parts.append(Rows.regular(np.tile(e.inputs, (len(E), 1)), self.width, E))
            d.append(eigenvalues)
        logged = np.full(sum(map(len, d)), np.inf)
        logged[self._logs] = value[self._rows[self._logs]]
        return Expansion(value[self._outputs], Rows.stack(parts), np.concatenate(d), logged)

    def along(self, points: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """h at each row of `points`, and G times that point's matrix of `directions`. For tapes without externals."""
        assert points.shape[1] == directions.shape[1] == self.width
        assert not self._externals
        tape = self._op, self._ptr, self._child, self._coef, self._const, self._live, self._j_ptr, self._j_index
        return ops.along(*tape, self._outputs, np.ascontiguousarray(points), np.ascontiguousarray(directions))

    def poles(self, mu: Floats) -> Ints:
        """The margin entries that are zero at `mu`, and whose being so leaves h or G undefined."""
        if self.linear or mu.all():
            return np.zeros(0, np.int64)
        value = self._run(mu)[0]
        op, power = self._op[self._owners], self._const[self._owners]
        singular = (op == ops.LOG) | (op == ops.XLOGX) | ((op == ops.POWER) & (power < 1))
        rows = self._rows[singular & (value[self._rows] == 0)]
        entries = [self._j_index[Rows(self._j_ptr, self._j_index, value, self.width).positions(rows)[1]]]
        for e in self._externals:
            x, pattern = mu[e.inputs], e.function.pattern
            bad = pattern.indices[~np.isfinite(e.function.jacobian(x))]
            entries.append(e.inputs if not np.isfinite(e.function.values(x)).all() else e.inputs[bad])
        found = np.unique(np.concatenate(entries)).astype(np.int64)
        return found[mu[found] == 0]
