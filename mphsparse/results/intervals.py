"""Labelled estimates with their intervals: Wald's, or calibrated ones."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import CalibrationWarning, MphError, warn
from mphsparse.inference.linearized import Linearized
from mphsparse.runtime.arrays import Bools, Floats

_MAY_MISS = "These intervals may not hold their level"
_AT_THE_EDGE = 1e-9  # a probability this near 0 or 1 is there but for the solver's tolerance


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error in a 1 - alpha interval."""
    from statistics import NormalDist

    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise MphError(f"alpha must lie between 0 and 1 (0.05 gives a 95% interval), not {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2)


def t_quantile(alpha: float, df: Any) -> Any:
    """The same on Student's t, whose `df` may be infinite."""
    if np.isinf(df).all():
        return normal_quantile(alpha)
    from scipy.special import stdtrit

    return np.where(np.isinf(df), normal_quantile(alpha), -stdtrit(df, alpha / 2))


def estimate_frame(values: Floats, variances: Floats, index: Any, alpha: float, df: float = np.inf) -> pd.DataFrame:
    """The columns estimate, se, lower and upper. A negative variance is not hidden: it gives NaN."""
    with np.errstate(invalid="ignore"):
        se = np.sqrt(variances)
        half = t_quantile(alpha, df) * se
        columns = np.column_stack([values, se, values - half, values + half])
    return pd.DataFrame(columns, index=index, columns=["estimate", "se", "lower", "upper"])


def interval_frame(found: Linearized, index: Any, alpha: float, calibrated: bool, call: str) -> pd.DataFrame:
    """The estimates with their intervals. If plain ones cannot be trusted, it warns and names `call`."""
    if calibrated:
        frame = calibrated_frame(found.calibrated(), index, alpha)
    else:
        frame = estimate_frame(found.values, found.variances(), index, alpha, found.plain_df)
    warn_of_estimates(found, None if calibrated else doubt_of(found, frame), call)
    return frame


def warn_of_estimates(found: Linearized, doubt: str | None, call: str, claim: str = _MAY_MISS) -> None:
    """Warn of a lasting doubt, or else of one that `call` would remove."""
    if found.lasting_doubt is not None:
        warn(f"{claim}: {found.lasting_doubt}.", CalibrationWarning)
    else:
        warn_of_intervals(doubt, call, claim)


def doubt_of(found: Linearized, frame: pd.DataFrame) -> str | None:
    """Why the Wald intervals in `frame` may miss their level."""
    return found.doubt or doubt_of_probabilities(frame, found.are_probabilities)


def doubt_of_probabilities(frame: pd.DataFrame, are_probabilities: Bools) -> str | None:
    """A doubt, if the interval of a probability reaches where none can be, or has shrunk to a point there."""
    lower, upper = frame[["lower", "upper"]].to_numpy()[are_probabilities].T
    if (lower < -_AT_THE_EDGE).any() or (upper > 1 + _AT_THE_EDGE).any():
        return "that of a probability reaches beyond 0 or 1"
    if (upper < _AT_THE_EDGE).any() or (lower > 1 - _AT_THE_EDGE).any():
        return "that of a probability has no width, as its estimate is 0 or 1"
    return None


def warn_of_intervals(doubt: str | None, call: str, claim: str = _MAY_MISS) -> None:
    """Warn, if there is a doubt."""
    if doubt is not None:
        warn(f"{claim}: {doubt}. Use {call}.", CalibrationWarning)


def calibrated_frame(found: Linearized, index: Any, alpha: float) -> pd.DataFrame:
    """The intervals of estimates that are already calibrated."""
    frame = estimate_frame(found.values, found.variances(), index, alpha)
    denominators = found.denominators if found.are_probabilities.any() else np.nan
    frame = calibrated_intervals(frame, found.are_probabilities, denominators, found.error_df(), alpha)
    return frame if np.isinf(found.plain_df) else _on_the_logit_scale(frame, found, alpha)


def _on_the_logit_scale(frame: pd.DataFrame, found: Linearized, alpha: float) -> pd.DataFrame:
    """The custom for surveys, for the probabilities that have a logit."""
    from scipy.special import expit, logit

    p, se = frame[["estimate", "se"]].to_numpy().T
    has_logit = found.are_probabilities & (np.minimum(p, 1 - p) >= _AT_THE_EDGE)
    half = t_quantile(alpha, found.plain_df) * se / (p * (1 - p))
    lower, upper = (expit(logit(p) + sign * half) for sign in (-1, 1))
    return frame.assign(lower=frame["lower"].mask(has_logit, lower), upper=frame["upper"].mask(has_logit, upper))


def calibrated_intervals(
    frame: pd.DataFrame, are_probabilities: Bools, denominators: Floats | float, df: Floats, alpha: float
) -> pd.DataFrame:
    """A frame of estimates with its intervals on Student's t, and Wilson's for probabilities."""
    values = frame["estimate"].to_numpy()
    se = frame["se"].to_numpy()
    quantile = t_quantile(alpha, df)
    half = np.where(se == 0, 0.0, quantile * se)
    ends = np.array([values - half, values + half])
    ends = np.where(are_probabilities, _wilson(values, se, quantile, denominators), ends)
    return frame.assign(lower=ends[0], upper=ends[1])


def _wilson(p: Floats, se: Floats, quantile: Floats, denominators: Floats | float) -> Floats:
    """Wilson's (1927) interval, for the number of independent subjects that would give this standard error.

    At 0 or 1 the standard error is zero and tells nothing, so the subjects in the denominator are taken. Without
    those it is a constant, whose interval is a point.
    """
    p = np.clip(p, 0.0, 1.0)
    at_the_edge = (np.minimum(p, 1 - p) < _AT_THE_EDGE) & np.isfinite(se)
    n = np.where(at_the_edge & (denominators > 0), denominators, p * (1 - p) / se**2)
    n[at_the_edge & ~(n > 0)] = np.inf
    weight = quantile**2 / n
    centre = (p + weight / 2) / (1 + weight)
    half = np.sqrt(weight * p * (1 - p) + weight**2 / 4) / (1 + weight)
    return np.clip([centre - half, centre + half], 0.0, 1.0)
