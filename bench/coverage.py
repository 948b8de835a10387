"""How often 95% intervals cover the truth, in a seeded simulation: `python -m bench.coverage [replicates]`.

The exit status is 1 if a rate is outside 93-97%. With fewer than about 1,500 replicates, chance alone can do that.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

import mphsparse as mph

TRUTH = np.array([-0.3, 0.8, 0.4, -0.5, 1.0, 0.4])  # intercept and slope of each logit, and of the log odds ratio
MODEL = dict.fromkeys([mph.logits("a"), mph.logits("b"), mph.log_odds_ratios("a", "b")], "x")


def joint(x):
    """The four probabilities, by Plackett's formula."""
    eta = TRUTH[::2] + np.outer(x, TRUTH[1::2])
    a, b, odds = expit(eta[:, 0]), expit(eta[:, 1]), np.exp(eta[:, 2])
    s = 1 + (a + b) * (odds - 1)
    both = 2 * odds * a * b / (s + np.sqrt(s**2 - 4 * odds * (odds - 1) * a * b))
    return np.column_stack([1 - a - b + both, b - both, a - both, both])


def intervals(rng, n=1500):
    """For each kind of interval, the lower and upper ends and the truth."""
    x = rng.standard_normal(n)
    cell = (rng.random((n, 1)) > joint(x).cumsum(axis=1)[:, :3]).sum(axis=1)
    frame = pd.DataFrame({"x": x, "a": cell // 2, "b": cell % 2})
    fit = mph.regress(frame, MODEL)
    fits = {name: fit.with_covariance(name) for name in ("expected", "observed", "sandwich")}
    fits["cluster"] = mph.regress(pd.concat([frame, frame]), MODEL, cluster=np.tile(np.arange(n), 2))
    hidden = rng.random(n) < 0.2 + 0.3 * frame["a"]
    fits["missing at random"] = mph.regress(frame.assign(b=frame["b"].mask(hidden)), MODEL, keep_incomplete=True)
    chance = np.where(cell == 3, 0.4, 0.9)
    sampled = rng.random(n) < chance
    fits["survey weights"] = mph.regress(frame[sampled], MODEL, 1 / chance[sampled], weight_type="survey")
    found = {name: (*one.conf_int().to_numpy().T, TRUTH) for name, one in fits.items()}
    return found | {"predict": (*fit.predict({"x": [1.0]})[["lower", "upper"]].to_numpy().T, joint([1.0])[0])}


def main(replicates=2000):
    """Print the rates, and return the exit status."""
    rng = np.random.default_rng(1)
    draws = [intervals(rng) for _ in range(replicates)]
    status = 0
    for name in draws[0]:
        covered = [(low <= truth) & (truth <= high) for low, high, truth in (draw[name] for draw in draws)]
        rates = np.mean(covered, axis=0)
        within = np.abs(rates - 0.95).max() <= 0.02
        print(f"{name:18}", *(f"{rate:.1%}" for rate in rates), "" if within else "OUTSIDE 93-97%")
        if not within:
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
