"""The check of a regression over waves, by a likelihood that is written out here in plain NumPy.

The model has global logits with shared slopes, and a first-order chain with one global odds ratio. A long frame has one
row for each subject and wave, in order, and the answers y coded 1..c.
"""

import numpy as np

from .likelihood_checks import COMPLEX_STEP, is_stationary

CHUNK = 2_000  # subjects at a time, to bound the memory


def chain_loglik(beta, x, y):
    """By the forward recursion. `x` is subjects x waves x covariates, and `y` subjects x waves, with NaN for none."""
    n_cuts = len(beta) - x.shape[2] - 1
    odds = np.exp(beta[-1])
    above = 1 / (1 + np.exp(-beta[:n_cuts] - (x @ beta[n_cuts:-1])[:, :, None]))
    at_least = np.pad(np.pad(above, ((0, 0), (0, 0), (1, 0)), constant_values=1), ((0, 0), (0, 0), (0, 1)))
    margins = -np.diff(at_least)
    allowed = np.isnan(y)[:, :, None] | (y[:, :, None] == np.arange(1, n_cuts + 2))

    forward = margins[:, 0] * allowed[:, 0]
    for wave in range(1, y.shape[1]):
        a = at_least[:, wave - 1, :, None]
        b = at_least[:, wave, None, :]
        s = 1 + (a + b) * (odds - 1)
        both = 2 * odds * a * b / (s + np.sqrt(s**2 - 4 * odds * (odds - 1) * a * b))  # Plackett's formula
        pairs = np.diff(np.diff(both, axis=1), axis=2)
        forward = np.einsum("ia,iab->ib", forward / margins[:, wave - 1], pairs) * allowed[:, wave]
    return np.log(forward.sum(axis=1)).sum()


def is_the_chain_maximum(fit, frame, covariates):
    """Whether the fit has this likelihood, and a score of zero. `covariates` are columns, or products such as "a:b"."""
    n_waves = frame["wave"].nunique()
    columns = [frame[term.split(":")].to_numpy(float).prod(axis=1) for term in covariates]
    x = np.column_stack(columns).reshape(-1, n_waves, len(covariates))
    y = frame["y"].to_numpy(float).reshape(-1, n_waves)

    def loglik(beta):
        return sum(chain_loglik(beta, x[at : at + CHUNK], y[at : at + CHUNK]) for at in range(0, len(y), CHUNK))

    beta = fit.params.to_numpy()
    stepped = np.array([loglik(beta + 1j * COMPLEX_STEP * direction) for direction in np.eye(len(beta))])
    return is_stationary(fit, stepped[0].real, stepped.imag / COMPLEX_STEP)
