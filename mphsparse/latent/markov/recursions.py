"""The passes of the kernels over some subjects: their expected counts, states, paths and scores."""

from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.kernels.hidden_chain import Scratch, Subjects, Tables, forward_backward, viterbi
from mphsparse.kernels.hidden_chain_scores import NO_PLACE, AnswerParameters, MoveParameters, add_scores
from mphsparse.kernels.simd import padded
from mphsparse.latent.likelihood import TINY
from mphsparse.latent.markov.histories import Design, Histories
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.moves import Moves
from mphsparse.latent.patterns import Patterns
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.threads import chunks, run

_FEW_SYMBOLS = 256  # up to so many, all are listed, which saves the sort that finds those that occur
_COPIES_OF_FEW_SUMS = 8  # see `forward_backward`

# A pass is cut into chunks for the threads. Each has tables of sums of its own, so that more cost more to add up.
_CHUNKS_ALWAYS_ALLOWED = 2
_MOST_CHUNKS = 16
_STEPS_PER_CHUNK = 2**16  # of one subject at one wave
_STEPS_PER_TABLE_ROW = 4
_OPERATIONS_PER_MOVE = 3.0  # the rough cost of a step, for each pair of states

_NUMBERS_IN_CACHE = 2**16  # half a megabyte
_LEAST_IN_A_BLOCK = 256  # subjects, so that the calls for a block cost little beside its work

_NO_STATES = np.zeros((0, 0, 0))


class Part(NamedTuple):
    """The first state or the transitions, with their whitened design and their rows in the one table of moves."""

    moves: Moves
    design: Design
    rows: slice

    def of(self, table: Floats) -> Floats:
        """Its view of that table, or of its sums."""
        return table[: self.moves.places.shape[1], :, self.rows]


class Point(NamedTuple):
    """What the kernels read of one x. No probability is below TINY."""

    tables: Tables
    log_scales: Floats  # symbols: the log of what each row of the emissions was divided by
    answers: Floats  # slots x states: the probabilities


class Sums(NamedTuple):
    """Expected counts, as `forward_backward` adds them up."""

    moves: Floats
    symbols: Floats

    @classmethod
    def total(cls, parts: list["Sums"]) -> "Sums":
        """The sum of several, in the memory of the first."""
        for part in parts[1:]:
            for into, table in zip(parts[0], part, strict=True):
                into += table
        return parts[0]


class States(NamedTuple):
    """The probabilities of the states of some subjects: waves x states x subjects."""

    filtered: Floats  # given the answers up to each wave
    smoothed: Floats  # given all the answers


