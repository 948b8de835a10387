"""Chosen nodes of a tape, as a vector function of the margins with exact first and second derivatives."""

from typing import NamedTuple

import numpy as np

from mphsparse.autodiff.tape import Nodes, TapeArrays
from mphsparse.errors import TooLargeError
from mphsparse.kernels import tape as ops
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import memory_limit

_SMALL_PATTERN = 2**22  # entries of the gradients, up to which the system is not asked how much memory it has
_BYTES_PER_ENTRY = 64  # an allowance for one such entry: its index and value, and the copies that are made of them


class Expansion(NamedTuple):
    """h, and F = [G; E] with G = dh/dmu and Hess(lambda'h) = E' diag(d) E.

    Where row i of E is the gradient of the argument of a log, `logged[i]` is that argument; else it is infinite.
    """

    h: Floats
    F: Rows
    d: Floats
    logged: Floats


class _Sparsity(NamedTuple):
    """Which derivatives of a tape can be other than zero.

    `live` marks the nodes that the outputs need. The gradient of node i has the margin entries
    `indices[indptr[i]:indptr[i + 1]]`. Row t of E is the gradient of the node `term_nodes[t]`, and carries the
    curvature of the node `term_owners[t]`.
    """

    live: Bools
    indptr: Ints
    indices: Ints
    term_nodes: Ints
    term_owners: Ints


def _with_constant_inputs(tape: TapeArrays, width: int, entries: Ints, values: Floats, n_nodes: int) -> TapeArrays:
    """The tape on which those of the first `n_nodes` that read the margin `entries` are the constants `values`."""
    value_of_entry = np.full(width, np.nan)
    value_of_entry[entries] = values
    is_input = (tape.op == ops.INPUT) & (tape.const < width)
    inputs = np.flatnonzero(is_input[:n_nodes])
    input_values = value_of_entry[tape.const[inputs].astype(int)]
    held = ~np.isnan(input_values)

    op = tape.op.copy()
    const = tape.const.copy()
    op[inputs[held]] = ops.LINEAR  # a sum of no children
    const[inputs[held]] = input_values[held]
    return tape._replace(op=op, const=const)


def _find_sparsity(tape: TapeArrays, outputs: Ints, width: int) -> _Sparsity:
    """The pattern of the derivatives of `outputs`, unless it is too large for the memory."""

    def within(most_entries: int) -> _Sparsity | None:
        found = _Sparsity(*ops.pattern(tape.op, tape.ptr, tape.child, tape.const, outputs, width, most_entries))
        return found if len(found.indptr) else None

    sparsity = within(_SMALL_PATTERN)
    if sparsity is None:
        most = memory_limit() // _BYTES_PER_ENTRY
        sparsity = within(most)
        if sparsity is None:
            raise TooLargeError(f"The derivatives of this model have more than {most:,} entries, which is the limit.")
    return sparsity


