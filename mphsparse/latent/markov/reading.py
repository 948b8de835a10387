"""From long data to each subject's sequence of answers and history of covariates."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.codebook import Codebook, Metadata, MissingValues, frame_and_metadata
from mphsparse.data.common_levels import warn_of_items
from mphsparse.data.covariate_doubts import covariate_doubts
from mphsparse.data.doubts import warn_of_levels
from mphsparse.data.formula_terms import is_intercept
from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import Names, as_counts, as_names, as_pandas, locate, with_arrow_categories
from mphsparse.data.levels import Variable, require_answered
from mphsparse.data.partitions import Partitions
from mphsparse.data.slips import warn_of_roles
from mphsparse.data.tabulate import Levels, RowRules, chosen_columns, classify, codes_of, levels_by_name
from mphsparse.data.waves import Constancy, Gaps, WaveGrid, key_columns, read_waves
from mphsparse.errors import DataError, DataWarning, ModelError, warn
from mphsparse.latent.markov.histories import Design, Histories
from mphsparse.latent.patterns import Covariates, Patterns
from mphsparse.linalg.cell_codes import code_type
from mphsparse.runtime.arrays import Bools, Floats, Ints

VISIT = "visit"  # the name of a subject's first, second, ... row, which are the waves if gaps are skipped
_WAVES_PER_ROW = 5  # of the subject with the most rows. With more, the times look like the subjects' own dates


@dataclass(frozen=True)
class Roles:
    """The caller's arguments that say what the columns are, and how the waves follow each other."""

    items: Names | None
    subject: Names
    time: Hashable
    count: Hashable | None
    initial: str
    transition: str
    homogeneous: bool
    gaps: Gaps
    of_design: Sequence[Hashable] = ()  # the columns of a survey design, which are no items by default


@dataclass(frozen=True, eq=False)
class PanelSchema:
    """How long data are read. A formula without covariates is None."""

    roles: Roles
    items: tuple[Variable, ...]
    times: Variable
    waves: Variable  # the steps of the chain: the times, or the visits if gaps are skipped
    initial: Covariates | None
    transition: Covariates | None
    constancy: Mapping[Hashable, Constancy]  # of each covariate, in the data that were fitted
    codebook: Codebook

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each item."""
        return tuple(map(len, self.items))

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        """The same for a whole sequence of answers: wave by wave, and within a wave item by item."""
        return self.shape * len(self.waves)

    def periods(self, n_waves: int) -> Ints:
        """For each wave after the first, which set of parameters its transitions have."""
        return np.zeros(n_waves - 1, int) if self.roles.homogeneous else np.arange(n_waves - 1)

    def up_to_last_answer(self, sequences: Patterns) -> Bools:
        """Subjects x waves: whether there is an answer then or later. No other wave bears on the likelihood."""
        answered = (sequences.codes < np.array(self.sequence_shape)).T.reshape(len(self.waves), len(self.items), -1)
        return np.logical_or.accumulate(answered[::-1].any(axis=1))[::-1].T

    def read(self, data: Any) -> "Panel":
        """New subjects. Their counts are not read."""
        roles = self.roles
        frame, _ = _without_blank_rows(with_arrow_categories(self.codebook.read_new(data)))
        codes = np.column_stack([codes_of(frame, item) for item in self.items])
        may_have_own_times = roles.gaps == "skip" and not self.times.stated
        waves = None if may_have_own_times else self.times
        grid = read_waves(frame, roles.subject, roles.time, gaps=roles.gaps, waves=waves)
        if grid.rows.shape[1] > len(self.waves) and not roles.homogeneous:
            subject = grid.subject_text(int(grid.rows[:, -1].argmax()))
            raise DataError(f"The fit has transitions for {len(self.waves)} visits, but {subject} has more.")

        for name in self.constancy:
            locate(name, list(frame.columns), "column")
        # A few new rows can look constant where the fitted ones show that a covariate varies.
        constancy = {name: Constancy.pooled([own, grid.constancy(frame, name)]) for name, own in self.constancy.items()}
        places = _Places(frame, grid, _answered(codes, self.items), constancy)
        matrices = [places.new_matrix(self.initial, _FIRST), places.new_matrix(self.transition, _LATER)]
        return _panel(self, grid, codes, np.ones(len(grid.subjects)), matrices)


@dataclass(frozen=True, eq=False)
class Panel:
    """Subjects as they were read.

    `sequences` has one pattern for each subject, whose group is its history. Its count is zero if it is left out.
    """

    schema: PanelSchema
    subjects: pd.Index
    sequences: Patterns
    histories: Histories
    times: Variable
    time_at: Ints | None  # if gaps are skipped, subjects x waves: the code of each place's time, or NO_ROW
    n_dropped: float = 0.0

    def in_the_order_of(self, other: "Panel") -> "Panel | None":
        """With the other's fitted subjects alone. None unless those, their counts and their answers are its own."""
        subjects = other.subjects[other.sequences.counts > 0]
        same_items = [item.name for item in self.schema.items] == [item.name for item in other.schema.items]
        same_keys = self.subjects.nlevels == subjects.nlevels
        if not (same_items and same_keys) or np.count_nonzero(self.sequences.counts) != len(subjects):
            return None
        places = self.subjects.get_indexer(subjects)
        own = self.sequences.take(places)
        others = other.fitted()
        if (places < 0).any() or not (
            np.array_equal(own.codes, others.codes) and np.array_equal(own.counts, others.counts)
        ):
            return None
        return replace(self, subjects=subjects, sequences=own, time_at=None)

    def fitted(self) -> Patterns:
        """The sequences of the subjects who have a positive count."""
        counts = self.sequences.counts
        return self.sequences if counts.all() else self.sequences.take(np.flatnonzero(counts))


