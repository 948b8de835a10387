"""The log-likelihood of some subjects of a panel, and its derivatives.

With complete answers it is a sum of the logs of transitions. Otherwise its score is the posterior mean of the complete
score, and its information is the posterior mean of the complete information less the posterior variance of the complete
score (Louis 1982). A person effect is one more thing that is unknown.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mphsparse.kernels import chain
from mphsparse.panel.features import Features
from mphsparse.panel.layout import ChainLayout
from mphsparse.panel.person_effect import PersonEffect, central_bands, central_score
from mphsparse.panel.transitions import ChainTerms, Transitions
from mphsparse.panel.windows import Windows
from mphsparse.regression.subject_design import FormulaDesign
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats, Ints

Want: TypeAlias = Literal["score", "scores", "information"]  # the total score; each subject's; or the information too

_NEGLIGIBLE_NODE = 1e-17  # a posterior probability that is lost in the rounding of the others


class ChunkTerms(NamedTuple):
    """`score` is of length q, or subjects x q. The observed `information` is q x q, or zero if it was not wanted."""

    loglik: float
    score: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class ChainChunk:
    """Some subjects at one value of the parameters. Subject i has the places `ptr[i]:ptr[i + 1]`."""

    layout: ChainLayout
    transitions: Transitions
    design: FormulaDesign
    features: Features
    z: Floats  # p x places
    predictors: Floats  # r x places
    answers: Ints
    ptr: Ints
    weights: Floats  # of the subjects

    @property
    def positions(self) -> Ints:
        return chain.positions(self.ptr)

    @property
    def place_weights(self) -> Floats:
        return self.weights.repeat(np.diff(self.ptr))

    def terms(self, want: Want, tau: float) -> ChunkTerms:
        """Without a person effect. `tau` is the barrier's count for each cell."""
        information = want == "information"
        positions = self.positions
        windows = Windows.of(self.layout, self.answers, positions)
        weights = place_weights = self.place_weights
        entropy = 0.0
        lost: Floats = np.zeros(())

        if len(windows.open):
            known = self.transitions.evaluate(self.predictors, windows, windows.open, gradient=information)
            values = _positive(known.values)
            posterior = windows.posterior(values)
            weights = windows.by_entry(place_weights) * posterior.probabilities
            entropy = float(place_weights @ np.log(posterior.likelihood) - weights @ np.log(values))
            if information:
                reached, slots = windows.reached_from(windows.open)
                X = self.design.matrices(self.z[:, reached])
                lost = windows.score_variance(
                    windows.open, posterior.probabilities, known.gradient, X, slots, place_weights
                )

        found = self.transitions.terms(self.predictors, windows, weights, information)
        if tau:
            found = _added(found, self._barrier(self.predictors, positions, np.full(len(windows), tau), information))
        if want == "scores":
            score = self.features.subject_scores(self.design, self.z, found.score, self.ptr)
        else:
            score = self.design.score(self.z, found.score)
        return ChunkTerms(
            found.loglik + entropy, score, self.in_parameters(found.bands) - lost if information else lost
        )

    def _barrier(self, predictors: Floats, positions: Ints, counts: Floats, information: bool) -> ChainTerms:
        """The terms of a count for each place in every cell of its window, or of its wave if only margins can fail."""
        windows = Windows.whole(self.layout, positions * (not self.transitions.has_any_odds_ratios))
        return self.transitions.terms(predictors, windows, windows.by_entry(counts), information)

    def in_parameters(self, bands: Floats) -> Floats:
        """The information on the parameters, from that on the predictors."""
        return self.features.information(self.design, self.z, bands)

    def mixed_terms(self, effect: PersonEffect, want: Want, tau: float) -> ChunkTerms:
        """With a person effect. Each subject stands once for each node, weighted by that node's posterior."""
        information = want == "information"
        nodes = effect.nodes
        n_logits = self.layout.n_logits
        given = effect.given(self.predictors)
        positions = np.tile(self.positions, len(nodes))
        windows = Windows.of(self.layout, np.tile(self.answers, len(nodes)), positions)

        values = self.transitions.evaluate(given.predictors, windows, np.arange(len(windows)), gradient=False).values
        values = _positive(values)
        posterior = windows.posterior(values)
        by_place = values[windows.ptr[:-1]]
        by_place[windows.open] = posterior.likelihood[windows.open]
        logliks, shares = _over_nodes(np.log(by_place).reshape(len(nodes), -1), self.ptr, effect.weights)
        loglik = float(self.weights @ logliks)
        if not np.isfinite(loglik):
            return ChunkTerms(np.nan, np.zeros(()), np.zeros(()))

        node_weights = shares * self.weights
        place_weights = node_weights.repeat(np.diff(self.ptr), axis=1).ravel()
        weights = windows.by_entry(place_weights) * posterior.probabilities
        found = self.transitions.terms(given.predictors, windows, weights, information)
        X = given.central_design(self.design.matrices(self.z))
        by_node = chain.node_scores(central_score(found.score, nodes, n_logits), X, self.ptr)
        if tau:
            counts = np.repeat(tau * effect.weights, len(X))
            barrier = self._barrier(given.predictors, positions, counts, information)
            found = _added(found, barrier)
            loglik += barrier.loglik
        if np.isnan(found.loglik):
            return ChunkTerms(np.nan, np.zeros(()), np.zeros(()))
        if want == "scores":
            return ChunkTerms(loglik, by_node.sum(axis=0), np.zeros(()))

        central = central_score(found.score, nodes, n_logits).sum(axis=1)
        score = np.einsum("gt,tgq->q", central, X)
        if not information:
            return ChunkTerms(loglik, score, np.zeros(()))
        bands = central_bands(found.bands, nodes, n_logits)
        bands[0] += given.curvature(central) / 2
        observed = _contracted(bands, X) - _variance_over_nodes(by_node, node_weights)

        places = windows.open[place_weights[windows.open] > 0]
        if len(places):
            gradient = self.transitions.evaluate(given.predictors, windows, places, gradient=True).gradient
            node, place = np.divmod(places, len(X))
            entries = windows.entries_of(places)
            of_logits = gradient[entries, :, :n_logits].sum(axis=2)
            gradient[entries, :, -1] = nodes[node].repeat(windows.lengths[places])[:, None] * of_logits
            observed -= windows.score_variance(places, posterior.probabilities, gradient, X, place, place_weights)
        return ChunkTerms(loglik, score, observed)