class Recursions:
    """Some sequences of answers under a model, as the kernels take them. `answers` is waves x items x subjects."""

    def __init__(self, model: ChainModel, sequences: Patterns, histories: Histories) -> None:
        self.model = model
        self.n_subjects = len(sequences.counts)
        self.n_waves = histories.rows.shape[1]
        self.answers = sequences.codes.T.reshape(self.n_waves, len(model.schema.items), self.n_subjects)

        n_first = len(histories.initial.X)
        self._n_rows = n_first + len(histories.transition.X)
        self.parts = (
            Part(model.initial, model.initial.whitened(histories.initial), slice(0, n_first)),
            Part(model.transition, model.transition.whitened(histories.transition), slice(n_first, None)),
        )
        rows = histories.rows.astype(np.uint32)
        rows[:, 1:] += n_first

        codes, symbols = _symbols(self.answers, model.schema.shape)
        first_slots = np.array([slots.start for slots in model.item_slots])
        self._slots = np.ascontiguousarray(np.where(codes < model.schema.shape, codes + first_slots, NO_PLACE))
        self.subjects = Subjects(
            symbols, np.array(sequences.groups, np.uint32), rows, np.array(sequences.counts, float)
        )

        self.work = _OPERATIONS_PER_MOVE * symbols.size * (model.n_states + 1) ** 2
        worthwhile = symbols.size // max(_STEPS_PER_CHUNK, _STEPS_PER_TABLE_ROW * (len(codes) + self._n_rows))
        most_chunks = max(_CHUNKS_ALWAYS_ALLOWED, min(_MOST_CHUNKS, worthwhile))
        self.chunks = [slice(*ends) for ends in chunks(self.n_subjects, self.work, most_chunks)]

    @cached_property
    def _members(self) -> Floats | sp.csr_array:
        """Symbols x slots: a one for each answer of a symbol. A few are faster dense."""
        symbol, item = np.nonzero(self._slots != NO_PLACE)
        shape = len(self._slots), len(self.model.answers)
        members = sp.csr_array((np.ones(len(symbol)), (symbol, self._slots[symbol, item])), shape=shape)
        return members.toarray() if shape[0] <= _FEW_SYMBOLS else members

    @cached_property
    def symbol_counts(self) -> Floats:
        """How often each symbol was given."""
        symbols, _, _, counts = self.subjects
        return np.asarray(sum(np.bincount(of_wave, counts, len(self._slots)) for of_wave in symbols))

    def by_slot(self, by_symbol: Floats) -> Floats:
        """Sum the rows of the symbols that have each answer."""
        return self._members.T @ by_symbol

    # The tables

    def moves(self, x: Floats) -> Floats:
        """The table of the moves. The rows of the first wave have zeros for every origin but the first."""
        table = np.zeros((self.model.n_states, self.model.n_states, self._n_rows))
        for part in self.parts:
            part.moves.fill(x, part.design, part.of(table))
        return table

    def at(self, x: Floats) -> Point:
        """The emissions are multiplied on the scale of logs, since the product of many items could underflow."""
        answers = np.maximum(x[self.model.answers], TINY)
        logs = self._members @ np.log(answers)
        log_scales = logs.max(axis=1)
        table = self.moves(x)
        np.maximum(table, TINY, out=table)
        return Point(Tables(table, np.exp(logs - log_scales[:, None])), log_scales, answers)

    # Forward-backward

    def no_sums(self) -> Sums:
        """Zeros to which expected counts can be added."""
        n_states = self.model.n_states
        n_copies = _COPIES_OF_FEW_SUMS if len(self._slots) <= _FEW_SYMBOLS else 1
        return Sums(np.zeros((n_states, n_states, self._n_rows)), np.zeros((n_states, len(self._slots), n_copies)))

    def _pass(self, point: Point, start: int, sums: Sums, logs: Floats, states: States) -> None:
        scratch = Scratch.of(self.n_waves, self.model.n_states)
        forward_backward(point.tables, self.subjects, start, scratch, *sums, logs, *states)

    def expected_counts(self, point: Point) -> tuple[Sums, Floats]:
        """The expected counts of all the subjects; and each one's log probability, less the log scales."""
        logs = np.empty(self.n_subjects)

        def of_chunk(rows: slice) -> Sums:
            sums = self.no_sums()
            self._pass(point, rows.start, sums, logs[rows], States(_NO_STATES, _NO_STATES))
            return sums

        return Sums.total(run(of_chunk, self.chunks, self.work)), logs

    def log_probabilities(self, point: Point) -> Floats:
        """The log probability of each subject's answers."""
        _, logs = self.expected_counts(point)
        return logs + sum(point.log_scales[of_wave] for of_wave in self.subjects.symbols)

    def states(self, point: Point, block: slice, sums: Sums | None = None) -> States:
        """The states of a block of subjects, whose expected counts are added to `sums`."""
        size = block.stop - block.start
        found = States(*np.empty((2, self.n_waves, self.model.n_states, size)))
        self._pass(point, block.start, sums or self.no_sums(), np.empty(size), found)
        return found

    def posterior(self, point: Point) -> Floats:
        """Subjects x waves x states: the probabilities given all the answers."""
        parts = run(lambda rows: self.states(point, rows).smoothed.transpose(2, 0, 1), self.chunks, self.work)
        return np.concatenate(parts)

    def blocks(self, rows: slice, width: int) -> list[slice]:
        """Cut some subjects into blocks of bounded memory, where each takes its states and `width` more numbers."""
        start, stop, _ = rows.indices(self.n_subjects)
        blocks = blocks_of_units(stop - start, width + 2 * self.n_waves * self.model.n_states)
        return [slice(start + block.start, start + block.stop) for block in blocks]

    def small_blocks(self, rows: slice, width: int) -> list[slice]:
        """The same, with blocks whose states are still in the cache when the kernel of the scores reads them."""
        size = max(_LEAST_IN_A_BLOCK, _NUMBERS_IN_CACHE // (width + 2 * self.n_waves * self.model.n_states))
        return [slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size)]

    # Scores and paths

    @cached_property
    def _move_parameters(self) -> MoveParameters:
        first, later = self.parts
        n_states = self.model.n_states
        places = np.full((1 + len(later.moves.places), n_states, n_states), NO_PLACE)
        places[:1, :1] = first.moves.places
        places[1:] = later.moves.places
        Z = np.zeros((self._n_rows, max(part.design.X.shape[1] for part in self.parts)))
        for part in self.parts:
            Z[part.rows, : part.design.X.shape[1]] = part.design.X
        period = np.append(first.design.period, 1 + later.design.period)
        n_columns = np.repeat([first.moves.n_columns, later.moves.n_columns], [1, len(places) - 1])
        return MoveParameters(period, Z, n_columns, places)

    def scores(self, point: Point, block: slice, states: States, cross: Floats | None = None) -> Floats:
        """The scores of a block of subjects. The products of their factors' scores are added to `cross`."""
        size = len(self.model.simplices.names) + self.model.n_free
        scores = padded(block.stop - block.start, size)
        answers = AnswerParameters(self._slots, self.model.answers, 1 / point.answers)
        cross = np.zeros((0, 0)) if cross is None else cross
        add_scores(
            point.tables.moves, self._move_parameters, answers, self.subjects, block.start, *states, scores, cross
        )
        return scores[:, :size]

    def paths(self, x: Floats) -> tuple[Ints, Floats]:
        """Each subject's most likely states, and their log probability with the answers: minus infinity if none is."""
        with np.errstate(divide="ignore"):
            of_moves = np.log(self.moves(x))
            of_slots = np.vstack([np.log(x[self.model.answers]), np.zeros(self.model.n_states)])
        tables = Tables(of_moves, np.asarray(sum(of_slots[slots] for slots in self._slots.T)))  # NO_PLACE picks zeros
        paths = np.empty((self.n_subjects, self.n_waves), np.intp)
        heights = np.empty(self.n_subjects)
        run(lambda rows: viterbi(tables, self.subjects, rows.start, paths[rows], heights[rows]), self.chunks, self.work)
        return paths, heights


def _symbols(answers: Ints, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    """The sets of answers at one wave, as symbols x items; and the symbol at each of the waves x subjects."""
    n_waves, n_items, n_subjects = answers.shape
    by_place = answers.transpose(1, 0, 2).reshape(n_items, -1).T
    sizes = [size + 1 for size in shape]
    if prod(sizes) <= _FEW_SYMBOLS:
        codes = all_cells(sizes)
        symbols = flat_index(by_place, sizes, range(n_items), np.uint32)
    else:
        codes, symbols = cells.distinct(by_place, sizes)
    return codes.astype(np.intp), symbols.astype(np.uint32, copy=False).reshape(n_waves, n_subjects)
