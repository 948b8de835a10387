"""How often the default search of `latent_class` finds the best known maximum: `python -m bench.maxima [commit]`.

The best known is that of five times the starts from another seed, or of either search. The earlier commit, by default
the release, runs on the same data.
"""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd

import mphsparse as mph
from bench import release
from bench.benchmarks.workloads import classes

N_SAMPLES = 30
_MANY_STARTS = 100
_SAME = 1e-3  # in log-likelihood


def with_a_small_class(n, items, levels, n_classes, share, seed):
    """That share of the subjects form a further class, whose answers are more alike than those of the others."""
    rng = np.random.default_rng([seed, 1])
    cumulative = rng.dirichlet(np.ones(levels), items).cumsum(-1)
    codes = (rng.random((round(share * n), items, 1)) > cumulative[:, :-1]).sum(-1) + 1
    frame = classes(n - len(codes), items, levels, n_classes, seed)
    return pd.concat([frame, pd.DataFrame(codes, columns=frame.columns)], ignore_index=True)


# The data for a seed, and the number of classes to fit.
SETTINGS = {
    "6 classes, 3^15, n = 2,000": (lambda seed: classes(2000, 15, 3, 6, seed), 6),
    "10 classes, 3^20, n = 2,000": (lambda seed: classes(2000, 20, 3, 10, seed), 10),
    "one class too many, 3^8, n = 1,000": (lambda seed: classes(1000, 8, 3, 3, seed), 4),
    "one class too many, 2^10, n = 500": (lambda seed: classes(500, 10, 2, 2, seed), 3),
    "a class of 1%, 3^12, n = 3,000": (lambda seed: with_a_small_class(3000, 12, 3, 3, 0.01, seed), 4),
    "a class of 0.2%, 3^20, n = 10,000": (lambda seed: with_a_small_class(10_000, 20, 3, 4, 0.002, seed), 5),
}


def searched(**options):
    """For each setting, the log-likelihood of each sample, and the mean seconds of a fit."""
    found = {}
    for title, (data, n_classes) in SETTINGS.items():
        frames = [data(seed) for seed in range(N_SAMPLES)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mph.MphWarning)
            mph.latent_class(frames[0], n_classes, starts=1)
            start = time.perf_counter()
            logliks = [mph.latent_class(frame, n_classes, **options).loglik for frame in frames]
        found[title] = logliks, (time.perf_counter() - start) / N_SAMPLES
    return found


def main(commit=release.RELEASE):
    script = "import json; from bench import maxima; print(json.dumps(maxima.searched()))"
    searches = {"work tree": searched(), commit: json.loads(release.output_of(script, commit))}
    thorough = searched(starts=_MANY_STARTS, seed=1)
    for title in SETTINGS:
        best = np.max([search[title][0] for search in (thorough, *searches.values())], axis=0)
        print(title)
        for label, search in searches.items():
            logliks, seconds = search[title]
            print(f"    {label}: {np.count_nonzero(logliks > best - _SAME)} of {N_SAMPLES}, in {seconds:.3g} s each")


if __name__ == "__main__":
    main(*sys.argv[1:])
