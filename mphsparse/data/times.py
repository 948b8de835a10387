"""The order of the times of a panel."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from mphsparse.data.frames import with_pandas_categories
from mphsparse.data.labels import as_typed, is_alphabetical, may_be_versions, numbers_in, version_key
from mphsparse.data.levels import Variable, encode
from mphsparse.runtime.arrays import Ints

_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_DIGITS = re.compile(r"[0-9]+")
_YEAR = re.compile(r"(1[89]|2[01])[0-9]{2}")
_MONTH_AND_YEAR = re.compile(rf"[0-9]{{1,2}}\.{_YEAR.pattern}")  # which looks like a fraction
_VERSION = re.compile(r"(.*[ _-])?(v|ver|version|rel|release|rev)[ ._-]*[0-9]+(\.[0-9]+)*")
_ENDS_IN_A_WORD = re.compile(r"[0-9] ?[a-z]+$")
_ENDS_IN_A_TEN = re.compile(r"\.[1-9]0$")
_WORD = re.compile(r"[a-z]+")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {word: str(n) for n, month in enumerate(_MONTHS.split(), 1) for word in (month, month[:3])}
_STAGES = (  # words for the waves of a study, in their order, without spaces and hyphens
    ("before", "during", "after", "followup"),
    ("pre", "mid", "post", "followup"),
    ("pretest", "posttest", "followup"),
    ("baseline", "midline", "endline", "followup"),
    ("first", "second", "third", "fourth", "fifth"),
)


def encode_times(name: Hashable, column: pd.Series, levels: Iterable[Any] | None = None) -> tuple[Variable, Ints]:
    """The variable that a column of times holds, with its levels in order of time, and its codes.

    The order is that of `levels`, of numbers and dates, of categories that somebody ordered, or of text where that is
    plain. Otherwise it is alphabetical and the variable's `order_is_known` is false: the caller then warns or refuses.
    """
    variable, codes = encode(name, column, levels)
    dtype = with_pandas_categories(column).dtype
    is_text = all(isinstance(level, str) for level in variable.levels)
    is_chosen = isinstance(dtype, pd.CategoricalDtype) and (
        dtype.ordered or not is_alphabetical(list(dtype.categories))
    )
    if levels is not None or is_chosen or (variable.order_is_known and not is_text):
        return variable, codes
    labels = [str(level) for level in variable.levels]
    # Nobody writes the fractions 1.10 and 1.2 side by side.
    if numbers_in(labels) and any(map(_ENDS_IN_A_TEN.search, labels)) and may_be_versions(list(map(as_typed, labels))):
        return replace(variable, assumed=True), codes
    keys = _sort_keys(labels)
    if keys is None or len(set(keys)) < len(keys):
        return variable, codes
    key_of = dict(zip(variable.levels, keys, strict=True))
    in_order = tuple(sorted(variable.levels, key=key_of.__getitem__))
    return encode(name, column, replace(variable, levels=in_order, ordered=True, assumed=False))


def _sort_keys(labels: Sequence[str]) -> Sequence[Any] | None:
    """For each label, a key by which it sorts in order of time; None if that order is not plain."""
    texts = [as_typed(label) for label in labels]
    if len(texts) < 2:
        return texts
    if all(_MONTH_AND_YEAR.fullmatch(text) for text in texts):
        return _date_keys(texts)
    if all(_VERSION.fullmatch(text) for text in texts) and len({_DIGITS.split(text)[0] for text in texts}) == 1:
        return [version_key(text) for text in texts]
    return numbers_in(texts) or _stage_keys(texts) or _counter_keys(texts) or _date_keys(texts)


def _stage_keys(texts: Sequence[str]) -> list[int] | None:
    """For words such as "pre" and "post"."""
    words = [re.sub(r"[ _-]", "", text) for text in texts]
    for stages in _STAGES:
        if set(words) <= set(stages):
            return [stages.index(word) for word in words]
    return None


def _counter_keys(texts: Sequence[str]) -> list[float] | None:
    """For labels that differ in one number alone, such as "w2" and "w10", or "1 month" and "6 months"."""
    patterns = {_NUMBER.sub("#", text).removesuffix("s") for text in texts}
    if len(patterns) > 1:
        return None
    by_place = zip(*(_NUMBER.findall(text) for text in texts), strict=False)
    varying = [numbers for numbers in by_place if len(set(numbers)) > 1]
    has_year = any(_YEAR.fullmatch(digits) for digits in _DIGITS.findall(texts[0]))
    if len(varying) != 1 or (has_year and "." in varying[0][0]):  # "3.2020" is a month, and no fraction
        return None
    has_unit = bool(_ENDS_IN_A_WORD.search(texts[0]))  # "1.2 hours" is a fraction, while "wave 1.2" may not be
    if may_be_versions(varying[0]) and not has_unit:
        return None
    return [float(number) for number in varying[0]]


def _date_keys(texts: Sequence[str]) -> list[tuple[int, ...]] | None:
    """For dates with a year: "2020-03-01", "2020Q1", "Q1 2020" or "Mar 2020". "01/02/2020" has two readings."""
    numbered = [_WORD.sub(lambda word: f" {_MONTH_NUMBERS.get(word[0], word[0])} ", text) for text in texts]
    if len({_DIGITS.sub("#", text) for text in numbered}) > 1:
        return None
    parts = [_DIGITS.findall(text) for text in numbered]
    if not parts[0]:
        return None
    if all(_YEAR.fullmatch(own[0]) for own in parts):
        return [tuple(map(int, own)) for own in parts]
    if all(len(own) == 2 and _YEAR.fullmatch(own[1]) for own in parts):
        return [(int(year), int(period)) for period, year in parts]
    return None
