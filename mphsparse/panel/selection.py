"""Which subjects of a panel take part, and at which places.

A chain runs from a subject's first answer to its last. Its margins are consistent, so the waves outside that range sum
out. If the waves are independent, the gaps within it do too.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.frames import as_counts
from mphsparse.data.levels import Variable
from mphsparse.data.row_map import RowMap
from mphsparse.data.tabulate import CLUSTER, WEIGHTS, RowRules, gaps_in
from mphsparse.data.waves import NO_ROW, Constancy, Gaps, WaveGrid, read_waves
from mphsparse.errors import DataError
from mphsparse.panel.chains import Chains
from mphsparse.runtime.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class LongRules:
    """How long data are read. `first_uses` has, for each covariate, the places that a chain has before it is needed."""

    rows: RowRules
    keys: Sequence[Hashable]
    time: Hashable
    gaps: Gaps
    cluster: Hashable | None
    first_uses: Mapping[Hashable, int]
    order: int

    @property
    def columns(self) -> list[Hashable]:
        """All that are read."""
        optional = [name for name in (self.rows.weight, self.cluster) if name is not None]
        return list(dict.fromkeys([*self.keys, self.time, *self.rows.answers, *self.first_uses, *optional]))

    @property
    def own_columns(self) -> list[Hashable]:
        """Those that the caller's frame has."""
        return [name for name in self.columns if name not in (WEIGHTS, CLUSTER)]


class Selected(NamedTuple):
    """One partition. The `chains` have as yet no columns or answers: those are in `places`, one row a place."""

    chains: Chains
    places: pd.DataFrame
    row_map: RowMap
    n_dropped: float  # the weight of the subjects who have no answer that can be used
    n_answers_dropped: float  # that of the rows whose answers are left out for a missing value
    n_without_row: int  # the places at which the subject has no row


def select(
    frame: pd.DataFrame, rules: LongRules, waves: Variable, constancy: Mapping[Hashable, Constancy] | None
) -> Selected:
    """Apply the rules to one partition."""
    grid = read_waves(frame, rules.keys, rules.time, gaps=rules.gaps, waves=waves)
    unanswered = gaps_in(frame, rules.rows.answers)
    given = _has_an_answer(unanswered, rules.rows, len(frame))
    weights, clusters, is_known = _of_subjects(frame, grid, rules, given)
    if weights is not None:
        given = given & (weights > 0)[grid.subject_of_row]
    answered = given & is_known[grid.subject_of_row]
    left_out = _incomplete_rows(unanswered, grid, rules.rows, weights)
    answered &= ~left_out

    candidates = _needed(grid, answered, rules)
    places = grid.covariates(frame, rules.first_uses, candidates, constancy=constancy, strict=False)
    used = candidates
    lacking = _lacking(places, candidates, rules)
    if lacking:
        unusable = _rows_without_covariates(grid, lacking, candidates, answered, rules)
        answered &= ~unusable
        left_out = left_out | unusable
        used = _needed(grid, answered, rules)
    if rules.gaps == "skip":
        used = used & ~grid.spread(left_out, True)
    _refuse(grid, _still_needed(lacking, used, rules))
    if used is not candidates:
        places = places[used[candidates]].reset_index(drop=True)

    rows = grid.rows[used]
    n_without_row = int(np.count_nonzero(rows == NO_ROW))
    if not answered.all():
        rows = np.where(np.append(answered, False)[rows], rows, NO_ROW)
    has_gaps = bool((rows == NO_ROW).any())
    for name in rules.rows.answers:
        places[name] = frame[name].array.take(rows, allow_fill=has_gaps)

    kept = np.count_nonzero(used, axis=1) > 0
    chains = replace(
        Chains.without_answers(grid, used),
        weights=None if weights is None else weights[kept],
        clusters=None if clusters is None else clusters[kept].to_numpy(),
    )
    sizes = np.ones(len(kept)) if weights is None else weights
    return Selected(
        chains=chains,
        places=places,
        row_map=RowMap.of_kept(grid.subjects, sizes * kept),
        n_dropped=float(sizes[~kept].sum()),
        n_answers_dropped=float(sizes[grid.subject_of_row[given & ~answered]].sum()),
        n_without_row=n_without_row,
    )


def _has_an_answer(unanswered: Mapping[Hashable, Bools], rules: RowRules, n_rows: int) -> Bools:
    if len(unanswered) < len(rules.answers):
        return np.ones(n_rows, bool)
    return ~np.logical_and.reduce(list(unanswered.values()))


