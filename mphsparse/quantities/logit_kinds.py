"""The kinds of logit: each compares two sets of a variable's levels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mphsparse.data.frames import Names, as_names, locate
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError
from mphsparse.quantities.arguments import level_code
from mphsparse.runtime.arrays import Floats

KINDS = ("baseline", "local", "global", "continuation", "reverse_continuation")
Split = tuple[tuple[int, ...], tuple[int, ...]]  # the codes above and below the fraction bar

_CACHE_SIZE = 256  # pairs of a number of levels and a kind; a model has few, and the cap bounds the memory held


@dataclass(frozen=True)
class Recursive:
    """A kind of logit that the caller defines. Each split has the levels above, and below, the fraction bar."""

    splits: tuple[tuple[tuple[Any, ...], tuple[Any, ...]], ...]


Kind = str | Recursive


def recursive(*splits: Sequence[Names]) -> Recursive:
    """Define a kind of logit by the sets of levels that it compares.

    Each pair (A, B) gives the logit log P(level in A) / P(level in B).

    Parameters
    ----------
    *splits : pair of lists of levels
        The levels of the numerator and of the denominator, for each logit in turn. A lone level needs no list. The
        two sets must be disjoint and not empty, which is checked when the logit meets a table.

    Returns
    -------
    Recursive
        A value for `kind` in `logits`, `log_odds_ratios`, `interaction` and the matrix builders.

    Raises
    ------
    ModelError
        If there is no split, or one is not a pair.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
    >>> kind = mph.recursive(([1, 3], [2]), ([3], [1]))  # an extreme answer or not; and if so, which
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.logits("y", kind))["estimate"].round(3).to_dict()  # log 70/30 and log 50/20
    {'logit(y=1+3/2)': 0.847, 'logit(y=3/1)': 0.916}
    """
    if not splits or any(isinstance(split, str) or len(as_names(split)) != 2 for split in splits):
        raise ModelError("recursive() takes pairs (numerator levels, denominator levels), such as ([3], [1, 2]).")
    return Recursive(tuple((tuple(as_names(above)), tuple(as_names(below))) for above, below in splits))


def kinds_for(kind: Kind | Sequence[Kind], count: int) -> tuple[Kind, ...]:
    """One checked kind for each of `count` variables."""
    kinds: tuple[Any, ...] = tuple(kind) if isinstance(kind, list | tuple) else (kind,) * count
    if len(kinds) != count:
        raise ModelError(f"There are {len(kinds)} kinds of logit for {count} variables.")
    for one in kinds:
        if not isinstance(one, Recursive):
            locate(one, KINDS, "kind of logit", ModelError)  # raises if it is unknown
    return kinds


def splits_of(variable: Variable, kind: Kind) -> tuple[Split, ...]:
    """The sets of codes that each logit compares."""
    if isinstance(kind, str) and kind != "baseline":
        variable.require_order(f"A {kind} logit")
    return _splits(variable, kind)


def _splits(variable: Variable, kind: Kind) -> tuple[Split, ...]:
    """`splits_of` without its check of the order, which a label need not repeat."""
    if isinstance(kind, str):
        return _standard_splits(len(variable), kind)

    def codes(levels: tuple[Hashable, ...]) -> tuple[int, ...]:
        return tuple(sorted({level_code(variable, level) for level in levels}))

    splits = tuple((codes(above), codes(below)) for above, below in kind.splits)
    if any(not above or not below or set(above) & set(below) for above, below in splits):
        raise ModelError(f"Each recursive logit of {variable.name!r} must compare two disjoint, non-empty sets.")
    return splits


@lru_cache(_CACHE_SIZE)
def _standard_splits(size: int, kind: str) -> tuple[Split, ...]:
    """The splits of one of `KINDS`, for a variable of `size` levels."""

    def split(code: int) -> Split:
        """The logit whose numerator begins at this code."""
        above = tuple(range(code, size)) if kind in ("global", "continuation") else (code,)
        if kind == "baseline":
            return above, (0,)
        if kind in ("local", "continuation"):
            return above, (code - 1,)
        return above, tuple(range(code))

    return tuple(split(code) for code in range(1, size))


class LogitMatrices(NamedTuple):
    """Dense matrices with logits = contrasts log(sums p), for the probabilities p of one variable."""

    sums: Floats
    contrasts: Floats

    @property
    def compares_single_levels(self) -> bool:
        """Whether each level stands alone in a set of its own, so that `sums` is the identity."""
        n_sets, n_levels = self.sums.shape
        return bool(n_sets == n_levels == self.sums.sum())


@lru_cache(_CACHE_SIZE)
def logit_matrices(size: int, splits: tuple[Split, ...]) -> LogitMatrices:
    """The matrices of these logits, for a variable of `size` levels. Each distinct set is summed once."""
    sets = sorted({side for split in splits for side in split}, key=lambda side: (len(side), side))
    row_of = {side: row for row, side in enumerate(sets)}

    sums = np.zeros((len(sets), size))
    for side, row in row_of.items():
        sums[row, list(side)] = 1.0

    contrasts = np.zeros((len(splits), len(sets)))
    for logit, (above, below) in enumerate(splits):
        contrasts[logit, row_of[above]] = 1.0
        contrasts[logit, row_of[below]] = -1.0

    # The cache hands the same arrays to every caller.
    sums.flags.writeable = False
    contrasts.flags.writeable = False
    return LogitMatrices(sums, contrasts)


def split_labels(variable: Variable, kind: Kind) -> list[str]:
    """A label for each logit, such as 'y=3/1' or 'y>2'."""
    levels = variable.levels
    splits = _splits(variable, kind)
    if kind == "global":
        return [f"{variable.name}>{levels[below[-1]]}" for _, below in splits]

    def side(codes: tuple[int, ...]) -> str:
        consecutive = codes[-1] - codes[0] == len(codes) - 1
        if len(codes) > 2 and consecutive:
            return f"{levels[codes[0]]}..{levels[codes[-1]]}"
        return "+".join(str(levels[code]) for code in codes)

    return [f"{variable.name}={side(above)}/{side(below)}" for above, below in splits]
