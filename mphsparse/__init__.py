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
from mphsparse.inference.order import OrderTests
from mphsparse.inference.statistics import Test
from mphsparse.kernels.threads import get_num_threads, set_num_threads
from mphsparse.models.association import (
    entropy,
    gamma,
    gini,
    goodman_kruskal_tau,
    kappa,
    kendall_tau,
    ordinal_dispersion,
    ordinal_location,
    quantity,
    relative_risk,
    risk_difference,
)
from mphsparse.models.builders import (
    Parameterization,
    constraint_matrix,
    design_matrix,
    interaction_matrices,
    marginal_matrix,
    marginal_parameterization,
)
from mphsparse.models.logit_kinds import recursive
from mphsparse.models.loglinear import (
    loglinear,
    quasi_independence,
    quasi_symmetry,
    structural_zeros,
    symmetry,
    uniform_association,
)
from mphsparse.models.marginal import interaction, log_odds_ratios, logits, probabilities
from mphsparse.models.matrix import FunctionModel, MatrixModel
from mphsparse.models.model import Model
from mphsparse.models.moments import (
    correlation,
    covariance,
    cronbach_alpha,
    gini_mean_difference,
    mean,
    mokken_h,
    mokken_hij,
    mokken_hj,
    std,
    variance,
)
from mphsparse.models.predictors import own, shared
from mphsparse.models.quantity import Quantity
from mphsparse.models.restrictions import (
    at_least,
    at_most,
    equal,
    fixed,
    independence,
    linear,
    marginal_homogeneity,
    saturated,
    zero,
)
from mphsparse.regressing import lasso, regress, regress_arrays
from mphsparse.results.lasso_fit import LassoFit
from mphsparse.results.least_squares_fit import LeastSquaresFit
from mphsparse.results.refits import Bootstrap
from mphsparse.results.regression_fit import RegressionFit
from mphsparse.results.table_fit import TableFit
from mphsparse.solvers.lasso_path import Lasso
from mphsparse.solvers.solution import Optimality

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "FunctionModel",
    "InfeasibleError",
    "Lasso",
    "LassoFit",
    "LeastSquaresFit",
    "MatrixModel",
    "Model",
    "ModelError",
    "MphError",
    "MphWarning",
    "Optimality",
    "OrderTests",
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
    "at_least",
    "at_most",
    "constraint_matrix",
    "correlation",
    "covariance",
    "cronbach_alpha",
    "datasets",
    "design_matrix",
    "entropy",
    "equal",
    "fit",
    "fixed",
    "gamma",
    "get_num_threads",
    "gini",
    "gini_mean_difference",
    "goodman_kruskal_tau",
    "independence",
    "interaction",
    "interaction_matrices",
    "kappa",
    "kendall_tau",
    "lasso",
    "linear",
    "log_odds_ratios",
    "logits",
    "loglinear",
    "marginal_homogeneity",
    "marginal_matrix",
    "marginal_parameterization",
    "mean",
    "mokken_h",
    "mokken_hij",
    "mokken_hj",
    "ordinal_dispersion",
    "ordinal_location",
    "own",
    "probabilities",
    "quantity",
    "quasi_independence",
    "quasi_symmetry",
    "recursive",
    "regress",
    "regress_arrays",
    "relative_risk",
    "risk_difference",
    "saturated",
    "set_num_threads",
    "shared",
    "std",
    "structural_zeros",
    "symmetry",
    "textbook_iterates",
    "uniform_association",
    "variance",
    "zero",
]
