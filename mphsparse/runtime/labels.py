"""Labels as they are shown to a person: on one line, and distinct even if they must be shortened."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable

# Unicode's categories of controls, surrogates, and separators of lines and of paragraphs.
_BREAKING = frozenset(["Cc", "Cs", "Zl", "Zp"])
_DIRECTION_MARKS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")  # they reorder what follows
_GAP = "…"
_LEAD_IN = 4  # characters that are kept before the first that tells two labels apart


def one_line(label: object) -> str:
    """The text of a label, with each control character spelt as Python would, such as \\n."""
    text = str(label)
    if text.isprintable():
        return text
    return "".join(repr(character)[1:-1] if _is_control(character) else character for character in text)


def _is_control(character: str) -> bool:
    return unicodedata.category(character) in _BREAKING or character in _DIRECTION_MARKS


def shortened(labels: Iterable[object], longest: int) -> list[str]:
    """Each label on one line of at most `longest` characters. Labels that differ still do.

    A long label loses its middle. If that is where it differs from another, it shows that place instead of its end.
    Those that are alike even then are numbered.
    """
    texts = [str(label) for label in labels]
    lines = {text: one_line(text) for text in texts}
    short = {text: _without_middle(line, longest) for text, line in lines.items()}
    for alike in _alike(short):
        start = _n_shared([lines[text] for text in alike])
        short |= {text: _around(lines[text], start, longest) for text in alike}

    taken = set(short.values())
    for alike in _alike(short):
        number = 0
        for text in alike:
            stem = short[text]
            while short[text] in taken:
                number += 1
                suffix = f" ({number})"
                short[text] = _without_middle(stem, longest - len(suffix)) + suffix
            taken.add(short[text])
    return [short[text] for text in texts]


def _alike(short: dict[str, str]) -> list[list[str]]:
    """The groups of texts that have one short form."""
    groups = defaultdict(list)
    for text, form in short.items():
        groups[form].append(text)
    return [group for group in groups.values() if len(group) > 1]


def _n_shared(texts: list[str]) -> int:
    """The number of characters with which all the texts begin."""
    agree = [len(set(characters)) == 1 for characters in zip(*texts, strict=False)]
    return [*agree, False].index(False)


def _without_middle(text: str, longest: int) -> str:
    if len(text) <= longest:
        return text
    n_first = (longest - len(_GAP)) // 2
    n_last = longest - len(_GAP) - n_first
    return text[:n_first] + _GAP + text[-n_last:]


def _around(text: str, place: int, longest: int) -> str:
    """The beginning of the text, and then the part from just before `place`."""
    n_first = longest // 3
    if len(text) <= longest or place - _LEAD_IN <= n_first:
        return _without_middle(text, longest)
    rest = _without_middle(text[place - _LEAD_IN :], longest - n_first - len(_GAP))
    return text[:n_first] + _GAP + rest
