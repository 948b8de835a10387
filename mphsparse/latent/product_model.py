"""Product models for indirectly observed tables (Haberman 1977)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.frames import as_counts, as_names, locate
from mphsparse.data.table import Table
from mphsparse.errors import DataError, ModelError, MphError, listing
from mphsparse.latent.simplices import Simplices
from mphsparse.models.design_matrix import as_sparse
from mphsparse.quantities.base import as_numbers
from mphsparse.runtime.arrays import Floats, Ints

TINY = 1e-30  # stands for a zero probability, so that m / pi is the derivative (2.3) there


class Expectation(NamedTuple):
    """The log-likelihood, its gradient, and the free numbers after one step of functional iteration."""

    loglik: float
    gradient: Floats
    free: Floats


class Likelihood(Protocol):
    """Eq. 2.1, as a function of pi followed by `n_free` unrestricted numbers. One evaluation takes `work` operations.

    `n_cells` are the observable cells, in `n_samples` multinomial samples, and `counts` those of some of them.
    """

    simplices: Simplices
    counts: Floats
    n_free: int
    work: float

    @property
    def n_cells(self) -> int: ...

    @property
    def n_samples(self) -> int: ...

    def expect(self, x: Floats) -> Expectation: ...

    def information(self, x: Floats, kind: str) -> Floats:
        """The "observed" E of eq. 1.16, the "outer" products of the subjects' scores, or the "expected" E."""

    def scores(self, x: Floats, rows: slice) -> Floats:
        """For those `rows` of `counts`, the gradient of one subject's log probability: rows x len(x)."""

    def log_fitted(self, x: Floats) -> Floats:
        """The logs of the fitted values of `counts`."""

    def n_possible(self, x: Floats) -> int | None:
        """The number of cells of positive probability, if they can be counted."""

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        """Positive numbers in the proportions of a random pi, which if `lopsided` is near the boundary."""


