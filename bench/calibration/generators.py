"""Simulated answers with known margins. Each generator takes the size of a departure from its null hypothesis.

None of them uses mphsparse. The answers are in the columns y1, y2, ... and are coded from 1.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import multivariate_normal

RARE = (0.02, 0.08, 0.5, 0.37, 0.03)
SKEWED = (0.6, 0.25, 0.1, 0.05)
TRAIT = 0.5  # the share of a normal score's variance that comes from the person
_FAR = 8.0  # a normal score that nobody exceeds


def even(levels):
    """The shares of equally likely levels."""
    return (1 / levels,) * levels


def answers(codes):
    """The frame of an array of subjects x waves, whose codes start at zero."""
    return pd.DataFrame(codes + 1, columns=[f"y{wave + 1}" for wave in range(codes.shape[1])])


def cut_points(shares):
    """Where a normal score is cut into levels with these shares."""
    return ndtri(np.cumsum(shares)[:-1])


def normal_scores(rng, n, waves, rho=0.6, loadings=1.0):
    """A person's trait plus AR(1) noise, with variance one. `loadings` scales the trait in each wave."""
    noise = rng.standard_normal((n, waves))
    for wave in range(1, waves):
        noise[:, wave] = rho * noise[:, wave - 1] + np.sqrt(1 - rho**2) * noise[:, wave]
    trait = TRAIT * np.square(loadings)
    return np.sqrt(trait) * rng.standard_normal((n, 1)) + np.sqrt(1 - trait) * noise


def drifting(n, waves, shares):
    """Thresholded normal scores, whose mean moves evenly from -effect to effect."""

    def draw(rng, effect):
        scores = normal_scores(rng, n, waves) + effect * np.linspace(-1, 1, waves)
        return answers(np.searchsorted(cut_points(shares), scores))

    return draw


