"""The notes on a table fit. Each function gives those of one topic, or none."""

from typing import Any

import numpy as np

from mphsparse.errors import listing
from mphsparse.results.notes import Notes, on_convergence, on_dropped_rows, on_optima

_RESOLUTION = 1e-11  # of the total: the least fitted count of an empty cell that the solver tells from zero
_MATTERS = 0.1  # of G2, or of one if that is more: an error from which a reader must be warned
_VANISHED = 1e-9  # of an observed count, a fitted one that is on its way to zero
_NAMED_CELLS = 5


def warnings_on(fit: Any) -> Notes:
    """The notes that are also issued as warnings when the model is fitted."""
    notes = _on_optimality(fit)
    if fit.converged:
        notes |= _on_the_boundary(fit)
    notes |= _on_precision(fit)
    if fit.converged and not fit.testable:
        notes["testable"] = (
            "The hypothesis is not testable under this sampling plan: the constraints change with the relative sizes "
            "of the strata. The fit tests them for the expected counts of this design, not for the population."
        )
    return notes


def remarks_on(fit: Any) -> Notes:
    """The other notes."""
    return {
        **_on_the_tests(fit),
        **on_dropped_rows(fit.n_dropped),
        **on_optima(len(fit._solution.optima)),
        **_on_the_parameters(fit),
    }


def _on_optimality(fit: Any) -> Notes:
    optimality = fit.optimality
    shortfall = (
        f"The constraints are off by {optimality.constraint_error:.1e} and the likelihood equations by "
        f"{optimality.violation:.1e}. If the constraints stay off, they may be contradictory."
    )
    if (fit._solution.fitted < _VANISHED * fit.table.counts).any():
        shortfall = "The fitted count of an observed cell is going to zero, so the constraints may be contradictory."
    notes = on_convergence(fit, shortfall)
    if not notes and not optimality.proved:
        notes["convergence"] = (
            "Optimality is not proved: a search found no empty cell that would improve the fit, but the proof ran out "
            "of its budget. G2 is an upper bound. Raise proof_budget=."
        )
    return notes


def has_vanished_cell(fit: Any) -> bool:
    """Whether minimum discrimination information has taken an observed cell to zero, as no likelihood would."""
    return fit._settings.estimator == "mdi" and bool((fit._solution.fitted < _VANISHED * fit.table.counts).any())


def _on_the_boundary(fit: Any) -> Notes:
    if has_vanished_cell(fit):
        return {
            "boundary": "The least discrimination information is on the boundary: an observed cell has a fitted count "
            "of zero. G2 and X2 are then infinite in the limit, and df is not reduced."
        }
    n_zeros, names = fit._solution.boundary(_NAMED_CELLS)
    if not n_zeros:
        return {}
    return {
        "boundary": f"The likelihood has its supremum on the boundary: the fitted count is zero in {n_zeros:,} cells "
        f"under a log, such as {listing(f'({name})' for name in names)}. G2 is that supremum's, and df is not reduced. "
        "See fit.boundary."
    }


def _on_precision(fit: Any) -> Notes:
    table = fit.table
    least_count = _RESOLUTION * table.total
    has_empty_cells = len(table.counts) < table.n_cells
    if not (fit.n_iter and has_empty_cells and least_count > _MATTERS * max(1.0, fit.g2)):
        return {}
    return {
        "precision": f"With a total of {table.total:.3g}, a fitted count below about {least_count:.1g} in an empty "
        "cell cannot be told from zero, so G2 may be too low by that much."
    }


def _on_the_tests(fit: Any) -> Notes:
    notes = {}
    _, why_no_wald = fit._wald
    if why_no_wald:
        notes["wald"] = f"The Wald statistic does not exist: {why_no_wald}."
    equations = fit._solution.equations
    n_redundant = len(equations.rows) - len(equations.kept) - len(equations.compiled.inequalities)
    if n_redundant:
        notes["redundant"] = f"{n_redundant} of the constraints follow from the others, and are not counted in df."
    if fit.df is None:
        notes["inequalities"] = (
            f"With inequalities G2 is chi-bar-squared: see order_tests(). Binding: {listing(fit.active) or 'none'}. "
            "Standard errors take those as equalities."
        )
        _, why_no_pvalue = fit._order_pvalue
        if why_no_pvalue:
            notes["pvalue"] = f"G2 has no chi-bar-squared p-value. {why_no_pvalue}"
    return notes


def _on_the_parameters(fit: Any) -> Notes:
    if not fit.has_params:
        return {}
    notes = {}
    infinite = fit.params.index[~np.isfinite(fit.params)]
    if len(infinite):
        notes["infinite"] = f"No finite estimate exists for {listing(infinite)}."
    by_design = fit.params.index[~fit.estimable]
    if len(by_design):
        notes["estimable"] = (
            f"These depend on the sizes of the strata, not on the population alone: {listing(by_design)}."
        )
    return notes