class ProductModel:
    """Hidden cell i has the probability d[i] prod_h pi[h] ** exponents[i, h].

    - `simplices` lists the sets of parameters that sum to one, by name. `names` default to 0, 1, ...
    - `observed` is the observed cell of each hidden cell, or a 0/1 matrix with a row for each observed cell.
    - `samples` labels the multinomial sample of each observed cell. `cells` are their own labels, by which the counts
      of a table, a series or a mapping are matched; counts are otherwise taken in order.
    - `equal` lists sets of equal parameters, `fixed` maps parameters to values, and `linear` lists pairs
      ({parameter: coefficient}, value).
    - `start` maps parameters to their values in the first start.
    """

    def __init__(
        self, exponents: Any, simplices: Any, observed: Any = None, d: Any = 1.0, *, samples: Any = None,
        names: Any = None, cells: Any = None, equal: Any = (), fixed: Any = None, linear: Any = (), start: Any = None,
    ) -> None:  # fmt: skip
        self.exponents = as_sparse(exponents, "exponents")
        n_hidden, size = self.exponents.shape
        if not n_hidden or not size:
            raise ModelError("The exponents need a row for each hidden cell, and a column for each parameter.")
        if (self.exponents.data < 0).any() or (self.exponents.data % 1).any():
            raise ModelError("The exponents must be whole numbers, and not negative.")
        if len(names := list(range(size)) if names is None else _labels(names, "names")) != size:
            raise ModelError(f"There are {len(names)} names for the {size} columns of the exponents.")
        members = [as_names(simplex) for simplex in as_names(simplices)]
        places = iter(_places([name for own in members for name in own], names, "parameter", ModelError))
        sets = [[next(places) for _ in own] for own in members]
        if not all(sets):
            raise ModelError("A simplex is empty.")
        self.simplices, self.d = Simplices(names, sets, equal, fixed, linear), as_numbers(d, "d")
        if self.d.size not in (1, n_hidden) or (self.d <= 0).any():
            raise ModelError(f"d must be positive: one number, or one for each of the {n_hidden} hidden cells.")
        self.observed = _observed_cells(observed, n_hidden)
        n_cells, self.labelled = self.observed.max() + 1, cells is not None
        self.cells = list(range(n_cells)) if cells is None else _labels(cells, "cells")
        self.samples, sample_names = pd.factorize(
            pd.Series([1] * n_cells if samples is None else _labels(samples, "samples"), dtype=object)
        )
        if (
            len(self.samples) != n_cells
            or self.samples.min() < 0
            or not len(set(self.cells)) == len(self.cells) == n_cells
        ):
            raise ModelError(
                f"samples= needs a label, and cells= a distinct one, for each of {n_cells} observed cells."
            )
        self.start = start_of(self.simplices, start)
        pi = self.simplices.expand(self.simplices.maximize(np.random.default_rng(0).uniform(1, 3, self.simplices.size)))
        totals = np.bincount(self.samples[self.observed], np.exp(self.log_hidden(pi)))
        if (wrong := np.abs(totals - 1) > 1e-8).any():
            raise ModelError(
                f"The probabilities of sample {sample_names[wrong.argmax()]!r} do not sum to one: at one admissible "
                f"pi they give {totals[wrong.argmax()]:.6g}. Check d, the exponents and the simplices."
            )
        self._possible = self.possible(pi)

    def log_hidden(self, pi: Floats) -> Floats:
        """The logs of eq. 1.1."""
        return np.log(self.d) + self.exponents @ np.log(np.maximum(pi, TINY))

    def possible(self, pi: Floats) -> Any:
        """Which observed cells have a positive probability."""
        return np.bincount(self.observed, self.exponents @ (1.0 * (pi == 0)) == 0) > 0

    def likelihood(self, data: Any) -> "ProductLikelihood":
        """Match counts to the observed cells."""
        if isinstance(data, Table) and self.labelled:
            levels = [(*variable.levels, None) for variable in data.variables]
            labels = [tuple(own[code] for own, code in zip(levels, row, strict=True)) for row in data.codes.tolist()]
            data = dict(zip(labels if len(levels) > 1 else [label for (label,) in labels], data.counts, strict=True))
        if isinstance(data, Mapping) or (self.labelled and isinstance(data, pd.Series)):
            at = _places([label for label, _ in data.items()], self.cells, "observed cell", DataError)
            values = as_counts([value for _, value in data.items()], "Counts")
            data = np.bincount(np.array(at, int), values, len(self.cells))
        counts = as_counts(data.to_array() if isinstance(data, Table) else data, "Counts").ravel()
        if len(counts) != len(self.cells) or not counts.any():
            raise DataError(
                f"The model has {len(self.cells)} observed cells, but there are {len(counts)} counts, of total "
                f"{counts.sum():g}."
            )
        if len(wrong := np.flatnonzero((counts > 0) & ~self._possible)):
            raise ModelError(
                f"The model makes the cell {listing(repr(self.cells[j]) for j in wrong)} impossible, but it was "
                "observed."
            )
        return ProductLikelihood(self, counts)

    def __repr__(self) -> str:
        cells = f"{len(self.observed):,} hidden and {len(self.cells):,} observed cells"
        return f"ProductModel({len(self.simplices.names):,} probabilities, {cells})"


def _labels(labels: Any, what: str) -> list[Any]:
    labels = as_names(labels)
    if not all(isinstance(label, Hashable) for label in labels):
        raise ModelError(f"{what}= takes labels such as text, numbers or tuples, not lists.")
    return labels


def _places(labels: list[Any], known: list[Any], what: str, error: type[MphError]) -> list[int]:
    place = {label: j for j, label in enumerate(known)}
    return [place[x] if isinstance(x, Hashable) and x in place else locate(x, known, what, error) for x in labels]


