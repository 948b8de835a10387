"""A normal person effect that leaves the logits marginal.

Given the subject's standard normal z, each logit is delta + sigma z, where delta is whatever makes the average over z
have the model's marginal logits. The interactions are those given z. So a place has two sets of predictors: the
*marginal* ones of the design, and the *central* ones, which hold at z = 0. Sigma is the last of both.

The average is taken on an even grid. For integrands as smooth as these, the error of that falls faster than
exponentially with the spacing, and no nodes are spent far out in the tails as Gauss and Hermite's are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mphsparse.kernels.person_effect import conditional_logits
from mphsparse.panel.first_order import are_global, transitions_of
from mphsparse.panel.layout import ChainLayout
from mphsparse.panel.transitions import Transitions
from mphsparse.panel.windows import Windows
from mphsparse.quantities.logit_kinds import LogitMatrices, logit_matrices
from mphsparse.runtime.arrays import Floats

_FIRST_REACH = 6.0  # of the grid: beyond it lies 2e-9 of the effect's distribution
# The first spacing is this many standard deviations of z given a subject's answers, but no more than the widest. Each
# wave is guessed to add so much precision, as it does for a sigma of 2. The fit checks the grid, and refines it.
_FIRST_SPACING = 1.0
_WIDEST_SPACING = 0.5
_PRECISION_PER_WAVE = 0.4
_REFINEMENT = 1.5  # of the spacing. It about squares the error
_MOST_NODES = 400  # these serve a sigma of 20, beyond which the answers are all but constant in a subject
_WIDENING = 0.5  # of the reach, with each refinement

# The search for delta, where logits do not separate. Far from the root, a longer step can overshoot.
_LONGEST_STEP = 2.0
_MOST_STEPS = 100
_TOLERANCE = 1e-11


class Inverted(NamedTuple):
    """The root of F(delta, sigma) = the marginal logits, for the k logits of one response at n places."""

    delta: Floats  # k x n
    slopes: Floats  # n x k x (k + 1): the derivative of F by delta, and last by sigma
    curvature: Callable[[Floats], Floats]  # from n x k weights to n x (k + 1) x (k + 1): F's second derivative


class Inverter(Protocol):
    """A way to find delta."""

    def invert(self, marginal: Floats, sigma: float, nodes: Floats, weights: Floats) -> Inverted: ...


class _EachAlone:
    """For global logits, each of which is that of a binary answer of its own."""

    def invert(self, marginal: Floats, sigma: float, nodes: Floats, weights: Floats) -> Inverted:
        k, n = marginal.shape
        found = conditional_logits(marginal.ravel(), sigma, nodes, weights).reshape(-1, k, n)
        by_delta, by_sigma, twice_by_delta, by_both, twice_by_sigma = found[1:].transpose(0, 2, 1)
        own = np.arange(k)
        slopes = np.zeros((n, k, k + 1))
        slopes[:, own, own] = by_delta
        slopes[:, :, k] = by_sigma

        def curvature(multipliers: Floats) -> Floats:
            second = np.zeros((n, k + 1, k + 1))
            second[:, own, own] = multipliers * twice_by_delta
            second[:, own, k] = second[:, k, own] = multipliers * by_both
            second[:, k, k] = (multipliers * twice_by_sigma).sum(axis=1)
            return second

        return Inverted(found[0], slopes, curvature)


@dataclass(frozen=True, eq=False)
class _AllTogether:
    """For any kind: F is C log(M p), where p is the mean over z of the distribution that `margin` gives."""

    layout: ChainLayout
    margin: Transitions
    logits: LogitMatrices

    @classmethod
    def of(cls, layout: ChainLayout) -> "_AllTogether":
        return cls(layout, transitions_of(layout), logit_matrices(layout.n_states, layout.terms[0].splits[0]))

    def invert(self, marginal: Floats, sigma: float, nodes: Floats, weights: Floats) -> Inverted:
        k, n = marginal.shape
        M, C = self.logits
        windows = Windows.whole(self.layout, np.zeros(len(nodes) * n, np.int64))
        delta = marginal.copy()
        for _ in range(_MOST_STEPS):
            predictors = (delta[:, None] + sigma * nodes[:, None]).reshape(k, -1)
            found = self.margin.evaluate(predictors, windows, np.arange(len(windows)), gradient=True)
            mass = found.values.reshape(len(nodes), n, k + 1) * weights[:, None, None]
            by_delta = found.gradient.reshape(len(nodes), n, k + 1, k)
            of_logs = np.concatenate([by_delta, nodes[:, None, None, None] * by_delta.sum(-1, keepdims=True)], axis=-1)
            sums = mass.sum(axis=0) @ M.T
            of_log_sums = M @ np.einsum("znc,zncg->ncg", mass, of_logs) / sums[:, :, None]
            slopes = C @ of_log_sums
            error = np.log(sums) @ C.T - marginal.T
            if not np.abs(error).max() > _TOLERANCE:  # which NaN also ends
                break
            step = solve_each(slopes[:, :, :k], error[:, :, None])[:, :, 0].T
            delta -= step / np.maximum(1.0, np.abs(step).max(axis=0) / _LONGEST_STEP)
        else:
            delta[:] = np.nan

        def curvature(multipliers: Floats) -> Floats:
            # The second derivative of a probability is itself times: its log's, plus the square of its log's gradient.
            on_logs = multipliers @ C
            on_cells = mass * ((on_logs / sums) @ M)
            bands = self.margin.terms(predictors, windows, on_cells.ravel(), information=True).bands
            padded = np.pad(bands, ((0, 0), (0, 1), (0, 1), (0, 0)))
            second = np.einsum("znc,zncg,znch->ngh", on_cells, of_logs, of_logs, optimize=True)
            half = central_bands(padded, nodes, k)[0]
            second -= half + half.transpose(0, 2, 1)
            return second - np.einsum("ns,nsg,nsh->ngh", on_logs, of_log_sums, of_log_sums)

        return Inverted(delta, slopes, curvature)


def solve_each(A: Floats, B: Floats) -> Floats:
    """A stack of solutions, which are NaN if any matrix is singular."""
    try:
        return np.linalg.solve(A, B)
    except np.linalg.LinAlgError:
        return np.full(B.shape, np.nan)


def central_score(score: Floats, nodes: Floats, n_logits: int) -> Floats:
    """From the score of each node's predictors, r x (nodes x places), to its share of that of the central ones."""
    central = score.reshape(len(score), len(nodes), -1).copy()
    central[-1] = nodes[:, None] * central[:n_logits].sum(axis=0)
    return central


