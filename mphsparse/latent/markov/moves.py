"""The two ways in which parameters give the moves of a chain: as probabilities, or as logits of covariates.

The first state is treated as a move from a single origin, so that each class serves it and the transitions alike.
Tables and their expected counts, `sums`, are origins x states x the rows of a `Design`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mphsparse.kernels.hidden_chain_scores import NO_PLACE
from mphsparse.latent.likelihood import TINY
from mphsparse.latent.markov.histories import Design
from mphsparse.latent.share_logits import RIDGE, ShareLogits
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.threads import run


@dataclass(frozen=True, eq=False)
class FreeMoves:
    """Each move has a probability of its own in each period. The `design` is one without covariates."""

    places: Ints  # periods x origins x states: in x
    n_columns = 0

    @property
    def parameters(self) -> Ints:
        """Their places in x, in rising order."""
        return self.places.ravel()

    def whitened(self, design: Design) -> Design:
        """The design as the other methods take it."""
        return design

    def fill(self, x: Floats, design: Design, table: Floats) -> None:
        """Write the probabilities."""
        table[:] = x[self.places[design.period]].transpose(1, 2, 0)

    def maximize(
        self, x: Floats, design: Design, table: Floats, sums: Floats, gradient: Floats, next_x: Floats
    ) -> None:
        """Write its entries of the gradient. The solver does the M step."""
        gradient[self.places] = (sums / table)[:, :, 1:].transpose(2, 0, 1)

    def add_own_curvature(self, design: Design, table: Floats, sums: Floats, information: Floats) -> None:
        """A factor is linear in its probability, and so has no second derivative."""

    def slopes(self, design: Design, table: Floats, rows: Ints, origin: int, state: int) -> Floats:
        """Rows x states x 1: the derivative of the moves from an origin, by the parameter of that to one state."""
        slopes = np.zeros((len(rows), table.shape[1], 1))
        slopes[:, state] = 1.0
        return slopes


class _Logit(NamedTuple):
    """The multinomial logit of one period and origin."""

    rows: slice
    origin: int
    states: Ints  # with the reference first
    places: Ints  # of the coefficients of the other states, one after the other


@dataclass(frozen=True, eq=False)
class LogitMoves:
    """The log odds of each move against a reference are linear in covariates, with coefficients for each period.

    The reference is the state that has the origin's number: staying, or for the first wave the first state. The free
    numbers are the coefficients of X @ `bases[period]`, whose columns are orthonormal in the data.
    """

    places: Ints  # periods x origins x states: the first of the move's coefficients in x; NO_PLACE for the reference
    bases: Floats  # periods x columns x columns

    @classmethod
    def of(cls, first_place: int, bases: Floats, n_origins: int, n_states: int) -> "LogitMoves":
        """With the coefficients in x from `first_place` on: by period, origin, state and column."""
        places = np.full((len(bases), n_origins, n_states), NO_PLACE)
        is_move = np.broadcast_to(~np.eye(n_origins, n_states, dtype=bool), places.shape)
        places[is_move] = first_place + bases.shape[1] * np.arange(is_move.sum())
        return cls(places, bases)

    @property
    def n_columns(self) -> int:
        """The number of coefficients of one move."""
        return self.bases.shape[1]

    @property
    def parameters(self) -> Ints:
        """Their places in x, in rising order."""
        return self._coefficients(self.places[self.places != NO_PLACE])

    def _coefficients(self, first_places: Ints) -> Ints:
        return (first_places[:, None] + np.arange(self.n_columns)).ravel()

    def whitened(self, design: Design) -> Design:
        """The design as the other methods take it: with the covariates that the free numbers multiply."""
        Z = np.concatenate([design.X[design.rows_of(period)] @ basis for period, basis in enumerate(self.bases)])
        return Design(np.asfortranarray(Z), design.period)  # the sums over the rows then run along memory

    def _logits(self, design: Design) -> Iterator[_Logit]:
        for period, of_period in enumerate(self.places):
            for origin, own in enumerate(of_period):
                states = np.argsort(own)  # NO_PLACE is below every place
                yield _Logit(design.rows_of(period), origin, states, self._coefficients(own[states[1:]]))

    def fill(self, x: Floats, design: Design, table: Floats) -> None:
        """Write the probabilities."""

        def of_logit(logit: _Logit) -> None:
            rows, origin, states, places = logit
            own = table[origin, :, rows]
            coefficients = np.zeros((len(states), self.n_columns))
            coefficients[states[1:]] = x[places].reshape(-1, self.n_columns)
            np.matmul(coefficients, design.X[rows].T, out=own)
            own -= own.max(axis=0)
            np.exp(own, out=own)
            own /= own.sum(axis=0)

        run(of_logit, list(self._logits(design)), table.size * self.n_columns)

    def maximize(
        self, x: Floats, design: Design, table: Floats, sums: Floats, gradient: Floats, next_x: Floats
    ) -> None:
        """Write its entries of the gradient, and of x after an M step, which is one damped Newton step.

        A step that changes the log odds of a row by at most d changes its information by a factor of at most exp(d).
        So the share log(1 + d) / d of Newton's step is sure to gain, and needs no trial (Bach 2010).
        """

        def of_logit(logit: _Logit) -> None:
            rows, origin, states, places = logit
            Z = design.X[rows]
            shares = table[origin, states, rows]
            sizes = sums[origin, :, rows].sum(axis=0)
            score = ((sums[origin, states[1:], rows] - sizes * shares[1:]) @ Z).ravel()
            information = ShareLogits(Z, sizes, len(states)).information(shares)
            newton = np.linalg.solve(information + (RIDGE * sizes.sum() + TINY) * np.eye(len(score)), score)

            changes = newton.reshape(-1, self.n_columns) @ Z.T
            widest = (changes.max(axis=0, initial=0) - changes.min(axis=0, initial=0)).max() + TINY
            gradient[places] = score
            next_x[places] = x[places] + np.log1p(widest) / widest * newton

        if table.shape[1] > 1:  # a single state has no coefficients
            run(of_logit, list(self._logits(design)), table.size * self.n_columns**2)

    def add_own_curvature(self, design: Design, table: Floats, sums: Floats, information: Floats) -> None:
        """Subtract the posterior mean of each factor's second derivative over the factor itself.

        For a multinomial logit with probabilities p and residual counts r, that is diag(r) - r p' - p r'.
        """
        for rows, origin, states, places in self._logits(design):
            Z = design.X[rows]
            counts = sums[origin, states, rows]
            p = table[origin, states, rows]
            r = counts - counts.sum(axis=0) * p
            by_state = places.reshape(-1, self.n_columns)
            for j, own in enumerate(by_state, 1):
                for k, other in enumerate(by_state, 1):
                    weights = (j == k) * r[j] - r[j] * p[k] - p[j] * r[k]
                    information[np.ix_(own, other)] -= Z.T * weights @ Z

    def slopes(self, design: Design, table: Floats, rows: Ints, origin: int, state: int) -> Floats:
        """Rows x states x columns: the derivative of the moves from an origin, by the coefficients of that to one."""
        p = table[origin][:, rows].T
        by_logit = p * ((np.arange(p.shape[1]) == state) - p[:, [state]])
        return by_logit[:, :, None] * design.X[rows][:, None, :]

    def nearest(self, logs: Floats, design: Design, x: Floats) -> None:
        """Write to x the free numbers that come nearest to these log probabilities, origins x states, in each row."""
        for rows, origin, states, places in self._logits(design):
            Z = design.X[rows]
            of_a_one = np.linalg.lstsq(Z.T @ Z, Z.sum(axis=0), rcond=None)[0]
            x[places] = np.outer(logs[origin, states[1:]] - logs[origin, states[0]], of_a_one).ravel()

    def relabel(self, order: Ints, contrasts: Floats, first_free: int) -> None:
        """Fill its rows of the matrix that gives the free numbers after state `order[k]` has become state k."""
        old = relabelled(self.places, order)
        within = np.arange(self.n_columns) - first_free
        for period, origin, state in np.argwhere(self.places != NO_PLACE).tolist():
            # The new log odds are the old ones of this state, less those of the new reference.
            for source, sign in ((old[period, origin, state], 1.0), (old[period, origin, origin], -1.0)):
                if source != NO_PLACE:
                    contrasts[self.places[period, origin, state] + within, source + within] = sign


Moves: TypeAlias = FreeMoves | LogitMoves


def relabelled(places: Ints, order: Ints) -> Ints:
    """Periods x origins x states: the old place of each move, after state `order[k]` has become state k."""
    origins = order if places.shape[1] > 1 else [0]
    return places[:, origins][:, :, order]
