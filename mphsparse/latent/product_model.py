"""Product models for indirectly observed tables (Haberman 1977), and their likelihood."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.data.frames import Names, as_counts
from mphsparse.data.table import Table
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.latent import product_arguments as arguments
from mphsparse.latent.hidden_variables import read_variables
from mphsparse.latent.likelihood import LEAST_DRAW, LOPSIDED_SHAPE, TINY, Expectation
from mphsparse.latent.simplices import Equal, Linear, Places, Simplices, Values
from mphsparse.quantities.arguments import as_numbers
from mphsparse.runtime.arrays import Bools, Floats, Matrix

Counts: TypeAlias = Table | pd.Series | Mapping[Any, float] | ArrayLike  # of the observed cells

_SUM_ROUNDING = 1e-8  # of the total probability of a sample; it allows for a d that was typed to nine decimals
_LEAST_START = 1e-9  # a start is kept off the boundary, where an observed cell could be impossible
_OPERATIONS_PER_EXPONENT = 10.0  # a rough count, for one evaluation


class ProductModel:
    """A model in which each cell of a hidden table has a product of probabilities, and only sums of cells are seen.

    Hidden cell i has the probability ``d[i] * prod(pi[h] ** exponents[i, h] for each h)``. The parameters pi fall into
    sets that each sum to one. An observed cell is a sum of hidden cells (Haberman 1977). ``fit(counts, model)``
    estimates pi by maximum likelihood.

    Parameters
    ----------
    exponents : array-like or sparse matrix
        Whole, non-negative numbers, with a row for each hidden cell and a column for each parameter.
    simplices : list of lists of names
        The sets of parameters that sum to one. Each parameter must be in exactly one.
    observed : array-like or sparse matrix, optional
        For each hidden cell, the number of its observed cell, from 0 and without gaps. It may also be a matrix of
        zeros and ones, with a row for each observed cell and a column for each hidden cell. By default every hidden
        cell is observed.
    d : float or array-like, default 1.0
        A positive factor for all the hidden cells, or one for each, such as a multinomial coefficient.
    samples : list of labels, optional
        The multinomial sample of each observed cell. By default there is one sample.
    names : list of labels, optional
        The names of the parameters. By default they are 0, 1, ...
    cells : list of labels, optional
        Distinct labels of the observed cells, by which the counts of a table, a series or a mapping are matched.
        Without them counts are taken in order, and a mapping has the keys 0, 1, ...
    equal : list of lists of names, default ()
        Sets of parameters that are equal.
    fixed : mapping of name to float, optional
        The values of the parameters that are not estimated.
    linear : list of (mapping, float), default ()
        Linear restrictions. The pair ``({"A": 1, "B": -3}, 0)`` says that A - 3 B = 0.
    start : mapping of name to float, optional
        Values for the first start. The parameters that it leaves out share what is left of their simplex.
    variables : mapping of name to list, or pandas.DataFrame, optional
        Variables for quantities to name, each with its level in every hidden cell, in the order of the rows of
        `exponents`. Give ordered text as a `pandas.Categorical`. Every model also has the variables "cell", for the
        observed cell, and "sample".

    Raises
    ------
    ModelError
        If the shapes or names do not agree, or the probabilities of a sample do not sum to one.
    InfeasibleError
        If the restrictions contradict each other.

    See Also
    --------
    gene_frequencies, partly_classified : Build two common product models.

    Examples
    --------
    The genotypes AA, Aa and aa, of which the first two look alike. The frequency of a is the root of 16/100.

    >>> import mphsparse as mph
    >>> exponents = [[2, 0], [1, 1], [0, 2]]
    >>> model = mph.ProductModel(exponents, [["A", "a"]], observed=[0, 0, 1], d=[1, 2, 1], names=["A", "a"])
    >>> mph.fit([84, 16], model).params.round(4).to_dict()
    {'A': 0.6, 'a': 0.4}
    """

    def __init__(
        self,
        exponents: Matrix,
        simplices: Iterable[Names],
        observed: Matrix | None = None,
        d: ArrayLike = 1.0,
        *,
        samples: Names | None = None,
        names: Names | None = None,
        cells: Names | None = None,
        equal: Equal | None = (),
        fixed: Values | None = None,
        linear: Linear | None = (),
        start: Values | None = None,
        variables: Mapping[Any, Any] | pd.DataFrame | None = None,
    ) -> None:
        self.exponents = arguments.as_exponents(exponents)
        n_hidden, n_parameters = self.exponents.shape
        parameter_names = arguments.parameter_names(names, n_parameters)
        self.simplices = Simplices(
            parameter_names, arguments.as_places(simplices, parameter_names), equal, fixed, linear
        )
        self.d = arguments.as_factors(d, n_hidden)

        self.observed = arguments.observed_cells(observed, n_hidden)
        n_cells = self.observed.max() + 1
        self.labelled = cells is not None
        self.cells = list(range(n_cells)) if cells is None else arguments.as_labels(cells, "cells")
        sample_labels = [1] * n_cells if samples is None else arguments.as_labels(samples, "samples")
        self.samples, sample_names = pd.factorize(pd.Series(sample_labels, dtype=object))
        self._require_labels(n_cells)
        self.sample_names = list(sample_names)
        self.hidden_variables = read_variables(variables, n_hidden)

        self.start = start_of(self.simplices, start)
        pi = _generic_point(self.simplices)
        self._require_sums_of_one(pi, sample_names)
        self._possible = self.possible(pi)

    def _require_labels(self, n_cells: int) -> None:
        each_has_sample = len(self.samples) == n_cells and self.samples.min() >= 0  # a missing label has the code -1
        if not each_has_sample or not len(set(self.cells)) == len(self.cells) == n_cells:
            raise ModelError(
                f"samples= needs a label, and cells= a distinct one, for each of {n_cells} observed cells."
            )

    def _require_sums_of_one(self, pi: Floats, sample_names: pd.Index) -> None:
        totals = np.bincount(self.samples[self.observed], np.exp(self.log_hidden(pi)))
        wrong = np.flatnonzero(np.abs(totals - 1) > _SUM_ROUNDING)
        if len(wrong):
            raise ModelError(
                f"The probabilities of sample {sample_names[wrong[0]]!r} do not sum to one: at one admissible "
                f"pi they give {totals[wrong[0]]:.6g}. Check d, the exponents and the simplices."
            )

    def log_hidden(self, pi: Floats) -> Floats:
        """The log probability of each hidden cell, ``log(d) + exponents @ log(pi)``.

        Parameters
        ----------
        pi : numpy.ndarray
            A value for each parameter, in the order of the columns of `exponents`. A zero is read as 1e-30.

        Returns
        -------
        numpy.ndarray
            A finite number for each hidden cell.

        Examples
        --------
        >>> import mphsparse as mph
        >>> import numpy as np
        >>> model = mph.ProductModel([[2, 0], [1, 1], [0, 2]], [[0, 1]], d=[1, 2, 1])
        >>> np.exp(model.log_hidden(np.array([0.6, 0.4]))).round(2).tolist()
        [0.36, 0.48, 0.16]
        """
        return np.log(self.d) + self.exponents @ np.log(np.maximum(pi, TINY))

    def possible(self, pi: Floats) -> Bools:
        """Which observed cells have a positive probability.

        Parameters
        ----------
        pi : numpy.ndarray
            A value for each parameter, in the order of the columns of `exponents`. Only its zeros matter.

        Returns
        -------
        numpy.ndarray of bool
            For each observed cell, whether one of its hidden cells has no factor of zero.

        Examples
        --------
        >>> import mphsparse as mph
        >>> import numpy as np
        >>> model = mph.ProductModel([[2, 0], [1, 1], [0, 2]], [[0, 1]], observed=[0, 0, 1], d=[1, 2, 1])
        >>> model.possible(np.array([1.0, 0.0])).tolist()
        [True, False]
        """
        n_zero_factors = self.exponents @ np.asarray(pi == 0, dtype=float)
        return np.bincount(self.observed, n_zero_factors == 0) > 0

    def likelihood(self, data: Counts) -> "ProductLikelihood":
        """Match counts to the observed cells, as `fit` does before it maximizes their likelihood.

        Parameters
        ----------
        data : Table, pandas.Series, mapping or array-like
            The counts. A mapping is matched by the labels of the cells, and so is a table or a series if the model
            has `cells`; a cell that it leaves out counts zero. Other counts are taken in order.

        Returns
        -------
        ProductLikelihood
            The likelihood of pi. Its `counts` are in the order of the observed cells.

        Raises
        ------
        DataError
            If a label is unknown, the counts are too few or too many, or all of them are zero.
        ModelError
            If a cell was observed that the restrictions make impossible.

        Examples
        --------
        >>> import mphsparse as mph
        >>> model = mph.gene_frequencies({"dark": ["AA", "Aa"], "light": "aa"})
        >>> model.likelihood({"light": 16, "dark": 84}).counts.tolist()
        [84.0, 16.0]
        """
        counts = as_counts(self._in_order_of_cells(data), "Counts").ravel()
        if len(counts) != len(self.cells) or not counts.any():
            raise DataError(
                f"The model has {len(self.cells)} observed cells, but there are {len(counts)} counts, of total "
                f"{counts.sum():g}."
            )
        impossible = np.flatnonzero((counts > 0) & ~self._possible)
        if len(impossible):
            cells = listing(repr(self.cells[j]) for j in impossible)
            raise ModelError(f"The model makes the cell {cells} impossible, but it was observed.")
        return ProductLikelihood(self, counts)

    def _in_order_of_cells(self, data: Any) -> ArrayLike:
        """The caller's counts, matched by their labels where that applies."""
        if isinstance(data, Table):
            data = _counts_by_levels(data) if self.labelled else data.to_array()
        by_label = isinstance(data, Mapping) or (self.labelled and isinstance(data, pd.Series))
        if not by_label:
            return data
        cells = Places(self.cells, "observed cell", DataError)
        places = np.array([cells.of(label) for label, _ in data.items()], int)
        counts = as_counts([count for _, count in data.items()], "Counts")
        return np.bincount(places, counts, len(self.cells))

    def __repr__(self) -> str:
        cells = f"{len(self.observed):,} hidden and {len(self.cells):,} observed cells"
        return f"ProductModel({len(self.simplices.names):,} probabilities, {cells})"