def bumped(n, waves, shares):
    """The same, but the mean is raised in the middle wave alone."""

    def draw(rng, effect):
        scores = normal_scores(rng, n, waves) + effect * (np.arange(waves) == waves // 2)
        return answers(np.searchsorted(cut_points(shares), scores))

    return draw


def loading(n, waves, shares, rho):
    """The same with equal means. The trait weighs 1 + effect times as much in the first half of the waves."""

    def draw(rng, effect):
        loadings = 1 + effect * (np.arange(waves) < waves // 2)
        return answers(np.searchsorted(cut_points(shares), normal_scores(rng, n, waves, rho, loadings)))

    return draw


def sticky(n, waves, shares, stay):
    """A Markov chain: an answer is kept with the chance `stay`, and otherwise drawn anew.

    The effect is the chance of going back to the answer before last, which no first-order chain does.
    """

    def draw(rng, effect):
        codes = rng.choice(len(shares), (n, waves), p=shares)
        for wave in range(1, waves):
            codes[:, wave] = np.where(rng.random(n) < stay, codes[:, wave - 1], codes[:, wave])
            if wave > 1:
                codes[:, wave] = np.where(rng.random(n) < effect, codes[:, wave - 2], codes[:, wave])
        return answers(codes)

    return draw


def cyclic(n, waves, levels):
    """A chain that moves round the levels in one direction. Its margins are even, and its scores are skewed."""

    def draw(rng, effect):
        steps = rng.choice(3, (n, waves), p=(0.6, 0.35, 0.05))
        steps[:, 0] = rng.integers(levels, size=n)
        codes = steps.cumsum(axis=1) % levels
        codes[rng.random(n) < effect, -1] = 0
        return answers(codes)

    return draw


def in_groups(draw, sizes):
    """With a column g of groups of these sizes."""
    return lambda rng, effect: draw(rng, effect).assign(g=np.repeat(np.arange(len(sizes)), sizes))


def shifted_group(sizes, waves, shares):
    """Two groups, of which the first has its mean raised in every wave."""

    def draw(rng, effect):
        group = np.repeat([0, 1], sizes)
        scores = normal_scores(rng, len(group), waves) + effect * (group == 0)[:, None]
        return answers(np.searchsorted(cut_points(shares), scores)).assign(g=group)

    return draw


def with_dropouts(draw, chance):
    """Subjects leave for good after a wave, with this chance; twice that if they gave the lowest answer."""

    def draw_some(rng, effect):
        frame = draw(rng, effect)
        leaves = rng.random(frame.shape) < chance * (1 + (frame.to_numpy() == 1))
        gone = np.cumsum(leaves, axis=1) - leaves > 0
        return frame.mask(gone)

    return draw_some


def two_classes(n, items):
    """Binary items in two latent classes. The effect is the chance that the second item copies the first."""

    def draw(rng, effect):
        chances = np.where(rng.random((n, 1)) < 0.4, 0.8, 0.25)
        codes = (rng.random((n, items)) < chances).astype(int)
        codes[:, 1] = np.where(rng.random(n) < effect, codes[:, 0], codes[:, 1])
        return answers(codes)

    return draw


def clustered(sizes, n_treated):
    """A binary answer with an effect of its cluster. The first clusters are treated: x is 1, and adds the effect."""

    def draw(rng, effect):
        cluster = np.repeat(np.arange(len(sizes)), sizes)
        x = (cluster < n_treated).astype(float)
        scores = 0.4 * rng.standard_normal(len(sizes))[cluster] + rng.standard_normal(len(cluster)) + effect * x
        return answers((scores[:, None] > 0).astype(int)).assign(x=x, cluster=cluster)

    return draw


def grouped_logistic(n_groups, size, shares):
    """An ordinal answer with proportional odds in a dose x. The effect is a slope on the square of the dose."""

    def draw(rng, effect):
        x = np.repeat(np.linspace(-1, 1, n_groups), size)
        cumulative = np.cumsum(shares)[:-1]
        scores = x + effect * x**2 + rng.logistic(size=len(x))
        return answers(np.searchsorted(np.log(cumulative / (1 - cumulative)), scores)[:, None]).assign(x=x)

    return draw


def given_shares(n, shares):
    """One answer. The effect is the chance of giving the second level in place of the one that was drawn."""

    def draw(rng, effect):
        codes = np.where(rng.random(n) < effect, 1, rng.choice(len(shares), n, p=shares))
        return answers(codes[:, None]).astype(pd.CategoricalDtype(range(1, len(shares) + 1)))

    return draw


def weighted(n, spread):
    """A binary answer with the slope `effect` on x, and lognormal sampling weights w."""

    def draw(rng, effect):
        x = rng.standard_normal(n)
        codes = effect * x + rng.logistic(size=n) > 0
        return answers(codes[:, None].astype(int)).assign(x=x, w=rng.lognormal(0, spread, n))

    return draw


# True values


def pair_table(shares, correlation):
    """The joint probabilities of two thresholded normal scores."""
    edges = np.array([-_FAR, *cut_points(shares), _FAR])
    corners = np.stack(np.meshgrid(edges, edges, indexing="ij"), axis=-1)
    below = multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0).cdf(corners)
    return np.diff(np.diff(below, axis=0), axis=1)


def true_log_odds_ratios(shares, rho):
    """The local log odds ratios of adjacent waves."""
    table = pair_table(shares, TRAIT + (1 - TRAIT) * rho)
    return np.diff(np.diff(np.log(table), axis=0), axis=1).ravel()


def true_alpha(shares, items):
    """Cronbach's alpha of items whose scores share the trait alone, by the formula of Spearman and Brown."""
    scores = np.arange(len(shares)) - np.arange(len(shares)) @ np.array(shares)
    correlation = scores @ pair_table(shares, TRAIT) @ scores / (scores**2 @ np.array(shares))
    return np.array([items * correlation / (1 + (items - 1) * correlation)])
