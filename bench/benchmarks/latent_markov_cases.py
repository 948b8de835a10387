"""The benchmark of latent Markov models, with its check in plain NumPy."""

import numpy as np
import pandas as pd

import mphsparse as mph

from .cases import case
from .workloads import panel

STATES = 3
# LMest's default tolerance stops its EM at this value, which is 0.008 short of the maximum.
LOGLIK_OF_LMEST = -206681.578


def answers(scale):
    """Subjects x waves."""
    return panel(round(20_000 * scale), 8, 5).to_numpy()


def long_frame(scale):
    wide = answers(scale)
    subject, wave = np.indices(wide.shape) + 1
    return pd.DataFrame({"id": subject.ravel(), "wave": wave.ravel(), "y": wide.ravel()})


def is_a_fixed_point_of_em(fit, scale):
    """Whether the log-likelihood is that of the estimates, and one step of Baum and Welch leaves those as they are."""
    initial, moves, profiles = (own.to_numpy() for own in (fit.initial, fit.transitions, fit.profiles))
    if len(initial) != STATES:
        return False
    codes = answers(scale).T - 1
    emissions = profiles[codes]  # waves x subjects x states
    forward = np.empty_like(emissions)
    backward = np.ones_like(emissions)
    forward[0] = initial * emissions[0]
    for wave in range(1, len(codes)):
        forward[wave] = forward[wave - 1] @ moves * emissions[wave]
        backward[-wave - 1] = (emissions[-wave] * backward[-wave]) @ moves.T
    likelihoods = forward[-1].sum(axis=1, keepdims=True)

    states = forward * backward / likelihoods
    pairs = moves * np.einsum("tnu,tnv->uv", forward[:-1], emissions[1:] * backward[1:] / likelihoods)
    given = np.array([states[codes == level].sum(axis=0) for level in range(len(profiles))])
    steps = [
        states[0].mean(axis=0) - initial,
        pairs / pairs.sum(axis=1, keepdims=True) - moves,
        given / given.sum(axis=0) - profiles,
    ]
    return abs(np.log(likelihoods).sum() - fit.loglik) < 1e-5 and all(np.abs(step).max() < 1e-8 for step in steps)


def has_the_figures(fit):
    """Six probabilities are estimated as zero, and only those lack a standard error."""
    return 0 <= fit.loglik - LOGLIK_OF_LMEST < 0.01 and fit.bse.isna().sum() == len(fit.boundary) == 6


@case(is_a_fixed_point_of_em, has_the_figures)
def latent_markov(scale):
    frame = long_frame(scale)

    def run():
        fit = mph.latent_markov(frame, STATES, starts=1, items=["y"], subject="id", time="wave")
        _ = fit.bse
        return fit

    return run
