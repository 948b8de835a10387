"""Seeded random sparse problems, with linear and log constraints: `python -m bench.sweep [count]`.

Each fitted table is checked against its model in plain NumPy. The exit status is 1 if a fit fails or is wrong.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

import mphsparse as mph
from bench.benchmarks.table_checks import LOG_TOLERANCE, close, margin, reports_its_own_table
from bench.benchmarks.workloads import panel

KINDS = ["baseline", "local", "global", "continuation", "reverse_continuation"]
FAMILIES = ["homogeneity", "means", "given margins", "logits", "trend", "chain", "pairs", "independence", "mixed"]
VANISHED = 1e-7  # a probability below this is on its way to zero, and its log has no digits to check


@dataclass(frozen=True)
class Outcome:
    family: str
    fit: mph.TableFit
    truthful: bool  # the user was warned exactly if the fit did not converge
    feasible: bool  # the fitted table is in the model, and G2 is that table's


def problem(seed):
    """A family, a kind of logit, a table of 20 to 5,000 subjects in up to 5^12 cells, and a model."""
    rng = np.random.default_rng(seed)
    family, kind = FAMILIES[seed % len(FAMILIES)], str(rng.choice(KINDS))
    n, levels = round(20 * 250 ** rng.random()), int(rng.integers(2, 4 if family == "pairs" else 6))
    waves = int(rng.integers(3, 7 if family == "pairs" else 13))
    frame = panel(n, waves, 20, seed, drift=0.5 * rng.random(), rho=0.8 * rng.random(), trait=0.7 * rng.random())
    cuts = np.sort(rng.choice(np.arange(1, 20), levels - 1, replace=False))  # uneven levels, some of them rare
    frame[:] = np.searchsorted(cuts, frame) + 1
    table, names = mph.Table.from_frame(frame, levels=range(1, levels + 1)), list(frame)
    logits = [mph.logits(name, kind) for name in names]
    chain = [mph.log_odds_ratios(a, b, kind) for a, b in pairwise(names)]
    models = {
        "homogeneity": mph.marginal_homogeneity(names),
        "means": mph.equal(*map(mph.mean, names)),
        "given margins": mph.fixed([mph.probabilities(name) for name in names], 1 / levels),
        "logits": mph.equal(*logits),
        "trend": mph.linear(logits, trend_design(waves, levels)),
        "chain": mph.equal(*chain),
        "pairs": mph.equal(*[mph.log_odds_ratios(a, b, kind) for a, b in combinations(names, 2)]),
        "independence": mph.independence(names[0], names[2], given=names[1]),
        "mixed": mph.marginal_homogeneity(names) & mph.equal(*chain),
    }
    return family, kind, table, models[family]


def trend_design(waves, levels):
    """An intercept for each logit, and one slope on the wave."""
    return np.column_stack([np.tile(np.eye(levels - 1), (waves, 1)), np.repeat(np.arange(waves), levels - 1)])


def interactions(p, kind):
    """The logits of a one-way table, or the log odds ratios of a two-way one, by the definitions in the manual."""
    level = np.arange(len(p))
    j = level[:-1, None]
    above, below = {
        "baseline": (level == j + 1, level == np.zeros_like(j)),
        "local": (level == j + 1, level == j),
        "global": (level > j, level <= j),
        "continuation": (level > j, level == j),
        "reverse_continuation": (level == j + 1, level <= j),
    }[kind]

    def log(sums):
        return np.log(np.where(sums > VANISHED, sums, np.nan))

    if p.ndim == 1:
        return log(above @ p) - log(below @ p)
    return log(above @ p @ above.T) + log(below @ p @ below.T) - log(above @ p @ below.T) - log(below @ p @ above.T)


def follows(values, X):
    """Whether the values that are defined are X beta for some beta."""
    values = np.ravel(values)
    defined = np.isfinite(values)
    beta = np.linalg.lstsq(X[defined], values[defined])[0]
    return close(X[defined] @ beta, values[defined], LOG_TOLERANCE)


def are_equal(arrays):
    """Whether the arrays agree where they are defined."""
    return follows(arrays, np.tile(np.eye(np.size(arrays[0])), (len(arrays), 1)))


def is_in_the_model(fitted, family, kind):
    """Whether a table meets the constraints of `problem`."""
    waves = range(len(fitted.shape))
    levels = fitted.shape[0]

    def p(*axes):
        return margin(fitted, axes) / fitted.counts.sum()

    def equal_odds(pairs):
        return are_equal([interactions(p(*pair), kind) for pair in pairs])

    margins = np.array([p(wave) for wave in waves])
    logits = [interactions(one, kind) for one in margins]
    checks = {
        "homogeneity": lambda: are_equal(margins),
        "means": lambda: are_equal(margins @ np.arange(levels)),
        "given margins": lambda: close(margins, 1 / levels, LOG_TOLERANCE),
        "logits": lambda: are_equal(logits),
        "trend": lambda: follows(logits, trend_design(len(waves), levels)),
        "chain": lambda: equal_odds(pairwise(waves)),
        "pairs": lambda: equal_odds(combinations(waves, 2)),
        "independence": lambda: close(p(0, 2, 1) * p(1), p(0, 1)[:, None] * p(2, 1), LOG_TOLERANCE),
        "mixed": lambda: are_equal(margins) and equal_odds(pairwise(waves)),
    }
    return checks[family]()


def solve(seed):
    """Fit one problem, and check the result."""
    family, kind, table, model = problem(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mph.fit(table, model)
    warned = any(w.category is mph.ConvergenceWarning for w in caught)
    feasible = reports_its_own_table(fit) and is_in_the_model(fit.fitted, family, kind)
    return Outcome(family, fit, truthful=fit.converged != warned, feasible=feasible)


def fault_of(outcome):
    """What is wrong with an outcome, or None."""
    if not outcome.truthful:
        return "the warning and `converged` disagree"
    if not outcome.fit.converged:
        return outcome.fit.message
    if not outcome.feasible:
        return "the fitted table is not in the model, or G2 is not its own"
    return None


def main(count=1000):
    """Print the failures and the iterations, and return the exit status."""
    failed = Counter()
    iterations = []
    boundary = 0
    for seed in range(count):
        outcome = solve(seed)
        iterations.append(outcome.fit.n_iter)
        boundary += bool(outcome.fit.boundary)
        fault = fault_of(outcome)
        if fault is not None:
            failed[outcome.family] += 1
            print(f"seed {seed} ({outcome.family}): {fault}")
    print(f"{count - failed.total()} of {count} converged, {boundary} on the boundary; failures: {dict(failed)}")
    median, high, most = np.percentile(iterations, [50, 95, 100])
    print(f"iterations: median {median:.0f}, 95th percentile {high:.0f}, most {most:.0f}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
