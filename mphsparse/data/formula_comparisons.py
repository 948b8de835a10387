"""Check what an expression in a formula does with a column that has levels or labels.

pandas finds a column unequal to a constant that it cannot hold, and says nothing. So I(job == 3) would be false in
every row once a file's labels have replaced its codes, and so would I(job == "retird").
"""

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from mphsparse.data.codebook import Coding
from mphsparse.data.formula_parsing import code_name
from mphsparse.data.formula_terms import Reading, Use
from mphsparse.data.levels import LEVELS_SHOWN
from mphsparse.errors import DataWarning, ModelError, listing, warn

_COMPARING_METHODS = frozenset(["eq", "ne", "lt", "le", "gt", "ge", "between", "isin"])
_COMPARING_FUNCTIONS = frozenset(["np.isin", "np.in1d", "np.equal", "np.not_equal"])
_RECODING_METHODS = frozenset(["map", "replace"])
_READ_LABELS = frozenset(["str", "cat", "isna", "notna"])  # the attributes that cannot be meant for codes
_AS_TEXT = frozenset(["str", "'str'", "'string'", "object", "'object'"])  # as arguments of astype


class Operand(NamedTuple):
    """A variable of an expression. `levels` is None unless it is categorical or text."""

    name: str
    levels: tuple[Any, ...] | None
    holds_numbers: bool
    coding: Coding
    constants: tuple[Any, ...]  # that `varying` gives it

    @property
    def has_lost_its_codes(self) -> bool:
        """Whether a file's labels stand in place of its codes."""
        return self.coding.categories is not None


def names_to_check(reading: Reading) -> frozenset[str]:
    """The variables that a factor computes with. In x and in C(x) there are none."""
    return reading.variables if reading.use is Use.EXPRESSION else frozenset()


def check_expression(text: str, reading: Reading, operands: Mapping[str, Operand]) -> None:
    """Refuse codes where there are labels, and the reverse. Warn of any other constant that a column never equals."""
    by_identifier = {code_name(name): operands[name] for name in names_to_check(reading)}
    if not by_identifier:
        return
    tree = ast.parse(reading.code, mode="eval")
    understood: set[ast.AST] = set()  # the places where a variable is read by its labels

    for subject, other in _comparisons(tree):
        node = _without_cast(subject)
        if not isinstance(node, ast.Name) or node.id not in by_identifier:
            continue
        operand = by_identifier[node.id]
        if node is not subject:  # cast to text
            levels = operand.levels and (*operand.levels, *map(str, operand.levels))
            operand = operand._replace(levels=levels, holds_numbers=False)
        partner = by_identifier.get(getattr(_without_cast(other), "id", ""))
        constants = partner.constants if partner else _constants(other)
        for constant in constants:
            _check_constant(text, operand, constant)
        if constants or (partner and not partner.holds_numbers):
            understood.add(node)

    understood.update(map(_without_cast, _read_as_labels(tree)))
    for place in ast.walk(tree):
        if isinstance(place, ast.Name) and place.id in by_identifier and place not in understood:
            _refuse_computing(text, by_identifier[place.id])


def _comparisons(tree: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Each expression that is compared, and what it is compared with or looked up in."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            for left, right in zip([node.left, *node.comparators], node.comparators, strict=False):
                yield left, right
                yield right, left
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            arguments = [*node.args, *(option.value for option in node.keywords if option.arg in ("values", "other"))]
            if ast.unparse(node.func) in _COMPARING_FUNCTIONS and len(arguments) > 1:
                yield arguments[0], arguments[1]
                yield arguments[1], arguments[0]
            elif node.func.attr in _COMPARING_METHODS:
                yield from ((node.func.value, argument) for argument in arguments[:2])
            elif node.func.attr in _RECODING_METHODS and arguments:
                yield node.func.value, arguments[0]


def _read_as_labels(tree: ast.AST) -> Iterator[ast.expr]:
    """The expressions that are taken as categories or as text."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "I"):
            yield from node.args[:1]
        elif isinstance(node, ast.Attribute) and node.attr in _READ_LABELS:
            yield node.value


def _without_cast(node: ast.expr) -> ast.expr:
    """The x of x.astype(str); any other expression as it is."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
        return node.func.value if node.args and ast.unparse(node.args[0]) in _AS_TEXT else node
    return node


def _constants(node: ast.expr) -> tuple[Any, ...]:
    """A constant, the members of a list of them, or the keys of a dict; none for any other expression."""
    with suppress(ValueError, TypeError):
        value = ast.literal_eval(node)
        return tuple(value) if isinstance(value, list | tuple | set | dict) else (value,)
    return ()


def _check_constant(text: str, operand: Operand, constant: Any) -> None:
    name = operand.name
    labels = operand.coding.labels
    if operand.levels is None:
        if not operand.holds_numbers or not isinstance(constant, str):
            return
    elif constant in operand.levels:
        return

    if operand.has_lost_its_codes and constant not in labels.values():
        label = next((label for code, label in labels.items() if code == constant), None)
        way_out = f"Write {label!r} for {constant!r}" if label else f"Compare it with one of {_shown(operand)}"
        raise ModelError(
            f"{text} compares {name!r} with {constant!r}, but the file's labels have replaced the codes of that "
            f"column. {way_out}, or pass the data without their metadata to use the codes."
        )
    if not operand.has_lost_its_codes and constant in labels.values():
        code = operand.coding.codes([constant])[0]
        raise ModelError(
            f"{text} compares {name!r} with the label {constant!r}, but that column keeps its codes, as one that is "
            f"partly labelled does. Write {code!r} for {constant!r}."
        )
    held = "it holds numbers" if operand.levels is None else f"its levels are {_shown(operand)}"
    warn(
        f"{text} compares {name!r} with {constant!r}, which no row has: {held}. Correct the constant, or list it in "
        "levels= if it is a level.",
        DataWarning,
    )


def _refuse_computing(text: str, operand: Operand) -> None:
    if operand.has_lost_its_codes:
        raise ModelError(
            f"{text} computes with {operand.name!r}, but the file's labels ({_shown(operand)}) have replaced the codes "
            "of that column. Compare it with a label, or pass the data without their metadata to use the codes."
        )


def _shown(operand: Operand) -> str:
    return listing(map(repr, operand.levels or ()), LEVELS_SHOWN)
