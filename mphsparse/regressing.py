"""`regress` and `regress_panel`, which hand a model to the family for wide or for long data."""

from collections.abc import Hashable, Sequence
from typing import Literal, overload

from mphsparse.data.codebook import FrameWithMetadata, Metadata, MissingValues
from mphsparse.data.frames import Frame, Names
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.table import Table
from mphsparse.data.tabulate import Levels, Missing
from mphsparse.data.waves import Gaps
from mphsparse.errors import ModelError
from mphsparse.panel.api import ChainOptions, long_frame, regress_long
from mphsparse.panel.panel_fit import PanelFit, PanelLassoFit
from mphsparse.panel.shorthand import panel_model
from mphsparse.quantities.logit_kinds import Kind
from mphsparse.regression.api import regress_wide
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.lasso_path import Lasso
from mphsparse.regression.options import Column, Options, RegressionModel, WeightType
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.sample import CovType
from mphsparse.runtime.threads import serial_and_quiet


@overload
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = ...,
    *,
    count: Hashable | None = ...,
    levels: Levels = ...,
    others: Literal["zero", "constant"] = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    keep_incomplete: bool = ...,
    penalty: None = ...,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
    design: SurveyDesign | None = ...,
    subject: Names,
    time: Hashable,
    person_effect: bool = ...,
    gaps: Gaps = ...,
) -> PanelFit: ...


@overload
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = ...,
    *,
    count: Hashable | None = ...,
    levels: Levels = ...,
    others: Literal["zero", "constant"] = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    keep_incomplete: bool = ...,
    penalty: Lasso,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
    design: SurveyDesign | None = ...,
    subject: Names,
    time: Hashable,
    person_effect: bool = ...,
    gaps: Gaps = ...,
) -> PanelLassoFit: ...


@overload
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = ...,
    *,
    count: Hashable | None = ...,
    levels: Levels = ...,
    others: Literal["zero", "constant"] = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    keep_incomplete: bool = ...,
    penalty: None = ...,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
    design: SurveyDesign | None = ...,
    subject: None = ...,
    time: None = ...,
    person_effect: bool = ...,
    gaps: Gaps = ...,
) -> RegressionFit: ...


@overload
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = ...,
    *,
    count: Hashable | None = ...,
    levels: Levels = ...,
    others: Literal["zero", "constant"] = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    keep_incomplete: bool = ...,
    penalty: Lasso,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
    design: SurveyDesign | None = ...,
    subject: None = ...,
    time: None = ...,
    person_effect: bool = ...,
    gaps: Gaps = ...,
) -> LassoFit: ...


