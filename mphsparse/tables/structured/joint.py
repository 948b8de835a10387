"""A log-linear model for all the cells, as potentials on a network. `network` defines the symbols."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.models.loglinear import LogLinear
from mphsparse.models.loglinear_terms import DUMMIES
from mphsparse.models.markov import Markov
from mphsparse.quantities.arguments import variable_of
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.tables.structured.network import Network

_ROUNDING = 1e-12  # of a column of X, what centring leaves of a constant


@dataclass(frozen=True, eq=False)
class Design:
    """The potentials are X beta, up to what changes no probability. The intercept is left out."""

    X: Floats  # cells x parameters, of full rank on the possible cells
    names: list[Hashable]


@dataclass(frozen=True, eq=False)
class Joint:
    """The `model` on the variables of `table`.

    A cell is `possible` unless structural zeros rule it out. If the model is `saturated`, it allows any p.
    """

    model: LogLinear
    table: Table
    network: Network
    possible: Bools
    saturated: bool

    @classmethod
    def of(cls, structure: Markov | LogLinear, table: Table, layout: Layout) -> "Joint":
        """From the structure, and the layout of the other restrictions, which has any structural zeros."""
        order = None
        if isinstance(structure, Markov):
            order = _order_in_time(structure, table)
            structure = structure.as_loglinear()
        terms = [structure.axes_of_term(table, term) for term in structure.generators]
        zero_margins = layout.zero_blocks()
        network = Network.of(table.variables, [*terms, *zero_margins], order)

        free_margins = [
            set(axes)
            for axes, term in zip(terms, structure.generators, strict=True)
            if all(factor.function == DUMMIES for factor in term)
        ]
        saturated = all(any(margin.issuperset(node.axes) for margin in free_margins) for node in network.nodes)

        forbidden = np.concatenate([np.zeros(0), *(layout.forbidden[layout.margin(a).ravel()] for a in zero_margins)])
        logs, _ = network.log_conditionals(np.where(forbidden @ network.summing(zero_margins) > 0, -np.inf, 0.0))
        can_be_reached = network.probabilities(network.shares(np.isfinite(logs).astype(float))) > 0
        return cls(structure, table, network, can_be_reached, saturated)

    @property
    def even(self) -> Floats:
        """The p that is the same in all the possible cells of a state."""
        return self.network.shares(self.possible.astype(float))

    @cached_property
    def design(self) -> Design:
        """The parameters of the formula, without those that repeat others."""
        context = Context(self.table, Layout(self.table.variables))
        span = self.model.as_span(context)
        A = sp.csr_array(span.A.widened(context.layout.size).to_scipy())[1:]
        X = (A @ self.network.summing(context.layout.blocks)).T.toarray()
        changes = self.network.centred(self.even, X)[self.possible]
        changes[np.abs(changes) < _ROUNDING * np.abs(X).max(axis=0, initial=0.0)] = 0.0
        kept = np.setdiff1d(np.arange(X.shape[1]), dependent_columns(changes))
        return Design(X[:, kept], [span.names[j + 1] for j in kept])

    @property
    def n_params(self) -> int:
        """The free parameters of the distribution."""
        if not self.saturated:
            return len(self.design.names)
        return int(self.possible.sum()) - len(np.unique(self.network.state_of_cell[self.possible]))

    def distribution(self, potentials: Floats) -> Floats:
        """The p that some potentials give on the possible cells."""
        logs, _ = self.network.log_conditionals(np.where(self.possible, potentials, -np.inf))
        return np.exp(logs)


def _order_in_time(chain: Markov, table: Table) -> list[int]:
    """The axes of what lasts, and then of the waves. Nodes after a subject's last answer then cost nothing."""
    names = [variable_of(table, name).name for name in (*chain.lasting, *chain.waves)]
    others = [name for name in table.names if name not in names]
    if others:
        raise ModelError(
            f"markov() is a model for the whole table, which also has {listing(map(repr, others))}. Pass those as "
            "given=, for a chain in each of their groups, or leave them out with table.margin()."
        )
    return list(table.axes(names))
