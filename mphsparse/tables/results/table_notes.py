"""The summary and the notes of a table fit."""

from typing import Any

import numpy as np

from mphsparse.errors import listing
from mphsparse.results.summary import Summary, count, number, parameter_rows, test_rows

_RESOLUTION = 1e-11  # of the total


def warnings_on(fit: Any) -> dict[str, str]:
    """The notes that are also issued as warnings when the model is fitted."""
    notes, optimality = {}, fit.optimality
    if not fit.converged:
        notes["convergence"] = (
            f"The fit did not converge in {fit.n_iter} iterations: {fit.message}. The constraints are off by "
            f"{optimality.constraint_error:.1e} and the likelihood equations by {optimality.violation:.1e}, so its "
            "statistics are not reliable. If the constraints stay off, they may be contradictory."
        )
    elif not optimality.is_maximum:
        notes["convergence"] = (
            "The fit is a stationary point, but its observed information says it is no maximum. Pass starts=."
        )
    elif not optimality.proved:
        notes["convergence"] = (
            "Optimality is not proved: a search found no empty cell that would improve the fit, but the proof ran out "
            "of its budget. G2 is an upper bound. Raise proof_budget=."
        )
    if fit.converged and (boundary := fit._solution.boundary(5))[0]:
        notes["boundary"] = (
            f"The likelihood has its supremum on the boundary: the fitted count is zero in {boundary[0]:,} cells "
            f"under a log, such as {listing(f'({name})' for name in boundary[1])}. G2 is that supremum's, and df is "
            "not reduced. See fit.boundary."
        )
    if fit.converged and fit._settings.estimator == "mdi" and (fit._solution.fitted < 1e-9 * fit.table.counts).any():
        notes["boundary"] = (
            "The least discrimination information is on the boundary: an observed cell has a fitted count of zero. "
            "G2 and X2 are then infinite in the limit, and df is not reduced."
        )
    table = fit.table
    if fit.n_iter and len(table.counts) < table.n_cells and _RESOLUTION * table.total > 0.1 * max(1.0, fit.g2):
        notes["precision"] = (
            f"With a total of {table.total:.3g}, a fitted count below about {_RESOLUTION * table.total:.1g} in an "
            "empty cell cannot be told from zero, so G2 may be too low by that much."
        )
    if fit.converged and not fit.testable:
        notes["testable"] = (
            "The hypothesis is not testable under this sampling plan: the constraints change with the relative sizes "
            "of the strata. The fit tests them for the expected counts of this design, not for the population."
        )
    return notes


def notes_on(fit: Any) -> dict[str, str]:
    """All the notes."""
    notes, equations = warnings_on(fit), fit._solution.equations
    if reason := fit._wald[1]:
        notes["wald"] = f"The Wald statistic does not exist: {reason}."
    if dropped := len(equations.rows) - len(equations.kept) - len(equations.compiled.inequalities):
        notes["redundant"] = f"{dropped} of the constraints follow from the others, and are not counted in df."
    if fit.df is None:
        notes["inequalities"] = (
            f"With inequalities G2 is chi-bar-squared: see order_tests(). Binding: {listing(fit.active) or 'none'}. "
            "Standard errors take those as equalities."
        )
        if reason := fit._order_pvalue[1]:
            notes["pvalue"] = f"G2 has no chi-bar-squared p-value. {reason}"
    if fit.df != 0 and (sparse := _sparseness(fit)):
        notes["sparse"] = (
            f"The table is too sparse for the chi-squared approximation of this model: {sparse}. Use bootstrap()."
        )
    if fit.table.n_dropped:
        notes["dropped"] = f"Rows with a total count of {count(fit.table.n_dropped)} were left out for missing answers."
    if len(fit._solution.optima) > 1:
        notes["optima"] = (
            f"The starts reached {len(fit._solution.optima)} distinct maxima; this is the best. See fit.optima."
        )
    if fit.has_params:
        if len(unbounded := fit.params.index[~np.isfinite(fit.params)]):
            notes["infinite"] = f"No finite estimate exists for {listing(unbounded)}."
        if len(tied := fit.params.index[~fit.estimable]):
            notes["estimable"] = (
                f"These depend on the sizes of the strata, not on the population alone: {listing(tied)}."
            )
    return notes


def _sparseness(fit: Any) -> str | None:
    """Cochran's rule, on the counts that the model restricts: its margins, or the cells if it is log-linear."""
    solution = fit._solution
    if solution.joint is not None:
        counts, what = np.append(solution.support[2], np.zeros(len(solution.joint.mass))), "cells"
    else:
        layout, what = solution.equations.compiled.layout, "margin cells"
        entries = np.setdiff1d(solution.equations.compiled.context.margins_of_interest(), layout.zeros)
        delta = fit._inference.base.delta
        rows = None if layout.named else delta.columns.by_margin.take(entries)
        if rows is None:
            counts = fit._inference.base.exact[entries]
        else:  # whatever the weights in M, the number of subjects in each row
            counts = rows.with_data(np.ones(len(rows.data))).dot(delta.m)
    small, tiny = int((counts < 5).sum()), int((counts < 1).sum())
    if small <= len(counts) / 5 and not tiny:
        return None
    return f"{small:,} of its {len(counts):,} {what} have fitted counts below 5, and {tiny:,} below 1"


def summary_of(fit: Any, alpha: float) -> Summary:
    """The summary."""
    table, optimality = fit.table, fit.optimality
    gap = "none"
    facts = [
        ("Model", repr(fit.model)),
        ("Sampling", str(fit._plan)),
        ("No. observations", count(table.total)),
        ("Cells", number(table.n_cells)),
        ("Occupied cells", number(len(table.counts))),
        ("Fitted on empty cells", number(fit._solution.empty_total)),
        ("Log-likelihood", number(fit.loglik, 3)),
        ("AIC (G2 - 2 df)", number(fit.aic, 3)),
        ("BIC (G2 - df log n)", number(fit.bic, 3)),
        ("Method", fit.method if fit._settings.estimator == "ml" else "mdi"),
        ("Route", f"{fit.route}, {fit.backend}"),
        ("Converged", f"{fit.converged}, {fit.n_iter} iterations"),
        ("Constraint error", f"{optimality.constraint_error:.0e}"),
        ("Largest violation", f"{optimality.violation:.0e}, {'proved' if optimality.proved else 'not proved'}"),
        ("Duality gap", gap if optimality.duality_gap is None else f"{optimality.duality_gap:.0e}"),
    ]
    titles = {"mdi": "Discrimination information", "g2": "Likelihood ratio G2", "x2": "Pearson X2", "wald": "Wald"}
    tables = [test_rows([(titles[test.Index], test) for test in fit.tests.itertuples() if test.Index in titles])]
    if fit.has_params:
        tables.append(parameter_rows(fit.params_frame(alpha), alpha))
    return Summary("Marginal Model Results", facts, tables, list(notes_on(fit).values()))