def _of_subjects(
    frame: pd.DataFrame, grid: WaveGrid, rules: LongRules, given: Bools
) -> tuple[Floats | None, Any, Bools]:
    """Each subject's weight and cluster, and whether both are known. An unknown weight counts as one subject."""
    weight = rules.rows.weight
    columns = {name: grid.constant(frame, name) for name in (weight, rules.cluster) if name is not None}
    is_known: Bools = np.ones(len(grid.subjects), bool)
    weights = None
    matters: Bools = np.zeros(len(grid.subjects), bool)
    if columns:
        matters[grid.subject_of_row[given]] = True
    for name, column in columns.items():
        unknown = column.isna().to_numpy()
        is_count = name == weight and name not in rules.rows.required
        if (unknown & matters).any() and (is_count or rules.rows.missing == "error"):
            way_out = "" if is_count else ", or pass missing='drop' to leave the subject out"
            subject = grid.subject_text(int((unknown & matters).argmax()))
            raise DataError(f"Column {name!r} is missing in every row of {subject}. Fill it in{way_out}.")
        is_known &= ~unknown
        if name == weight:
            weights = _checked_weights(column.astype(object).mask(unknown, 1) if unknown.any() else column, grid)
            matters &= weights > 0
    return weights, None if rules.cluster is None else columns[rules.cluster], is_known


def _checked_weights(column: pd.Series, grid: WaveGrid) -> Floats:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    invalid = (numbers < 0) | np.isinf(numbers)
    if invalid.any():
        subject = int(invalid.argmax())
        raise DataError(
            f"Column {column.name!r} holds weights, which must be finite and not negative, but "
            f"{grid.subject_text(subject)} has {numbers[subject]:g}."
        )
    return as_counts(column, f"The weights in {column.name!r}")


def _incomplete_rows(
    unanswered: Mapping[Hashable, Bools], grid: WaveGrid, rules: RowRules, weights: Floats | None
) -> Bools:
    """The rows that are left out because they lack an answer."""
    incomplete = np.zeros(len(grid.subject_of_row), bool)
    if rules.keeps_incomplete:
        return incomplete
    for name, gaps in unanswered.items():
        faulty = gaps if weights is None else gaps & (weights > 0)[grid.subject_of_row]
        if rules.missing == "error" and faulty.any():
            raise DataError(
                f"Values are missing in {name!r} ({faulty.sum():,}), the first for {_row_text(grid, faulty)}. Pass "
                "missing='keep' to use the answers that were given, as missing at random."
            )
        incomplete |= gaps
    return incomplete


def _row_text(grid: WaveGrid, rows: Bools) -> str:
    """The subject and wave of the first of some rows."""
    return grid.place_text(*np.argwhere(grid.rows == rows.argmax())[0])


def _needed(grid: WaveGrid, answered: Bools, rules: LongRules) -> Bools:
    if not rules.order:
        return grid.spread(answered, False)
    return grid.rows != NO_ROW if _is_full(grid, answered) else grid.needed(answered, from_first_answer=True)


def _is_full(grid: WaveGrid, answered: Bools) -> bool:
    return len(answered) == grid.rows.size and bool(answered.all())


def require_covariates(grid: WaveGrid, places: pd.DataFrame, used: Bools, rules: LongRules) -> None:
    """Refuse a covariate that is unknown at one of the `used` places, whose covariates are `places`."""
    _refuse(grid, _still_needed(_lacking(places, used, rules), used, rules))


def _refuse(grid: WaveGrid, unknown: Mapping[Hashable, Bools]) -> None:
    for name, where in unknown.items():
        raise grid.unknown_covariate(name, *np.argwhere(where)[0])


def _lacking(places: pd.DataFrame, used: Bools, rules: LongRules) -> dict[Hashable, Bools]:
    """For each covariate that is unknown at some of the `used` places, the grid of those."""
    found = {}
    for name, gaps in gaps_in(places, rules.first_uses).items():
        found[name] = np.zeros(used.shape, bool)
        found[name][used] = gaps
    return found


def _still_needed(lacking: Mapping[Hashable, Bools], used: Bools, rules: LongRules) -> dict[Hashable, Bools]:
    """For each covariate that is unknown where a formula reads it, those places."""
    if not lacking:
        return {}
    n_before = np.cumsum(used, axis=1) - 1
    found = {name: unknown & used & (n_before >= rules.first_uses[name]) for name, unknown in lacking.items()}
    return {name: unknown for name, unknown in found.items() if unknown.any()}


def _rows_without_covariates(
    grid: WaveGrid, lacking: Mapping[Hashable, Bools], used: Bools, answered: Bools, rules: LongRules
) -> Bools:
    """The rows that lack a covariate, and so are left out."""
    unusable = np.zeros(len(answered), bool)
    for name, unknown in _still_needed(lacking, used, rules).items():
        own = np.zeros(len(answered), bool)
        own[grid.rows[unknown & (grid.rows != NO_ROW)]] = True
        if rules.rows.missing == "error" and (own & answered).any():
            raise DataError(
                f"Values are missing in {name!r} ({(own & answered).sum():,}), the first for "
                f"{_row_text(grid, own & answered)}. Pass missing='drop' to leave out the answers in those rows."
            )
        unusable |= own
    return unusable
