"""Read the structure of a parsed formula: its terms, their factors, and the variables that those use.

These are formulaic's words. In "age + age:C(sex)" the *terms* are age and age:C(sex), and the *factors* of the second
are age and C(sex). A factor is a plain name that is looked up in the data, or else a Python expression.
"""

import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

from mphsparse.errors import ModelError

# formulaic's classes, which are not imported here because that is slow.
Term: TypeAlias = Any
Factor: TypeAlias = Any

READING = "reading"  # the key of a factor's `Reading` in its metadata


class Use(Enum):
    """How a factor reads a variable."""

    ALONE = auto()  # x
    CATEGORY = auto()  # C(x)
    EXPRESSION = auto()  # np.log(x)


class Reading(NamedTuple):
    """What a factor does with the data."""

    code: str  # Python, which has each variable under its `code_name`
    variables: frozenset[str]
    use: Use  # of the `subject`; any other variable is read as in an expression
    subject: str | None = None  # the x of x and of C(x)
    states_levels: bool = False  # as in C(x, levels=[1, 2])


def reading_of(factor: Factor) -> Reading:
    """What `parse_terms` found in a factor."""
    return factor.metadata[READING]


def factors_of(terms: Iterable[Term]) -> Iterator[Factor]:
    """The factors of one term after the other."""
    for term in terms:
        yield from term.factors


def term_name(term: Term) -> str:
    """The term as it is written, such as "age:C(sex)"."""
    return ":".join(factor.expr for factor in term.factors)


def is_intercept(term: Term) -> bool:
    """Whether the term is the constant 1."""
    return term_name(term) == "1"


def plain_name(term: Term) -> str | None:
    """The name of the variable that is the whole term; None for any other term."""
    if len(term.factors) == 1 and _is_lookup(term.factors[0]):
        return term_name(term)
    return None


def is_category_of(term: Term, name: str) -> bool:
    """Whether the whole term is C(name), with or without further arguments."""
    reading = reading_of(term.factors[0])
    return len(term.factors) == 1 and reading.use is Use.CATEGORY and reading.subject == name


def names_in(terms: Iterable[Term]) -> set[str]:
    """The variables that the terms read."""
    return {name for factor in factors_of(terms) for name in reading_of(factor).variables}


def uses_of(name: str, terms: Iterable[Term]) -> set[Use]:
    """The ways in which the terms read a variable."""
    readings = map(reading_of, factors_of(terms))
    return {own.use if own.subject == name else Use.EXPRESSION for own in readings if name in own.variables}


def levels_are_stated(name: str, terms: Iterable[Term]) -> bool:
    """Whether some term is like C(name, levels=[1, 2])."""
    return any(own.subject == name and own.states_levels for own in map(reading_of, factors_of(terms)))


def require_offsets_alone(text: str, terms: Iterable[Term]) -> None:
    """Refuse an offset inside an expression or an interaction, where it would have a coefficient after all."""
    for term in terms:
        expressions = [reading_of(factor).code for factor in term.factors]
        in_expression = any(re.search(r"\boffset\(", expression[1:]) for expression in expressions)
        in_interaction = len(expressions) > 1 and any(expression.startswith("offset(") for expression in expressions)
        if in_expression or in_interaction:
            raise ModelError(f"In {text!r}, an offset must be a term of its own, as in 'x + offset(2 * z)'.")


def _is_lookup(factor: Factor) -> bool:
    return factor.eval_method.value == "lookup"