def read_panel(data: Any, roles: Roles, levels: Levels, missing_values: MissingValues, metadata: Metadata) -> Panel:
    """Read long data. The arguments are those of `latent_markov`."""
    frame, metadata = frame_and_metadata(data, metadata)
    frame = with_arrow_categories(as_pandas(frame))
    columns = list(frame.columns)
    keys = key_columns(columns, roles.subject, roles.time)
    formulas = [_formula(roles.initial, "initial", columns), _formula(roles.transition, "transition", columns)]
    sources = list(dict.fromkeys(name for formula in formulas if formula for name in formula.sources))
    names = _item_names(columns, roles, keys, sources)
    declared = levels_by_name(levels, names, columns)

    measured = [*names, *(name for name in sources if name != roles.time)]
    codebook = Codebook.of(frame, measured, missing_values, metadata, declared, [roles.count, *keys, roles.time])
    frame, n_blank = _without_blank_rows(codebook.cleaned(frame))
    grid = read_waves(frame, roles.subject, roles.time, gaps=roles.gaps, waves=declared.get(roles.time))
    counts = _counts(frame, grid, roles.count)
    waves = _waves(grid)

    found = classify(frame, RowRules(names, "keep"), declared)
    items = tuple(map(codebook.scored, found.variables))
    row_counts = counts[grid.subject_of_row]
    _check_items(frame, items, found.codes, row_counts, codebook)

    constancy = {name: grid.constancy(frame, name) for name in sources}
    places = _Places(frame, grid, _answered(found.codes, items) & (row_counts > 0), constancy)
    # The order of the times is no reason to take them as categories in a formula.
    stated = {name: own for name, own in declared.items() if name != roles.time or frame[name].dtype.kind == "O"}
    initial, first_X = places.learnt(formulas[0], _FIRST, stated, codebook)
    transition, later_X = places.learnt(formulas[1], _LATER, stated, codebook)

    schema = PanelSchema(roles, items, grid.waves, waves, initial, transition, constancy, codebook)
    return replace(_panel(schema, grid, found.codes, counts, [first_X, later_X]), n_dropped=n_blank)


# The columns


