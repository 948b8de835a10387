"""The parameters of a latent Markov model: their names, their simplices and their places in x.

x has the probabilities of the first state, of the transitions and of the answers, and then the free numbers of the
first state and of the transitions. Moves that depend on covariates have free numbers in place of probabilities.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from mphsparse.errors import ModelError
from mphsparse.kernels.hidden_chain_scores import NO_PLACE
from mphsparse.latent.markov.histories import Design, Histories
from mphsparse.latent.markov.moves import FreeMoves, LogitMoves, Moves, relabelled
from mphsparse.latent.markov.reading import PanelSchema
from mphsparse.latent.patterns import Covariates, Patterns
from mphsparse.latent.simplices import Simplices
from mphsparse.linalg.whitening import whiten
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_MEAN_DIGITS = 8  # states whose mean answers agree to these decimals keep their order, so rounding does not decide it
_BYTES_PER_PROBABILITY = 1000  # a rough allowance for its name and its copies, so that an absurd model is refused early


@dataclass(frozen=True, eq=False)
class ChainModel:
    """A slot is one level of one item. The levels that nobody chose are fixed at zero, and so are no parameters."""

    schema: PanelSchema
    labels: tuple[str, ...]  # of the states
    initial: Moves
    transition: Moves
    answers: Ints  # slots x states: the place in x
    chosen: Bools  # for each slot, whether somebody gave that answer
    simplices: Simplices

    @classmethod
    def of(cls, schema: PanelSchema, n_states: int, sequences: Patterns, histories: Histories) -> "ChainModel":
        """The model for the subjects that are fitted, who decide the levels in use and the scale of the covariates."""
        answers = sequences.codes.T.reshape(len(schema.waves), len(schema.items), -1)
        chosen = [np.bincount(answers[:, j].ravel(), minlength=size + 1)[:size] for j, size in enumerate(schema.shape)]
        bases = _bases(schema, sequences, histories)
        return cls._laid_out(schema, n_states, np.concatenate(chosen) > 0, bases)

    @classmethod
    def _laid_out(
        cls, schema: PanelSchema, n_states: int, chosen: Bools, bases: Sequence[Floats | None]
    ) -> "ChainModel":
        n_probabilities = n_states * (n_states * len(_periods(schema)) + len(chosen))
        require_memory(_BYTES_PER_PROBABILITY * n_probabilities, f"A chain of {n_states:,} states")
        labels = tuple(f"state{k + 1}" for k in range(n_states))
        move_names = _move_names(schema, labels)
        names: list[str] = []

        def add(own: np.ndarray) -> Ints:
            """The places of new probabilities, whose last axis is a simplex."""
            places = len(names) + np.arange(own.size).reshape(own.shape)
            names.extend(own.ravel().tolist())
            simplices.extend(places.reshape(-1, own.shape[-1]))
            return places

        simplices: list[Ints] = []
        free_moves = [
            FreeMoves(add(own)) if basis is None else None for own, basis in zip(move_names, bases, strict=True)
        ]
        of_items = [
            add(np.array([[f"{item.name}={level}|{label}" for level in item.levels] for label in labels], object)).T
            for item in schema.items
        ]
        answers = np.ascontiguousarray(np.concatenate(of_items))

        moves: list[Moves] = []
        n_places = len(names)
        for free, basis, own in zip(free_moves, bases, move_names, strict=True):
            if basis is None:
                assert free is not None
                moves.append(free)
            else:
                moves.append(LogitMoves.of(n_places, basis, *own.shape[1:]))
                n_places += len(moves[-1].parameters)
        fixed = {names[place]: 0.0 for place in answers[~chosen].ravel()}
        return cls(schema, labels, moves[0], moves[1], answers, chosen, Simplices(names, simplices, fixed=fixed))

    def one_fewer(self) -> "ChainModel":
        """The same model with a state less."""
        bases = [own.bases if isinstance(own, LogitMoves) else None for own in self.moves]
        return self._laid_out(self.schema, self.n_states - 1, self.chosen, bases)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.labels)

    @property
    def moves(self) -> tuple[Moves, Moves]:
        """Those of the first wave, and of the others."""
        return self.initial, self.transition

    @cached_property
    def n_free(self) -> int:
        """The number of coefficients."""
        return sum(len(own.parameters) for own in self.moves if isinstance(own, LogitMoves))

    @cached_property
    def item_slots(self) -> list[slice]:
        """The slots of each item."""
        ends = np.cumsum(self.schema.shape).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.schema.shape, strict=True)]

    @cached_property
    def positions(self) -> Floats:
        """For each slot, where its level lies among the chosen ones of its item: from zero to one."""
        ranks = [np.cumsum(self.chosen[slots]) - 1.0 for slots in self.item_slots]
        return np.concatenate([own / max(own[-1], 1.0) for own in ranks])

    def coefficients(self) -> tuple[Floats, list[str]]:
        """The matrix from the free numbers to the coefficients of the covariates, and the names of those."""
        blocks = [np.eye(0)]
        names = []
        formulas = self.schema.initial, self.schema.transition
        for moves, own, formula in zip(self.moves, _move_names(self.schema, self.labels), formulas, strict=True):
            if isinstance(moves, LogitMoves) and formula is not None:
                for move in np.argwhere(moves.places != NO_PLACE).tolist():
                    blocks.append(moves.bases[move[0]])
                    names += [f"{own[*move]}:{column}" for column in formula.names]
        return scipy.linalg.block_diag(*blocks), names

    def terms(self) -> dict[str, list[int]]:
        """For the name of each covariate or term, the places in x of all its coefficients."""
        terms: dict[str, list[int]] = {}
        for moves, formula in zip(self.moves, (self.schema.initial, self.schema.transition), strict=True):
            if formula is None:
                continue
            by_column = moves.parameters.reshape(-1, len(formula.names))
            for term in dict.fromkeys([*formula.names, *formula.encoding.term_names]):
                names = [term] if term in formula.names else formula.encoding.columns_of(term)
                places = by_column[:, [formula.names.index(name) for name in names]].ravel().tolist()
                if places:
                    terms.setdefault(term, []).extend(places)
        return terms

    def by_mean_answer(self, x: Floats) -> Ints:
        """The order of the states in which the sum of the items' mean positions rises."""
        return np.argsort((self.positions @ x[self.answers]).round(_MEAN_DIGITS), kind="stable")

    def relabelling(self, order: Ints) -> tuple[Ints, Floats]:
        """The old place of each probability, and the map of the free numbers, when state `order[k]` becomes k."""
        source = np.empty(len(self.simplices.names), int)
        source[self.answers] = self.answers[:, order]
        contrasts = np.zeros((self.n_free, self.n_free))
        for moves in self.moves:
            if isinstance(moves, LogitMoves):
                moves.relabel(order, contrasts, len(source))
            else:
                source[moves.places] = relabelled(moves.places, order)
        return source, contrasts


