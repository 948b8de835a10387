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
_THOUSANDS = re.compile(r"(?<=[0-9]),(?=[0-9]{3})")
_PERIODS = "sec|min|hour|hr|day|daily|night|week|wk|month|quarter|year|yr|annual"
_MEASURES = "mg|g|kg|oz|lb|ml|cl|l|mm|cm|m|km|ft|mile|k|thousand|million|am|pm"
_UNITS = (
    re.compile(rf"[0-9]\+? ?({_PERIODS})(?!ly)"),  # in "2 weekly", the number is a code
    re.compile(rf"[0-9]\+? ?({_MEASURES})s?\b"),
    re.compile(rf"[0-9]\+? ?(?:or more )?(?!once|twice)[a-z]+(?: an? | per | each | every | ?/ ?)({_PERIODS})"),
    re.compile(rf"[0-9]\+? ?(?:or more )?(?:x|times?) ({_PERIODS})"),
)
_RANGE = re.compile(r"[0-9] ?(-|to) ?[0-9]")
_WORD = re.compile(r"[^\W\d_]+")
_WORDS_OF_A_RANGE = frozenset(["to", "or", "and", "more", "less", "fewer", "over", "under", "older", "above", "plus"])
_USUAL_FRACTION = re.compile(r"0[0-9]*|(5|25|75|125|33|67)0*")  # the digits after the point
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
# What joins two words, or two numbers. The sign of "A-" or of "x -1" is no such thing.
_BETWEEN_WORDS = re.compile(r"(?<=[^\W_]) ?[-_]+ ?(?=[^\W\d_])|(?<=[^\W\d_])[-_]+(?=[0-9])")
_BETWEEN_NUMBERS = re.compile(r"(?<=[0-9])_(?=[0-9])")
_FULL_STOP = re.compile(r"(?<=[\w)]) ?\.$")
_GREEK_LETTER = re.compile("[\u0391-\u03c9]")


def _twins(script: str, names: str, latin: str) -> dict[int, str]:
    """A translation of the small letters that have these Unicode names."""
    letters = [unicodedata.lookup(f"{script} SMALL LETTER {name}") for name in names.split(",")]
    return dict(zip(map(ord, letters), latin, strict=True))


# Letters that look like Latin ones, in one case or in both.
_CYRILLIC_TWINS = _twins(
    "CYRILLIC", "A,VE,IE,KA,EM,EN,O,ER,ES,TE,U,HA,BYELORUSSIAN-UKRAINIAN I,JE,DZE", "abekmhopctyxijs"
)
_GREEK_TWINS = _twins(
    "GREEK", "ALPHA,BETA,EPSILON,ZETA,ETA,IOTA,KAPPA,MU,NU,OMICRON,RHO,TAU,UPSILON,CHI", "abezhikmnoptyx"
)
_SMALL_GREEK_TWINS = _twins("GREEK", "ALPHA,IOTA,KAPPA,NU,OMICRON,RHO,UPSILON", "aikvopu")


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
    bare = html.unescape(_MARKUP.sub("", str(label)))
    text = as_typed(bare)
    emphasized = _EMPHASIS.fullmatch(text)
    if emphasized:
        text = emphasized[2]
    if _NUMERAL.fullmatch(text):
        return Decimal(text) if "." not in text else float(text)  # a float would merge long whole numbers
    text = _FULL_STOP.sub("", text)
    text = _BETWEEN_NUMBERS.sub("-", _BETWEEN_WORDS.sub("", text))
    if not text.isascii():
        text = _in_latin_letters(text, bare)
    return text.replace(" ", "")


def _in_latin_letters(text: str, written: str) -> str:
    """A text in lower case, with a Latin letter for each that looks like one where it was `written`."""
    text = text.translate(_CYRILLIC_TWINS)
    greek = _GREEK_LETTER.findall(written)
    if len(greek) > 1 or any(map(str.isupper, greek)):
        return text.translate(_GREEK_TWINS)
    # One small letter may be a symbol: micrograms are not "mg".
    return text.translate(_SMALL_GREEK_TWINS) if len(text) > 1 else text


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
    texts = [_THOUSANDS.sub("", as_typed(str(label))) for label in labels]
    matches = [_FIRST_NUMBER.match(text) for text in texts]
    parts = [match.groups() for match in matches if match]
    stems = {stem for stem, _ in parts}
    if len(parts) < len(labels) or len(stems) > 1 or stems == {"-"}:
        return False
    # The first number does not settle the order of "1 year" and "6 months", nor of "Q1 2020" and "Q4 2019".
    if _differ_in_unit(texts) or any(_ENDS_IN_A_YEAR.search(text) for text in texts):
        return False
    numerals = [numeral for _, numeral in parts]
    return is_rising(map(float, numerals)) and not may_be_versions(numerals)


def _differ_in_unit(texts: Sequence[str]) -> bool:
    """Whether the numbers are amounts of different things, as "1-2 times a day" and "3-4 times a month" are."""
    if any(len({unit for text in texts for unit in pattern.findall(text)}) > 1 for pattern in _UNITS):
        return True
    if not any(_RANGE.search(text) for text in texts):
        return False
    # In any language: ranges that go on with the same word, and then differ.
    wordings = {
        tuple(word.removesuffix("s") for word in _WORD.findall(text) if word not in _WORDS_OF_A_RANGE) for text in texts
    }
    wordings = {words for words in wordings if len(words) > 1}
    return len({words[0] for words in wordings}) < len(wordings)


def may_be_versions(numerals: Sequence[str]) -> bool:
    """Whether numerals such as "1.2" and "1.10" may count after the point, and would then have another order."""
    if all(_USUAL_FRACTION.fullmatch(numeral.partition(".")[2] or "0") for numeral in numerals):
        return False
    return sorted(numerals, key=float) != sorted(numerals, key=version_key)


def version_key(text: str) -> tuple[int, ...]:
    """The whole numbers in a text, by which "v1.2" comes before "v1.10"."""
    return tuple(map(int, re.findall("[0-9]+", text)))


def is_rising(numbers: Iterable[float]) -> bool:
    """Whether each number is above the one before."""
    return all(low < high for low, high in pairwise(numbers))