def _positive(transitions: Floats) -> Floats:
    """Rounding may leave nothing of a cell near the boundary, or at a far node."""
    return np.maximum(transitions, TINY_DIVISOR)


def _added(a: ChainTerms, b: ChainTerms) -> ChainTerms:
    return ChainTerms(a.loglik + b.loglik, a.score + b.score, a.bands + b.bands)


def _over_nodes(logs: Floats, ptr: Ints, prior: Floats) -> tuple[Floats, Floats]:
    """Each subject's log-likelihood, and the posterior of the nodes, from the `logs` of each node and place."""
    joint = np.add.reduceat(logs, ptr[:-1], axis=1) + np.log(prior)[:, None]
    top = joint.max(axis=0)
    shares = np.exp(joint - top)
    totals = shares.sum(axis=0)
    shares /= totals
    return top + np.log(totals), np.where(shares > _NEGLIGIBLE_NODE, shares, 0.0)


def _variance_over_nodes(scores: Floats, weights: Floats) -> Floats:
    """The posterior variance of the score given z, from the `scores` of each node and subject times their `weights`."""
    node, subject = np.nonzero(weights)
    own = weights[node, subject][:, None]
    means = scores.sum(axis=0) / weights.sum(axis=0)[:, None]
    deviations = scores[node, subject] / own - means[subject]
    return deviations.T @ (own * deviations)


def _contracted(bands: Floats, X: Floats) -> Floats:
    """The sum of X' W X over the pairs of places within a window, where X is places x r x q."""
    q = X.shape[2]
    weighted = bands[0] @ X
    for back in range(1, len(bands)):
        weighted[back:] += bands[back, back:] @ X[:-back]
    half = X.reshape(-1, q).T @ weighted.reshape(-1, q)
    return half + half.T
