"""Exact maximum likelihood for marginal and multinomial-Poisson homogeneous models, on tables of any size."""

from mphsparse import datasets
from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Table
from mphsparse.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    InfeasibleError,
    ModelError,
    MphError,
    MphWarning,
    SamplingWarning,
    SeparationError,
    TooLargeError,
)
from mphsparse.fitting import fit, textbook_iterates
from mphsparse.inference.statistics import Test
from mphsparse.kernels.threads import get_num_threads, set_num_threads
from mphsparse.models.builders import (
    Parameterization,
    constraint_matrix,
    design_matrix,
    interaction_matrices,
    marginal_matrix,
    marginal_parameterization,
)
from mphsparse.models.logit_kinds import recursive
from mphsparse.models.marginal import interaction, log_odds_ratios, logits, probabilities
from mphsparse.models.matrix import FunctionModel, MatrixModel
from mphsparse.models.model import Model
from mphsparse.models.moments import mean
from mphsparse.models.predictors import own, shared
from mphsparse.models.quantity import Quantity
from mphsparse.models.restrictions import equal, fixed, independence, linear, marginal_homogeneity, saturated, zero
from mphsparse.regressing import lasso, regress, regress_arrays
from mphsparse.results.lasso_fit import LassoFit
from mphsparse.results.regression_fit import RegressionFit
from mphsparse.results.table_fit import TableFit
from mphsparse.solvers.lasso_path import Lasso
from mphsparse.solvers.table import Optimality

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "FunctionModel",
    "InfeasibleError",
    "Lasso",
    "LassoFit",
    "MatrixModel",
    "Model",
    "ModelError",
    "MphError",
    "MphWarning",
    "Optimality",
    "Parameterization",
    "Quantity",
    "RegressionFit",
    "Sampling",
    "SamplingWarning",
    "SeparationError",
    "Table",
    "TableFit",
    "Test",
    "TooLargeError",
    "constraint_matrix",
    "datasets",
    "design_matrix",
    "equal",
    "fit",
    "fixed",
    "get_num_threads",
    "independence",
    "interaction",
    "interaction_matrices",
    "lasso",
    "linear",
    "log_odds_ratios",
    "logits",
    "marginal_homogeneity",
    "marginal_matrix",
    "marginal_parameterization",
    "mean",
    "own",
    "probabilities",
    "recursive",
    "regress",
    "regress_arrays",
    "saturated",
    "set_num_threads",
    "shared",
    "textbook_iterates",
    "zero",
]
