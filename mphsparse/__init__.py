"""Exact maximum likelihood for marginal and multinomial-Poisson homogeneous models, on tables of any size."""

from mphsparse import datasets
from mphsparse.classifying import latent_class
from mphsparse.data.rows import to_wide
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
from mphsparse.models.product import ProductModel
from mphsparse.models.product_builders import gene_frequencies, partly_classified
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
from mphsparse.results import plots
from mphsparse.results.class_fit import LatentClassFit
from mphsparse.results.indirect_fit import IndirectFit
from mphsparse.results.lasso_fit import LassoFit
from mphsparse.results.least_squares_fit import LeastSquaresFit
from mphsparse.results.product_fit import ProductFit
from mphsparse.results.refits import Bootstrap
from mphsparse.results.regression_fit import RegressionFit
from mphsparse.results.table_fit import TableFit
from mphsparse.solvers.lasso_path import Lasso
from mphsparse.solvers.solution import Optimality

__version__ = "0.2.0"

__all__ = [
    "Bootstrap",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "FunctionModel",
    "IndirectFit",
    "InfeasibleError",
    "Lasso",
    "LassoFit",
    "LatentClassFit",
    "LeastSquaresFit",
    "MatrixModel",
    "Model",
    "ModelError",
    "MphError",
    "MphWarning",
    "Optimality",
    "OrderTests",
    "Parameterization",
    "ProductFit",
    "ProductModel",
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
    "gene_frequencies",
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
    "latent_class",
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
    "partly_classified",
    "plots",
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
    "to_wide",
    "uniform_association",
    "variance",
    "zero",
]
