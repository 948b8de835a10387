"""`fit`, which hands a model to its family."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, overload

from numpy.typing import ArrayLike

from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Counts
from mphsparse.errors import ModelError
from mphsparse.latent.api import ProductMethod, fit_product
from mphsparse.latent.multistart import Search
from mphsparse.latent.product_fit import ProductFit
from mphsparse.latent.product_model import ProductModel
from mphsparse.models.base import Model
from mphsparse.models.markov import has_classes
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.api import Backend, Estimator, Method, Route, fit_table
from mphsparse.tables.results.indirect_fit import IndirectFit
from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
from mphsparse.tables.results.table_fit import TableFit
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structured.fit import StructuredFit

_STARTS_IF_LATENT = 20  # such likelihoods usually have several maxima


@overload
def fit(
    table: Counts | Mapping[Any, ArrayLike],
    model: ProductModel,
    sampling: None = None,
    method: ProductMethod = ...,
    *,
    starts: int | None = ...,
    seed: int = ...,
    max_iter: int = ...,
    progress: bool | None = ...,
) -> ProductFit: ...


# A type cannot show that a table has missing answers. Its fit is then an IndirectFit, which has fewer members.
@overload
def fit(
    table: Counts,
    model: Model,
    sampling: Sampling | None = ...,
    method: Method = ...,
    *,
    estimator: Literal["ml", "mdi"] = ...,
    latent: None = ...,
    route: Route = ...,
    backend: Backend = ...,
    starts: int | None = ...,
    seed: int = ...,
    max_iter: int = ...,
    proof_budget: int = ...,
    progress: bool | None = ...,
) -> TableFit: ...


@overload
def fit(
    table: Counts,
    model: Model,
    sampling: Sampling | None = ...,
    method: Method = ...,
    *,
    estimator: Literal["wls"],
    latent: None = ...,
    route: Route = ...,
    backend: Backend = ...,
    starts: int | None = ...,
    seed: int = ...,
    max_iter: int = ...,
    proof_budget: int = ...,
    progress: bool | None = ...,
) -> LeastSquaresFit: ...


@overload
def fit(
    table: Counts,
    model: Model,
    sampling: Sampling | None = ...,
    method: Method = ...,
    *,
    estimator: Literal["ml"] = ...,
    latent: Mapping[Any, int],
    route: Route = ...,
    backend: Backend = ...,
    starts: int | None = ...,
    seed: int = ...,
    max_iter: int = ...,
    proof_budget: int = ...,
    progress: bool | None = ...,
) -> IndirectFit: ...


@serial_and_quiet
def fit(
    table: Counts | Mapping[Any, ArrayLike],
    model: Model | ProductModel,
    sampling: Sampling | None = None,
    method: Method | ProductMethod = "aitchison-silvey",
    *,
    estimator: Estimator = "ml",
    latent: Mapping[Hashable, int] | None = None,
    route: Route = "auto",
    backend: Backend = "auto",
    starts: int | None = None,
    seed: int = 0,
    max_iter: int = 500,
    proof_budget: int = 10**9,
    progress: bool | None = None,
) -> TableFit | LeastSquaresFit | IndirectFit | StructuredFit | ProductFit:
    """Fit a model to a table of counts, by maximum likelihood.

    Parameters
    ----------
    table : Table or array of counts
        The data. Make a `Table` of a data frame by `Table.from_frame`. A product model also takes a dict of counts.
    model : Model or ProductModel
        Such as `marginal_homogeneity(...)`, `equal(...)` or `loglinear(...)`. Models join with `&`.
    sampling : Sampling, optional
        The strata, and which of their totals are fixed. By default one multinomial.
    method : str, default "aitchison-silvey"
        "aitchison-silvey" or "regression", which give the same fit; the second takes at most 3,000 cells. For a product
        model: "hybrid" (its default), "em", "newton" or "scoring".
    estimator : {"ml", "wls", "mdi"}, default "ml"
        Maximum likelihood, weighted least squares, or minimum discrimination information. With missing answers, "wls"
        takes each margin from those who answered it, at any size; they must be missing completely at random.
    latent : dict, optional
        Unobserved variables that the model can name, with their numbers of levels, such as {"U": 2}.
    route : {"auto", "listed", "junction-tree", "working-set"}, default "auto"
        How the empty cells are reached. All give the same G2, and "auto" takes the one that costs least.
    backend : {"auto", "lapack", "cholmod", "superlu"}, default "auto"
        The factorization. "auto" takes the one that suits the system.
    starts : int, optional
        With nonlinear constraints, the number of starts. The first is the data, and the rest are random. The default is
        1, or 20 with latent variables or a product model.
    seed : int, default 0
        The seed of the random starts.
    max_iter : int, default 500
        The most iterations of one solve.
    proof_budget : int, default 10**9
        The most nodes of the branch and bound that proves a working set optimal.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.

    Returns
    -------
    TableFit, LeastSquaresFit, IndirectFit, StructuredFit or ProductFit
        A `LeastSquaresFit` for "wls", and a `ProductFit` for a product model. A `StructuredFit` for `markov`, and for a
        `loglinear` model of a table that is too large to list. Otherwise an `IndirectFit` with latent variables or
        missing answers, and a `TableFit` without.

    Raises
    ------
    DataError, ModelError, TooLargeError
        For bad data, a bad or contradictory model, or a request beyond a limit. Each names the cause.

    Warns
    -----
    ConvergenceWarning, BoundaryWarning, SamplingWarning
        If no maximum was verified, a fitted count under a log is zero, or the sampling plan cannot test the model.

    Notes
    -----
    The iteration ends when the constraints hold to 1e-10 and the likelihood equations to 1e-9, both relative, and the
    empty cells cost less than 1e-9 in log-likelihood. Where rounding allows no better, 300 times those is accepted.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[20, 5], [15, 60]], names=["before", "after"])
    >>> fit = mph.fit(table, mph.marginal_homogeneity(["before", "after"]))
    >>> round(fit.g2, 3), fit.df  # 2 (5 log(5 / 10) + 15 log(15 / 10))
    (5.232, 1)
    """
    if starts is None:
        starts = _STARTS_IF_LATENT if latent is not None or isinstance(model, ProductModel) or has_classes(model) else 1
    if isinstance(model, ProductModel):
        if sampling is not None or latent is not None or (estimator, route, backend) != ("ml", "auto", "auto"):
            raise ModelError("A product model takes no sampling=, latent=, estimator=, route= or backend=.")
        own_method = "hybrid" if method == "aitchison-silvey" else method
        return fit_product(table, model, Search(starts, seed, own_method, max_iter), progress)
    settings = Settings(
        method=method,
        route=route,
        backend=backend,
        max_iter=max_iter,
        proof_budget=proof_budget,
        starts=starts,
        seed=seed,
        estimator=estimator,
    )
    return fit_table(table, model, sampling, latent, settings, progress)