def _periods(schema: PanelSchema) -> list[str]:
    """For each period, its part in the name of a transition."""
    return [""] if schema.roles.homogeneous else [f",{schema.waves.name}={wave}" for wave in schema.waves.levels[1:]]


def _move_names(schema: PanelSchema, labels: Sequence[str]) -> list[np.ndarray]:
    """Periods x origins x states, for the first wave and for the others."""
    later = [[[f"{to}|{origin}{period}" for to in labels] for origin in labels] for period in _periods(schema)]
    return [np.array([[labels]], object), np.array(later, object)]


def _bases(schema: PanelSchema, sequences: Patterns, histories: Histories) -> list[Floats | None]:
    """For each formula and period, the matrix that makes the covariates orthonormal up to the last answers."""
    if schema.initial is None and schema.transition is None:
        return [None, None]
    weights = schema.up_to_last_answer(sequences) * sequences.counts[:, None]
    rows = histories.rows[sequences.groups]
    return [
        _whitening(schema.initial, histories.initial, rows[:, :1], weights[:, :1], [""]),
        _whitening(schema.transition, histories.transition, rows[:, 1:], weights[:, 1:], _periods(schema)),
    ]


def _whitening(
    covariates: Covariates | None, design: Design, rows: Ints, weights: Floats, periods: list[str]
) -> Floats | None:
    if covariates is None:
        return None
    of_rows = np.bincount(rows.ravel(), weights.ravel(), len(design.X))
    bases = []
    for period, text in enumerate(periods):
        own = design.rows_of(period)
        where = f" at {text.removeprefix(',')}" if text else ""
        if not of_rows[own].any():
            raise ModelError(f"Nobody answered{where} or later. Leave out those waves, or pass homogeneous=True.")
        try:
            bases.append(
                whiten(design.X[own] * np.sqrt(of_rows[own] / of_rows[own].sum())[:, None], covariates.names).Q
            )
        except ModelError as error:
            raise ModelError(f"In {covariates.encoding.text!r}{where}: {error}") from None
    return np.array(bases)
