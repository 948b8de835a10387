"""The result of `latent_class`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import DataError, ModelError, MphError, listing
from mphsparse.inference import bootstrap
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.class_model import Classes
from mphsparse.latent.multistart import Search, search
from mphsparse.latent.patterns import Patterns
from mphsparse.latent.product_fit import ProductEstimates
from mphsparse.latent.solver import RESOLUTION
from mphsparse.optimize.scale import unit_of
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.summary import count, number
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

_LEAST_SUBJECTS = 5  # a covariate pattern, on average, for a test of fit
_RULED_OUT = 1e-7  # a share of a class


@dataclass(frozen=True, eq=False, repr=False)
class LatentClassFit(ProductEstimates):
    """A latent class model. `n_dropped` is the count of the rows that were left out."""

    n_dropped: float
    _rows: Patterns
    _index: Any

    _title = "Latent Class Results"

    @property
    def _classes(self) -> Classes:
        return self._likelihood.classes

    @property
    def n_classes(self) -> int:
        """The number of classes; with several latent variables, of their joint levels."""
        return len(self._classes.labels)

    def _reported(self) -> tuple[Floats, Sequence[Any]]:
        columns = getattr(self._classes.schema.covariates, "names", ())
        names = [f"{label}:{column}" for label in self._classes.labels[1:] for column in columns]
        return np.kron(np.eye(self.n_classes - 1), self._likelihood.basis), names

    @cached_property
    def _has_test(self) -> bool:
        """Whether the covariate patterns are large enough to be samples of their own."""
        patterns = self._likelihood.patterns
        return not patterns.X.shape[1] or self.nobs >= _LEAST_SUBJECTS * (patterns.covariate_pattern.max() + 1)

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """Against a free multinomial for each group, covariate pattern and set of answered items. NaN if the covariate
        patterns average fewer than 5 subjects."""
        return super().g2 if self._has_test else np.nan

    @property
    def x2(self) -> float:
        """Pearson's statistic, on the samples of `g2`."""
        return super().x2 if self._has_test else np.nan

    @property
    @serial_and_quiet
    def shares(self) -> Any:
        """The share of each class, over all groups and covariates."""
        return pd.Series(self._likelihood.shares(self._x), self._classes.labels, name="share")

    @property
    def profiles(self) -> Any:
        """The probability of each answer to each item, with one column a class."""
        classes, schema = self._classes, self._classes.schema
        groups = [()] if classes.invariant or schema.group is None else [(level,) for level in schema.group.levels]
        rows = [(item.name, *group, level) for item in schema.items for group in groups for level in item.levels]
        index = pd.MultiIndex.from_tuples(rows, names=["item", *["group"] * len(groups[0]), "level"])
        return pd.DataFrame(self._x[classes.index[classes.offsets[0] :]], index, classes.labels)

    @cached_property
    @serial_and_quiet
    def entropy(self) -> float:
        """The relative entropy of the posteriors: one where they are certain, zero where they are even."""
        from scipy.special import entr

        mean = float(entr(self._likelihood.posterior(self._x)[0]).sum(axis=0) @ self._likelihood.counts) / self.nobs
        return 1 - mean / float(np.log(self.n_classes)) if self.n_classes > 1 else 1.0

    @serial_and_quiet
    def posterior(self, data: Any = None) -> Any:
        """The probability of each class, for each original row or each row of new data.

        The rows of a `Table` are those of its `to_frame`. Missing answers are passed over. A row is NaN if it lacks its
        group or a covariate, or was left out of the fit and is impossible under it.
        """
        rows, index = (self._rows, self._index) if data is None else self._classes.schema.read(data)
        placed = np.flatnonzero(self._classes.schema.placed(rows))
        likelihood = ClassLikelihood(self._classes, rows.take(placed), self._likelihood.basis)
        possible, found = likelihood.possible(self._x), np.full((len(index), self.n_classes), np.nan)
        if data is not None and not possible.all():
            where = listing(index[placed[~possible]])
            raise DataError(f"The fit gives the answers of row {where} probability zero in every class.")
        found[placed[possible]] = likelihood.posterior(self._x)[0].T[possible]
        return pd.DataFrame(found, index, self._classes.labels)

    def predict(self, data: Any = None) -> Any:
        """The most probable class of each row. See `posterior`."""
        posterior = self.posterior(data)
        return posterior.fillna(0).idxmax(axis=1).where(posterior.notna().all(axis=1)).rename("class")

    @serial_and_quiet
    def bootstrap_lrt(
        self,
        replicates: int = 99,
        seed: int = 0,
        *,
        starts: int = 10,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """The bootstrap likelihood-ratio test of one class fewer against this model. See `TableFit.bootstrap`.

        Each replicate is drawn from the smaller fit, with the groups, covariates and missing answers of the data.
        """
        classes, own = self._classes, self._likelihood
        if len(classes.latent) > 1 or self.n_classes < 2 or classes.simplices.restricted or not self.converged:
            raise ModelError(
                "The test needs a converged, unrestricted fit with one latent variable of two or more classes."
            )
        bootstrap.sample_sizes(own.counts)
        fewer = ClassLikelihood(classes.one_fewer(), own.patterns, own.basis)
        if not (null := search(fewer, self._search).best).converged:
            raise ModelError("The fit with one class fewer did not converge.")
        statistic = partial(
            _replicate, fewer, null.parameters(null.at.x), classes, replace(self._search, starts=starts)
        )
        return Bootstrap.of(
            {"lr": max(0.0, 2 * (self.loglik - null.at.loglik))},
            bootstrap.replicate(statistic, replicates, seed, executor, progress),
        )

    @property
    @serial_and_quiet
    def _separated(self) -> bool:
        return bool(self._likelihood.prior(self._x).min() < _RULED_OUT)

    def warnings(self) -> dict[str, str]:
        """The notes that are also issued as warnings."""
        notes, classes = super().warnings(), self._classes
        labels, profiles = classes.labels, self._x[classes.index[classes.offsets[0] :]].T
        unit = unit_of(self._likelihood.counts, RESOLUTION) / self.nobs
        if empty := [label for label, share in self.shares.items() if share < 1e-6 * unit]:
            notes["empty"] = f"These classes are empty: {listing(empty)}. Fit fewer classes."
        pairs = combinations(range(self.n_classes), 2)
        if same := [f"{labels[j]} and {labels[k]}" for j, k in pairs if np.abs(profiles[j] - profiles[k]).max() < 1e-4]:
            notes["identical"] = f"These classes are identical: {listing(same)}. Fit fewer classes."
        if self._likelihood.n_free and notes.keys() & {"identified", "convergence"} and self._separated:
            notes["separation"] = "The covariates rule out a class for some rows, so coefficients may be infinite."
        return notes

    @property
    def notes(self) -> dict[str, str]:
        """What a reader of this fit must know, by topic."""
        notes, patterns = super().notes, self._likelihood.patterns
        if not self._has_test:
            notes["sparse"] = (
                f"The covariate patterns average fewer than {_LEAST_SUBJECTS} subjects, so there is no test of fit. "
                "Compare models by loglik or BIC."
            )
        elif (patterns.codes == np.array(self._classes.schema.shape)).any():
            notes["missing"] = (
                "G2 and X2 also test that answers are missing completely at random. The estimates need them only to "
                "be missing at random."
            )
        if self.n_dropped:
            notes["dropped"] = (
                f"Rows with a total count of {count(self.n_dropped)} lack answers, a group or covariates, and are left "
                "out."
            )
        return notes

    def _facts(self) -> list[tuple[str, str]]:
        sizes = f"{self.n_classes}, {len(self._classes.schema.items):,}"
        return [("Classes, items", sizes), *super()._facts(), ("Entropy", number(self.entropy))]

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Latent class fit: {self.n_classes} classes, loglik {self.loglik:.4f}, BIC {self.bic:.2f}{state}>"


def _replicate(
    fewer: ClassLikelihood, x: Floats, more: Classes, options: Search, rng: np.random.Generator
) -> list[float]:
    patterns, options = fewer.draw(x, rng), replace(options, seed=int(rng.integers(2**31)))
    try:
        small, large = (
            search(ClassLikelihood(own, patterns, fewer.basis), options).best for own in (fewer.classes, more)
        )
    except MphError:
        return [np.nan]
    return [max(0.0, 2 * (large.at.loglik - small.at.loglik)) if small.converged and large.converged else np.nan]
