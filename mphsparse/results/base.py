"""The protocol of results. A family fills in the abstract members, and inherits the methods that are built on them."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.row_map import RowMap
from mphsparse.data.table_weights import looks_weighted
from mphsparse.errors import CalibrationWarning, ModelError, MphWarning, warn
from mphsparse.inference import chi_squared
from mphsparse.inference.calibration import Resampling, calibrated_wald_test, wald_doubt
from mphsparse.inference.chi_squared import Test
from mphsparse.inference.hypothesis import labellings_of, read_hypothesis, target_for
from mphsparse.inference.linearized import Linearized
from mphsparse.models.base import Model
from mphsparse.quantities.base import Quantities, Quantity
from mphsparse.results.criteria import Criteria, as_float
from mphsparse.results.functions import FunctionEstimates, OfParams, ParameterFunction
from mphsparse.results.intervals import interval_frame, warn_of_estimates
from mphsparse.results.notes import Notes, on_fractional_counts, warn_of_undetermined
from mphsparse.results.parameters import Parameters, index_of
from mphsparse.results.summary import Fact, Rows, Summary, number, parameter_rows, test_rows
from mphsparse.results.testing import Testing
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.labels import one_line
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.runtime.threads import serial_and_quiet

Estimable: TypeAlias = Quantities | OfParams | ParameterFunction


class Result(Parameters, Testing):
    """The base class of every fit, whatever its family.

    A member that cannot apply is None, or raises a `ModelError` that says why. What is costly is computed when first
    asked for, and left out of a pickle.
    """

    # What a family says of its fit

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the optimality conditions hold. If not, `message` says why, and no statistic is reliable."""

    @property
    @abstractmethod
    def message(self) -> str:
        """Why the iteration ended."""

    @property
    @abstractmethod
    def nobs(self) -> float:
        """The number of subjects who take part: the sum of the counts or weights."""

    @property
    @abstractmethod
    def n_dropped(self) -> float:
        """The count of the rows that were left out for missing values."""

    @property
    @abstractmethod
    def n_params(self) -> int | None:
        """The number of free parameters of the model; None where it cannot be counted."""

    @property
    def has_params(self) -> bool:
        """Whether the fit has named parameters, and so `params`, `bse` and `conf_int`."""
        return True

    @property
    @abstractmethod
    def is_maximum(self) -> bool | None:
        """Whether the observed information shows a maximum and no saddle. Without convergence it is False or None."""

    @property
    @abstractmethod
    def identified(self) -> bool | None:
        """Whether the data locally determine the model's parameters; None where that is not checked."""

    @property
    @abstractmethod
    def on_boundary(self) -> bool:
        """Whether the fit puts at zero a probability of which the model takes the log, or that is a parameter."""

    @property
    def notes(self) -> Notes:
        """What a reader of this fit must know, such as why a statistic is NaN, by topic."""
        on_weights = on_fractional_counts() if self._counts_look_like_weights else {}
        return {**self.warnings(), **on_weights, **self._on_calibration(), **self._remarks(), **self._on_intervals()}

    @abstractmethod
    def warnings(self) -> Notes:
        """List the notes that were also issued as warnings when the model was fitted.

        Returns
        -------
        dict
            The text of each, by topic.
        """

    # What a family owes to the shared methods

    @abstractmethod
    def _remarks(self) -> Notes:
        """The notes that are no warnings."""

    @abstractmethod
    def _linearize(self, quantity: Any) -> Linearized:
        """A caller's quantity at the fit. It warns of entries that cannot be estimated."""

    @property
    @abstractmethod
    def _row_map(self) -> RowMap:
        """The rows of the data, each with its place among the units of `Linearized.influence`."""

    @abstractmethod
    def _deviance(self) -> float:
        """-2 loglik."""

    @abstractmethod
    def _likelihood_ratio(self, other: Any) -> Test:
        """The test against another fit of this class, once both are known to be to the same data."""

    @property
    def _n_independent(self) -> float:
        """The number of subjects of equal weight that the covariance is worth."""
        return self.nobs

    @property
    def _counts_look_like_weights(self) -> bool:
        """Whether the counts are fractional, and the rows seem to be persons rather than cells."""
        table = getattr(self, "table", None)
        return table is not None and looks_weighted(table)

    @property
    def _terms(self) -> Mapping[str, list[int]]:
        """Names that stand for several parameters in a hypothesis, with the places of those."""
        return {}

    @property
    @abstractmethod
    def _title(self) -> str:
        """The title of the summary."""

    @abstractmethod
    def _facts(self) -> list[Fact]:
        """The head of the summary."""

    @property
    def _shows_parameters(self) -> bool:
        """Whether the summary has a table of parameters with standard errors."""
        return self.has_params

    @serial_and_quiet
    def _on_intervals(self) -> Notes:
        if not self._shows_parameters:
            return {}
        if self._parameters.lasting_doubt is not None:
            return {
                "intervals": f"The parameters' intervals may not hold their level: {self._parameters.lasting_doubt}."
            }
        doubt = self._parameters.doubt
        if doubt is None:
            return {}
        return {"intervals": f"The summary's parameters are those of params_frame(calibrated=True), since {doubt}."}

    def _parameter_rows(self, alpha: float) -> Rows:
        """The table of parameters in the summary; empty if it has none."""
        if not self._shows_parameters:
            return []
        calibrated = self._doubt_of_parameters(alpha) is not None
        ratio = "z" if np.isinf(self._parameters.plain_df) else "t"
        return parameter_rows(self._parameter_tests(alpha, calibrated), alpha, ratio)

    def _parameter_function(self, thing: Any) -> ParameterFunction | None:
        """The function of the parameters that the caller means; None for anything else.

        For a fit of a table, a bare function is one of the expected counts. That must not change with whether some
        answers are missing, so no fit that has a table reads it as one of the parameters.
        """
        if isinstance(thing, ParameterFunction):
            return thing
        if callable(thing) and not hasattr(self, "table"):
            return ParameterFunction(thing)
        return None

    def _linearize_any(self, thing: Any) -> Linearized:
        """A quantity, or a function of the parameters."""
        function = self._parameter_function(thing)
        if function is None:
            return self._linearize(thing)
        found = FunctionEstimates.of(function, self._parameters)
        if not np.isnan(self._variances).all():  # else the fit has no standard errors, and its notes say why
            warn_of_undetermined(found.labels, np.isnan(found.variances()))
        return found

    # The shared methods

    @serial_and_quiet
    def estimate(self, quantity: Estimable, alpha: float = 0.05, *, calibrated: bool = False) -> pd.DataFrame:
        """Estimate a quantity under the model, with standard errors by the delta method.

        Parameters
        ----------
        quantity : Quantity, list of Quantity or function
            Such as `mean("y")` or `logits("y", given="z")`. In a regression it is a quantity of the responses alone,
            at their distribution averaged over the subjects' covariates, which are held fixed. A function takes the
            vector of `params`, as `of_params` describes; for a fit of a table, wrap it in `of_params`.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        calibrated : bool, default False
            Whether to give intervals that hold their level in small or sparse samples, and keep probabilities within 0
            and 1. On a sparse table they are centred on estimates of their own, which are free of the fit's bias.

        Returns
        -------
        pandas.DataFrame
            One row for each entry of the quantity, with the columns estimate, se, lower and upper.

        Warns
        -----
        CalibrationWarning
            If Wald's intervals cannot be trusted on these data.
        """
        return self._interval_frame(self._linearize_any(quantity), alpha, calibrated)

    def _interval_frame(self, found: Linearized, alpha: float, calibrated: bool) -> pd.DataFrame:
        return interval_frame(found, found.labels, alpha, calibrated, "estimate(..., calibrated=True)")

    @serial_and_quiet
    def wald_test(
        self,
        hypothesis: str | Sequence[str] | ArrayLike | Estimable,
        value: ArrayLike = 0.0,
        *,
        calibrated: bool = False,
    ) -> Test:
        """Test a hypothesis by Wald's statistic, without fitting again.

        Parameters
        ----------
        hypothesis : str, list of str, matrix, Quantity, list of Quantity or function
            One of four forms. Names of parameters, each of which is to equal `value`; in a regression the name of a
            covariate stands for all its slopes. Linear equations in those names, such as "a = b, c + 2 * d = 1"; a
            name that is a number goes in backquotes. A matrix L with one column a parameter, for L beta = `value`; a
            Series or DataFrame is matched by its labels. Or a quantity or a function, as `estimate` takes them, whose
            entries are to equal `value`.
        value : float, array, Series or dict, default 0.0
            The right side: one number, or one for each row, by its label if it has one. Equations with "=" have their
            own.
        calibrated : bool, default False
            Whether to use the calibrated estimates, and to allow for the error in their covariance by an F statistic.

        Returns
        -------
        Test
            The statistic, which has one degree of freedom for each row, and its chi-squared p-value.

        Raises
        ------
        ModelError
            If a row follows from the others or from the model, or involves an estimate without a standard error.

        Examples
        --------
        >>> import mphsparse as mph
        >>> fit = mph.fit([[20, 5], [15, 60]], mph.saturated())
        >>> round(fit.wald_test(mph.mean(0) - mph.mean(1)).statistic, 3)  # 10 ** 2 / (20 - 10 ** 2 / 100)
        5.263
        """
        if isinstance(hypothesis, Model):
            raise ModelError(
                "wald_test() takes no model. Pass the quantity that it restricts, or fit it and compare()."
            )
        if is_estimable(hypothesis):
            found = self._linearize_any(hypothesis)
            labels = labellings_of(hypothesis, found.labels, getattr(self, "table", None))
            return self._wald_test(found, target_for(value, len(found.labels), labels), calibrated)
        matrix, target = read_hypothesis(hypothesis, value, list(self._parameters.labels), self._terms)
        return self._wald_test(self._parameters.mapped(matrix), target, calibrated)

    def _wald_test(self, found: Linearized, target: Floats, calibrated: bool) -> Test:
        test = calibrated_wald_test(found.calibrated(), target) if calibrated else chi_squared.wald_test(found, target)
        claim = "This p-value may be far off"
        too_many = wald_doubt(len(found.labels), self._n_independent)
        if too_many is not None:
            warn(f"{claim}: {too_many}. Test fewer, or fit the model and use test(against=).", CalibrationWarning)
        else:
            warn_of_estimates(found, None if calibrated else found.doubt, "wald_test(..., calibrated=True)", claim)
        return test

    @serial_and_quiet
    def compare(self, other: Self) -> Test:
        """Test the smaller of two nested models against the larger, by their likelihood ratio.

        Fits of table models and regressions are checked for nesting, at or near the smaller fit. Regressions without
        waves that are not nested get a `CalibrationWarning` in place of the error, as do any regressions whose nesting
        cannot be checked. For other fits you vouch for it, and that the subjects are the same: only the totals of
        their answers are checked. Weighted least squares and the lasso have no such test.

        Parameters
        ----------
        other : result of the same class
            A converged fit to the same data. Either fit may be the smaller.

        Returns
        -------
        Test
            Twice the difference in log-likelihood, on the difference in the number of free parameters.

        Raises
        ------
        ModelError
            If the data differ, the models are not nested, or the statistic would not be chi-squared.
        """
        self._require_same_class(other, "compare()")
        test = self._likelihood_ratio(other)
        classical = self._offer_tests_against(other)["chi2"]
        informed = classical.compute(Resampling()).df
        doubt = classical.doubt or (None if informed == test.df else f"the data inform only {informed:,} of its df")
        if doubt is not None:
            warn(f"This p-value may be far off: {doubt}. Use fit.test(against=other).", CalibrationWarning)
        return test

    @serial_and_quiet
    def influence(self, quantity: Estimable | None = None) -> pd.DataFrame:
        """Find how much each subject moves the estimates, to first order.

        With parameters, a subject's influence is the inverse information times its score. Summed over the subjects,
        the outer products of the influences are the sandwich covariance. A complete table uses the expected
        information, so there the influence is exact only as far as the model fits. A lasso fit has none.

        Parameters
        ----------
        quantity : Quantity, list of Quantity or function, optional
            What is estimated, as `estimate` takes it. By default, the parameters.

        Returns
        -------
        pandas.DataFrame
            One column an estimate, and one row for each row of the data, under its index. The value is that of one
            subject, so a row with a count has that many times as much. A row that takes no part has zeros, and an
            estimate without a standard error has NaN. A table that keeps no rows (one from an array, a Dask frame or a
            pickle) has those of its `to_frame`.

        Examples
        --------
        >>> import mphsparse as mph
        >>> fit = mph.fit(mph.Table.from_frame({"y": [1, 2, 2, 3]}), mph.saturated())
        >>> fit.influence(mph.mean("y"))["mean(y)"].round(3).add(0.0).tolist()  # (y - 2) / 4
        [-0.25, 0.0, 0.0, 0.25]
        """
        found = self._parameters if quantity is None else self._linearize_any(quantity)
        rows = self._row_map
        n_estimates = len(found.labels)
        what = f"The influence of {len(rows.index):,} rows on {n_estimates:,} estimates"
        require_memory(24 * len(rows.index) * n_estimates, what, "Ask for fewer estimates at a time.")
        by_unit = np.vstack([*found.influence(), np.zeros(n_estimates)])  # the last row serves the index LEFT_OUT
        return pd.DataFrame(by_unit[rows.unit_of_each_row()], rows.index, index_of(found.labels))

    @property
    def _criteria(self) -> Criteria:
        """The criteria on the scale of -2 loglik."""
        return Criteria.of(self._deviance(), self.n_params, self.nobs)

    @serial_and_quiet
    def information_criteria(self) -> pd.Series:
        """Give the information criteria on the scale of -2 loglik, which is the same for every family.

        The attributes `aic` and `bic` of a table fit are on another scale: they are measured from the saturated model.

        Returns
        -------
        pandas.Series
            loglik, n_params, aic (-2 loglik + 2 n_params), bic (-2 loglik + n_params log nobs), and adjusted_bic (with
            (nobs + 2) / 24 for nobs). Lower is better. They are NaN with inequalities or survey weights. A latent class
            model counts no parameters for a level that nobody chose.
        """
        n_params = self.n_params
        criteria = self._criteria
        if criteria.lost_in_rounding:
            warn(
                f"With {count_text(n_params or 0)} parameters, rounding hides the difference between two models' "
                "criteria on this scale. For a table fit, compare fit.aic or fit.bic, or else use compare().",
                MphWarning,
            )
        head = {"loglik": -self._deviance() / 2, "n_params": as_float(n_params)}
        return pd.Series({**head, **criteria._asdict()}, name="criterion")

    def _criteria_facts(self) -> list[Fact]:
        """AIC and BIC for the summary, with their scale in the label."""
        criteria = self._criteria
        return [
            ("AIC (-2 loglik + 2 k)", number(criteria.aic, 3)),
            ("BIC (-2 loglik + k log n)", number(criteria.bic, 3)),
        ]

    @serial_and_quiet
    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit: the data, how the iteration went, the tests of fit, the parameters and the notes.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals of the parameters have the level 1 - alpha.

        Returns
        -------
        Summary
            It prints as text, and displays as HTML in a notebook.
        """
        tests = self._tests()
        tables = [test_rows(tests) if tests else [], self._parameter_rows(alpha)]
        return Summary(self._title, self._facts(), [table for table in tables if table], list(self.notes.values()))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr(self, text: str) -> str:
        """One line, which does not hide a failure."""
        return f"<{one_line(text)}{'' if self.converged else ', NOT CONVERGED'}>"

    def __getstate__(self) -> dict[str, Any]:
        members = (member for cls in type(self).__mro__ for member in vars(cls).items())
        cached = {name for name, member in members if isinstance(member, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}


def is_estimable(thing: Any) -> bool:
    """Whether this is a quantity or a function, or a list that has one."""
    if isinstance(thing, list | tuple):
        return any(map(is_estimable, thing))
    return isinstance(thing, Quantity | ParameterFunction) or callable(thing)
