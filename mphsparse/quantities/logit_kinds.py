"""The kinds of logit: each compares two sets of a variable's levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mphsparse.data.frames import as_names, locate
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError
from mphsparse.runtime.arrays import Floats

KINDS = ("baseline", "local", "global", "continuation", "reverse_continuation")
Split = tuple[tuple[int, ...], tuple[int, ...]]  # the codes above and below the fraction bar


@dataclass(frozen=True)
class Recursive:
    """Logits between sets of levels. See `recursive`."""

    splits: tuple[tuple[tuple[Any, ...], tuple[Any, ...]], ...]


Kind = str | Recursive


def recursive(*splits: tuple[Any, Any]) -> Recursive:
    """A kind of logit: log P(level in A) / P(level in B) for each pair (A, B) of lists of levels."""
    if not splits or any(isinstance(split, str) or len(as_names(split)) != 2 for split in splits):
        raise ModelError("recursive() takes pairs (numerator levels, denominator levels), such as ([3], [1, 2]).")
    return Recursive(tuple((tuple(as_names(above)), tuple(as_names(below))) for above, below in splits))


def kinds_for(kind: Kind | Sequence[Kind], count: int) -> tuple[Kind, ...]:
    """One checked kind for each of `count` variables."""
    kinds = tuple(kind) if isinstance(kind, list | tuple) else (kind,) * count
    if len(kinds) != count:
        raise ModelError(f"There are {len(kinds)} kinds of logit for {count} variables.")
    for one in kinds:
        if not isinstance(one, Recursive):
            locate(one, KINDS, "kind of logit", ModelError)
    return kinds  # type: ignore[return-value]


def splits_of(variable: Variable, kind: Kind) -> tuple[Split, ...]:
    """The sets of codes that each logit compares."""
    if isinstance(kind, str):
        if kind != "baseline":
            variable.require_order(f"A {kind} logit")
        return _standard(len(variable), kind)

    def codes(levels: tuple[Any, ...]) -> tuple[int, ...]:
        return tuple(
            sorted({locate(x, variable.levels, f"level of {variable.name!r} called", ModelError) for x in levels})
        )

    splits = tuple((codes(above), codes(below)) for above, below in kind.splits)
    if any(not above or not below or set(above) & set(below) for above, below in splits):
        raise ModelError(f"Each recursive logit of {variable.name!r} must compare two disjoint, non-empty sets.")
    return splits


@lru_cache(256)
def _standard(size: int, kind: str) -> tuple[Split, ...]:
    def split(j: int) -> Split:
        above = tuple(range(j, size)) if kind in ("global", "continuation") else (j,)
        below = (0,) if kind == "baseline" else (j - 1,) if kind in ("local", "continuation") else tuple(range(j))
        return above, below

    return tuple(split(j) for j in range(1, size))


@lru_cache(256)
def logit_matrices(size: int, splits: tuple[Split, ...]) -> tuple[Floats, Floats]:
    """Dense `sums` and `contrasts`, with logits = contrasts log(sums p). Each distinct set is summed once."""
    sets = sorted({side for split in splits for side in split}, key=lambda side: (len(side), side))
    place = {side: row for row, side in enumerate(sets)}
    sums, contrasts = np.zeros((len(sets), size)), np.zeros((len(splits), len(sets)))
    for side, row in place.items():
        sums[row, list(side)] = 1.0
    for row, (above, below) in enumerate(splits):
        contrasts[row, [place[above], place[below]]] = 1.0, -1.0
    sums.flags.writeable = contrasts.flags.writeable = False
    return sums, contrasts


def split_labels(variable: Variable, kind: Kind) -> list[str]:
    """A label for each logit, such as 'y=3/1' or 'y>2'."""
    levels, name, splits = variable.levels, variable.name, splits_of(variable, kind)
    if kind == "global":
        return [f"{name}>{levels[below[-1]]}" for _, below in splits]

    def side(codes: tuple[int, ...]) -> str:
        if len(codes) > 2 and codes[-1] - codes[0] == len(codes) - 1:
            return f"{levels[codes[0]]}..{levels[codes[-1]]}"
        return "+".join(str(levels[code]) for code in codes)

    return [f"{name}={side(above)}/{side(below)}" for above, below in splits]