def _generic_point(simplices: Simplices) -> Floats:
    """An admissible pi with no needless zeros. It is random, so that what holds there almost surely always holds."""
    counts = np.random.default_rng(0).uniform(1, 3, simplices.size)
    return simplices.expand(simplices.maximize(counts))


def _counts_by_levels(table: Table) -> dict[Hashable, float]:
    """A table's counts by the tuples of their levels; with one variable, by the level. A missing answer is None."""
    levels = [variable.answers for variable in table.variables]
    labels = [tuple(own[code] for own, code in zip(levels, row, strict=True)) for row in table.codes.tolist()]
    if len(levels) == 1:
        labels = [level for (level,) in labels]
    return dict(zip(labels, table.counts, strict=True))


def start_of(simplices: Simplices, start: Values | None) -> Floats | None:
    """A theta near the caller's starting values. Those not given share equally what is left of their simplex."""
    if start is None:
        return None
    if not hasattr(start, "items"):
        raise ModelError("start= maps parameters to their starting values.")
    pi = np.full(len(simplices.names), np.nan)
    for name, given in start.items():
        value = as_numbers(given, f"The start of {name!r}", dimensions=0)
        pi[simplices.place(name)] = np.clip(value, _LEAST_START, 1)
    for simplex in simplices.sets:
        not_given = simplex[np.isnan(pi[simplex])]
        if len(not_given):
            pi[not_given] = max(_LEAST_START, 1 - np.nansum(pi[simplex])) / len(not_given)
    return simplices.maximize(simplices.gather(pi))


