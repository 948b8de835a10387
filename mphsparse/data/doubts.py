"""Warnings about levels that are most likely not what the caller means. Each entry point issues them once.

Stating a variable's levels says that they are meant, and silences them.
"""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from math import gcd
from statistics import median
from typing import Any

from mphsparse.data.codebook import AS_IT_IS, Codebook, Coding
from mphsparse.data.labels import appearance, as_typed, look_alikes, number_in, shown_apart
from mphsparse.data.levels import MOST_SCALE_POINTS, NO_ANSWER_SIGNS, Variable, plain
from mphsparse.errors import DataWarning, listing, warn
from mphsparse.runtime.arrays import Floats

_NO_ANSWER = re.compile(
    r"refus|declin|(don'?t|do not|not) know|unknown|missing|no (answer|response)|prefer not|"
    r"not (applicable|asked|answered|stated|available|reported)|^dk$|^#\w+[!?]$"
)
_WORDS_FOR_AMOUNTS = frozenset(["none", "zero", "no", "never", "more", "many", "all", "daily", "other"])
_FEWEST_NUMBERS_BESIDE_A_WORD = 5  # among fewer, a word is as likely to be one more category
_MOST_LETTERS_OF_A_SYMBOL = 2  # such as the grade "K" or the chromosome "X"

# The codes that surveys use for no answer: 8 and 9; 77, 88 and 96 to 99; the same with more digits; and negative ones.
_HIGH_CODE = re.compile(r"[89]|77+|88+|9+[6-9]")
_NEGATIVE_CODE = re.compile(r"-([1-9]|66+|77+|88+|9+[6-9])")
_LEAST_GAP = 3  # as from 5 to 8. After a scale of seven points, a 9 cannot be told from a rare count.
_LEAST_RELATIVE_GAP = 0.1  # so that the years 92, 93 and 99 are a scale
_THINNING = 4  # a tail has begun where the commonest value is this many times as frequent
_STEPS_IN_A_GAP = 4  # less one; so that 1, 3, 9 is a scale
_LEAST_ROUND_UNIT = 6  # a schedule counts in sixes, sevens or dozens; a smaller common factor is as likely chance
_MOST_GROWTH = 4  # from one time of a schedule to the next, as from 24 hours to 96


def warn_of_levels(
    variables: Sequence[Variable],
    counts_of: Callable[[Variable], Floats],
    codebook: Codebook,
    skip: Collection[Hashable] = (),
) -> None:
    """Warn of each variable's doubtful levels. `counts_of` gives the count of each level, and may take a while."""
    sound = set()  # many items have the same levels, which are then looked at once
    for variable in variables:
        coding = codebook.codings.get(variable.name, AS_IT_IS)
        if variable.stated or variable.name in skip or (variable.levels, coding) in sound:
            continue
        if not _doubt(variable.name, dict.fromkeys(variable.levels, 1.0), coding):
            sound.add((variable.levels, coding))
            continue
        counts = zip(variable.levels, counts_of(variable).tolist(), strict=False)  # missing answers may follow
        doubt = _doubt(variable.name, {level: count for level, count in counts if count}, coding)
        if doubt:
            warn(doubt, DataWarning)


def _doubt(name: Hashable, counts: Mapping[Any, float], coding: Coding) -> str:
    levels = list(counts)
    return spelling_doubt(name, levels) or words_doubt(name, levels) or codes_doubt(name, counts, coding, "levels=")


def spelling_doubt(name: Hashable, levels: Sequence[Any]) -> str:
    """A message about levels that look alike or are blank; empty if there are none."""
    if not any(isinstance(level, str | bytes) for level in levels):
        return ""
    pair = look_alikes(levels)
    if pair:
        first, second = shown_apart(*pair)
        return (
            f"Column {name!r} has the levels {first} and {second}, which look alike but are counted apart. "
            "Clean the column, or pass levels= if they differ."
        )
    blanks = [level for level in levels if appearance(level) == ""]
    if blanks:
        return (
            f"Column {name!r} has blank answers, which are counted as a level. Pass missing_values={blanks!r}, "
            "or levels= to keep them."
        )
    return ""


def words_doubt(name: Hashable, levels: Sequence[Any], are_categories: bool = False) -> str:
    """A message about a few words among numbers, which make each number a category; empty if there are none.

    If the caller said that they `are_categories`, only a word for no answer is in doubt.
    """
    texts = [level for level in levels if isinstance(level, str) and number_in(level) is None]
    n_numbers = len(levels) - len(texts)
    if not texts or n_numbers < 2 or not any(number_in(level) is not None for level in levels):
        return ""
    are_few = 2 * len(texts) <= n_numbers and not are_categories
    words = [text for text in texts if _means_no_answer(text) or (are_few and _is_stray(text, n_numbers))]
    if not words:
        return ""
    if are_categories:
        return (
            f"Column {name!r} holds numbers and also {listing(map(repr, words))}, which is taken as one more category. "
            f"Pass missing_values={{{name!r}: {words[:5]!r}}} if that is no answer, or levels= to keep it."
        )
    return (
        f"Column {name!r} holds {n_numbers} different numbers and also {listing(map(repr, words))}, so each number is "
        f"taken as a category. Pass missing_values={{{name!r}: {words[:5]!r}}} if that is no answer, convert the "
        "column to numbers, or pass levels= to keep it as it is."
    )


def _means_no_answer(label: Any) -> bool:
    text = as_typed(str(label))
    return text in NO_ANSWER_SIGNS or bool(_NO_ANSWER.search(text))


