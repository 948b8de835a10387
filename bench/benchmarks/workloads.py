"""Seeded inputs of the benchmarks. Levels are coded 1..c."""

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


def dropouts(frame, seed=1, leave=0.02, leave_at_top=0.08, skip=0.05):
    """A wide panel with answers missing at random: leaving depends on the last answer given, skipping on nothing."""
    rng = np.random.default_rng(seed)
    answers = frame.to_numpy(float, copy=True)
    n, waves = answers.shape
    top = answers.max()
    last = answers[:, 0].copy()
    gone = np.zeros(n, bool)
    for wave in range(1, waves):
        gone |= rng.random(n) < np.where(last == top, leave_at_top, leave)
        absent = gone | (rng.random(n) < skip)
        last = np.where(absent, last, answers[:, wave])
        answers[absent, wave] = np.nan
    return pd.DataFrame(answers, columns=frame.columns)


def visits(n, waves, levels, seed=1, missing=True, trait=0.0):
    """A long panel, one row a subject and wave. `arm` and `age` are constant in a subject; `dose` varies."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=(n, 1))
    age = rng.standard_normal((n, 1))
    dose = rng.standard_normal((n, waves))
    time = np.linspace(0, 1, waves)
    noise = rng.standard_normal((n, waves))
    for wave in range(1, waves):
        noise[:, wave] = 0.7 * noise[:, wave - 1] + np.sqrt(0.51) * noise[:, wave]
    noise = np.sqrt(trait) * rng.standard_normal((n, 1)) + np.sqrt(1 - trait) * noise  # a lasting person effect
    score = 0.3 * age + 0.2 * dose + (0.2 - 0.5 * arm) * time + noise
    wide = pd.DataFrame(np.searchsorted(ndtri(np.arange(1, levels) / levels), score) + 1.0)
    y = (dropouts(wide, seed) if missing else wide).to_numpy()
    columns = {"id": np.arange(n)[:, None], "wave": np.arange(waves), "time": time}
    columns |= {"arm": arm, "age": age, "dose": dose, "y": y}
    return pd.DataFrame({name: np.broadcast_to(value, y.shape).ravel() for name, value in columns.items()})
