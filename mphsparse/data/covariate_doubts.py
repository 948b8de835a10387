"""The checks on the columns that formulas read. They see the values before any formula has made dummies of them."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.codebook import AS_IT_IS, Codebook, Coding
from mphsparse.data.doubts import codes_doubt, looks_like_a_code, spelling_doubt, warn_of_spellings_across, words_doubt
from mphsparse.data.extremes import extremes
from mphsparse.data.formula_terms import Use, names_in, term_name, uses_of
from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import LABEL_KINDS
from mphsparse.data.labels import numbers_in
from mphsparse.data.levels import Variable, numbers_as_text_error, plain
from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataWarning, warn

_LEAST_PLAIN_CODE = 100  # a number that occurs once may be the end of a long tail, if it is smaller or among fractions
_STATES_LEVELS = re.compile(r"\blevels\s*=")  # as in C(g, levels=[...])


def covariate_doubts(
    frames: Partitions, encodings: Iterable[Encoding], declared: Mapping[Any, Any], codebook: Codebook
) -> None:
    """Refuse numbers that are held as text, and warn of doubtful values in the columns whose levels are not stated."""
    sources: dict[tuple[Hashable, ...], set[Use]] = {}  # the columns behind each variable, and how it is read
    for encoding in encodings:
        stated = names_in([term for term in encoding.terms if _STATES_LEVELS.search(term_name(term))])
        for name in sorted(set(encoding.variables) - stated):
            meanings = [meaning for meaning in encoding.varying.get(name, [name]) if isinstance(meaning, str)]
            own = tuple(encoding.aliases.get(meaning, meaning) for meaning in meanings)
            sources.setdefault(own, set()).update(uses_of(name, encoding.terms))
    names = list(dict.fromkeys(name for own in sources for name in own if name not in declared))
    if not names:
        return

    labelled = [name for name, coding in codebook.codings.items() if coding.labels]
    parts = frames.map(_values_to_check, names, labelled)
    found = {}
    for source in names:
        counted = [part[source] for part in parts if source in part]
        if counted:
            uses = {use for own, own_uses in sources.items() if source in own for use in own_uses}
            found[source] = _check(source, counted, uses, codebook.codings.get(source, AS_IT_IS))
    for own in sources:
        warn_of_spellings_across(Variable(name, found[name]) for name in own if name in found and len(own) > 1)


def _check(name: Hashable, counted: list[pd.Series], uses: set[Use], coding: Coding) -> tuple[Any, ...]:
    """Check one column by the counts of its values in each partition, and return its distinct values."""
    counts: dict[Any, int] = {}
    for part in counted:
        for value, count in zip(part.index.tolist(), part.tolist(), strict=True):
            counts[plain(value)] = counts.get(plain(value), 0) + count
    values = tuple(counts)
    is_bare = Use.ALONE in uses

    is_text = not isinstance(counted[0].index.dtype, pd.CategoricalDtype) and all(isinstance(v, str) for v in values)
    if is_bare and is_text and values and numbers_in(values) is not None:
        raise numbers_as_text_error(name, values)  # nothing tells whether a slope or dummies are meant

    has_fractions = any(isinstance(value, float) for value in values)

    def may_be_a_tail(value: Any) -> bool:
        is_number = isinstance(value, int) and value not in coding.labels
        is_lone = is_number and counts[value] == 1 and looks_like_a_code(value)
        return is_lone and (has_fractions or 0 < value < _LEAST_PLAIN_CODE)

    repeated = {value: count for value, count in counts.items() if not may_be_a_tail(value)}
    doubt = (
        spelling_doubt(name, values)
        or (words_doubt(name, values, are_categories=not is_bare) if is_bare or Use.CATEGORY in uses else "")
        or codes_doubt(name, repeated, coding, f"missing_values={{{name!r}: []}}")
    )
    if doubt:
        warn(doubt, DataWarning)
    return values


def _values_to_check(
    frame: pd.DataFrame, names: Sequence[Hashable], labelled: Sequence[Hashable]
) -> dict[Hashable, pd.Series]:
    """The counts of the values of each column that may be at fault, in one partition."""
    counted = {}
    doubtful = {*labelled, *_ending_in_a_code(frame, names)}
    for name in names:
        column = frame[name]
        if column.dtype.kind in LABEL_KINDS or name in doubtful:
            try:
                counts = column.value_counts(sort=False)
            except (TypeError, NotImplementedError):  # such as lists, which the formula will refuse
                continue
            counted[name] = counts[counts > 0]
    return counted


def _ending_in_a_code(frame: pd.DataFrame, names: Sequence[Hashable]) -> set[Hashable]:
    """The columns whose least or greatest number could be a code. Most need no closer look."""
    numeric = [name for name in names if frame[name].dtype.kind in "fiu" and len(frame)]
    ends = extremes([np.asarray(frame[name]) for name in numeric])
    return {name for name, own in zip(numeric, ends, strict=True) if any(map(looks_like_a_code, own))}
