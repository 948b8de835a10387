"""From the codes of a variable back to a column that reads as the same variable."""

from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.levels import Variable, labelled_codes
from mphsparse.runtime.arrays import Ints


def column_of(variable: Variable, codes: Ints) -> Any:
    """The labels. They are categories unless they are rising numbers, or text without an order."""
    labels, places = labelled_codes(variable, codes)
    is_rising = variable.numeric and pd.Index(variable.levels).is_monotonic_increasing
    column = pd.Categorical.from_codes(places, labels, ordered=variable.order_is_known)
    return column if variable.ordered and not is_rising else np.asarray(column)