@serial_and_quiet
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = None,
    *,
    count: Hashable | None = None,
    levels: Levels = None,
    others: Literal["zero", "constant"] = "zero",
    weight_type: WeightType = "frequency",
    cluster: Column | None = None,
    cov_type: CovType | None = None,
    missing: Missing = "error",
    keep_incomplete: bool = False,
    penalty: Lasso | None = None,
    max_iter: int = 200,
    progress: bool | None = None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
    design: SurveyDesign | None = None,
    subject: Names | None = None,
    time: Hashable | None = None,
    person_effect: bool = False,
    gaps: Gaps = "keep",
) -> RegressionFit:
    """Regress marginal logits and interactions of categorical responses on covariates, by maximum likelihood.

    Parameters
    ----------
    data : data frame, dict of columns, or Table
        One row a subject, unless there are counts or the data are long. A frame may be of pandas, Polars, Arrow
        or Dask.
    model : dict
        Maps `logits`, `log_odds_ratios` and `interaction`, or tuples of them, to formulas such as "age + C(region)".
        A plain formula gives each entry its own coefficients; wrap it in `shared` or `own` to share some. A term
        `offset(x)` has the coefficient one.
    weights : name or array, optional
        A column, or one value a row; a Series is matched by its index. A missing weight is a missing value of its row.
    count : name, optional
        A column of frequencies, as in `Table.from_frame`, in place of `weights`. None may be missing.
    levels : dict or list, optional
        The order of the levels of responses, and of covariates, which it makes categorical. Categories of a column
        that nobody gave are left out, unless they are listed here.
    others : {"zero", "constant"}, default "zero"
        Whether the interactions that the model does not name are zero, or free constants.
    weight_type : {"frequency", "survey"}, default "frequency"
        Whether a weight counts subjects, or is the sampling weight of the one subject in its row.
    cluster : name or array, optional
        A column, or one value a row, that groups the rows for a cluster-robust covariance.
    cov_type : {"expected", "observed", "sandwich", "cluster"}, optional
        By default "cluster" with clusters, else "sandwich" with survey weights or long data, else "observed" with
        incomplete responses, else "expected".
    missing : {"error", "drop", "keep"}, default "error"
        Whether a row with a missing value is an error or is left out. "keep" uses the responses that a subject did
        give, as missing at random, and leaves out the rows that lack a covariate.
    keep_incomplete : bool, default False
        Use incomplete responses as "keep" does, while `missing` still decides about missing covariates.
    penalty : Lasso, optional
        An L1 penalty on the coefficients.
    max_iter : int, default 200
        The most steps of one solve.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    missing_values : value, list or dict, optional
        Codes that stand for no answer, such as -9 or "Refused": for all responses and covariates, or a dict by column.
        `missing` decides what becomes of their rows.
    metadata : pyreadstat metadata, optional
        The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
        that pyreadstat returns.
    design : SurveyDesign, optional
        How the subjects were sampled, in place of `weights`, `count`, `cluster` and `cov_type`. The result is then also
        a `SurveyFit`. In long data its columns are constant in a subject.
    subject : name or list of names, optional
        The columns that identify a subject, if the data are long: one row for each subject and time. The model may then
        name earlier waves by `lag`, and the waves form a chain. Counts, weights and clusters are constant in a subject.
    time : name, optional
        The column that identifies the wave. Its order is that of numbers or dates, of plain labels, or of `levels`.
    person_effect : bool, default False
        Whether each subject has a normal effect on all its logits, with the standard deviation `sigma`. The logits stay
        marginal, and the odds ratios are those given the effect.
    gaps : {"keep", "skip"}, default "keep"
        Whether the chain moves through a wave for which a subject has no row, or takes its own rows as adjacent.

    Returns
    -------
    RegressionFit, PanelFit or LassoFit
        The second for long data, and the last with a `penalty`.

    Raises
    ------
    ModelError
        If the covariates are collinear.
    SeparationError
        If they predict some outcome perfectly, so that no maximum exists.

    See Also
    --------
    regress_panel : The usual models for long data, from one formula.

    Examples
    --------
    >>> import mphsparse as mph
    >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 10, 10, 30]}
    >>> fit = mph.regress(rows, {mph.logits("y"): "x"}, count="n")
    >>> fit.params.round(3).tolist()  # log(10 / 30), and the log odds ratio log(9)
    [-1.099, 2.197]
    """
    options = Options(
        weights=weights,
        count=count,
        levels=levels,
        others=others,
        weight_type=weight_type,
        cluster=cluster,
        cov_type=cov_type,
        missing=missing,
        keep_incomplete=keep_incomplete,
        penalty=penalty,
        max_iter=max_iter,
        progress=progress,
        missing_values=missing_values,
        metadata=metadata,
        design=design,
    )
    if subject is not None or time is not None:
        return regress_long(data, model, options, ChainOptions(subject, time, person_effect, gaps))
    if person_effect or gaps != "keep":
        raise ModelError("person_effect= and gaps= go with long data. Pass subject= and time=.")
    return regress_wide(data, model, options)


@overload
def regress_panel(
    data: Frame | FrameWithMetadata,
    formula: str,
    subject: Names,
    time: Hashable,
    *,
    kind: Kind | Sequence[Kind] = ...,
    association: str = ...,
    order: int = ...,
    person_effect: bool = ...,
    gaps: Gaps = ...,
    weights: Column | None = ...,
    count: Hashable | None = ...,
    levels: Levels = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    penalty: None = ...,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
    design: SurveyDesign | None = ...,
) -> PanelFit: ...


@overload
def regress_panel(
    data: Frame | FrameWithMetadata,
    formula: str,
    subject: Names,
    time: Hashable,
    *,
    kind: Kind | Sequence[Kind] = ...,
    association: str = ...,
    order: int = ...,
    person_effect: bool = ...,
    gaps: Gaps = ...,
    weights: Column | None = ...,
    count: Hashable | None = ...,
    levels: Levels = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    penalty: Lasso,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
    design: SurveyDesign | None = ...,
) -> PanelLassoFit: ...


