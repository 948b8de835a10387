"""The covariates of a latent class model as variables that a quantity can name.

The fit keeps only the columns that its formula made, so a covariate is read back from those.
"""

from collections.abc import Iterator

import numpy as np

from mphsparse.data.formula_terms import Use, reading_of
from mphsparse.data.levels import Variable
from mphsparse.latent.hidden_variables import HiddenVariable
from mphsparse.latent.patterns import Covariates
from mphsparse.runtime.arrays import Floats

_DIGITS = 9  # to which a row of contrasts is matched


def covariate_variables(covariates: Covariates, X: Floats) -> list[HiddenVariable]:
    """Each covariate that is a term of its own, as x or C(x), with its code in each row of X."""
    found = {own.variable.name: own for own in _of_each_term(covariates, X)}
    return list(found.values())


def _of_each_term(covariates: Covariates, X: Floats) -> Iterator[HiddenVariable]:
    encoding = covariates.encoding
    for term in encoding.terms:
        factor = term.factors[0]
        reading = reading_of(factor)
        if len(term.factors) > 1 or reading.use is Use.EXPRESSION:
            continue
        assert reading.subject is not None
        name = encoding.aliases.get(reading.subject, reading.subject)
        if factor.expr in encoding.direct:
            yield _of_numbers(name, X[:, covariates.names.index(factor.expr)])
            continue

        column_names = [encoding.spec.column_names[place] for place in encoding.spec.term_indices[term]]
        columns = X[:, [covariates.names.index(own) for own in column_names]]
        _, state = encoding.spec.encoder_state[factor.expr]
        if "categories" not in state:
            yield _of_numbers(name, columns[:, 0])
            continue

        levels = state["categories"]
        coding = state["contrasts"].get_coding_matrix(reduced_rank=len(column_names) < len(levels))
        code_of = {tuple(row): code for code, row in enumerate(np.asarray(coding).round(_DIGITS).tolist())}
        rows, places = np.unique(columns.round(_DIGITS), axis=0, return_inverse=True)
        codes = [code_of.get(tuple(row)) for row in rows.tolist()]
        if len(code_of) == len(levels) and None not in codes:  # the caller's contrasts may not tell all levels apart
            yield HiddenVariable.of_labels(name, levels, np.array(codes)[places.ravel()])


def _of_numbers(name: object, column: Floats) -> HiddenVariable:
    values, codes = np.unique(column, return_inverse=True)
    levels = tuple(int(value) if value.is_integer() else value for value in values.tolist())
    return HiddenVariable(Variable(name, levels), codes)
