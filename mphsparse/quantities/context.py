"""What quantities and restrictions are compiled in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.tape import Nodes, Tape
from mphsparse.data.common_levels import positions_in
from mphsparse.data.table import Table
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text, require_memory

# The largest residual of a vector that counts as X beta. It must allow for the rounding of the normal equations.
_SPAN_TOLERANCE = 1e-6
# The share of the least observed count, or of the mean count if that is less, that an empty cell is given where a
# function needs positive counts. Any share below one keeps the empty cells the smallest.
_EMPTY_CELL_SHARE = 0.5
# An allowance for the memory of one listed cell: the solver's vectors over the cells, and the cell's codes.
_BYTES_PER_CELL = 200
_BYTES_PER_CODE = 2


@dataclass(frozen=True, eq=False)
class Span:
    """log m = offset + X beta for the cells of the table, where X' = A M.

    `offset` is in C order. If there are no `names`, the parameters only serve the solver and are not reported.
    """

    A: Rows
    offset: Floats | None
    names: tuple[Any, ...]

    def reduced(self, kept: Ints, width: int) -> "Span":
        """With only the parameters `kept`, and with A widened to `width` margin entries."""
        names = tuple(self.names[j] for j in kept.tolist()) if self.names else ()
        return Span(self.A.take(kept).widened(width), self.offset, names)

    def offset_on(self, codes: Ints, shape: Sequence[int]) -> Any:
        """The offsets of some cells, or the number zero if there are none."""
        if self.offset is None:
            return 0.0
        return self.offset[flat_index(codes, shape, range(len(shape)))]

    def holds(self, columns: Columns, values: Floats) -> bool:
        """Whether values on the cells of `columns` are X beta for some beta."""
        A = self.A.widened(columns.n_margins)
        normal = NormalMatrix(columns, A)
        normal.invert(A, np.ones(len(values)))
        beta = normal.solve(A.dot(columns.margins(values)))  # by least squares
        residuals = columns.spread(A.transposed_dot(beta)) - values
        return bool(np.abs(residuals).max() < _SPAN_TOLERANCE)


@dataclass
class Context:
    """A table, the margins asked of it so far, and the tape of what is computed from them.

    `given` is the set of axes that every quantity so far is conditional on; None before the first.
    `denominators` are the reciprocals of the totals that probabilities were divided by.
    If `may_span`, a log-linear model for all the cells may be stated as a `span` rather than by constraints.
    Unless `has_data`, the table only gives the variables, as when a regression predicts a quantity.
    """

    table: Table
    layout: Layout
    tape: Tape = field(default_factory=Tape)
    given: frozenset[int] | None = None
    may_span: bool = False
    span: Span | None = None
    has_data: bool = True
    denominators: dict[tuple[int, ...], Nodes] = field(default_factory=dict)
    required: tuple[int, ...] = ()  # the axes that a subject must have answered, to count in any margin

    @classmethod
    def of(cls, table: Table) -> "Context":
        """An empty context."""
        table.require_complete("This")
        return cls(table, Layout(table.variables))

    @property
    def has_gaps(self) -> bool:
        """Whether different margins may rest on different subjects."""
        return False

    def among(self, axes: Sequence[int]) -> "Context":
        """The context in which only the subjects count who answered `axes`. Here that is all of them."""
        return self

    def set_span(self, span: Span) -> None:
        """State the log-linear model. There can be only one."""
        self.span = span
        self.may_span = False
        self.layout.whole = True

    @contextmanager
    def seen_as(self, table: Table) -> Iterator[None]:
        """Compile for a while on the same counts, with other scores or more levels. An added level has no count."""
        own = self.table
        self.table = table
        try:
            yield
        finally:
            self.table = own

    def _has_other_levels(self, axis: int) -> bool:
        return self.table.variables[axis].levels != self.layout.variables[axis].levels

    def counts(self, axes: Sequence[int], given: Sequence[int] = ()) -> Nodes:
        """The margin over `axes`, with one more leading axis over the joint levels of `given`."""
        self.given = frozenset(given) if self.given is None else self.given & frozenset(given)
        counts = self._on_seen_levels(self.layout.margin([*given, *axes]), [*given, *axes])
        return counts.reshape(-1, *counts.shape[len(given) :])

    def _on_seen_levels(self, entries: Ints, axes: Sequence[int]) -> Nodes:
        """Entries of mu that have these axes, with zeros for the levels that `seen_as` added."""
        counts = self.tape.inputs(entries)
        for place, axis in enumerate(axes):
            if self._has_other_levels(axis):
                seen = self.table.variables[axis]
                embedding = np.eye(len(seen))[:, positions_in(seen, self.layout.variables[axis])]
                counts = counts.apply(embedding, place)
        return counts

    def probabilities(self, axes: Sequence[int], given: tuple[int, ...] = ()) -> Nodes:
        """The margin over `axes` within each joint level of `given`, divided by the total of that level."""
        counts = self.counts(axes, given)
        broadcast_axes = [1] * len(axes)
        if any(map(self._has_other_levels, given)):  # these groups last only as long as `seen_as`
            return counts * (self.counts((), given) ** -1).reshape(-1, *broadcast_axes)
        if given not in self.denominators:
            self.denominators[given] = self.counts((), given) ** -1
        return counts * self.denominators[given].reshape(-1, *broadcast_axes)

    def margins_of_interest(self) -> Ints:
        """The entries of mu, less the totals that only serve as denominators."""
        totals = [self.layout.margin(given).ravel() for given in self.denominators]
        return np.setdiff1d(np.arange(self.layout.size), np.concatenate([np.zeros(0, int), *totals]))

    def matrix(self, M: Any) -> Any:
        """A caller's M, or the identity for None, once it is clear that the cells can be listed."""
        n_cells = prod(self.layout.shape)
        require_listable(n_cells, len(self.layout.shape))
        return sp.eye_array(n_cells, format="csr") if M is None else M

    def typical(self) -> Floats:
        """Counts for all cells, near the observed ones and positive: where a caller's function is first tried."""
        table = self.table
        small_count = _EMPTY_CELL_SHARE * min(table.counts.min(), table.total / table.n_cells)
        counts = np.full(table.n_cells, small_count)
        counts[flat_index(table.codes, table.shape, range(len(table.shape)))] = table.counts
        return counts


def require_listable(n_cells: int, n_variables: int) -> None:
    """Refuse to list more cells than fit in memory."""
    advice = "State the model by named quantities, which need no list of the cells."
    n_bytes = n_cells * (_BYTES_PER_CELL + _BYTES_PER_CODE * n_variables)
    require_memory(n_bytes, f"A list of {count_text(n_cells)} cells", advice)
