"""The margins mu of a network, with their derivatives in log p. `network` defines the symbols.

A margin within a node is a sum of its cells. Any other is found cell by cell, each as the probability of a row that
shows just that margin's variables. So no margin widens the tree.

Only changes that keep each state's p at a sum of one matter. Off those, each derivative is that of whichever
extension is the easiest to compute.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.structured.evidence import Evidence
from mphsparse.tables.structured.network import Network

_BYTES_AN_ENTRY = 24  # of a derivative, with the copies that are made of it


class NetworkMargins:
    """The entries of a layout, for a table of that `total`."""

    def __init__(self, network: Network, layout: Layout, total: float) -> None:
        if not layout.named:
            raise ModelError("A matrix or a function of all the cells needs them listed. Use named quantities.")
        self.network = network
        self.total = total
        self.size = layout.size
        within = [axes for axes in layout.blocks if network.holder_of(axes) is not None]
        across = [axes for axes in layout.blocks if network.holder_of(axes) is None]
        self.within, self.across = (
            np.concatenate([np.zeros(0, int), *(layout.margin(axes).ravel() for axes in blocks)])
            for blocks in (within, across)
        )
        self.summing = network.summing(within)

        require_memory(_BYTES_AN_ENTRY * len(self.across) * len(layout.shape), "These margins")
        rows = np.tile(np.array(layout.shape, np.int32), (len(self.across), 1))  # all missing
        start = 0
        for axes in across:
            grid = all_cells([layout.shape[axis] for axis in axes])
            rows[start : start + len(grid), axes] = grid
            start += len(grid)
        self.rows = Evidence.of(network, rows)

    def at(self, p: Floats) -> "MarginsAt":
        """The margins for one p."""
        return MarginsAt(self, p)


class MarginsAt:
    """`mu` at p, and its derivatives there."""

    def __init__(self, margins: NetworkMargins, p: Floats) -> None:
        self._margins = margins
        self._p = p
        self._q = margins.network.probabilities(p)
        self.mu = np.empty(margins.size)
        self.mu[margins.within] = margins.total * (margins.summing @ self._q)
        if len(margins.across):
            logs = margins.rows.sums(p, np.zeros(len(margins.across))).logs
            self.mu[margins.across] = margins.total * np.exp(logs)

    @cached_property
    def _moments(self) -> Floats:
        return self._margins.network.second_moments(self._p, self._q)

    def derivative(self, G: sp.csr_array) -> Floats:
        """Rows x cells: the derivative of G mu."""
        margins = self._margins
        require_memory(_BYTES_AN_ENTRY * G.shape[0] * len(self._p), f"The derivatives of {G.shape[0]:,} values")
        derivative = (margins.total * G[:, margins.within] @ margins.summing) @ self._moments
        across = sp.csc_array(G[:, margins.across] * self.mu[margins.across])
        for rows, means in margins.rows.means(self._p):
            derivative += across[:, rows] @ means
        return derivative

    def to_second_order(self, v: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of v'mu.

        Within the nodes that is the mean of a sum V over a subject's cells. Its Hessian has E(V T T'), to which only
        the later cell of a pair adds anything: by how much it changes what is expected of V.
        """
        margins = self._margins
        network = margins.network
        news = network.centred(self._p, margins.total * v[margins.within] @ margins.summing)
        gradient = self._moments @ news
        hessian = np.empty_like(self._moments)
        for node in network.nodes:
            start = node.cells.start
            hessian[node.cells, :start] = self._moments[node.cells, :start] * news[node.cells, None]
            hessian[node.cells, start:] = self._moments[node.cells, start:] * news[start:]
            hessian[node.cells, node.cells] = np.diag(gradient[node.cells])

        if len(margins.across):
            sums = margins.rows.sums(self._p, (v * self.mu)[margins.across], covariances=True, products=True)
            gradient += sums.counts
            hessian += sums.second
        return gradient, hessian
