"""Read the structure of a parsed formula: its terms, their factors, and the variables that those use.

These are formulaic's words. In "age + age:C(sex)" the *terms* are age and age:C(sex), and the *factors* of the second
are age and C(sex). A factor is a plain name that is looked up in the data, or else a Python expression.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import Any, TypeAlias

from mphsparse.errors import ModelError

# formulaic's classes, which are not imported here because that is slow.
Term: TypeAlias = Any
Factor: TypeAlias = Any

# The names of the common functions and methods whose result in one row depends on other rows.
_ACROSS_ROWS = re.compile(
    r"(nan)?(mean|median|std|var|a?min|a?max|(cum)?(sum|prod)|quantile|percentile)"
    r"|cumm(in|ax)|average|ptp|mode|len|count|rank|(arg)?sort|lag|shift|diff|roll(ing)?|groupby|arange"
)
# The two ways to write a name that is no Python identifier: `my name` and Q('my name').
_IN_BACKTICKS = "`([^`]*)`"
_IN_Q = r"""\bQ\(['"](.*?)['"]\)"""


class Use(Enum):
    """How a factor reads a variable."""

    ALONE = auto()  # x
    CATEGORY = auto()  # C(x)
    EXPRESSION = auto()  # np.log(x)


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


def is_category_of(expression: str, name: str) -> bool:
    """Whether the expression is C(name), with or without further arguments."""
    return bool(re.match(rf"C\(`?{re.escape(name)}`?[,)]", expression))


def names_in(terms: Iterable[Term]) -> set[str]:
    """The names that the terms read. formulaic's own list misses those inside a transform that has a state."""
    return {name for factor in factors_of(terms) for name in _names_in_factor(factor)}


def uses_of(name: str, terms: Iterable[Term]) -> set[Use]:
    """The ways in which the terms read a variable."""
    uses = set()
    for factor in factors_of(terms):
        if name not in _names_in_factor(factor):
            continue
        if factor.expr == name:
            uses.add(Use.ALONE)
        elif is_category_of(factor.expr, name):
            uses.add(Use.CATEGORY)
        else:
            uses.add(Use.EXPRESSION)
    return uses


def factor_alone(terms: Iterable[Term], expression: str) -> list[Term]:
    """The terms of a formula that has just the factor with this expression."""
    for term in terms:
        for factor in term.factors:
            if factor.expr == expression:
                return [type(term)([factor])]
    return []


def reads_other_rows(factor: Factor) -> bool:
    """Whether the factor calls something like mean(), as far as the name of the function tells."""
    for function in _called(_syntax_nodes(factor)):
        if isinstance(function, ast.Attribute) and _ACROSS_ROWS.fullmatch(function.attr):
            return True
        if isinstance(function, ast.Name) and _ACROSS_ROWS.fullmatch(function.id):
            return True
    return False


def require_offsets_alone(text: str, terms: Iterable[Term]) -> None:
    """Refuse an offset inside an expression or an interaction, where it would have a coefficient after all."""
    for term in terms:
        expressions = [factor.expr for factor in term.factors]
        in_expression = any(re.search(r"\boffset\(", expression[1:]) for expression in expressions)
        in_interaction = len(expressions) > 1 and any(expression.startswith("offset(") for expression in expressions)
        if in_expression or in_interaction:
            raise ModelError(f"In {text!r}, an offset must be a term of its own, as in 'x + offset(2 * z)'.")


def _is_lookup(factor: Factor) -> bool:
    return factor.eval_method.value == "lookup"


def _names_in_factor(factor: Factor) -> set[str]:
    """The names that a factor reads, without those of the functions that it calls."""
    if _is_lookup(factor):
        return {factor.expr}
    nodes = _syntax_nodes(factor)
    functions = _called(nodes)
    bare = [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]
    return {*bare, *re.findall(_IN_BACKTICKS, factor.expr), *re.findall(_IN_Q, factor.expr)}


def _syntax_nodes(factor: Factor) -> list[ast.AST]:
    """All the nodes of a factor's syntax tree; none unless it is a Python expression."""
    if factor.eval_method.value != "python":
        return []
    valid_python = re.sub(_IN_BACKTICKS, "_", factor.expr)
    return list(ast.walk(ast.parse(valid_python, mode="eval")))


def _called(nodes: list[ast.AST]) -> set[ast.expr]:
    """The nodes that are called as functions."""
    return {node.func for node in nodes if isinstance(node, ast.Call)}
