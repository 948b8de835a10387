"""Answers that go missing at random."""

import numpy as np

from mphsparse.runtime.arrays import Floats


def with_dropouts(
    answers: Floats, seed: int, leave: float = 0.02, leave_at_top: float = 0.08, skip: float = 0.05
) -> Floats:
    """A copy of subjects x waves with NaN for some: leaving depends on the last answer given, skipping on nothing."""
    rng = np.random.default_rng(seed)
    answers = np.array(answers, dtype=float)
    n, waves = answers.shape
    top = answers.max()
    last = answers[:, 0].copy()
    gone = np.zeros(n, bool)
    for wave in range(1, waves):
        gone |= rng.random(n) < np.where(last == top, leave_at_top, leave)
        absent = gone | (rng.random(n) < skip)
        last = np.where(absent, last, answers[:, wave])
        answers[absent, wave] = np.nan
    return answers
