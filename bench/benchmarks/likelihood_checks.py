"""Checks of a regression or a latent class fit, by likelihoods that are written out here in plain NumPy.

A frame has the covariates x1.. and the responses y1.., coded 1..c. Each check is written so that a NaN fails it.
"""

from itertools import combinations

import numpy as np

from .table_checks import LOG_TOLERANCE, close

LOGLIK_TOLERANCE = 1e-3
SCORE_TOLERANCE = 1e-6  # of the score times the standard error, which has no unit
SUBGRADIENT_TOLERANCE = 1e-5
EM_TOLERANCE = 1e-6  # of the change that one more EM step makes in a probability
COMPLEX_STEP = 1e-30  # no difference is taken, so the step can be far below rounding
CHUNK = 20_000  # subjects at a time, to bound the memory


def arrays_of(frame):
    """The covariates, and the responses coded from zero."""
    return frame.filter(regex="^x").to_numpy(), frame.filter(regex="^y").to_numpy() - 1


def chunks_of(frame):
    """`arrays_of`, for `CHUNK` subjects at a time."""
    return (arrays_of(frame[start : start + CHUNK]) for start in range(0, len(frame), CHUNK))


def is_stationary(fit, loglik, score):
    """Whether the fit has that log-likelihood, and that score is zero on the scale of its standard errors."""
    errors = fit.bse.to_numpy()
    score_is_zero = (errors > 0).all() and close(score * errors, 0, SCORE_TOLERANCE)
    return bool(score_is_zero) and close(fit.loglik, loglik, LOGLIK_TOLERANCE)


# One response


def is_the_proportional_odds_maximum(fit, frame):
    """Whether the parameters, intercepts first, solve the likelihood equations of logit P(y > j) = a_j + x'b."""
    x, y = arrays_of(frame)
    y = y[:, 0]
    beta = fit.params.to_numpy()
    if len(beta) != y.max() + x.shape[1]:
        return False
    intercepts, slopes = np.split(beta, [y.max()])
    cuts = np.concatenate([[np.inf], intercepts, [-np.inf]])
    at_least, above = (1 / (1 + np.exp(-cuts[level] - x @ slopes)) for level in (y, y + 1))
    p = at_least - above
    by_own, by_next = at_least * (1 - at_least) / p, -above * (1 - above) / p
    by_cut = np.bincount(y, by_own, len(cuts)) + np.bincount(y + 1, by_next, len(cuts))
    return is_stationary(fit, np.log(p).sum(), np.append(by_cut[1:-1], (by_own + by_next) @ x))


# Two ordinal responses


def pair_probabilities(first, second, ratios, y):
    """The probability of each subject's two answers, from global logits and log odds ratios, by Plackett's formula.

    `first` and `second` are subjects x (c - 1), and `ratios` is subjects x (c - 1)^2.
    """
    n, cuts = first.shape
    a = 1 / (1 + np.exp(-first[:, :, None]))
    b = 1 / (1 + np.exp(-second[:, None, :]))
    odds = np.exp(ratios).reshape(n, cuts, cuts)
    s = 1 + (a + b) * (odds - 1)
    both = 2 * odds * a * b / (s + np.sqrt(s**2 - 4 * odds * (odds - 1) * a * b))

    at_least = np.zeros((n, cuts + 2, cuts + 2), both.dtype)  # P(y1 >= i, y2 >= j)
    at_least[:, 0, 0] = 1
    at_least[:, 1:-1, :1] = a
    at_least[:, :1, 1:-1] = b
    at_least[:, 1:-1, 1:-1] = both
    return np.diff(np.diff(at_least, axis=1), axis=2)[np.arange(n), y[:, 0], y[:, 1]]


def pair_likelihood(beta, frame):
    """The log-likelihood and the score of Dale's model.

    `beta` holds, for the logits of y1, those of y2 and the log odds ratios in turn, their intercepts and then the
    slopes that they share.
    """
    cuts = frame["y1"].max() - 1
    sizes = [cuts, cuts, cuts**2]
    starts = np.cumsum([0, *sizes])
    loglik = 0.0
    score = np.zeros(len(beta))
    for x, y in chunks_of(frame):
        blocks = np.split(beta, starts[1:3] + x.shape[1] * np.array([1, 2]))
        eta = np.hstack([own[:size] + (x @ own[size:])[:, None] for own, size in zip(blocks, sizes, strict=True)])
        loglik += np.log(pair_probabilities(*np.hsplit(eta, starts[1:3]), y)).sum()

        slopes = np.empty_like(eta)
        for j, step in enumerate(1j * COMPLEX_STEP * np.eye(eta.shape[1])):
            p = pair_probabilities(*np.hsplit(eta + step, starts[1:3]), y)
            slopes[:, j] = p.imag / p.real / COMPLEX_STEP
        score += np.hstack([np.append(own.sum(axis=0), own.sum(axis=1) @ x) for own in np.hsplit(slopes, starts[1:3])])
    return loglik, score


def n_pair_parameters(frame):
    """The length of `beta` in `pair_likelihood`."""
    return frame["y1"].max() ** 2 - 1 + 3 * frame.columns.str.startswith("x").sum()


