"""What a person reads in a label: the number that it spells, and whether two labels look the same."""

import html
import re
import sys
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

# No exponent and no comma: "1e5" is as likely a name, and "1,500" has two readings.
_NUMERAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)")
_FIRST_NUMBER = re.compile(r"([^0-9]*)([0-9]+(?:\.[0-9]+)?)")
_UNIT = re.compile(r"[0-9] ?(min|hour|day|week|month|year)")
_ENDS_IN_A_YEAR = re.compile(r"(?<![0-9])[0-9]{1,2}[^0-9]+(19|20)[0-9]{2}$")

# What word processors put in place of a typed quote or hyphen.
_SINGLE_QUOTES = "\u2018\u2019\u201a\u201b\u2032\u02bc\u00b4`"
_DOUBLE_QUOTES = "\u201c\u201d\u201e\u201f\u2033\u00ab\u00bb"
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2015\u2212"
_AS_TYPED = str.maketrans(
    {**dict.fromkeys(_SINGLE_QUOTES, "'"), **dict.fromkeys(_DOUBLE_QUOTES, '"'), **dict.fromkeys(_DASHES, "-")}
)
_INVISIBLE = "Cf"  # Unicode's category of zero-width spaces, soft hyphens and byte-order marks
# What an export leaves around a text: a terminal's colours, control characters, and the tags of HTML.
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f]|</?(b|i|u|p|br|em|strong|span|div|font)( [^<>]*)?/?>")
_EMPHASIS = re.compile(r"(\*\*|\*)([^*]+)\1")  # as in Markdown. Stars alone may be a rating.


def as_typed(text: str) -> str:
    """The text in lower case, with plain quotes, dashes and spaces, and without invisible characters."""
    if not text.isascii() or "`" in text:
        text = unicodedata.normalize("NFKC", text.translate(_AS_TYPED))
        text = "".join(character for character in text if unicodedata.category(character) != _INVISIBLE)
    return " ".join(text.split()).casefold()


def number_in(label: Any) -> float | None:
    """The number that a label is, or that its whole text spells; else None."""
    if isinstance(label, str):
        text = as_typed(label)
        return float(text) if _NUMERAL.fullmatch(text) else None
    if isinstance(label, int):
        return float(label) if abs(label) <= sys.float_info.max else None
    return float(label) if isinstance(label, Real | Decimal) else None


def numbers_in(labels: Iterable[Any]) -> list[float] | None:
    """The number of each label; None if one has none."""
    numbers = []
    for label in labels:
        number = number_in(label)
        if number is None:
            return None
        numbers.append(number)
    return numbers


def appearance(label: Any) -> Hashable:
    """A key that is equal for labels that look alike, such as "Don't know" and "don't  know", or 1 and "1"."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, int | float | Decimal) and not isinstance(label, bool):
        return label
    text = as_typed(html.unescape(_MARKUP.sub("", str(label))))
    emphasized = _EMPHASIS.fullmatch(text)
    if emphasized:
        text = emphasized[2]
    if _NUMERAL.fullmatch(text):
        return Decimal(text) if "." not in text else float(text)  # a float would merge long whole numbers
    return text.replace(" ", "")


def look_alikes(labels: Iterable[Any]) -> tuple[Any, Any] | None:
    """Two labels that differ but look alike, if there are any."""
    first_spelling: dict[Hashable, Any] = {}
    for label in labels:
        first = first_spelling.setdefault(appearance(label), label)
        if first != label:
            return first, label
    return None


def shown_apart(first: Any, second: Any) -> tuple[str, str]:
    """Two look-alikes for a message. They are escaped if the difference would not show."""
    differ_in_print = repr(first).isascii() and repr(second).isascii()
    return (repr(first), repr(second)) if differ_in_print else (ascii(first), ascii(second))


def is_alphabetical(labels: Sequence[Any]) -> bool:
    """Whether some labels are text, and all are in the order of a sort. pandas puts any numbers first."""
    texts = [label for label in labels if isinstance(label, str | bytes)]
    if not texts or list(labels[-len(texts) :]) != texts or len({isinstance(text, str) for text in texts}) > 1:
        return False
    return texts in (sorted(texts), sorted(texts, key=lambda text: text.lower()))


def is_numbered(labels: Sequence[Any]) -> bool:
    """Whether the labels show their own order, by a rising number after one stem: "1 low", "2 high"; "Q1", "Q2"."""
    matches = [_FIRST_NUMBER.match(str(label)) for label in labels]
    parts = [match.groups() for match in matches if match]
    stems = {stem for stem, _ in parts}
    if len(parts) < len(labels) or len(stems) > 1 or stems == {"-"}:
        return False
    # The first number does not settle the order of "1 year" and "6 months", nor of "Q1 2020" and "Q4 2019".
    units = {unit for label in labels for unit in _UNIT.findall(str(label).lower())}
    if len(units) > 1 or any(_ENDS_IN_A_YEAR.search(str(label)) for label in labels):
        return False
    return is_rising([float(number) for _, number in parts])


def is_rising(numbers: Iterable[float]) -> bool:
    """Whether each number is above the one before."""
    return all(low < high for low, high in pairwise(numbers))
