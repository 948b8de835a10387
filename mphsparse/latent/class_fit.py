"""The result of `latent_class`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, compress
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.frames import Frame
from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table
from mphsparse.data.table_weights import are_fractional, are_weights_of_persons
from mphsparse.errors import DataError, ModelError, MphError, listing
from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap import Workers
from mphsparse.inference.calibration import Offers
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.class_margins import quantity_at_fit
from mphsparse.latent.class_model import Classes
from mphsparse.latent.estimates import ProductEstimates
from mphsparse.latent.item_pairs import pairs_df, pairs_x2
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.multistart import Search
from mphsparse.latent.objective import RESOLUTION
from mphsparse.latent.patterns import PatternData
from mphsparse.latent.regrowth import search_classes
from mphsparse.optimize.scale import unit_of
from mphsparse.quantities.base import Quantity
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.notes import Notes, on_dropped_rows
from mphsparse.results.summary import Fact, number
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.threads import serial_and_quiet

_LEAST_SUBJECTS = 5  # a covariate pattern, on average, for a test of fit
_RULED_OUT = 1e-7  # a share of a class: at log odds of -16, a coefficient is on its way to infinity
_EMPTY = 1e-6  # subjects in a class, which the solver too takes as none
_IDENTICAL = 1e-4  # between two classes' probabilities: on the ridge between such classes the solver comes no nearer
_NOBODY = 1e-8  # the probability of a level that nobody chose is zero, to the tolerance of the solver
_SAME_COUNTS = 1e-10  # relative: the same weights, summed in another order


@dataclass(frozen=True, eq=False, repr=False)
class LatentClassFit(ProductEstimates):
    """A latent class model. `latent_class` returns it.

    Its parameters are named as "class1" for a share, "y=2|class1" for an answer's probability, and "class2:age" for
    the coefficient of a covariate.
    """

    _data: PatternData

    @property
    def _classes(self) -> Classes:
        return self._likelihood.classes

    @property
    def n_dropped(self) -> float:
        return self._data.n_dropped

    @property
    def n_classes(self) -> int:
        """The number of classes; with several latent variables, of their joint levels."""
        return len(self._classes.labels)

    # Goodness of fit

    @cached_property
    def _has_test(self) -> bool:
        """Whether the covariate patterns are large enough to be samples of their own."""
        patterns = self._likelihood.patterns
        return not patterns.X.shape[1] or self.nobs >= _LEAST_SUBJECTS * (patterns.covariate_pattern.max() + 1)

    @property
    def g2(self) -> float:
        """The likelihood ratio against a free multinomial for each group, covariate pattern and set of answered items.

        It is NaN if the covariate patterns average fewer than 5 subjects.
        """
        return super().g2 if self._has_test else np.nan

    @property
    def x2(self) -> float:
        """Pearson's statistic, against the same free multinomials as `g2`."""
        return super().x2 if self._has_test else np.nan

    @cached_property
    def _chosen_levels(self) -> list[Bools]:
        """For each item, which of its levels somebody chose."""
        classes = self._classes
        by_item = np.split(self._likelihood.frequencies, classes.offsets)[1:]
        sizes = classes.schema.shape
        return [own.reshape(-1, size).sum(axis=0) > 0 for own, size in zip(by_item, sizes, strict=True)]

    @cached_property
    def _is_informed(self) -> Bools:
        """For each probability, whether it is a share, or that of a level which somebody chose."""
        classes = self._classes
        n_copies = 1 if classes.invariant else classes.schema.n_groups
        of_slots = np.concatenate(
            [np.ones(classes.offsets[0], bool), *(np.tile(own, n_copies) for own in self._chosen_levels)]
        )
        informed = np.zeros(len(classes.simplices.names), bool)
        informed[classes.index[of_slots]] = True
        return informed

    @cached_property
    def _uninformed(self) -> Bools:
        """The probabilities of levels that nobody chose, unless the restrictions keep them above zero."""
        simplices = self._classes.simplices
        uninformed = self._best.at.x[: simplices.size] < _NOBODY
        uninformed[simplices.source[simplices.varies & self._is_informed]] = False
        return uninformed

    @property
    def _n_chosen_levels(self) -> list[int]:
        return [int(chosen.sum()) for chosen in self._chosen_levels]

    def _n_cells(self) -> int:
        """Without the patterns that have a level which nobody chose, unless the restrictions make those possible."""
        if self._is_informed.all():
            return super()._n_cells()
        likelihood = self._likelihood
        in_use = self._is_informed | (self._x[: len(self._is_informed)] >= _NOBODY)
        support = likelihood.simplices.support
        is_plain = support.all() and (in_use == self._is_informed).all()
        possible = None if is_plain else likelihood.n_possible(support * in_use)
        return possible or likelihood.n_cells_with(self._n_chosen_levels)

    def _offer_tests(self) -> Offers:
        """On a sparse table the two-way tables of the items have more power than the bootstrap of G2."""
        tests = self._product_tests
        of_cells = dict(super()._offer_tests()) if self._has_test else {}
        if not tests.can_draw or len(self._chosen_levels) < 2:
            if not of_cells:
                raise ModelError("With these covariates a test needs whole counts and two items. Use test(against=).")
            return of_cells
        n_pairs_of_slots = len(self._classes.index) ** 2
        of_pairs = {"pairs": tests.by_bootstrap(pairs_x2, pairs_df(self._n_chosen_levels), "pairs", n_pairs_of_slots)}
        without_refits = {method: offer for method, offer in of_cells.items() if not offer.refit_work}
        return without_refits | of_pairs | of_cells

    def _require_comparable(self, other: "LatentClassFit") -> None:
        if not self._has_the_answers_of(other):
            raise ModelError("The two fits are not to the same subjects and items.")
        if self.n_classes != other.n_classes:
            raise ModelError(
                "Between numbers of classes the likelihood ratio is not chi-squared. Use bootstrap_lrt(), or compare "
                "information_criteria()."
            )

    def _has_the_answers_of(self, other: "LatentClassFit") -> bool:
        """Whether the tables of the items agree. The groups and covariates may differ."""
        schema = self._classes.schema
        if [item.name for item in schema.items] != [item.name for item in other._classes.schema.items]:
            return False
        if schema.shape != other._classes.schema.shape:
            return False
        sizes = [size + 1 for size in schema.shape]
        own, others = (cells.merge(fit._data.distinct.codes, fit._data.distinct.counts, sizes) for fit in (self, other))
        return np.array_equal(own.codes, others.codes) and np.allclose(own.counts, others.counts, _SAME_COUNTS, 0)

    @serial_and_quiet
    def bootstrap_lrt(
        self,
        replicates: int = 99,
        seed: int = 0,
        *,
        starts: int = 10,
        executor: Workers | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Test one class fewer against this model, by the bootstrap of their likelihood ratio.

        Each sample is drawn from the smaller fit, with the groups, covariates and missing answers of the data. The test
        needs whole counts, one latent variable and no restrictions.

        Parameters
        ----------
        replicates : int, default 99
            The number of samples.
        seed : int, default 0
            The result depends on this alone, and not on the executor.
        starts : int, default 10
            The starts of each of a sample's two fits.
        executor : concurrent.futures.Executor or Dask client, optional
            Where the fits run.
        progress : bool, optional
            Whether to show a progress bar. By default a long run shows one on a terminal.

        Returns
        -------
        Bootstrap
            The statistic "lr" of each sample, and its p-value.
        """
        classes = self._classes
        own = self._likelihood
        if len(classes.latent) > 1 or self.n_classes < 2 or classes.simplices.restricted or not self.converged:
            raise ModelError(
                "The test needs a converged, unrestricted fit with one latent variable of two or more classes."
            )
        bootstrap.sample_sizes(own.counts)
        fewer = ClassLikelihood(classes.one_fewer(), own.patterns, own.basis)
        null = search_classes(fewer, self._search).best
        if not null.converged:
            raise ModelError("The fit with one class fewer did not converge.")
        options = replace(self._search, starts=starts)
        statistic = partial(_replicate, fewer, null.parameters(null.at.x), classes, options)
        drawn = bootstrap.replicate(statistic, replicates, seed, executor, progress)
        return Bootstrap.of({"lr": max(0.0, 2 * (self.loglik - null.at.loglik))}, drawn)

    # Estimates

    def _coefficients(self) -> tuple[Floats, Sequence[Any]]:
        covariates = self._classes.schema.covariates
        columns = () if covariates is None else covariates.names
        names = [f"{label}:{column}" for label in self._classes.labels[1:] for column in columns]
        return np.kron(np.eye(self.n_classes - 1), self._likelihood.basis), names

    def _quantity_at_fit(self, quantity: Quantity) -> QuantityAtFit:
        return quantity_at_fit(quantity, self._likelihood, self._x)

    @property
    def _row_map(self) -> RowMap:
        return self._data.row_map

    @property
    def _counts_look_like_weights(self) -> bool:
        schema = self._classes.schema
        if schema.covariates is not None:
            return are_fractional(self._row_map.weights)
        return are_weights_of_persons(self._row_map, prod(schema.shape))

    @property
    @serial_and_quiet
    def shares(self) -> pd.Series:
        """The share of each class, over all groups and covariates."""
        return pd.Series(self._likelihood.shares(self._x), self._classes.labels, name="share")

    @property
    def _answer_probabilities(self) -> Floats:
        """Answers x classes."""
        return self._x[self._classes.index[self._classes.offsets[0] :]]

    @property
    def profiles(self) -> pd.DataFrame:
        """The probability of each answer to each item, with one column a class."""
        schema = self._classes.schema
        if self._classes.invariant or schema.group is None:
            names = ["item", "level"]
            rows: list[Any] = [(item.name, level) for item in schema.items for level in item.levels]
        else:
            names = ["item", "group", "level"]
            groups = schema.group.levels
            rows = [(item.name, group, level) for item in schema.items for group in groups for level in item.levels]
        index = pd.MultiIndex.from_tuples(rows, names=names)
        return pd.DataFrame(self._answer_probabilities, index, self._classes.labels)

    @cached_property
    @serial_and_quiet
    def entropy(self) -> float:
        """The relative entropy of the posteriors: one where they are certain, zero where they are even."""
        from scipy.special import entr

        if self.n_classes == 1:
            return 1.0
        posterior, _ = self._likelihood.posterior(self._x)
        mean = float(entr(posterior).sum(axis=0) @ self._likelihood.counts) / self.nobs
        return 1 - mean / float(np.log(self.n_classes))

    @serial_and_quiet
    def posterior(self, data: Frame | Table | None = None) -> pd.DataFrame:
        """Give each row's probability of belonging to each class. Missing answers are passed over.

        Parameters
        ----------
        data : data frame, dict of columns or Table, optional
            New rows. By default, those that were fitted. The rows of a `Table` are those of its `to_frame`.

        Returns
        -------
        pandas.DataFrame
            One column a class. A row is NaN if it lacks its group or a covariate, or was left out of the fit and is
            impossible under it.
        """
        schema = self._classes.schema
        rows, index = (self._data.rows, self._data.index) if data is None else schema.read(data)
        placed = np.flatnonzero(schema.placed(rows))
        likelihood = ClassLikelihood(self._classes, rows.take(placed), self._likelihood.basis)
        possible = likelihood.possible(self._x)
        if data is not None and not possible.all():
            where = listing(index[placed[~possible]])
            raise DataError(f"The fit gives the answers of row {where} probability zero in every class.")
        posterior, _ = likelihood.posterior(self._x)
        found = np.full((len(index), self.n_classes), np.nan)
        found[placed[possible]] = posterior.T[possible]
        return pd.DataFrame(found, index, self._classes.labels)

    def predict(self, data: Frame | Table | None = None) -> pd.Series:
        """Give each row's most probable class.

        Parameters
        ----------
        data : data frame, dict of columns or Table, optional
            New rows. By default, those that were fitted. The rows of a `Table` are those of its `to_frame`.

        Returns
        -------
        pandas.Series
            The label of the class; missing for a row that has no `posterior`.
        """
        posterior = self.posterior(data)
        return posterior.fillna(0).idxmax(axis=1).where(posterior.notna().all(axis=1)).rename("class")

    # Notes and summary

    @serial_and_quiet
    def warnings(self) -> Notes:
        notes = super().warnings()
        labels = self._classes.labels
        least_share = _EMPTY * unit_of(self._likelihood.counts, RESOLUTION) / self.nobs
        empty = [label for label, share in self.shares.items() if share < least_share]
        if empty:
            notes["empty"] = f"These classes are empty: {listing(empty)}. Fit fewer classes."
        profiles = self._answer_probabilities.T
        identical = [
            f"{labels[j]} and {labels[k]}"
            for j, k in combinations(range(self.n_classes), 2)
            if np.abs(profiles[j] - profiles[k]).max() < _IDENTICAL
        ]
        if identical:
            notes["identical"] = f"These classes are identical: {listing(identical)}. Fit fewer classes."
        in_trouble = "identified" in notes or "convergence" in notes
        if in_trouble and self._likelihood.n_free and self._likelihood.prior(self._x).min() < _RULED_OUT:
            notes["separation"] = "The covariates rule out a class for some rows, so coefficients may be infinite."
        return notes

    def _remarks(self) -> Notes:
        notes = super()._remarks()
        if not self._has_test:
            notes["sparse"] = (
                f"The covariate patterns average fewer than {_LEAST_SUBJECTS} subjects, so there is no G2. Use "
                "test(), or compare models by loglik or BIC."
            )
        elif (self._data.distinct.codes == np.array(self._classes.schema.shape)).any():
            notes["missing"] = (
                "G2 and X2 also test that answers are missing completely at random. The estimates need them only to "
                "be missing at random."
            )
        if self._uninformed.any():
            unchosen = [
                f"{item.name}={level!r}"
                for item, chosen in zip(self._classes.schema.items, self._chosen_levels, strict=True)
                for level in compress(item.levels, ~chosen)
            ]
            notes["levels"] = f"Nobody chose {listing(unchosen)}. Such levels count in neither n_params nor df."
        return notes | on_dropped_rows(self.n_dropped, "answers, groups or covariates")

    @property
    def _title(self) -> str:
        return "Latent Class Results"

    def _facts(self) -> list[Fact]:
        sizes = f"{self.n_classes}, {len(self._classes.schema.items):,}"
        return [("Classes, items", sizes), *super()._facts(), ("Class separation (entropy)", number(self.entropy))]

    def __repr__(self) -> str:
        bic = self._criteria.bic
        return self._repr(f"Latent class fit: {self.n_classes} classes, loglik {self.loglik:.4f}, BIC {bic:.2f}")


def _replicate(
    fewer: ClassLikelihood, x: Floats, more: Classes, options: Search, rng: np.random.Generator
) -> list[float]:
    """The likelihood ratio of one sample that is drawn from the smaller model at x; NaN if a fit fails."""
    patterns = fewer.draw(x, rng)
    options = replace(options, seed=int(rng.integers(2**31)))
    try:
        small = search_classes(ClassLikelihood(fewer.classes, patterns, fewer.basis), options).best
        large = search_classes(ClassLikelihood(more, patterns, fewer.basis), options).best
    except MphError:
        return [np.nan]
    if not (small.converged and large.converged):
        return [np.nan]
    return [max(0.0, 2 * (large.at.loglik - small.at.loglik))]