def _formula(text: Any, argument: str, columns: list[Hashable]) -> Encoding | None:
    """None for the intercept alone."""
    if not isinstance(text, str):
        raise DataError(f"{argument}= is a formula such as 'age + sex', or '1' for no covariates, not {text!r}.")
    if text == "1":  # the default, for which the parser need not be imported
        return None
    formula = Encoding.parse(text, {}, 1, columns)
    return None if formula.terms and all(map(is_intercept, formula.terms)) else formula


def _item_names(columns: list[Hashable], roles: Roles, keys: list[Hashable], sources: list[Hashable]) -> list[Hashable]:
    """The items, checked. By default they are the columns that have no other use."""
    uses = dict.fromkeys(sources, "a covariate") | dict.fromkeys(keys, "the subject") | {roles.time: "the time"}
    if roles.items is None:
        others = [*uses, *roles.of_design, *([] if roles.count is None else [roles.count])]
        names = [name for name in columns if name not in others]
    else:
        names = as_names(roles.items)
    for name in chosen_columns(columns, names, roles.count):
        if name in uses:
            raise DataError(f"Column {name!r} cannot be both an item and {uses[name]}.")
    return names


def _without_blank_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """Leave out the rows without any value, such as spreadsheets leave at the end of a file; and count them."""
    n_blank = 0.0
    if len(frame.columns) and frame.iloc[:, 0].hasnans:
        blank = frame.isna().all(axis=1)
        frame = frame[~blank]
        n_blank = float(blank.sum())
    if not len(frame):
        raise DataError("The data have no rows.")
    return frame, n_blank


def _counts(frame: pd.DataFrame, grid: WaveGrid, name: Hashable | None) -> Floats:
    """How many subjects each one stands for."""
    if name is None:
        return np.ones(len(grid.subjects))
    counts = grid.constant(frame, name)
    if counts.hasnans:
        subject = grid.subject_text(int(counts.isna().to_numpy().argmax()))
        raise DataError(f"Column {name!r} has no count for {subject}. Fill it in, or leave out the subject.")
    found = as_counts(counts, f"The counts in column {name!r}")
    if not found.any():
        raise DataError(f"The data are empty: no subject has a positive count in column {name!r}.")
    return found


def _waves(grid: WaveGrid) -> Variable:
    n_waves = grid.rows.shape[1]
    if n_waves < 2:
        raise DataError(
            f"No subject has more than one wave in column {grid.waves.name!r}, so there are no transitions. For one "
            "wave use latent_class."
        )
    if grid.gaps == "keep" and not grid.waves.stated and n_waves > _WAVES_PER_ROW:
        most_rows = int(np.bincount(grid.subject_of_row).max())
        if n_waves > _WAVES_PER_ROW * most_rows:
            warn(
                f"Column {grid.waves.name!r} has {n_waves:,} times, but no subject has more than {most_rows:,} rows. "
                "Each time is a step of the chain. If subjects have times of their own, pass gaps='skip'; if these "
                "are the waves, list them in levels=.",
                DataWarning,
            )
    return grid.waves if grid.gaps == "keep" else Variable(VISIT, tuple(range(1, n_waves + 1)))


def _check_items(
    frame: pd.DataFrame, items: Sequence[Variable], codes: Ints, row_counts: Floats, codebook: Codebook
) -> None:
    """Refuse an item that nobody answered, and warn of doubtful ones."""
    require_answered(items)
    level_counts = {}
    for item, own in zip(items, codes.T, strict=True):
        level_counts[item.name] = np.bincount(own, row_counts, len(item) + 1)[:-1]
        if not level_counts[item.name].any():
            raise DataError(f"Nobody answered {item.name!r}. Leave it out.")
    # Rows of long data differ in their subject or time anyway, so they cannot show a forgotten count.
    misplaced = warn_of_roles(frame, items, len(frame), has_counts=True, named_in="items=")
    warn_of_levels(items, lambda item: level_counts[item.name], codebook, skip=misplaced)
    warn_of_items(items)


# The covariates

_FIRST = slice(0, 1)  # the waves at which the formula of the first state is read
_LATER = slice(1, None)  # and that of the transitions


