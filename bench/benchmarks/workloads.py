"""Seeded inputs of the benchmarks. Levels are coded 1..c.

What the release lacks is imported where it is used, so that `bench.release` can run the other cases on it.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mphsparse.datasets import simulated_panel as panel

__all__ = ["classes", "dropouts", "panel", "subjects", "visits"]


def subjects(n, responses, levels, covariates, seed=1):
    """Correlated ordinal responses y1.. that depend on continuous covariates x1.."""
    rng = np.random.default_rng(seed)
    slopes = rng.uniform(-0.6, 0.6, (covariates, responses)) / np.sqrt(covariates)
    x = rng.standard_normal((n, covariates))
    score = x @ slopes + 0.6 * rng.standard_normal((n, 1)) + 0.8 * rng.standard_normal((n, responses))
    codes = np.searchsorted(ndtri(np.arange(1, levels) / levels), score) + 1
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(covariates)])
    return frame.assign(**{f"y{j + 1}": codes[:, j] for j in range(responses)})


def classes(n, items, levels, n_classes, seed=1):
    """Answers from a latent class model with overlapping classes."""
    rng = np.random.default_rng(seed)
    cumulative = rng.dirichlet(np.full(levels, 3.0), (n_classes, items)).cumsum(-1)
    member = rng.choice(n_classes, n, p=rng.dirichlet(np.full(n_classes, 10.0)))
    codes = (rng.random((n, items, 1)) > cumulative[member, :, :-1]).sum(-1)
    return pd.DataFrame(codes + 1, columns=[f"y{j + 1}" for j in range(items)])


def visits(*arguments, **options):
    """A long panel with covariates and dropouts."""
    from mphsparse.datasets import simulated_visits

    return simulated_visits(*arguments, **options)


def dropouts(frame, seed=1, leave=0.02, leave_at_top=0.08, skip=0.05):
    """A wide panel with answers missing at random: leaving depends on the last answer given, skipping on nothing."""
    from mphsparse.datasets._attrition import with_dropouts

    return pd.DataFrame(with_dropouts(frame.to_numpy(), seed, leave, leave_at_top, skip), columns=frame.columns)
