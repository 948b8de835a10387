"""A regression model: which formula governs which interaction, and which parameters are shared."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data.frames import as_names
from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, require_choice
from mphsparse.models.restrictions import zero
from mphsparse.models.to_matrices import matrix_form
from mphsparse.quantities.interactions import Interaction, interaction
from mphsparse.regression.inverse_link import require_few_cells
from mphsparse.runtime.arrays import Floats, Ints

Term = frozenset[Hashable]


@dataclass(frozen=True, eq=False)
class Predictor:
    """A formula, and how its parameters are shared. See `own` and `shared`."""

    formula: str
    slopes: str
    intercepts: str
    varying: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise ModelError(f"A formula is text such as 'age + C(sex)', or shared(...) of it, not {self.formula!r}.")
        require_choice("intercepts", self.intercepts, ("own", "position", "shared"))
        given = {} if self.varying is None else self.varying
        varying = {name: as_names(values) for name, values in given.items()} if isinstance(given, Mapping) else None
        if varying is None or not all(isinstance(v, str | Real) for values in varying.values() for v in values):
            raise ModelError(f"varying= maps names to columns or numbers, as in {{'x': ['x1', 'x2']}}, not {given!r}.")
        object.__setattr__(self, "varying", varying)


def own(formula: str, *, intercepts: str = "own", varying: Any = None) -> Predictor:
    """Each entry of a quantity has its own slopes, as with a plain formula. The options are those of `shared`.

    The quantities of a tuple share them position by position.
    """
    return Predictor(formula, "position", intercepts, varying)


def shared(formula: str, *, intercepts: str = "own", varying: Any = None) -> Predictor:
    """One set of slopes for all the entries of a quantity, or of a tuple of quantities.

    `intercepts` is "own" for one to each entry, "position" to share them position by position across a tuple, or
    "shared" for one in all. `varying` maps a name in the formula to a column or a number for each quantity of the
    tuple.
    """
    return Predictor(formula, "shared", intercepts, varying)


@dataclass(frozen=True, eq=False)
class Entry:
    """Interactions, and the predictor that they have in common; None if they are zero."""

    quantities: tuple[Interaction, ...]
    predictor: Predictor | None


def entries_of(model: Any, others: str) -> tuple[list[Hashable], list[Entry]]:
    """The responses, and entries that cover every interaction among them once. `others` says what unnamed ones are."""
    require_choice("others", others, ("zero", "constant"))
    if not isinstance(model, Mapping) or not model:
        raise ModelError("The model must map quantities to formulas, as in {logits('y'): 'age + sex'}.")
    entries, named = [], {}
    for key, value in model.items():
        quantities = key if isinstance(key, tuple) else (key,)
        predictor = value if isinstance(value, Predictor) else own(value)
        for quantity in quantities or [key]:
            if not isinstance(quantity, Interaction) or quantity.given:
                raise ModelError(
                    "A regression models whole logits, log_odds_ratios and interaction, without given=; not "
                    f"{quantity!r}. Make a condition a covariate, or use interaction(margin=). Other quantities "
                    "come from predict()."
                )
            if frozenset(quantity.variables) in named:
                raise ModelError(f"The parameterization is not complete: {quantity!r} is defined more than once.")
            named[frozenset(quantity.variables)] = quantity
        for name, values in predictor.varying.items():
            if len(values) != len(quantities):
                raise ModelError(f"varying= has {len(values)} values of {name!r} for {len(quantities)} quantities.")
        entries.append(Entry(quantities, predictor))
    responses = list(dict.fromkeys(name for q in named.values() for name in (*q.variables, *q.held)))
    require_few_cells(2 ** len(responses))
    kinds = {
        v: kind
        for q in sorted(named.values(), key=lambda q: -len(q.variables))
        for v, kind in zip(q.variables, q.kinds, strict=True)
    }
    for term, margin in _margins(responses, named).items():
        if frozenset(term) in named:
            continue
        if len(term) == 1 and others == "zero":
            raise ModelError(
                f"The parameterization is not complete: the logits of {term[0]!r} have no formula. Give them one ('1' "
                "for constants, '0' for zero), or pass others='constant'."
            )
        quantity = interaction(list(term), margin=margin, kind=[kinds.get(name, "baseline") for name in term])
        entries.append(Entry((quantity,), own("1") if others == "constant" else None))
    return responses, entries


def _margins(responses: list[Hashable], named: dict[Term, Interaction]) -> dict[tuple[Any, ...], tuple[Any, ...]]:
    """The margin of each interaction: the smallest that keeps the parameterization hierarchical."""
    waiting = [term for size in range(len(responses)) for term in combinations(responses, size + 1)]
    wanted = {term: term | set(quantity.held) for term, quantity in named.items()}
    homes = {}
    while waiting:
        margin = next(
            (m for m in waiting if all(home == set(m) for term, home in wanted.items() if term <= set(m))), None
        )
        if margin is None:
            inner = next(named[term] for term, home in wanted.items() if home != term)
            raise ModelError(
                f"The parameterization is not hierarchical: {inner!r} is defined in the margin "
                f"{[*inner.variables, *inner.held]}, but a margin that holds it must come earlier. Each interaction "
                "must be defined in the first margin that holds it, with smaller margins first."
            )
        homes.update({term: margin for term in waiting if set(term) <= set(margin)})
        waiting = [term for term in waiting if term not in homes]
        wanted = {term: home for term, home in wanted.items() if not term <= set(margin)}
    return homes


def link_matrices(variables: Sequence[Variable], entries: Sequence[Entry]) -> tuple[Any, Any, list[list[list[str]]]]:
    """M and C of the entries' interactions, in order, and the labels of each quantity of each entry."""
    require_few_cells(prod(map(len, variables)))
    table = empty_table(variables)
    quantities = [quantity for entry in entries for quantity in entry.quantities]
    form = matrix_form(zero(quantities), table)
    return form.M, form.C, [[quantity.labels(table) for quantity in entry.quantities] for entry in entries]