class ProductLikelihood:
    """The `Likelihood` of a `ProductModel`, for the `counts` of all its observed cells. x is pi alone."""

    n_free = 0

    def __init__(self, model: ProductModel, counts: Floats) -> None:
        self.model = model
        self.counts = counts
        self.simplices = model.simplices
        self.work = _OPERATIONS_PER_EXPONENT * model.exponents.nnz
        self.information_work = 0.0
        self._transposed_exponents = model.exponents.T.tocsr()

        self._sample_size = np.bincount(model.samples, counts)[model.samples]  # for each observed cell
        self._is_sampled = self._sample_size > 0
        self.n_cells = int(self._is_sampled.sum())
        self.n_samples = len(set(model.samples[self._is_sampled]))

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        """The log probability of each observed cell (eq. 1.8), and each hidden cell's share of its observed cell."""
        observed = self.model.observed
        log_hidden = self.model.log_hidden(x)
        largest = np.full(len(self.counts), -np.inf)  # taken out of each sum, so that it cannot underflow
        np.maximum.at(largest, observed, log_hidden)
        scaled = np.exp(log_hidden - largest[observed])
        totals = np.bincount(observed, scaled)
        return largest + np.log(totals), scaled / totals[observed]

    def _mean_exponents(self, shares: Floats, rows: slice | None = None) -> sp.csr_array:
        """The mean exponents of the hidden cells of each observed cell, or of some `rows`: the scores of log pi."""
        observed = self.model.observed
        by_cell = sp.csr_array((shares, (observed, np.arange(len(observed)))))
        if rows is not None:
            by_cell = by_cell[rows]
        return by_cell @ self.model.exponents

    def expect(self, x: Floats) -> Expectation:
        log_observed, shares = self._split(x)
        hidden_counts = self.counts[self.model.observed] * shares
        m = self._transposed_exponents @ hidden_counts  # eq. 1.9
        return Expectation(float(self.counts @ log_observed), m / np.maximum(x, TINY), free=np.zeros(0))

    def scores(self, x: Floats, rows: slice) -> Floats:
        _, shares = self._split(x)
        return self._mean_exponents(shares, rows).toarray() / np.maximum(x, TINY)

    def information(self, x: Floats, kind: str) -> Floats:
        log_observed, shares = self._split(x)
        counts = self._sample_size * np.exp(log_observed) if kind == "expected" else self.counts
        means = self._mean_exponents(shares)
        E = (means.T @ sp.diags_array(counts) @ means).toarray()
        if kind == "observed":
            E -= self._factorial_moments(counts[self.model.observed] * shares)
        pi = np.maximum(x, TINY)
        return E / np.outer(pi, pi)

    def _factorial_moments(self, hidden_counts: Floats) -> Floats:
        """The sums of c_g c_h over the hidden subjects, and on the diagonal of c_h (c_h - 1), for the exponents c.

        The diagonal is summed in that form, since B - C in eq. 1.16 would cancel where a probability is near zero.
        """
        exponents = self.model.exponents
        transposed = self._transposed_exponents
        moments = (exponents.T @ sp.diags_array(hidden_counts) @ exponents).toarray()
        np.fill_diagonal(moments, (transposed.power(2) - transposed) @ hidden_counts)
        return moments

    def log_fitted(self, x: Floats) -> Floats:
        log_observed, _ = self._split(x)
        return np.where(self.model.possible(x), np.log(self._sample_size) + log_observed, -np.inf)

    def hidden_counts(self, x: Floats) -> tuple[Floats, sp.csr_array]:
        """The expected count of each hidden cell, and its derivative by pi, which holds at a pi of zero too."""
        exponents = self.model.exponents
        nearly = self._sample_size[self.model.observed] * np.exp(self.model.log_hidden(x))  # a zero is read as TINY
        derivative = sp.diags_array(nearly) @ exponents @ sp.diags_array(1 / np.maximum(x, TINY))
        has_a_zero_factor = exponents @ np.asarray(x == 0, dtype=float) > 0
        return np.where(has_a_zero_factor, 0.0, nearly), sp.csr_array(derivative)

    def every_fitted(self, x: Floats) -> Floats:
        return np.exp(self.log_fitted(x))[self._is_sampled]

    def sampled(self, x: Floats, rng: np.random.Generator) -> "ProductLikelihood":
        fitted = np.exp(self.log_fitted(x))
        counts = np.zeros(len(fitted))
        for sample in np.unique(self.model.samples[self._is_sampled]):
            own = self.model.samples == sample
            counts[own] = rng.multinomial(round(self.counts[own].sum()), fitted[own] / fitted[own].sum())
        return ProductLikelihood(self.model, counts)

    def n_possible(self, x: Floats) -> int:
        return int((self.model.possible(x) & self._is_sampled).sum())

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        shape = LOPSIDED_SHAPE if lopsided else 1.0  # one is uniform on each simplex
        return rng.gamma(shape, size=len(self.simplices.names)) + LEAST_DRAW
