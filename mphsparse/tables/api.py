"""The table family's entry points."""

from typing import Any

import numpy as np

from mphsparse.data.sampling import Sampling, plan_for
from mphsparse.data.table import as_table
from mphsparse.errors import require_choice, require_count
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators import textbook
from mphsparse.tables.structure.equations import equations_of

METHODS = ("aitchison-silvey", "regression")


@serial_and_quiet
def textbook_iterates(
    table: Any, model: Model, sampling: Sampling | None = None, method: str = "aitchison-silvey", *, steps: int = 5
) -> np.ndarray:
    """The fitted counts of the papers' own undamped iterations, one row an iterate, from the data on.

    "aitchison-silvey" is Lang (1996), eq. 7.4. "regression" is Evans and Forcina (2013), eqs. 3 and 4, for a complete
    parameterization with an X, and else their section 3.5. Empty cells start at 0.5. For study only: `fit` is safer.
    """
    require_choice("method", method, METHODS)
    require_count("steps", steps, 0)
    compiled = compile_model(as_table(table), model).as_constraints()
    plan = plan_for(compiled.table, sampling)
    return textbook.iterates(equations_of(compiled, plan)[0], plan, method == "regression", steps)
