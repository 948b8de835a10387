"""The likelihood ratio of two nested chains, referred to a distribution that does not need either to be true.

If the smaller model's restrictions hold but the process is no such chain, the ratio is a sum of chi-squared variables
on one df, each with a weight (Kent 1982). The weights are the eigenvalues of the restrictions' sandwich covariance
against that from the observed information. Box's scaled chi-squared has the mean and variance of that sum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mphsparse.errors import ModelError
from mphsparse.inference.calibration import Offer, Offers, chi2_test, too_many_constraints
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.latent.likelihood import TINY
from mphsparse.latent.markov.moves import FreeMoves
from mphsparse.latent.markov.reading import Panel
from mphsparse.latent.markov.recursions import Part
from mphsparse.runtime.arrays import Floats, Ints

_ROUNDING = 1e-6  # of a whitened column: a smaller part outside the span of others is rounding
_LEVEL = 0.05
_MOST_SIZE = 0.1  # of the plain test at that level, beyond which it is in doubt


class Chain(NamedTuple):
    """One of the two models, with the subjects as it read them."""

    parts: tuple[Part, Part]
    panel: Panel


def restrictions(small: Chain, large: Chain, x: Floats) -> Floats:
    """The derivative, at the larger model's x, of contrasts of its logits that the smaller holds at zero."""
    rows = [own.panel.histories.rows[own.panel.fitted().groups] for own in (small, large)]
    informs = large.panel.schema.up_to_last_answer(large.panel.fitted())
    found = [np.zeros((0, len(x)))]
    for number, (waves, what) in enumerate([(slice(0, 1), "first state"), (slice(1, None), "transitions")]):
        small_rows, large_rows = (own[:, waves][informs[:, waves]] for own in rows)
        part = large.parts[number]
        contrasts = _contrasts(small.parts[number], small_rows, part, large_rows)
        if contrasts is None:
            raise ModelError(f"The models are not nested: the larger cannot give the {what} of the smaller.")
        found += [contrasts @ by_x for by_x in _logit_slopes(part, x)]
    return np.vstack(found)


def _contrasts(small: Part, small_rows: Ints, large: Part, large_rows: Ints) -> Floats | None:
    """Rows that vanish on the coefficients of one logit in all the larger's periods, if the smaller can give it.

    None if the smaller has logits that the larger cannot give.
    """
    n_large = len(large.design.X)
    small_rows, large_rows = np.divmod(np.unique(small_rows * n_large + large_rows), n_large)
    n_small_columns = small.design.X.shape[1]
    within = []  # for each of the larger's periods: its coefficients, as a matrix times those of the smaller
    for period in range(len(large.moves.places)):
        chosen = large.design.period[large_rows] == period
        Z = large.design.X[large_rows[chosen]]
        own = small_rows[chosen]
        by_period = np.zeros((len(own), len(small.moves.places), n_small_columns))
        by_period[np.arange(len(own)), small.design.period[own]] = small.design.X[own]
        wanted = by_period.reshape(len(own), len(small.moves.places) * n_small_columns)
        coefficients = np.linalg.lstsq(Z, wanted, rcond=None)[0]
        if np.abs(Z @ coefficients - wanted).max(initial=0) > _ROUNDING * np.abs(wanted).max(initial=1):
            return None
        within.append(coefficients)
    return scipy.linalg.null_space(np.vstack(within).T, _ROUNDING).T


def _logit_slopes(part: Part, x: Floats) -> Iterator[Floats]:
    """For each move but the reference: the derivative of its coefficients, or of its log odds, in each period."""
    places = part.moves.places
    n_periods, n_origins, n_states = places.shape
    for origin, state in np.argwhere(~np.eye(n_origins, n_states, dtype=bool)).tolist():
        own = places[:, origin, state]
        if isinstance(part.moves, FreeMoves):
            reference = places[:, origin, origin]
            slopes = np.zeros((n_periods, len(x)))
            slopes[np.arange(n_periods), own] = 1 / np.maximum(x[own], TINY)
            slopes[np.arange(n_periods), reference] = -1 / np.maximum(x[reference], TINY)
        else:
            columns = (own[:, None] + np.arange(part.moves.n_columns)).ravel()
            slopes = np.zeros((len(columns), len(x)))
            slopes[np.arange(len(columns)), columns] = 1.0
        yield slopes


def weights_of(root: Floats, whitened_scores: Floats) -> Floats:
    """The eigenvalues. `root` is restrictions x directions, and `whitened_scores` a root of the score's variance in
    those directions, in which the observed information is the identity."""
    lengths = np.linalg.norm(root, axis=1)
    if not lengths.any():
        return np.ones(1)
    basis = scipy.linalg.orth((root[lengths > 0] / lengths[lengths > 0, None]).T, _ROUNDING)
    moved = basis.T @ whitened_scores
    return np.linalg.eigvalsh(moved @ moved.T)


def offers(ratio: Test, weights: Floats, n_subjects: float, robust_first: bool) -> Offers:
    """Box's test and the plain one. On the boundary some weights are unknown, and are taken to be like the others."""
    from scipy.special import chdtri

    doubt = too_many_constraints(ratio.df, n_subjects)
    plain = chi2_test(ratio.statistic, ratio.df)
    if not ratio.df:
        return {"chi2": Offer(lambda _: plain)}
    scale = float(np.mean(weights**2) / np.mean(weights))
    df = ratio.df * float(np.mean(weights)) / scale
    robust = chi2_test(ratio.statistic / scale, df, "box")

    plain_doubt = doubt
    plain_size = chi2_pvalue(float(chdtri(ratio.df, _LEVEL)) / scale, df)
    if robust_first and plain_size > _MOST_SIZE:
        plain_doubt = f"the subjects' scores vary {np.mean(weights):.2g} times as much as the model implies"
    found = {"box": Offer(lambda _: robust, doubt), "chi2": Offer(lambda _: plain, plain_doubt)}
    return found if robust_first else dict(reversed(found.items()))
