"""The likelihood of a panel whose waves form a chain, as the solver of `regression/` asks for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import TypeVar

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError, listing
from mphsparse.linalg import dense
from mphsparse.panel.chains import Chains
from mphsparse.panel.chunk_terms import ChainChunk, ChunkTerms, Want
from mphsparse.panel.features import Features
from mphsparse.panel.first_order import transitions_of
from mphsparse.panel.layout import ChainLayout
from mphsparse.panel.person_effect import PersonEffect
from mphsparse.panel.transitions import Transitions
from mphsparse.panel.windows import Windows
from mphsparse.regression.chunks import over_ranges
from mphsparse.regression.protocols import IMPOSSIBLE, NO_SUBJECTS, LikelihoodTerms, weights_of
from mphsparse.regression.subject_design import FormulaDesign
from mphsparse.runtime.arrays import Floats

T = TypeVar("T")

# The size of a chunk. Larger ones spend less time in Python, and smaller ones stay in the cache and share out better.
_CHUNK_NUMBERS = 2**18  # in its arrays
_CHUNK_WORK = 2**27  # operations, so that a chunk of large tables is still brief
_NUMBERS_PER_PLACE = 10  # beside the bands and the covariates: indices, weights, predictors and scores


@dataclass(frozen=True, eq=False)
class ChainLikelihood:
    """The `Likelihood` of `Chains`. A start is a value for each predictor of a place.

    `moments` has the sum of z z' over the places that have an answer, and then over those that follow 1, 2, ... others.
    It says how far the data determine the predictors that reach so far back.
    """

    layout: ChainLayout
    design: FormulaDesign
    features: Features
    transitions: Transitions
    effect: PersonEffect | None
    moments: Floats

    @classmethod
    def of(
        cls, layout: ChainLayout, design: FormulaDesign, effect: PersonEffect | None, data: Partitions
    ) -> "ChainLikelihood":
        """With the moments of these data."""
        unfinished = cls(layout, design, Features.of(design), transitions_of(layout), effect, np.zeros(()))
        return unfinished._with_moments(data, weighted=False)

    def with_design(self, design: FormulaDesign, data: Partitions) -> "ChainLikelihood":
        """The same chain with another design, for data that have its columns. Its moments are weighted."""
        return replace(self, design=design, features=Features.of(design))._with_moments(data, weighted=True)

    def _with_moments(self, data: Partitions, weighted: bool) -> "ChainLikelihood":
        return replace(self, moments=reduce(add, data.map(_moments_of, self, weighted)))

    @property
    def n_nodes(self) -> int:
        return 1 if self.effect is None else len(self.effect.nodes)

    def root(self, data: Partitions) -> Floats:
        roots = []
        for lag, moments in enumerate(self.moments):
            own = self.layout.lags == lag
            if own.any():
                roots.append(replace(self.design, B=self.design.B[own]).root(moments))
        return np.vstack(roots) / np.sqrt(self._n_answers)

    @property
    def _n_answers(self) -> float:
        return float(self.moments[0, 0, 0])

    def reparameterized(self, Q: Floats) -> "ChainLikelihood":
        return replace(self, design=self.design.reparameterized(Q))

    def pull(self, data: Partitions, start: Floats, n_parameters: int) -> Floats:
        wanted = -self.design.offsets  # the coefficients of z that would give the start
        wanted[:, 0] += start
        by_covariate = np.einsum("gk,gkm->gm", wanted, self.moments[self.layout.lags])
        return by_covariate.ravel() @ self.design.stacked / self._n_answers

    def no_start(self, data: Partitions, gamma: Floats) -> Exception:
        return self.no_table(self.least_likely(data, gamma), "at any starting values")

    def no_table(self, place: str, when: str) -> ModelError:
        """The error for a place whose predictors belong to no table."""
        responses = listing(repr(response.name) for response in self.layout.responses)
        return ModelError(
            f"No table of {responses} has the logits and odds ratios that the model gives {place}, {when}. Global "
            "logits must fall from cut to cut, and odds ratios that differ by cut must agree with each other and with "
            "the margins. Check any offset, or use shared() slopes and one odds ratio."
        )

    def least_likely(self, data: Partitions, gamma: Floats) -> str:
        """The first place that has no table; if all have one, that with the least probable transition."""
        _, text = min(filter(None, data.map(_least_transition, self, gamma)))
        return text

    def n_cells(self, data: Partitions) -> int:
        return sum(data.map(_n_places)) * self.layout.n_states ** (self.layout.order + 1)

    def chunk(self, chains: Chains, start: int, stop: int, gamma: Floats) -> ChainChunk:
        """The subjects start..stop at these parameters."""
        first, last = chains.ptr[[start, stop]].tolist()
        z = self.design.read(chains, first, last)
        return ChainChunk(
            layout=self.layout,
            transitions=self.transitions,
            design=self.design,
            features=self.features,
            z=z,
            predictors=self.design.predictors(z, gamma),
            answers=chains.answers[first:last],
            ptr=chains.pointers(start, stop),
            weights=weights_of(chains, start, stop),
        )

    def given_nodes(self, chunk: ChainChunk) -> Floats:
        """A chunk's predictors at each node of the person effect: r x (nodes x places)."""
        return chunk.predictors if self.effect is None else self.effect.given(chunk.predictors).predictors

    def all_transitions(self, chunk: ChainChunk) -> tuple[Windows, Floats]:
        """The windows of a chunk with all their cells, and the transitions of those: nodes x entries."""
        windows = Windows.whole(self.layout, np.tile(chunk.positions, self.n_nodes))
        found = self.transitions.evaluate(self.given_nodes(chunk), windows, np.arange(len(windows)), gradient=False)
        return windows, found.values.reshape(self.n_nodes, -1)

    def _terms(self, chains: Chains, start: int, stop: int, gamma: Floats, want: Want, tau: float) -> ChunkTerms:
        chunk = self.chunk(chains, start, stop, gamma)
        return chunk.terms(want, tau) if self.effect is None else chunk.mixed_terms(self.effect, want, tau)

    def sums(self, units: Chains, gamma: Floats, tau: float, information: bool) -> LikelihoodTerms:
        failed = False  # shared by the threads, so that one impossible subject spares the remaining chunks

        def of_chunk(start: int, stop: int) -> LikelihoodTerms:
            nonlocal failed
            if not failed:
                found = self._terms(units, start, stop, gamma, "information" if information else "score", tau)
                if np.isfinite(found.loglik):
                    return LikelihoodTerms(*found)
            failed = True
            return IMPOSSIBLE

        total = self.over_chunks(units, of_chunk)
        if total is None:
            return NO_SUBJECTS
        if failed or not np.isfinite(total.score.sum() + total.information.sum()):
            return IMPOSSIBLE
        if not information:
            return total
        observed = (total.information + total.information.T) / 2
        return replace(total, information=np.array([_absolute(observed), observed]))

    def weighted_scores(self, units: Chains, start: int, stop: int, gamma: Floats) -> tuple[Floats, float]:
        found = self._terms(units, start, stop, gamma, "scores", 0.0)
        return np.broadcast_to(found.score, (stop - start, len(gamma))), found.loglik

    def expected_information(self, data: Partitions, gamma: Floats) -> Floats:
        """That of the answered places, where they are independent and complete."""
        return reduce(add, data.map(_expected_information_of, self, gamma))

    def over_chunks(
        self, units: Chains, function: Callable[[int, int], T], combine: Callable[[T, T], T] = add, width: int = 0
    ) -> T | None:
        """`width` counts for each place, which errs on the safe side for what is held once a subject."""
        r, p, _ = self.design.B.shape
        numbers = self.n_nodes * ((self.layout.order + 1) * r * r + _NUMBERS_PER_PLACE) + p
        work = self.n_nodes * self.transitions.work + len(self.features.sets) ** 2
        size = max(1, min(_CHUNK_NUMBERS // max(width, numbers), _CHUNK_WORK // work))
        n_places = int(units.ptr[-1])
        n_chunks = 1 if n_places <= size else 2 * -(-n_places // (2 * size))  # even, so two threads finish together
        bounds = np.unique(np.searchsorted(units.ptr, np.linspace(0, n_places, n_chunks + 1))).tolist()
        return over_ranges(list(pairwise(bounds)), function, combine, n_places * work)


def _absolute(information: Floats) -> Floats:
    """With the signs of the eigenvalues dropped. It stands in for the expected information, which needs every cell."""
    values, vectors = dense.decompose(np.linalg.eigh, information)
    return dense.product(vectors * np.abs(values), vectors.T)


def _n_places(chains: Chains) -> int:
    return len(chains.answers)


def _moments_of(chains: Chains, likelihood: ChainLikelihood, weighted: bool) -> Floats:
    layout = likelihood.layout

    def of_chunk(start: int, stop: int) -> Floats:
        first, last = chains.ptr[[start, stop]].tolist()
        z = likelihood.design.read(chains, first, last)
        positions = chains.positions(start, stop)
        masks = [chains.answers[first:last] != layout.no_answer]
        masks += [positions >= lag for lag in range(1, layout.order + 1)]
        rows = z * chains.place_weights(start, stop) if weighted else z
        return np.array([(rows * mask) @ z.T for mask in masks])

    found = replace(likelihood, effect=None).over_chunks(chains, of_chunk)
    return np.zeros(()) if found is None else found


def _least_transition(chains: Chains, likelihood: ChainLikelihood, gamma: Floats) -> tuple[float, str] | None:
    """The least transition in one partition, or minus one if some place has no table; and that place."""

    def of_chunk(start: int, stop: int) -> tuple[float, int]:
        windows, values = likelihood.all_transitions(likelihood.chunk(chains, start, stop, gamma))
        least = np.where(values >= 0, values, -1.0).min(axis=0)
        place = int(np.searchsorted(windows.ptr, least.argmin(), side="right")) - 1
        return float(least.min()), int(chains.ptr[start]) + place

    width = likelihood.n_nodes * likelihood.layout.n_states ** (likelihood.layout.order + 1)
    found = likelihood.over_chunks(chains, of_chunk, min, width)
    return None if found is None else (found[0], chains.place_text(found[1]))


def _expected_information_of(chains: Chains, likelihood: ChainLikelihood, gamma: Floats) -> Floats:
    def of_chunk(start: int, stop: int) -> Floats:
        chunk = likelihood.chunk(chains, start, stop, gamma)
        windows, values = likelihood.all_transitions(chunk)
        counts = windows.by_entry(chunk.place_weights) * values[0]
        return chunk.in_parameters(likelihood.transitions.terms(chunk.predictors, windows, counts, True).bands)

    found = likelihood.over_chunks(chains, of_chunk, width=likelihood.layout.n_states)
    return np.zeros(()) if found is None else found
