"""Every error and warning that the package issues."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A warning passes over the frames of these packages. `functools` calls our cached properties.
_OWN_PACKAGES = ("mphsparse", "functools")
_ITEMS_SHOWN = 5  # by default, in a list within a message: enough to see a pattern, and few enough to read


class MphError(ValueError):
    """Base class of every error that mphsparse raises about the caller's input. It is a `ValueError`."""


class DataError(MphError):
    """The counts, the data frame or the sampling plan cannot be used.

    A count may be negative, a column unknown, or an answer missing where `missing="error"`.
    """


class ModelError(MphError):
    """The model is malformed, or is undefined on these data.

    It may name an unknown variable, have matrices that do not fit, or need the correlation of a constant.
    """


class InfeasibleError(ModelError):
    """No table satisfies all the constraints of the model, as when one mean is fixed at two values."""


class SeparationError(ModelError):
    """The likelihood of a regression has no maximum, since the covariates predict some outcome perfectly."""


class TooLargeError(MphError):
    """The request would not fit in memory, or exceeds a stated size limit.

    It is raised before the memory is taken. One request may take half of what the process can have.
    """


class MphWarning(UserWarning):
    """Base class of every warning that mphsparse issues. Filter it to silence them all, or to make them errors."""


class ConvergenceWarning(MphWarning):
    """The iteration ended before it reached a verified maximum, so the result may not be the estimate."""


class BoundaryWarning(MphWarning):
    """The likelihood has its supremum where a probability under a log is zero, so some estimates are infinite."""


class SamplingWarning(MphWarning):
    """A hypothesis is not testable, or an estimand not estimable, under the sampling plan.

    An example is a quantity that depends on the relative sizes of strata that the design fixed.
    """


class CalibrationWarning(MphWarning):
    """A p-value may not hold its size, or an interval its level, on these data. The message names the call to use."""


class DataWarning(MphWarning):
    """The data may not mean what they were taken to mean. The message names the argument that settles it.

    Examples are an order that is merely alphabetical, labels that look alike, and 99 among answers from 1 to 5.
    """


_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Issue no warnings from this thread, as for refits that the caller never sees. Python's own filters are global."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def warn(message: str, category: type[MphWarning]) -> None:
    """Issue a warning that points at the caller's own line."""
    if _is_silenced.get():
        return
    frame = sys._getframe(1)
    level = 2  # what `warnings` calls that frame
    while frame.f_back:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _OWN_PACKAGES:
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = _ITEMS_SHOWN) -> str:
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