def start_of(simplices: Simplices, start: Any) -> Floats | None:
    """A theta near the caller's starting values. Those not given share equally what is left of their simplex."""
    if start is None:
        return None
    if not hasattr(start, "items"):
        raise ModelError("start= maps parameters to their starting values.")
    pi = np.full(len(simplices.names), np.nan)
    for name, value in start.items():
        pi[simplices.place(name)] = np.clip(as_numbers(value, f"The start of {name!r}", 0), 1e-9, 1)
    for own in simplices.sets:
        pi[own] = np.nan_to_num(pi[own], nan=max(1e-9, 1 - np.nansum(pi[own])) / max(1, np.isnan(pi[own]).sum()))
    return simplices.maximize(simplices.gather(pi))


def _observed_cells(observed: Any, n_hidden: int) -> Ints:
    if sp.issparse(observed) or np.ndim(observed) == 2:
        matrix = as_sparse(observed, "observed").tocsc()
        if (np.diff(matrix.indptr) != 1).any() or (matrix.data != 1).any() or not matrix.sum(axis=1).all():
            raise ModelError("observed= must have a single 1 in each column, for a hidden cell, and no empty row.")
        observed = matrix.indices
    cells = np.arange(n_hidden) if observed is None else np.array(observed)
    if (
        cells.shape != (n_hidden,)
        or cells.dtype.kind not in "iu"
        or cells.min() < 0
        or len(np.unique(cells)) <= cells.max()
    ):
        raise ModelError(
            f"observed= must number the observed cell of each of {n_hidden} hidden cells, from 0 and without gaps."
        )
    return cells.astype(np.int64)


@dataclass(eq=False)
class ProductLikelihood:
    """The `Likelihood` of a `ProductModel`."""

    model: ProductModel
    counts: Floats
    n_free: int = 0

    def __post_init__(self) -> None:
        model = self.model
        self.simplices, self.work = model.simplices, 10.0 * model.exponents.nnz
        self._transposed = model.exponents.T.tocsr()
        self._sizes = np.bincount(model.samples, self.counts)[model.samples]
        self.n_cells, self.n_samples = int((self._sizes > 0).sum()), len(set(model.samples[self._sizes > 0]))

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        """The logs of eq. 1.8, and each hidden cell's share of its observed cell."""
        logs, observed, top = self.model.log_hidden(x), self.model.observed, np.full(len(self.counts), -np.inf)
        np.maximum.at(top, observed, logs)
        shares = np.exp(logs - top[observed])
        totals = np.bincount(observed, shares)
        return top + np.log(totals), shares / totals[observed]

    def expect(self, x: Floats) -> Expectation:
        logs, shares = self._split(x)
        m = self._transposed @ (self.counts[self.model.observed] * shares)
        return Expectation(float(self.counts @ logs), m / np.maximum(x, TINY), x[:0])

    def information(self, x: Floats, kind: str) -> Floats:
        (logs, shares), observed, C = self._split(x), self.model.observed, self.model.exponents
        counts = self._sizes * np.exp(logs) if kind == "expected" else self.counts
        scores = sp.csr_array((shares, (observed, np.arange(len(observed))))) @ C
        E = (scores.T @ sp.diags_array(counts) @ scores).toarray()
        if kind == "observed":
            hidden = counts[observed] * shares
            second = (C.T @ sp.diags_array(hidden) @ C).toarray()
            np.fill_diagonal(second, (self._transposed.power(2) - self._transposed) @ hidden)
            E -= second
        return E / np.outer(np.maximum(x, TINY), np.maximum(x, TINY))

    def scores(self, x: Floats, rows: slice) -> Floats:
        """The mean exponents of the hidden cells of each observed cell, over pi."""
        observed = self.model.observed
        _, shares = self._split(x)
        hidden_in_cell = sp.csr_array((shares, (observed, np.arange(len(observed)))))
        mean_exponents = hidden_in_cell[rows] @ self.model.exponents
        return mean_exponents.toarray() / np.maximum(x, TINY)

    def log_fitted(self, x: Floats) -> Floats:
        return np.where(self.model.possible(x), np.log(self._sizes) + self._split(x)[0], -np.inf)

    def n_possible(self, x: Floats) -> int:
        return int((self.model.possible(x) & (self._sizes > 0)).sum())

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        return rng.gamma(0.3 if lopsided else 1.0, size=len(self.simplices.names)) + 0.01