class Program:
    """The function h(mu) whose values are the nodes `outputs`, for mu of length `width`.

    `frozen` = (entries, values, n) gives those entries of mu constant values in the first n nodes of the tape.
    All the derivatives have one fixed pattern. `size` is the length of h, and `linear` says that G is constant.
    """

    def __init__(self, outputs: Nodes, width: int, frozen: tuple[Ints, Floats, int] | None = None) -> None:
        self._outputs = np.ascontiguousarray(outputs.ids.ravel(), np.int64)
        self.size = len(self._outputs)
        self.width = width

        tape = outputs.tape.arrays()
        if frozen is not None:
            tape = _with_constant_inputs(tape, width, *frozen)
        sparsity = _find_sparsity(tape, self._outputs, width)
        self._tape = tape
        self._sparsity = sparsity
        self._externals = [external for external in outputs.tape.externals if sparsity.live[external.nodes].any()]
        self.linear = not len(sparsity.term_nodes) and not self._externals

        # F is a choice among the gradients of all the nodes: those of the outputs, then those of the curvature terms.
        self._gradients = Rows(sparsity.indptr, sparsity.indices, np.zeros(0), width)
        indptr, self._in_F = self._gradients.positions(np.concatenate([self._outputs, sparsity.term_nodes]))
        self._F_pattern = Rows(indptr, sparsity.indices[self._in_F], np.zeros(len(self._in_F)), width)
        self._constant_F: Rows | None = None  # of a linear function, once it has been computed

        # A product keeps its second derivatives in its ghost nodes, and any other node keeps its own.
        owner_op = tape.op[sparsity.term_owners]
        self._second_derivative_nodes = np.where(owner_op == ops.PRODUCT, sparsity.term_nodes, sparsity.term_owners)
        self._log_terms = np.flatnonzero(owner_op == ops.LOG)

    @property
    def lone_logs(self) -> Ints:
        """For each row of E, the margin entry whose plain log it comes from, else -1."""
        tape = self._tape
        arguments = self._sparsity.term_nodes
        is_lone = (tape.op[self._sparsity.term_owners] == ops.LOG) & (tape.op[arguments] == ops.INPUT)
        entries = np.where(is_lone, tape.const[arguments], -1)
        n_external_rows = sum(external.function.rank for external in self._externals)
        return np.concatenate([entries, np.full(n_external_rows, -1)]).astype(np.int64)

    def _forward(self, mu: Floats) -> tuple[Floats, Floats]:
        """The value of every live node; and the tape's constants, with the values of the externals filled in."""
        assert len(mu) >= self.width
        tape = self._tape
        const = tape.const.copy() if self._externals else tape.const
        for external in self._externals:
            const[external.nodes] = external.function.values(mu[external.inputs])
        return ops.values(tape.op, tape.ptr, tape.child, tape.coef, const, self._sparsity.live, mu), const

    def _coefficients(self, jacobians: list[Floats]) -> Floats:
        """The tape's coefficients, with the derivatives of the externals filled in."""
        if not jacobians:
            return self._tape.coef
        coef = self._tape.coef.copy()
        for external, jacobian in zip(self._externals, jacobians, strict=True):
            start = self._tape.ptr[external.first]
            coef[start : start + len(jacobian)] = jacobian
        return coef

    def values(self, mu: Floats) -> Floats:
        """The vector h."""
        node_values, _ = self._forward(mu)
        return node_values[self._outputs]

    def linearize(self, mu: Floats) -> tuple[Floats, Rows]:
        """The vector h, and its Jacobian G."""
        expansion = self.expand(mu, np.zeros(self.size))
        F = expansion.F
        end = F.indptr[self.size]
        return expansion.h, Rows(F.indptr[: self.size + 1], F.indices[:end], F.data[:end], F.width)

    def expand(self, mu: Floats, multipliers: Floats) -> Expansion:
        """The function to second order, with the curvature of multipliers'h."""
        node_values, const = self._forward(mu)
        h = node_values[self._outputs]
        if self._constant_F is not None:
            return Expansion(h, self._constant_F, np.zeros(0), np.zeros(0))

        tape = self._tape
        sparsity = self._sparsity
        jacobians = [external.function.jacobian(mu[external.inputs]) for external in self._externals]
        gradients, partials, second_derivatives = ops.gradients(
            tape.op,
            tape.ptr,
            tape.child,
            self._coefficients(jacobians),
            const,
            sparsity.live,
            node_values,
            sparsity.indptr,
            sparsity.indices,
            self.width,
        )
        F = self._F_pattern.with_data(gradients[self._in_F])
        if self.linear:
            self._constant_F = F
            return Expansion(h, F, np.zeros(0), np.zeros(0))

        # A node's curvature counts as much as multipliers'h changes with that node, which is its adjoint.
        adjoints = ops.adjoints(tape.ptr, tape.child, partials, self._outputs, multipliers)
        F_parts = [F]
        with np.errstate(invalid="ignore", over="ignore"):
            d_parts = [adjoints[sparsity.term_owners] * second_derivatives[self._second_derivative_nodes]]
        for external, jacobian in zip(self._externals, jacobians, strict=True):
            E, eigenvalues = external.function.curvature(mu[external.inputs], jacobian, adjoints[external.nodes])
            F_parts.append(Rows.regular(np.tile(external.inputs, (len(E), 1)), self.width, E))
            d_parts.append(eigenvalues)
        d = np.concatenate(d_parts)

        logged = np.full(len(d), np.inf)
        logged[self._log_terms] = node_values[sparsity.term_nodes[self._log_terms]]
        return Expansion(h, Rows.stack(F_parts), d, logged)

    def along(self, points: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """h at each row of `points`, and G times that point's matrix of `directions`. For tapes without externals."""
        assert points.shape[1] == directions.shape[1] == self.width
        assert not self._externals
        return ops.along(
            *self._tape,
            self._sparsity.live,
            self._sparsity.indptr,
            self._sparsity.indices,
            self._outputs,
            np.ascontiguousarray(points),
            np.ascontiguousarray(directions),
        )

    @property
    def has_logs(self) -> bool:
        """Whether h takes the log of anything."""
        return len(self._log_terms) > 0

    def poles(self, mu: Floats) -> Ints:
        """The margin entries that are zero at `mu`, and whose being so leaves h or G undefined."""
        if self.linear or mu.all():
            return np.zeros(0, np.int64)
        suspects = [self._entries_under_singular_nodes(mu)]
        for external in self._externals:
            x = mu[external.inputs]
            function = external.function
            without_derivative = function.pattern.indices[~np.isfinite(function.jacobian(x))]
            has_values = np.isfinite(function.values(x)).all()
            suspects.append(external.inputs[without_derivative] if has_values else external.inputs)
        entries = np.unique(np.concatenate(suspects)).astype(np.int64)
        return entries[mu[entries] == 0]

    def _entries_under_singular_nodes(self, mu: Floats) -> Ints:
        """The margin entries that feed a log, a root or a reciprocal whose argument is zero."""
        node_values, _ = self._forward(mu)
        arguments = self._sparsity.term_nodes
        op = self._tape.op[self._sparsity.term_owners]
        power = self._tape.const[self._sparsity.term_owners]
        singular_at_zero = (op == ops.LOG) | (op == ops.XLOGX) | ((op == ops.POWER) & (power < 1))
        _, positions = self._gradients.positions(arguments[singular_at_zero & (node_values[arguments] == 0)])
        return self._gradients.indices[positions]
