"""Seeded random sparse problems, with linear and log constraints: `python -m bench.sweep [count]`."""

import sys
import warnings
from collections import Counter
from itertools import combinations, pairwise

import numpy as np

import mphsparse as mph
from bench.benchmarks.workloads import panel

KINDS = ["baseline", "local", "global", "continuation", "reverse_continuation"]
FAMILIES = ["homogeneity", "means", "given margins", "logits", "trend", "chain", "pairs", "independence", "mixed"]


def problem(seed):
    """A family, a table of 20 to 5,000 subjects in up to 5^12 cells, and a model."""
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
    trend = np.column_stack([np.tile(np.eye(levels - 1), (waves, 1)), np.repeat(np.arange(waves), levels - 1)])
    models = {
        "homogeneity": mph.marginal_homogeneity(names),
        "means": mph.equal(*map(mph.mean, names)),
        "given margins": mph.fixed([mph.probabilities(name) for name in names], 1 / levels),
        "logits": mph.equal(*logits),
        "trend": mph.linear(logits, trend),
        "chain": mph.equal(*chain),
        "pairs": mph.equal(*[mph.log_odds_ratios(a, b, kind) for a, b in combinations(names, 2)]),
        "independence": mph.independence(names[0], names[2], given=names[1]),
        "mixed": mph.marginal_homogeneity(names) & mph.equal(*chain),
    }
    return family, table, models[family]


def converges(seed):
    """The family, the fit, and whether the user was told the truth about its convergence."""
    family, table, model = problem(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mph.fit(table, model)
    return family, fit, fit.converged != any(w.category is mph.ConvergenceWarning for w in caught)


def main(count=1000):
    failed, iterations, boundary = Counter(), [], 0
    for seed in range(count):
        family, fit, truthful = converges(seed)
        assert truthful, seed
        iterations.append(fit.n_iter)
        boundary += bool(fit.boundary)
        if not fit.converged:
            failed[family] += 1
            print(f"seed {seed} ({family}): {fit.message}")
    print(f"{count - failed.total()} of {count} converged, {boundary} on the boundary; failures: {dict(failed)}")
    print(
        "iterations: median {:.0f}, 95th percentile {:.0f}, most {:.0f}".format(
            *np.percentile(iterations, [50, 95, 100])
        )
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