def central_bands(bands: Floats, nodes: Floats, n_logits: int) -> Floats:
    """From the bands of each node's predictors to those of the central ones: (order + 1) x places x r x r."""
    powers = nodes ** np.arange(3)[:, None]
    plain, linear, square = (powers @ bands.reshape(*bands.shape[:3], len(nodes), -1)).transpose(3, 0, 4, 1, 2)
    plain[..., -1, :] = linear[..., :n_logits, :].sum(axis=-2)
    plain[..., :, -1] = linear[..., :, :n_logits].sum(axis=-1)
    plain[..., -1, -1] = square[..., :n_logits, :n_logits].sum(axis=(-2, -1))
    return np.ascontiguousarray(plain)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The `predictors` of some places given z: r x (nodes x places). Each response has its `rows` among them."""

    predictors: Floats
    rows: list[slice]
    inverted: list[Inverted]

    def central_design(self, X: Floats) -> Floats:
        """The derivative of the central predictors by the parameters, from that of the marginal: places x r x q."""
        central = X.copy()
        for rows, (_, slopes, _) in zip(self.rows, self.inverted, strict=True):
            central[:, rows] = solve_each(slopes[:, :, :-1], X[:, rows] - slopes[:, :, -1:] * X[:, -1:])
        return central

    def curvature(self, score: Floats) -> Floats:
        """What the bend of delta adds to the information of each place, given the central `score`: places x r x r."""
        r, n = score.shape
        band = np.zeros((n, r, r))
        for rows, (_, slopes, curvature) in zip(self.rows, self.inverted, strict=True):
            multipliers = solve_each(slopes[:, :, :-1].transpose(0, 2, 1), score[rows].T[:, :, None])[:, :, 0]
            own = np.r_[rows, r - 1]
            band[:, own[:, None], own] += curvature(multipliers)
        return band


@dataclass(frozen=True, eq=False)
class PersonEffect:
    """The grid of z, and for each response its logits' `rows` among the predictors and the way to their delta."""

    spacing: float
    reach: float
    rows: list[slice]
    inverters: list[Inverter]
    is_too_coarse: bool = False

    @classmethod
    def of(cls, layout: ChainLayout, n_waves: int) -> "PersonEffect":
        """With a first guess at the grid for subjects who have up to `n_waves`."""
        logits = layout.terms[: len(layout.responses)]
        return cls(
            spacing=min(_WIDEST_SPACING, _FIRST_SPACING / np.sqrt(1 + _PRECISION_PER_WAVE * n_waves)),
            reach=_FIRST_REACH,
            rows=[slice(term.predictors[0], term.predictors[-1] + 1) for term in logits],
            inverters=[
                _EachAlone() if are_global(term.splits[0]) else _AllTogether.of(layout.of_response(number))
                for number, term in enumerate(logits)
            ],
        )

    def refined(self) -> "PersonEffect":
        """With a finer and wider grid."""
        return replace(self, spacing=self.spacing / _REFINEMENT, reach=self.reach + _WIDENING)

    @property
    def is_finest(self) -> bool:
        return len(self.nodes) >= _MOST_NODES

    def too_coarse(self) -> "PersonEffect":
        """The same grid, marked as one that a finer did not confirm."""
        return replace(self, is_too_coarse=True)

    @cached_property
    def nodes(self) -> Floats:
        n_each_side = round(self.reach / self.spacing)
        return self.spacing * np.arange(-n_each_side, n_each_side + 1)

    @cached_property
    def weights(self) -> Floats:
        density = np.exp(-(self.nodes**2) / 2)
        return density / density.sum()

    def given(self, marginal: Floats) -> Conditional:
        """The predictors at each node, from the marginal ones: r x places."""
        sigma = float(marginal[-1, 0])
        predictors = np.repeat(marginal[:, None], len(self.nodes), axis=1)
        inverted = []
        for rows, inverter in zip(self.rows, self.inverters, strict=True):
            inverted.append(inverter.invert(marginal[rows], sigma, self.nodes, self.weights))
            predictors[rows] = inverted[-1].delta[:, None] + sigma * self.nodes[:, None]
        return Conditional(predictors.reshape(len(marginal), -1), self.rows, inverted)
