"""A junction tree of a model's margins. Clique tables that agree on their separators are the margins of some table."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.runtime.arrays import Ints


@dataclass(frozen=True)
class Clique:
    """A table over `separator` + `new`, in that order. The earlier clique `parent` holds the separator."""

    separator: tuple[int, ...]
    new: tuple[int, ...]
    parent: int

    @property
    def axes(self) -> tuple[int, ...]:
        return self.separator + self.new


@dataclass(frozen=True)
class JunctionTree:
    """The cliques, parents first, and whether triangulating joined variables that share no margin."""

    shape: tuple[int, ...]
    blocks: tuple[tuple[int, ...], ...]
    cliques: tuple[Clique, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], blocks: Sequence[tuple[int, ...]]) -> "JunctionTree":
        """Triangulate by eliminating, each time, the variable whose clique is smallest."""
        near: dict[int, set[int]] = {}
        for block in blocks:
            for axis in block:
                near.setdefault(axis, set()).update(block)
        weight = {axis: prod(shape[other] for other in others) for axis, others in near.items()}
        eliminated = []
        while near:
            axis = min(near, key=lambda a: (weight[a], -a))
            others = near.pop(axis) - {axis}
            for other in others:
                near[other] = (near[other] | others) - {axis}
                weight[other] = prod(shape[a] for a in near[other])
            eliminated.append((axis, others))
        cliques: list[Clique] = []
        home: dict[int, tuple[int, int]] = {}  # when each variable came in, and into which clique
        for axis, others in reversed(eliminated):
            parent = max(home[other] for other in others)[1] if others else len(cliques) - 1
            if others and others == set(cliques[parent].axes):
                clique = cliques[parent]
                cliques[parent] = Clique(clique.separator, (*clique.new, axis), clique.parent)
            else:
                cliques.append(Clique(tuple(sorted(others)), (axis,), parent))
                parent = len(cliques) - 1
            home[axis] = len(home), parent
        return cls(shape, tuple(blocks), tuple(cliques))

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
        """Whether each clique is one of the margins."""
        return {tuple(sorted(clique.axes)) for clique in self.cliques} <= set(self.blocks)

    def columns(self) -> Rows:
        """One row for each clique cell: its entries in the margins, then in the links (parent less child)."""
        terms: list[list[tuple[tuple[int, ...], int, float]]] = [[] for _ in self.cliques]
        inside, offset = [set(clique.axes) for clique in self.cliques], 0
        for block in self.blocks:
            terms[next(c for c, axes in enumerate(inside) if axes.issuperset(block))].append((block, offset, 1.0))
            offset += self.size(block)
        for c, clique in enumerate(self.cliques[1:], 1):
            terms[clique.parent].append((clique.separator, offset, 1.0))
            terms[c].append((clique.separator, offset, -1.0))
            offset += self.size(clique.separator)
        parts = []
        for clique, own in zip(self.cliques, terms, strict=True):
            sizes = [self.shape[axis] for axis in clique.axes]
            grid = all_cells(sizes)
            entries: Ints = np.empty((len(grid), len(own)), np.int64)
            signs = np.empty(entries.shape)
            for t, (axes, start, sign) in enumerate(own):
                entries[:, t] = start + flat_index(grid, sizes, [clique.axes.index(axis) for axis in axes])
                signs[:, t] = sign
            parts.append(Rows.regular(entries, offset, signs))
        return Rows.stack(parts)