def is_the_pair_maximum(fit, frame):
    """Whether the parameters solve the likelihood equations of Dale's model."""
    beta = fit.params.to_numpy()
    return len(beta) == n_pair_parameters(frame) and is_stationary(fit, *pair_likelihood(beta, frame))


def is_the_lasso_path(fit, frame):
    """Whether each point of the path of two binary responses is optimal, and the fit is that of least BIC."""
    if fit.path.shape[1] != n_pair_parameters(frame):
        return False
    per_predictor = fit.path.shape[1] // 3
    is_slope = np.arange(fit.path.shape[1]) % per_predictor > 0
    path = fit.path.to_numpy()
    bic = []
    for strength, beta in zip(fit.path.index, path, strict=True):
        loglik, score = pair_likelihood(beta, frame)
        penalty = strength * is_slope
        subgradient = np.where(beta != 0, penalty * np.sign(beta), np.clip(score, -penalty, penalty))
        if not close(score, subgradient, SUBGRADIENT_TOLERANCE):
            return False
        bic.append(-2 * loglik + np.count_nonzero(beta) * np.log(len(frame)))

    starts_empty = not path[0, is_slope].any()
    return bool(starts_empty and path[-1, is_slope].any()) and close(fit.params, path[np.argmin(bic)], 0)


# Several binary responses


def binary_interactions(p, y):
    """The highest interaction of each margin, and the derivative of each subject's log-likelihood with respect to it.

    `p` is 2 x ... x 2 x subjects. Both results map a tuple of responses to an array over the subjects.

    The gradient of a log-likelihood in p is a constant plus the sum over the margins S of (its derivative in the
    interaction of S) times (that interaction's gradient, +-1 / p_S). A contrast over S cancels all the margins that
    lack a response of S, so the derivatives come out one by one, from the largest margin down.
    """
    responses = range(p.ndim - 1)
    observed = (*y.T, np.arange(len(y)))
    gradient = np.zeros_like(p)
    gradient[observed] = 1 / p[observed]

    interactions = {}
    slopes = {}
    for size in range(len(responses), 0, -1):
        for term in combinations(responses, size):
            margin = p.sum(axis=tuple(set(responses) - set(term)), keepdims=True)
            signs = (-1.0) ** (size - sum(np.indices(margin.shape[:-1], sparse=True)))[..., None]
            corner = tuple(slice(length) for length in margin.shape)
            interactions[term] = (signs * np.log(margin)).sum(axis=tuple(responses))
            contrast = (signs * gradient[corner]).sum(axis=tuple(responses))
            slopes[term] = contrast / (1 / margin).sum(axis=tuple(responses))
            gradient -= slopes[term] * signs / margin
    return interactions, slopes


def is_the_binary_maximum(fit, frame):
    """Whether the fit is the maximum with own slopes for each logit, one odds ratio, and no higher interaction.

    The probabilities have no closed form. They are taken from the fit, and checked against its parameters.
    """
    x, y = arrays_of(frame)
    X = np.column_stack([np.ones(len(x)), x])
    n, k = y.shape
    beta = fit.params.to_numpy()
    if len(beta) != k * X.shape[1] + 1:
        return False
    p = np.ascontiguousarray(fit.probabilities(frame).to_numpy().T).reshape((2,) * k + (n,))
    interactions, slopes = binary_interactions(p, y)

    pairs = list(combinations(range(k), 2))
    predictors = {(j,): X @ own for j, own in enumerate(beta[:-1].reshape(k, -1))} | dict.fromkeys(pairs, beta[-1])
    link_holds = all(close(found, predictors.get(term, 0), LOG_TOLERANCE) for term, found in interactions.items())
    sums_to_one = close(np.log(p.reshape(-1, n).sum(axis=0)), 0, LOG_TOLERANCE)
    loglik = np.log(p[*y.T, np.arange(n)]).sum()
    score = np.append([slopes[j,] @ X for j in range(k)], sum(slopes[pair].sum() for pair in pairs))
    return link_holds and sums_to_one and is_stationary(fit, loglik, score)


# Latent classes


def is_a_fixed_point_of_em(fit, frame, n_classes):
    """Whether the shares and profiles give the fit's log-likelihood, and an EM step leaves them as they are."""
    _, y = arrays_of(frame)
    shares = fit.shares.to_numpy()
    if len(shares) != n_classes:
        return False
    profiles = fit.profiles.to_numpy().reshape(y.shape[1], -1, n_classes)
    joint = np.tile(shares, (len(y), 1))
    for profile, answers in zip(profiles, y.T, strict=True):
        joint *= profile[answers]
    posterior = joint / joint.sum(axis=1, keepdims=True)

    indicators = np.eye(profiles.shape[1])
    updated = [indicators[answers].T @ posterior / posterior.sum(axis=0) for answers in y.T]
    is_fixed = close(posterior.mean(axis=0), shares, EM_TOLERANCE) and close(updated, profiles, EM_TOLERANCE)
    return is_fixed and close(fit.loglik, np.log(joint.sum(axis=1)).sum(), LOGLIK_TOLERANCE)
