"""Notes on a fit, by topic. Those that every family can have are worded here, once."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

from mphsparse.errors import BoundaryWarning, ConvergenceWarning, MphWarning, SamplingWarning, listing, warn
from mphsparse.results.summary import count
from mphsparse.runtime.labels import one_line

Notes = dict[str, str]

_CATEGORIES = {"convergence": ConvergenceWarning, "boundary": BoundaryWarning, "testable": SamplingWarning}


def emit_warnings(notes: Notes) -> None:
    """Issue notes as warnings, each in the category of its topic."""
    for topic, note in notes.items():
        warn(one_line(note), _CATEGORIES.get(topic, MphWarning))


def on_convergence(fit: Any, shortfall: str = "") -> Notes:
    """For an iterative fit that stopped short, or at a saddle. `shortfall` is a sentence on how far off it is."""
    if not fit.converged:
        sentences = [f"The fit did not converge in {fit.n_iter} iterations: {fit.message}.", shortfall]
        return {"convergence": " ".join(filter(None, [*sentences, "Its statistics are not reliable."]))}
    if fit.is_maximum is False:
        return {
            "convergence": "The fit is a stationary point, but its observed information shows a saddle and no maximum. "
            "Raise starts=."
        }
    return {}


def on_optima(n_optima: int) -> Notes:
    """For a fit whose starts did not agree."""
    if n_optima < 2:
        return {}
    return {"optima": f"The starts reached {n_optima} distinct maxima; this is the best. See fit.optima."}


def on_dropped_rows(n_dropped: float, lacking: str = "answers") -> Notes:
    """For a fit that left out some rows."""
    if not n_dropped:
        return {}
    return {"dropped": f"Rows with a total count of {count(n_dropped)} were left out for missing {lacking}."}


def on_fractional_counts() -> Notes:
    """For a fit whose counts look like sampling weights."""
    return {
        "weights": "The counts are fractional and look like sampling weights, but each is taken as that many subjects, "
        "so standard errors and p-values change with their scale. If a row is one person, pass "
        "design=SurveyDesign(weights=...) with the data instead."
    }


def warn_of_undetermined(labels: Sequence[Any], undetermined: Iterable[bool]) -> None:
    """Warn of the estimates that were asked for and have no standard error."""
    names = list(map(one_line, compress(labels, undetermined)))
    if names:
        warn(
            f"The data do not determine {listing(names)}: it is infinite, on the boundary or not identified.",
            BoundaryWarning,
        )
