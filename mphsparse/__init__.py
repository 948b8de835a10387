"""Exact maximum likelihood for marginal and multinomial-Poisson homogeneous models, on tables of any size."""

from mphsparse import datasets, plots
from mphsparse.data.sampling import Sampling
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.table import Table
from mphsparse.data.wide import to_wide
from mphsparse.errors import (
    BoundaryWarning,
    CalibrationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    InfeasibleError,
    ModelError,
    MphError,
    MphWarning,
    SamplingWarning,
    SeparationError,
    TooLargeError,
)
from mphsparse.fitting import fit
from mphsparse.inference.calibration import CalibratedTest
from mphsparse.inference.chi_bar import OrderTests
from mphsparse.inference.chi_squared import Test
from mphsparse.inference.rao_scott import DesignTest
from mphsparse.latent.api import latent_class
from mphsparse.latent.class_fit import LatentClassFit
from mphsparse.latent.markov.api import latent_markov
from mphsparse.latent.markov.fit import LatentMarkovFit
from mphsparse.latent.product_builders import gene_frequencies, partly_classified
from mphsparse.latent.product_fit import ProductFit
from mphsparse.latent.product_model import ProductModel
from mphsparse.models.base import Model
from mphsparse.models.loglinear import loglinear, quasi_independence, quasi_symmetry, symmetry, uniform_association
from mphsparse.models.markov import markov
from mphsparse.models.matrix_builders import (
    Parameterization,
    constraint_matrix,
    design_matrix,
    interaction_matrices,
    marginal_matrix,
    marginal_parameterization,
)
from mphsparse.models.matrix_model import FunctionModel, MatrixModel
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
from mphsparse.models.zeros import structural_zeros
from mphsparse.panel.panel_fit import PanelFit
from mphsparse.quantities.association import entropy, gamma, gini, goodman_kruskal_tau, kappa, kendall_tau
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.comparisons import ordinal_dispersion, ordinal_location, relative_risk, risk_difference
from mphsparse.quantities.custom import quantity
from mphsparse.quantities.interactions import interaction, log_odds_ratios, logits, probabilities
from mphsparse.quantities.lags import lag
from mphsparse.quantities.logit_kinds import recursive
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula
from mphsparse.quantities.moments import correlation, covariance, gini_mean_difference, mean, std, variance
from mphsparse.quantities.scales import cronbach_alpha, mokken_h, mokken_hij, mokken_hj
from mphsparse.regressing import regress, regress_panel
from mphsparse.regression.api import lasso, regress_arrays
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.lasso_path import Lasso
from mphsparse.regression.parameter_sharing import own, shared
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.results.base import Result
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.functions import of_params
from mphsparse.results.survey_fit import SurveyFit
from mphsparse.runtime.threads import get_num_threads, set_num_threads
from mphsparse.tables.api import textbook_iterates
from mphsparse.tables.estimators.solution import Optimality
from mphsparse.tables.results.indirect_fit import IndirectFit
from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
from mphsparse.tables.results.table_fit import TableFit
from mphsparse.tables.structured.fit import StructuredFit

__version__ = "0.2.0"

__all__ = [
    "Bootstrap",
    "BoundaryWarning",
    "CalibratedTest",
    "CalibrationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DesignTest",
    "Formula",
    "FunctionModel",
    "IndirectFit",
    "InfeasibleError",
    "Lasso",
    "LassoFit",
    "LatentClassFit",
    "LatentMarkovFit",
    "LeastSquaresFit",
    "Margins",
    "MatrixModel",
    "Model",
    "ModelError",
    "MphError",
    "MphWarning",
    "Optimality",
    "OrderTests",
    "PanelFit",
    "Parameterization",
    "ProductFit",
    "ProductModel",
    "Quantity",
    "RegressionFit",
    "Result",
    "Sampling",
    "SamplingWarning",
    "SeparationError",
    "StructuredFit",
    "SurveyDesign",
    "SurveyFit",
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
    "lag",
    "lasso",
    "latent_class",
    "latent_markov",
    "linear",
    "log_odds_ratios",
    "logits",
    "loglinear",
    "marginal_homogeneity",
    "marginal_matrix",
    "marginal_parameterization",
    "markov",
    "mean",
    "mokken_h",
    "mokken_hij",
    "mokken_hj",
    "of_params",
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
    "regress_panel",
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