def _answered(codes: Ints, items: Sequence[Variable]) -> Bools:
    """Which rows have an answer."""
    return np.any([own < len(item) for own, item in zip(codes.T, items, strict=True)], axis=0)


@dataclass(frozen=True, eq=False)
class _Places:
    """The places of a grid. Covariates must be known at those that are `needed`, and are used elsewhere if they are.

    A matrix is subjects x some waves x columns, with NaN where the covariates are not known.
    """

    frame: pd.DataFrame
    grid: WaveGrid
    answered: Bools  # the rows of the frame that have an answer which is used
    constancy: Mapping[Hashable, Constancy]

    @cached_property
    def needed(self) -> Bools:
        """The places up to each subject's last answer."""
        return self.grid.needed(self.answered)

    def learnt(
        self, formula: Encoding | None, waves: slice, declared: Mapping[Any, Any], codebook: Codebook
    ) -> tuple[Covariates | None, Floats | None]:
        """A formula as it is learnt from the needed places, and its matrix."""
        if formula is None:
            return None, None
        rows = self._rows(formula, self.needed, waves, strict=True)
        if not len(rows):
            raise DataError(f"Nobody answered after the first wave, so {formula.text!r} has no data.")
        no_groups = np.zeros(len(rows), int)
        covariates = Covariates.of(formula, rows, declared, None, no_groups)
        covariate_doubts(Partitions([rows]), [formula], declared, codebook)
        return covariates, self._matrix(covariates, covariates.matrix(rows, no_groups), waves)

    def new_matrix(self, covariates: Covariates | None, waves: slice) -> Floats | None:
        """The matrix of a formula that was learnt from other data."""
        if covariates is None:
            return None
        rows = self._rows(covariates.encoding, self.needed, waves, strict=True)
        return self._matrix(covariates, covariates.of_new(rows, np.zeros(len(rows), int)), waves)

    def _rows(self, formula: Encoding, places: Bools, waves: slice, strict: bool) -> pd.DataFrame:
        chosen = np.zeros_like(places)
        chosen[:, waves] = places[:, waves]
        return self.grid.covariates(self.frame, formula.sources, chosen, constancy=self.constancy, strict=strict)

    def _matrix(self, covariates: Covariates, where_needed: Floats, waves: slice) -> Floats:
        needed = self.needed[:, waves]
        X = np.full((*needed.shape, len(covariates.names)), np.nan)
        X[needed] = where_needed
        if not needed.all():
            rows = self._rows(covariates.encoding, ~self.needed, waves, strict=False)
            with suppress(DataError, ModelError):  # these rows may have levels of their own, and bear on no estimate
                X[~needed] = covariates.of_new(rows, np.zeros(len(rows), int))
        return X


def _panel(schema: PanelSchema, grid: WaveGrid, codes: Ints, counts: Floats, matrices: list[Floats | None]) -> Panel:
    """From the `codes` of the rows of the frame, and the matrices of the first state and of the transitions."""
    n_subjects, n_waves = grid.rows.shape
    designs = []
    rows = []
    for X, periods in zip(matrices, [np.zeros(1, int), schema.periods(n_waves)], strict=True):
        design, own = Design.without_covariates(periods) if X is None else Design.of(X, periods)
        designs.append(design)
        rows.append(own)
    # Without covariates all the subjects are alike, and one stands for them.
    n_listed = 1 if all(X is None for X in matrices) else n_subjects
    by_subject = np.hstack([np.broadcast_to(own, (n_listed, own.shape[-1])) for own in rows])
    histories, history = Histories.of(designs[0], designs[1], by_subject)

    answers = np.empty((n_waves, len(schema.items), n_subjects), code_type([size + 1 for size in schema.shape]))
    for item, size in enumerate(schema.shape):
        answers[:, item] = grid.spread(codes[:, item], size).T
    groups = np.broadcast_to(history, n_subjects)
    sequences = Patterns(answers.reshape(-1, n_subjects).T, groups, np.zeros((n_subjects, 0)), counts)
    return Panel(schema, grid.subjects, sequences, histories, grid.waves, grid.wave_at if grid.gaps == "skip" else None)