def empty_table(variables: Sequence[Variable]) -> Table:
    """A table that serves only to compile quantities of these variables."""
    return Table.from_codes(variables, np.zeros((1, len(variables)), int), np.ones(1))


@dataclass(frozen=True, eq=False)
class Coefficients:
    """eta_j is the linear predictor `group[j]`, or zero if that is -1. Predictor g is the sum over the covariate
    columns k of z_k (B[g * p + k] beta + offsets[g, k]), where z_0 = 1. `penalized` are the default lasso weights,
    and `columns` the name in its formula of each parameter's column."""

    group: Ints
    B: Any
    offsets: Floats
    names: list[str]
    penalized: Floats
    columns: tuple[str, ...]


Slots = list[tuple[str, int]]  # a formula's column names, and their places among the covariate columns


def coefficients_of(
    entries: Sequence[Entry], labels: list[list[list[str]]], slots: list[list[Slots]], p: int
) -> Coefficients:
    """Lay out beta: entry by entry; own slopes follow their intercept, and shared slopes follow all the intercepts."""
    index: dict[tuple[Any, ...], int] = {}
    names: list[str] = []
    penalized, group = [], []
    groups: dict[tuple[tuple[int, int], ...], int] = {}
    for e, (entry, texts, columns) in enumerate(zip(entries, labels, slots, strict=True)):
        components = [(j, position) for j, own_texts in enumerate(texts) for position in range(len(own_texts))]
        if entry.predictor is None:
            group += [-1] * len(components)
            continue
        if len(set(map(len, texts))) > 1 and "position" in (
            entry.predictor.intercepts,
            entry.predictor.slopes if any(k for _, k in columns[0]) else "",
        ):
            raise ModelError(f"{entry.quantities!r} differ in length, so they cannot share by position. Use shared().")
        rows: dict[tuple[int, int], list[tuple[int, int]]] = {component: [] for component in components}
        for late in False, True:
            for j, position in components:
                for name, k in columns[j]:
                    scope = entry.predictor.slopes if k else entry.predictor.intercepts
                    if late != (k > 0 and (scope == "shared" or len(texts) > 1)):
                        continue
                    key = (e, name, scope, *{"own": (j, position), "position": (position,), "shared": ()}[scope])
                    if not name.startswith("offset(") and key not in index:
                        index[key] = len(names)
                        names.append(f"{_owner(entry, texts, scope, j, position)}:{name}")
                        penalized.append(k > 0 or (p == 1 and len(entry.quantities[j].variables) > 1))
                    rows[j, position].append((k, index.get(key, -1)))
        group += [groups.setdefault(tuple(row), len(groups)) if row else -1 for row in rows.values()]
    if not names:
        raise ModelError("The model has no parameters.")
    triples = np.array([(g * p + k, column) for row, g in groups.items() for k, column in row])
    B = sp.csr_array(
        (np.ones(len(triples)), (triples[:, 0], triples[:, 1] + 1)), shape=(len(groups) * p, len(names) + 1)
    )
    offsets, own_names = B[:, :1].toarray().reshape(-1, p), tuple(key[1] for key in index)
    return Coefficients(np.array(group), B[:, 1:], offsets, names, np.array(penalized, float), own_names)


def _owner(entry: Entry, texts: list[list[str]], scope: str, j: int, position: int) -> str:
    """What a parameter belongs to."""
    if scope == "own" or (len(texts) == 1 and scope == "position"):
        return texts[j][position]
    terms = [", ".join(map(str, quantity.variables)) for quantity in entry.quantities]
    shown = terms if len(terms) < 3 else [terms[0], "...", terms[-1]]
    suffix = f"[{position}]" if scope == "position" and len(texts[0]) > 1 else ""
    return f"{entry.quantities[0].symbol}({'; '.join(shown)}){suffix}"
