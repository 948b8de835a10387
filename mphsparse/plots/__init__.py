"""Plots of results, with the extra `plot`. Each draws on `ax`, or on new axes, and returns them."""

from mphsparse.plots.classes import class_profiles
from mphsparse.plots.iterations import convergence
from mphsparse.plots.panels import transitions, wave_margins
from mphsparse.plots.parameters import coefficients, lasso_path
from mphsparse.plots.tables import margins, residuals

__all__ = [
    "class_profiles",
    "coefficients",
    "convergence",
    "lasso_path",
    "margins",
    "residuals",
    "transitions",
    "wave_margins",
]

# Their home is this package, for help() and for the record of a release, wherever their source is.
for _name in __all__:
    globals()[_name].__module__ = __name__