@serial_and_quiet
def regress_panel(
    data: Frame | FrameWithMetadata,
    formula: str,
    subject: Names,
    time: Hashable,
    *,
    kind: Kind | Sequence[Kind] = "global",
    association: str = "1",
    order: int = 1,
    person_effect: bool = False,
    gaps: Gaps = "keep",
    weights: Column | None = None,
    count: Hashable | None = None,
    levels: Levels = None,
    weight_type: WeightType = "frequency",
    cluster: Column | None = None,
    cov_type: CovType | None = None,
    missing: Missing = "keep",
    penalty: Lasso | None = None,
    max_iter: int = 200,
    progress: bool | None = None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
    design: SurveyDesign | None = None,
) -> PanelFit:
    """Regress the margins of a repeated categorical response on covariates, by maximum likelihood.

    The slopes are marginal, as those of GEE are. The waves form a Markov chain with those margins, which gives a
    likelihood: so the estimates allow for dropouts that depend on earlier answers, as far as the chain is right. The
    standard errors are robust to the chain, and `summary()` checks it.

    Parameters
    ----------
    data : data frame or dict of columns
        One row for each subject and time, in any order. A frame may be of pandas, Polars, Arrow or Dask.
    formula : str
        The response and its covariates, such as "y ~ time * arm + age". With "y1 + y2 ~ ..." the responses at a wave
        are one state of the chain: each has its own slopes, and each pair an odds ratio within and across waves.
    subject : name or list of names
        The columns that identify a subject.
    time : name
        The column that identifies the wave. Its order is that of numbers or dates, of plain labels, or of `levels`.
    kind : str or list of str, default "global"
        The kind of logit, as in `logits`: one for all responses, or one each. With "baseline" each logit has its own
        slopes. With the others they share them, so that "global" is the model of proportional odds.
    association : str, default "1"
        The formula of the one log odds ratio of that `kind` between a response and its earlier self, read from the
        later row. With "baseline" it is that of a parameter of staying for each level.
    order : {0, 1, 2}, default 1
        The number of earlier waves on which an answer depends. 0 is independence. 2 adds an odds ratio of the waves
        that are two apart, given the wave between, with the same formula.
    person_effect : bool, default False
        Whether each subject has a normal effect on all its logits, with the standard deviation `sigma`. The logits stay
        marginal, and the odds ratios are those given the effect.
    gaps : {"keep", "skip"}, default "keep"
        Whether the chain moves through a wave for which a subject has no row, or takes its own rows as adjacent. To
        move through it, each covariate must be constant in a subject or in a wave.
    weights : name or array, optional
        A column, or one value a row, that is constant in a subject.
    count : name, optional
        A column with the number of subjects who are alike, in place of `weights`.
    levels : dict or list, optional
        The order of the levels of the responses and of the times, and of covariates, which it makes categorical.
    weight_type : {"frequency", "survey"}, default "frequency"
        Whether a weight counts subjects, or is the sampling weight of one.
    cluster : name or array, optional
        A column, or one value a row, that groups the subjects for a cluster-robust covariance.
    cov_type : {"sandwich", "cluster", "observed", "expected"}, optional
        By default "cluster" with clusters, and else the sandwich over subjects. "expected" needs `order=0`.
    missing : {"keep", "drop", "error"}, default "keep"
        "keep" takes missing answers as missing at random, and leaves out an answer whose covariates are unknown. "drop"
        also leaves out a row that has only some of the responses. "error" refuses both.
    penalty : Lasso, optional
        An L1 penalty on the slopes.
    max_iter : int, default 200
        The most steps of one solve.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    missing_values : value, list or dict, optional
        Codes that stand for no answer, such as -9 or "Refused": for all responses and covariates, or a dict by column.
    metadata : pyreadstat metadata, optional
        The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
        that pyreadstat returns.
    design : SurveyDesign, optional
        How the subjects were sampled, in place of `weights`, `count`, `cluster` and `cov_type`. The result is then also
        a `SurveyFit`. In long data its columns are constant in a subject.

    Returns
    -------
    PanelFit
        With a `penalty` it is also a `LassoFit`.

    Raises
    ------
    DataError
        If a subject has two rows for one time, the times have no order, or a covariate is unknown at a gap.
    ModelError
        If the covariates are collinear, or no table has a subject's odds ratios.
    SeparationError
        If the covariates or the earlier answers predict some answer perfectly, so that no maximum exists.

    See Also
    --------
    regress : Any other model for the margins and the odds ratios.

    Examples
    --------
    >>> import mphsparse as mph
    >>> long = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "wave": [0, 1] * 4, "y": [0, 0, 0, 1, 1, 0, 1, 1]}
    >>> long["n"] = [30, 30, 20, 20, 10, 10, 40, 40]
    >>> fit = mph.regress_panel(long, "y ~ wave", subject="id", time="wave", count="n")
    >>> fit.params.round(3).add(0.0).tolist()  # log(50 / 50), log(60 / 40), and log(30 * 40 / (20 * 10))
    [0.0, 0.405, 1.792]
    """
    frame, metadata = long_frame(data, metadata)
    model = panel_model(formula, list(frame.columns), kind, association, order)
    options = Options(
        weights=weights,
        count=count,
        levels=levels,
        weight_type=weight_type,
        cluster=cluster,
        cov_type=cov_type,
        missing=missing,
        penalty=penalty,
        max_iter=max_iter,
        progress=progress,
        missing_values=missing_values,
        metadata=metadata,
        design=design,
    )
    return regress_long(frame, model, options, ChainOptions(subject, time, person_effect, gaps))
