"""The inference of a latent Markov fit: its covariance, and its tests of fit and against other fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd

from mphsparse.data.row_map import RowMap
from mphsparse.data.table_weights import are_fractional
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference.calibration import Offer, Offers
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.sandwich import SubjectSums
from mphsparse.latent.covariance import Information
from mphsparse.latent.estimates import ProductEstimates
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.markov import nesting
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.quantities import quantity_at_fit
from mphsparse.latent.markov.reading import Panel
from mphsparse.latent.markov.residual_tests import ResidualTests, residual_tests
from mphsparse.quantities.base import Quantity
from mphsparse.results.base import Estimable
from mphsparse.results.parameters import square_frame
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.threads import serial_and_quiet

ChainCovariance: TypeAlias = Literal["sandwich", "observed", "expected", "outer"]

LEAST_SUBJECTS = 5  # a history of covariates, on average, for a G2
_SUBJECTS_PER_PARAMETER = 3  # with fewer, the subjects' own scores say too little of their variance


@dataclass(frozen=True, eq=False, repr=False)
class ChainEstimates(ProductEstimates):
    """`_subjects` leads from the subjects of the `_panel` to the distinct sequences that were fitted."""

    _panel: Panel
    _subjects: RowMap
    _cov_type: ChainCovariance = "sandwich"

    @property
    def _model(self) -> ChainModel:
        return self._likelihood.model

    @property
    def _row_map(self) -> RowMap:
        return self._subjects

    @property
    def n_dropped(self) -> float:
        """The rows without any value. A subject without any answer is kept, and adds nothing to the likelihood."""
        return self._panel.n_dropped

    @property
    def _counts_look_like_weights(self) -> bool:
        return are_fractional(self._subjects.weights)

    # Estimates

    @property
    def cov_type(self) -> ChainCovariance:
        """The covariance behind the standard errors: "sandwich", unless `with_covariance` chose another."""
        return self._cov_type

    def with_covariance(self, cov_type: ChainCovariance) -> Self:
        """Change the covariance behind the standard errors, without fitting again.

        Parameters
        ----------
        cov_type : {"sandwich", "observed", "expected", "outer"}
            The sandwich over subjects, which does not need the chain to be true, and has no small-sample factor. Or the
            inverse of an information: the observed, the expected, or the outer products of the subjects' scores.

        Returns
        -------
        LatentMarkovFit
            The same estimates with that covariance. This fit is unchanged.
        """
        require_choice("cov_type", cov_type, get_args(ChainCovariance))
        return replace(self, _cov_type=cov_type)

    @cached_property
    @serial_and_quiet
    def _score_root(self) -> Floats:
        """A root of the variance of the total score, by theta and the free numbers."""
        products = self._best.information("outer")
        # The score of a rare answer is large, and would hide the others from a test for rounding.
        scales = np.sqrt(products.diagonal())
        scales[scales == 0] = 1.0
        return scales[:, None] * SubjectSums(products / scales / scales[:, None]).root()

    def _estimates(
        self, labels: Sequence[Any], values: Floats, derivative: Any, undetermined: Bools, information: Information
    ) -> ParametricEstimates:
        """The fit's own `cov_type` decides, as its methods offer no choice of `information`."""
        if self._cov_type != "sandwich":
            return super()._estimates(labels, values, derivative, undetermined, self._cov_type)
        found = super()._estimates(labels, values, derivative, undetermined, "observed")
        return replace(found, score_root=self._score_root)

    @serial_and_quiet
    def cov_params(self, cov_type: ChainCovariance | None = None) -> pd.DataFrame:
        """Give the covariance matrix of the parameters.

        Parameters
        ----------
        cov_type : {"sandwich", "observed", "expected", "outer"}, optional
            The kind of covariance. By default the fit's own.

        Returns
        -------
        pandas.DataFrame
            One row and one column a parameter; NaN for one that is on the boundary or not identified.
        """
        fit = self if cov_type is None else self.with_covariance(cov_type)
        return square_frame(fit._parameters.covariance(), self._values.index)

    @serial_and_quiet
    def estimate(
        self, quantity: Estimable | None = None, alpha: float = 0.05, *, calibrated: bool = False
    ) -> pd.DataFrame:
        """Estimate the parameters, a quantity or a function, with standard errors by the delta method.

        Parameters
        ----------
        quantity : Quantity, list of Quantity or function, optional
            By default the parameters. A function takes the vector of `params`, as `of_params` describes. A quantity is
            of the long table that the model expects if nobody misses a wave, such as `mean("y", given="wave")`. It may
            name the items, the time, "state", and covariates that are constant in a subject, which are held fixed.
        alpha : float, default 0.05
            The Wald intervals have the level 1 - alpha.
        calibrated : bool, default False
            Whether a probability gets Wilson's interval, which stays within 0 and 1, in place of Wald's.

        Returns
        -------
        pandas.DataFrame
            One row an estimate, with the columns estimate, se, lower and upper.
        """
        if isinstance(quantity, str) and quantity in get_args(ChainCovariance):
            raise ModelError(f"For that covariance, use fit.with_covariance({quantity!r}).estimate().")
        found = self._parameters if quantity is None else self._linearize(quantity)
        return self._interval_frame(found, alpha, calibrated)

    def _coefficients(self) -> tuple[Floats, Sequence[Any]]:
        return self._model.coefficients()

    def _quantity_at_fit(self, quantity: Quantity) -> QuantityAtFit:
        return quantity_at_fit(quantity, self._likelihood, self._x)

    @property
    def _terms(self) -> Mapping[str, list[int]]:
        return self._model.terms()

    # Goodness of fit

    @property
    def _has_g2(self) -> bool:
        """Whether the histories of the covariates are large enough to be samples of their own."""
        n_histories = len(np.unique(self._likelihood.sequences.groups))
        return n_histories == 1 or self.nobs >= LEAST_SUBJECTS * n_histories

    @property
    def g2(self) -> float:
        """The likelihood ratio against a free multinomial for each history of covariates and set of answered waves.

        It is NaN if the histories average fewer than 5 subjects.
        """
        return super().g2 if self._has_g2 else np.nan

    @property
    def x2(self) -> float:
        """Pearson's statistic, against the same free multinomials as `g2`."""
        return super().x2 if self._has_g2 else np.nan

    @cached_property
    @serial_and_quiet
    def _residual_tests(self) -> ResidualTests:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        return residual_tests(self._best)

    @property
    def _too_few_subjects(self) -> str | None:
        if self.nobs >= _SUBJECTS_PER_PARAMETER * self.n_params:
            return None
        return f"{self.n_params:,} parameters are too many for {self.nobs:,.6g} subjects"

    def _offer_tests(self) -> Offers:
        """The residuals serve wherever the table of sequences is sparse, or answers are missing."""
        of_cells = dict(super()._offer_tests()) if self._has_g2 or not self.converged else {}
        if (self._likelihood.sequences.codes == np.array(self._model.schema.sequence_shape)).any():
            doubt = "it also tests that the answers are missing completely at random"
            of_cells = {method: replace(offer, doubt=offer.doubt or doubt) for method, offer in of_cells.items()}
        of_residuals = {"box": Offer(lambda _: self._residual_tests.overall, self._too_few_subjects)}
        trusted = {method: offer for method, offer in of_cells.items() if not (offer.refit_work or offer.doubt)}
        return trusted | of_residuals | of_cells

    # Nested models

    def _require_comparable(self, other: "ChainEstimates") -> None:
        if self._panel.in_the_order_of(other._panel) is None:
            raise ModelError("The two fits are not to the same subjects and items.")
        if self._model.n_states != other._model.n_states:
            raise ModelError(
                "Between numbers of states the likelihood ratio is not chi-squared. Use bootstrap_lrt(), or compare "
                "information_criteria()."
            )

    @property
    def _chain(self) -> nesting.Chain:
        return nesting.Chain(self._likelihood.recursions.parts, self._panel)

    def _offer_tests_against(self, other: ProductEstimates) -> Offers:
        assert isinstance(other, ChainEstimates)
        ratio = self._likelihood_ratio(other)
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        matched = small._panel.in_the_order_of(large._panel)
        assert matched is not None  # as the ratio has checked
        by_x = nesting.restrictions(small._chain._replace(panel=matched), large._chain, large._x)
        steep = large._observed_inverse.steep
        root = by_x @ large._likelihood.simplices.matrix(large._likelihood.n_free) @ steep
        weights = nesting.weights_of(root, steep.T @ large._score_root)
        return nesting.offers(ratio, weights, self.nobs, "sandwich" in (self._cov_type, other._cov_type))
