"""How an iteration ended."""

from enum import Enum


class Status(Enum):
    """How a solve ended, in words for the user."""

    CONVERGED = "the optimality conditions hold"
    ITERATION_LIMIT = "the iteration limit was reached; raise max_iter="
    STALLED = "no step improved the fit"
    UNMET = "no table was found that meets all the constraints"
    UNDEFINED = "the constraints or their derivatives were NaN or infinite"
