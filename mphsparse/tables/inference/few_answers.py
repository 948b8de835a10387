"""Variables that so few subjects answered that a sandwich cannot tell how their answers vary."""

from dataclasses import replace

import numpy as np

from mphsparse.data.table import Table
from mphsparse.errors import listing
from mphsparse.inference.calibration import Offers
from mphsparse.results.notes import Notes

# With fewer, a variance is too small by a tenth or more on average, and often by far more. With one it is zero.
_FEWEST_ANSWERS = 10
# Only a variable that is this much thinner than the table is singled out. A small table has other warnings.
_MOST_SHARE = 0.5


def _doubt(table: Table) -> str | None:
    subjects = table.counts / min(1.0, table.counts.min())
    answers = subjects @ (table.codes != np.array(table.shape))
    is_thin = (answers > 0) & (answers < min(_FEWEST_ANSWERS, _MOST_SHARE * subjects.sum()))
    if not is_thin.any():
        return None
    names = listing(f"{table.names[axis]!r} ({answers[axis]:.3g})" for axis in np.flatnonzero(is_thin))
    return f"very few subjects answered {names}"


def on_few_answers(table: Table) -> Notes:
    """The warning of a fit whose errors are from the subjects' influence."""
    doubt = _doubt(table)
    if doubt is None:
        return {}
    return {"few": f"Standard errors and tests may be far off where {doubt}. Leave out such a variable."}


def with_few_answers(offers: Offers, table: Table) -> Offers:
    """The same tests, each in doubt if there is such a variable."""
    doubt = _doubt(table)
    return {method: replace(offer, doubt=offer.doubt or doubt) for method, offer in offers.items()}
