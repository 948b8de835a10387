"""Every error and warning that the package issues."""

import sys
import warnings
from collections.abc import Iterable


class MphError(ValueError):
    """Base class of every error about the caller's input."""


class DataError(MphError):
    """The counts, the data frame or the sampling plan cannot be used."""


class ModelError(MphError):
    """The model is malformed, or is undefined on these data."""


class InfeasibleError(ModelError):
    """No table satisfies all the constraints."""


class SeparationError(ModelError):
    """The likelihood of a regression has no maximum, since the covariates predict some outcome perfectly."""


class TooLargeError(MphError):
    """The request would not fit in memory, or exceeds a stated size limit."""


class MphWarning(UserWarning):
    """Base class of every warning."""


class ConvergenceWarning(MphWarning):
    """The iteration ended before it reached a verified maximum."""


class BoundaryWarning(MphWarning):
    """The likelihood has its supremum where a probability under a log is zero."""


class SamplingWarning(MphWarning):
    """A hypothesis is not testable, or an estimand not estimable, under the sampling plan."""


def warn(message: str, category: type[MphWarning]) -> None:
    """Issue a warning that points at the caller's own line."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("mphsparse", "functools"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise MphError(f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise MphError(f"{name} must be a whole number of at least {least}, not {value!r}.")
