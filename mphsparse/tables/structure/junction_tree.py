"""A junction tree of a model's margins.

Its nodes are *cliques*, sets of variables such that every margin lies within one. A clique shares its *separator* with
its parent. Clique tables that agree on their separators are the margins of some whole table, so they can stand in for
one that is too large to list. The equations that make them agree are the *links*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Ints


@dataclass(frozen=True)
class Clique:
    """A table over `separator` + `new`, in that order. The earlier clique `parent` holds the separator."""

    separator: tuple[int, ...]
    new: tuple[int, ...]
    parent: int

    @property
    def axes(self) -> tuple[int, ...]:
        """All its variables."""
        return self.separator + self.new


class _Term(NamedTuple):
    """A clique's margin over `axes`, which is added with `sign` to the entries of mu from `start` on."""

    axes: tuple[int, ...]
    start: int
    sign: float


@dataclass(frozen=True)
class JunctionTree:
    """The `cliques`, parents first, for the margins `blocks` of a table of that `shape`.

    Parts that share no variable hang together by an empty separator, whose link equates their totals.
    """

    shape: tuple[int, ...]
    blocks: tuple[tuple[int, ...], ...]
    cliques: tuple[Clique, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], blocks: Sequence[tuple[int, ...]]) -> "JunctionTree":
        """A tree with small cliques, though not always the smallest."""
        return cls(shape, tuple(blocks), _cliques(eliminate(shape, blocks)))

    def size(self, axes: Sequence[int]) -> int:
        """The number of cells in the margin over `axes`."""
        return prod(self.shape[axis] for axis in axes)

    @property
    def sizes(self) -> list[int]:
        """The number of cells of each clique."""
        return [self.size(clique.axes) for clique in self.cliques]

    @property
    def n_links(self) -> int:
        """The number of equations that make neighbouring cliques agree."""
        return sum(self.size(clique.separator) for clique in self.cliques[1:])

    @property
    def exact(self) -> bool:
        """Whether each clique is one of the margins, so that the margins determine the clique tables."""
        return {tuple(sorted(clique.axes)) for clique in self.cliques} <= set(self.blocks)

    def columns(self) -> Rows:
        """M', with one row for each clique cell: its entries in the margins, then in the links (parent less child)."""
        terms: list[list[_Term]] = [[] for _ in self.cliques]
        variables = [set(clique.axes) for clique in self.cliques]
        n_entries = 0

        # Each margin is taken from the first clique that holds it.
        for block in self.blocks:
            holder = next(c for c, axes in enumerate(variables) if axes.issuperset(block))
            terms[holder].append(_Term(block, n_entries, 1.0))
            n_entries += self.size(block)

        for child, clique in enumerate(self.cliques[1:], start=1):
            terms[clique.parent].append(_Term(clique.separator, n_entries, 1.0))
            terms[child].append(_Term(clique.separator, n_entries, -1.0))
            n_entries += self.size(clique.separator)

        parts = [self._rows(clique, own, n_entries) for clique, own in zip(self.cliques, terms, strict=True)]
        return Rows.stack(parts)

    def _rows(self, clique: Clique, terms: list[_Term], width: int) -> Rows:
        """The rows of `columns` for one clique. Each of its cells has one entry for each term."""
        sizes = [self.shape[axis] for axis in clique.axes]
        codes = all_cells(sizes)
        entries: Ints = np.empty((len(codes), len(terms)), np.int64)
        signs = np.empty(entries.shape)
        for t, term in enumerate(terms):
            places = [clique.axes.index(axis) for axis in term.axes]
            entries[:, t] = term.start + flat_index(codes, sizes, places)
            signs[:, t] = term.sign
        return Rows.regular(entries, width, signs)


def eliminate(
    shape: tuple[int, ...], blocks: Sequence[tuple[int, ...]], order: Sequence[int] | None = None
) -> list[tuple[int, set[int]]]:
    """Triangulate the graph in which variables that share a margin are neighbours.

    Each step removes a variable, and joins its neighbours to each other: the next in `order`, or else the one whose
    clique is smallest. The result lists the variables as they were removed, each with the neighbours that it then had.
    """
    clique_of: dict[int, set[int]] = {}  # a variable and its neighbours
    for block in blocks:
        for axis in block:
            clique_of.setdefault(axis, set()).update(block)
    n_cells = {axis: prod(shape[member] for member in clique) for axis, clique in clique_of.items()}

    eliminated: list[tuple[int, set[int]]] = []
    while clique_of:
        if order is None:
            axis = min(clique_of, key=lambda candidate: (n_cells[candidate], -candidate))
        else:
            axis = order[len(eliminated)]
        neighbours = clique_of.pop(axis) - {axis}
        for other in neighbours:
            clique_of[other] = (clique_of[other] | neighbours) - {axis}
            n_cells[other] = prod(shape[member] for member in clique_of[other])
        eliminated.append((axis, neighbours))
    return eliminated


def _cliques(eliminated: list[tuple[int, set[int]]]) -> tuple[Clique, ...]:
    """Bring the variables back in reverse order. Each joins the clique of its neighbours, or begins a child of it."""
    cliques: list[Clique] = []
    arrival: dict[int, int] = {}  # when each variable came back
    home: dict[int, int] = {}  # and into which clique
    for axis, neighbours in reversed(eliminated):
        # The clique of the neighbour that came back last holds all the others.
        parent = home[max(neighbours, key=arrival.__getitem__)] if neighbours else len(cliques) - 1

        if neighbours and neighbours == set(cliques[parent].axes):
            old = cliques[parent]
            cliques[parent] = Clique(old.separator, (*old.new, axis), old.parent)
            home[axis] = parent
        else:
            cliques.append(Clique(tuple(sorted(neighbours)), (axis,), parent))
            home[axis] = len(cliques) - 1
        arrival[axis] = len(arrival)
    return tuple(cliques)
