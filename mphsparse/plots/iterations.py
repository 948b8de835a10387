"""Plots of how a fit was found."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mphsparse.plots.canvas import (
    DASHED_LINE,
    axes_or_new,
    require_result,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mphsparse.latent.class_fit import LatentClassFit
    from mphsparse.latent.product_fit import ProductFit
    from mphsparse.regression.regression_fit import RegressionFit
    from mphsparse.tables.results.indirect_fit import IndirectFit
    from mphsparse.tables.results.table_fit import TableFit

_LEAST_ERROR_SHOWN = 1e-6  # in units of the tolerance; a log scale cannot show an error of zero


def convergence(
    fit: TableFit | IndirectFit | RegressionFit | ProductFit | LatentClassFit, *, ax: Axes | None = None
) -> Axes:
    """Draw the error in the optimality conditions at each iteration, in units of the tolerance and on a log scale.

    The dashed line is the tolerance, and the title says whether the fit converged.

    Parameters
    ----------
    fit : TableFit, IndirectFit, RegressionFit, ProductFit or LatentClassFit
        Any result that was found by iteration.
    ax : matplotlib.axes.Axes, default None
        The axes to draw on. By default pyplot makes new ones.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mphsparse as mph
    >>> from matplotlib.figure import Figure
    >>> fit = mph.fit([[30, 10], [20, 40]], mph.marginal_homogeneity([0, 1]))
    >>> mph.plots.convergence(fit, ax=Figure().subplots()).get_title()
    'converged'
    """
    require_result(fit, "history", "an iterative fit")
    ax = axes_or_new(ax)
    ax.plot(np.maximum(fit.history, _LEAST_ERROR_SHOWN), marker="o", markersize=4)
    ax.axhline(1, **DASHED_LINE)
    ax.set(
        yscale="log",
        xlabel="iteration",
        ylabel="error / tolerance",
        title="converged" if fit.converged else "not converged",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax
