"""Parse the text of a formula, so that a column may have any name.

Inside a Python expression, formulaic reads Sepal.Length as an attribute, lets a column called `offset` hide the
function, and can take `a.b` and `a b` for one name. So such a name is replaced by a *stand-in*: an identifier that
spells it in hexadecimal. A factor keeps the caller's text as its `expr`, and has its `Reading` in its metadata.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mphsparse.data.formula_terms import READING, Factor, Reading, Term, Use
from mphsparse.errors import ModelError, MphError

_OWN_FUNCTIONS = ("offset", "score")
_MODULES = ("np", "contr")  # whose attributes are functions, even if a column has the same name

_STAND_IN = re.compile(r"_(?P<spelling>quoted|plain)_(?P<name>(?:[0-9a-f]{2})*)_column")
_NAME_OR_STRING = re.compile(
    r"""
    "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*'     # a string, which stays as it is
    | `(?P<quoted>[^`]*)`
    | (?<![\w.])(?P<dotted>[^\W\d]\w*(?:\.\w+)+)(?P<call>\s*\()?
    """,
    re.VERBOSE,
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_MARKED_SOURCE = re.compile(r"\n\n.*?⧛(.*?)⧚.*", re.DOTALL)  # formulaic repeats the formula, with the fault marked


@contextmanager
def explained(text: str, advice: str = "") -> Iterator[None]:
    """Turn formulaic's errors in the formula `text` into ours."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except MphError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        raise ModelError(f"The formula {text!r} cannot be evaluated: {plain_message(error)}{advice}") from None


def plain_message(error: Exception) -> str:
    """One of formulaic's messages, without the colours that it has for a terminal."""
    message = readable(_COLOUR.sub("", str(error)))
    return _MARKED_SOURCE.sub(lambda found: f" The fault is at {found[1]!r}.", message)


def code_name(name: str) -> str:
    """The identifier by which code reads a variable: its name, if that is plain and hides no function."""
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    if is_plain and not _is_predefined(name):
        return name
    return _stand_in(name, "plain")


def readable(code: str) -> str:
    """Some code with the caller's names in place of their stand-ins."""

    def as_written(found: re.Match[str]) -> str:
        name = _name_behind(found[0])
        return f"`{name}`" if found["spelling"] == "quoted" else name

    return _STAND_IN.sub(as_written, code)


def parse_terms(text: str, names: Collection[str], *, dot_is_all: bool = False) -> tuple[Term, ...] | None:
    """The terms of a formula in the variables `names`; None if it is more than one right-hand side.

    With `dot_is_all`, the term "." stands for all the variables.
    """
    from formulaic import Formula, SimpleFormula

    context = {"__formulaic_variables_available__": list(names)} if dot_is_all else None
    with explained(text, _advice_on_backticks(text, names)):
        formula = Formula(_with_stand_ins(text, names), _context=context)
        if not isinstance(formula, SimpleFormula):
            return None
        return tuple(type(term)(_read(factor, names) for factor in term.factors) for term in formula)


def _advice_on_backticks(text: str, names: Collection[str]) -> str:
    for name in sorted(names, key=len, reverse=True):
        needs_backticks = not re.fullmatch(r"[\w.]*", name)
        if needs_backticks and name in text and f"`{name}`" not in text:
            return f" Write the column {name!r} in backticks."
    return ""


def _is_predefined(name: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS or name in _OWN_FUNCTIONS or hasattr(builtins, name)


def _stand_in(name: str, spelling: str) -> str:
    return f"_{spelling}_{name.encode(errors='surrogatepass').hex()}_column"


def _name_behind(identifier: str) -> str:
    found = _STAND_IN.fullmatch(identifier)
    return bytes.fromhex(found["name"]).decode(errors="surrogatepass") if found else identifier


def _with_stand_ins(text: str, names: Collection[str]) -> str:
    """The formula with a stand-in for each name in backticks, and each dotted column, in its Python expressions."""
    from formulaic.parser.algos.tokenize import tokenize

    def replaced(found: re.Match[str]) -> str:
        if found["quoted"] is not None:
            return f" {_stand_in(found['quoted'], 'quoted')} "
        if found["dotted"] is None:
            return found[0]
        parts = found["dotted"].split(".")
        most_parts = len(parts) - bool(found["call"])  # what is called is a method
        for n_parts in range(most_parts, 1, -1):
            name = ".".join(parts[:n_parts])
            if name in names:
                return _stand_in(name, "plain") + found[0][len(name) :]
        return found[0]

    pieces = []
    end = 0
    for token in tokenize(text):
        if token.kind is not None and token.kind.value == "python":
            start = text.index(token.token, token.source_start)
            pieces += [text[end:start], _NAME_OR_STRING.sub(replaced, token.token).strip()]
            end = start + len(token.token)
    return "".join([*pieces, text[end:]])


def _read(factor: Factor, names: Collection[str]) -> Factor:
    """The factor under the text that the caller wrote, with its `Reading`."""
    method = factor.eval_method.value
    text = factor.expr
    if method == "lookup":
        reading = Reading(code_name(text), frozenset([text]), Use.ALONE, subject=text)
    elif method == "python":
        reading = _read_expression(factor.expr, names)
        text = readable(factor.expr)
    else:
        reading = Reading(text, frozenset(), Use.EXPRESSION)
    return type(factor)(text, eval_method=method, kind=factor.kind, metadata={READING: reading})


def _read_expression(expression: str, names: Collection[str]) -> Reading:
    tree = ast.parse(expression, mode="eval")
    finder = _VariableFinder(tree, names)
    body = finder.visit(tree).body
    code = ast.unparse(body)
    variables = frozenset(finder.variables.values() or finder.predefined)  # in C(type), a column must be meant

    use = Use.ALONE
    subject = body
    states_levels = False
    if isinstance(body, ast.Call) and ast.unparse(body.func) == "C" and body.args:
        use = Use.CATEGORY
        subject = body.args[0]
        states_levels = any(option.arg == "levels" for option in body.keywords)
    if isinstance(subject, ast.Name) and subject.id in finder.variables:
        return Reading(code, variables, use, finder.variables[subject.id], states_levels)
    return Reading(code, variables, Use.EXPRESSION)


class _VariableFinder(ast.NodeTransformer):
    """Gives each variable in an expression its `code_name`. `variables` then leads back from those to the names.

    A name that is neither a column nor a function counts as a variable, so that it is reported as an unknown column.
    """

    def __init__(self, tree: ast.AST, names: Collection[str]) -> None:
        self._names = names
        self.variables: dict[str, str] = {}
        self.predefined: list[str] = []  # functions and types that are named without being called
        nodes = list(ast.walk(tree))
        of_lambdas = {node.arg for node in nodes if isinstance(node, ast.arg)}
        of_loops = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        self._local = of_lambdas | of_loops

    def _variable(self, name: str) -> ast.Name:
        identifier = code_name(name)
        self.variables[identifier] = name
        return ast.Name(identifier, ast.Load())

    def visit_Call(self, node: ast.Call) -> Any:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._variable(str(node.args[0].value))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name) and node.value.id in _MODULES:
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self._local:
            if node.id in self._names:  # it may also stand for the column, outside its scope
                self.variables[node.id] = node.id
            return node
        name = _name_behind(node.id)
        if name == node.id and name not in self._names and _is_predefined(name):  # as in x.astype(float)
            self.predefined.append(name)
            return node
        return self._variable(name)