def _is_stray(text: str, n_numbers: int) -> bool:
    """Whether a text is out of place among so many numbers. "3+" and "none" belong to a short scale."""
    if text.isalpha() and len(text) <= _MOST_LETTERS_OF_A_SYMBOL:
        return False
    if any(map(str.isdigit, text)) or as_typed(text) in _WORDS_FOR_AMOUNTS:
        return n_numbers > MOST_SCALE_POINTS
    return n_numbers >= _FEWEST_NUMBERS_BESIDE_A_WORD


def codes_doubt(name: Hashable, counts: Mapping[Any, float], coding: Coding, to_keep: str) -> str:
    """A message about values that look like codes for no answer; empty if there are none. `to_keep` silences it."""
    if coding.is_complete:
        return ""
    codes = coding.codes(counts) if coding.labels else list(counts)
    numbers = [number for number in map(number_in, codes) if number is not None]
    if len(numbers) < len(codes):
        return ""
    suspects = far_codes(numbers)
    if suspects and _are_a_tail(suspects, dict(zip(numbers, counts.values(), strict=True))):
        suspects = []
    reason = "far from its other values"
    if not suspects:
        suspects = [code for code in codes if code in coding.labels and _means_no_answer(coding.labels[code])]
        if coding.categories is not None:  # the label shows, and may be meant as a category like any other
            suspects = [code for code in suspects if looks_like_a_code(code)]
        reason = "labelled as no answer"
    if not suspects:
        return ""
    shown = [f"{code} ({coding.labels[code]!r})" if code in coding.labels else str(code) for code in suspects]
    return (
        f"Column {name!r} holds {listing(shown)}, {reason}. If that is a code for no answer, pass "
        f"missing_values={{{name!r}: {suspects}}}; if it is a real value, pass {to_keep}."
    )


def _are_a_tail(suspects: Sequence[float], counts: Mapping[float, float]) -> bool:
    """Whether numbers of one digit are the rare end of a skewed count, such as that of a family's children."""
    rest = [number for number in counts if number not in suspects]
    for suspect in suspects:
        neighbour = counts[max(rest) if suspect > 0 else min(rest)]
        has_thinned_out = _THINNING * neighbour <= max(counts.values())
        is_same_sign = suspect > 0 or min(rest) < 0
        if abs(suspect) >= 10 or not is_same_sign or not has_thinned_out or counts[suspect] > neighbour + 1:
            return False
    return True


def looks_like_a_code(number: float) -> bool:
    """Whether surveys use this number for no answer."""
    text = str(plain(number))
    return bool(_HIGH_CODE.fullmatch(text) or _NEGATIVE_CODE.fullmatch(text))


def far_codes(numbers: Collection[float]) -> list[Any]:
    """Those of some distinct numbers that look like codes for no answer, and lie beyond a gap from the rest."""
    if len(numbers) < 3 or not (looks_like_a_code(min(numbers)) or looks_like_a_code(max(numbers))):
        return []
    values = sorted(numbers)
    if values == [-value for value in reversed(values)]:  # a scale about zero
        return []
    n_low = next((place for place, value in enumerate(values) if value >= 0 or not looks_like_a_code(value)), 0)
    n_high = next((place for place, value in enumerate(values[::-1]) if value < 0 or not looks_like_a_code(value)), 0)

    # The largest set of codes at each end that a gap parts from the rest. An 8 may be real where a 99 is not.
    high = next((n for n in range(n_high, 0, -1) if _is_far_above(values[n_low:-n], values[-n])), 0)
    rest = values[: len(values) - high]
    low = next((n for n in range(n_low, 0, -1) if _is_far_below(rest[n:], rest[n - 1])), 0)
    return [plain(value) for value in values[:low] + values[len(rest) :]]


def _step(values: Sequence[float]) -> float:
    return median(high - low for low, high in pairwise(values))


def _continues_a_schedule(rest: Sequence[float], code: float) -> bool:
    """Whether a number is the next of a few round times or doses, as 96 is after 6, 12 and 24."""
    last = rest[-1]
    is_sparse = len(rest) <= MOST_SCALE_POINTS and last - rest[-2] > 1
    is_round = last % 1 == 0 and gcd(int(last), int(code)) >= _LEAST_ROUND_UNIT
    is_all_nines = set(str(int(code))) == {"9"}  # the commonest code by far
    return is_sparse and is_round and code <= _MOST_GROWTH * last and not is_all_nines


def _is_far_above(rest: Sequence[float], code: float) -> bool:
    if len(rest) < 2 or _continues_a_schedule(rest, code):
        return False
    gap = code - rest[-1]
    return (
        gap >= max(_LEAST_GAP, _LEAST_RELATIVE_GAP * code, _STEPS_IN_A_GAP * _step(rest) - 1)
        and 2 * gap > rest[-1] - rest[0]
    )


def _is_far_below(rest: Sequence[float], code: float) -> bool:
    if len(rest) < 2:
        return False
    gap = rest[0] - code
    if rest[0] < 0:  # the sign then tells nothing
        return gap > max(_LEAST_GAP, rest[-1] - rest[0])
    return gap > _step(rest) and (rest[0] >= 1 or gap >= _LEAST_GAP)


def warn_of_spellings_across(variables: Iterable[Variable]) -> None:
    """Warn of a label that is spelt in two ways by variables that share a scale."""
    first_use: dict[Hashable, tuple[Variable, Any]] = {}
    for variable in variables:
        for level in variable.levels:
            other, spelling = first_use.setdefault(appearance(level), (variable, level))
            in_one_column = spelling in variable.levels and level in other.levels  # which has its own check
            if spelling != level and not in_one_column and not (variable.stated and other.stated):
                first, second = shown_apart(spelling, level)
                warn(
                    f"{other.name!r} has the level {first} and {variable.name!r} has {second}, which look alike but "
                    "are counted apart. Clean the columns, or pass levels= if they differ.",
                    DataWarning,
                )
                return
