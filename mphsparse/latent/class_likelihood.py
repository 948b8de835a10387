"""The likelihood of a latent class model, from the observed patterns alone and on the scale of logs."""

from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.errors import TooLargeError
from mphsparse.kernels import latent_class as kernels
from mphsparse.kernels.simd import padded
from mphsparse.latent.class_model import Classes
from mphsparse.latent.patterns import Covariates, Patterns
from mphsparse.latent.product_model import TINY, Expectation
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.linalg.whitening import whiten
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.runtime.threads import chunks, run

MOST_LISTED = 2_000_000  # patterns, for the expected information


class Packing:
    """Neighbouring items joined into tables of up to `most` rows, so that a pattern takes fewer look-ups.

    `rows` has each pattern's row in each table, and `members` marks the slots that a row stands for.
    """

    def __init__(self, columns: list[tuple[Ints, Ints]], n_slots: int, most: int) -> None:
        runs: list[list[tuple[Ints, Ints]]] = []
        for column in columns:
            if not runs or prod(len(slots) for slots, _ in runs[-1]) * len(column[0]) > most:
                runs.append([])
            runs[-1].append(column)
        self.rows, members, self.size = np.empty((len(columns[0][1]), len(runs)), np.uint32), [], 0
        for g, own in enumerate(runs):
            code, grid = np.zeros(len(self.rows), np.uint32), all_cells([len(slots) for slots, _ in own])
            for slots, codes in own:
                code *= np.uint32(len(slots))
                np.add(code, codes, out=code, casting="unsafe")
            self.rows[:, g] = code + self.size
            members.append(
                Rows.regular(np.column_stack([s[c] for (s, _), c in zip(own, grid.T, strict=True)]), n_slots + 1)
            )
            self.size += len(grid)
        self.members = Rows.stack(members)
        self._transposed = self.members.transposed()

    def by_slot(self, totals: Floats) -> Floats:
        """Sums by row as sums by slot."""
        return self._transposed.times(totals)[:-1]

    def sums(self, values: Floats, weights: Floats) -> Floats:
        """For each slot, the weighted sums of its patterns' columns of `values`."""
        rows, totals = padded(*values.T.shape), padded(self.size, len(values))
        rows[:, : len(values)] = values.T
        kernels.scatter(self.rows, rows, weights, totals)
        return self.by_slot(totals)[:, : len(values)]


def whitening(patterns: Patterns, covariates: Covariates | None) -> Floats:
    """The matrix that makes the weighted columns of X orthonormal."""
    if covariates is None:
        return np.eye(0)
    X = patterns.X * np.sqrt(patterns.counts / patterns.counts.sum())[:, None]
    return whiten(X, covariates.names).Q


class ClassLikelihood:
    """A `Likelihood`. The free numbers are, for each class after the first, the coefficients of X @ `basis`."""

    def __init__(self, classes: Classes, patterns: Patterns, basis: Floats) -> None:
        self.classes, self.patterns, self.basis = classes, patterns, basis
        self.simplices, self.counts, self._X = classes.simplices, patterns.counts, patterns.X @ basis
        self._n_slots, self._K = classes.index.shape
        self.n_free, self._H, n = (self._K - 1) * len(basis), len(classes.simplices.names), len(self.counts)
        self._packing = Packing(classes.slots(patterns), self._n_slots, min(256, n // 8))
        self.work = 3.0 * self._K * (self._packing.rows.size + 4 * n)
        self._chunks = chunks(n, self.work, max(2, min(16, n // 16384)))

    def log_prior(self, x: Floats, rows: slice = slice(None)) -> Floats:
        """With covariates, the log share of each class for each pattern."""
        X, logits = self._X[rows], np.zeros((self._K, len(self._X[rows])))
        logits[1:] = x[self._H :].reshape(self._K - 1, X.shape[1]) @ X.T
        logits -= logits.max(axis=0)
        return logits - np.log(np.exp(logits).sum(axis=0))

    def prior(self, x: Floats) -> Floats:
        """The share of each class for each pattern, before its answers are seen."""
        if self.classes.schema.covariates is None:
            return x[self.classes.index[: self.classes.offsets[0]]].T.take(self.patterns.groups, axis=1)
        return np.exp(self.log_prior(x))

    def shares(self, x: Floats) -> Floats:
        """The share of each class, over all groups and covariates."""
        return self.prior(x) @ self.counts / self.counts.sum()

    def _table(self, x: Floats) -> Floats:
        logs = padded(self._n_slots + 1, self._K)
        logs[:-1, : self._K] = np.log(np.maximum(x[self.classes.index], TINY))
        return self._packing.members.times(logs)

    def _joint(self, x: Floats, table: Floats, rows: slice) -> tuple[Floats, Floats, Floats]:
        """Padded rows in proportion to the posteriors, their totals, and the log probability of each pattern."""
        packed = self._packing.rows[rows]
        joint, top = padded(len(packed), self._K), np.empty(len(packed))
        if self.n_free:
            joint[:, : self._K] = self.log_prior(x, rows).T
        kernels.add_rows(packed, table, self._K, joint, top)
        totals = np.exp(joint, out=joint) @ (1.0 * (np.arange(joint.shape[1]) < self._K))
        return joint, totals, top + np.log(totals)

    def posterior(self, x: Floats) -> tuple[Floats, Floats]:
        """The posterior probabilities, one column a pattern, and the log probability of each pattern."""
        joint, totals, logs = self._joint(x, self._table(x), slice(None))
        return (joint[:, : self._K] / totals[:, None]).T, logs

    def expect(self, x: Floats) -> Expectation:
        table, packing = self._table(x), self._packing

        def part(ends: tuple[int, int]) -> tuple[Any, Floats, Floats]:
            (joint, totals, logs), counts = self._joint(x, table, rows := slice(*ends)), self.counts[rows]
            kernels.scatter(packing.rows[rows], joint, weights := counts / totals, sums := np.zeros_like(table))
            return counts @ logs, sums, joint[:, 1 : self._K].T * weights @ self._X[rows] if self.n_free else x[:0]

        loglik, totals, moments = map(sum, zip(*run(part, self._chunks, self.work), strict=True))
        m = np.bincount(self.classes.index.ravel(), packing.by_slot(np.asarray(totals))[:, : self._K].ravel(), self._H)
        score, free = self._logit_step(x, np.ravel(moments)) if self.n_free else (x[:0], x[:0])
        return Expectation(float(loglik), np.concatenate([m / np.maximum(x[: self._H], TINY), score]), free)

    def scores(self, x: Floats, rows: slice) -> Floats:
        """Each class gives its posterior to the probabilities of the pattern's slots, which is then divided by pi."""
        joint, totals, _ = self._joint(x, self._table(x), rows)
        posterior = joint[:, : self._K] / totals[:, None]
        patterns = self.patterns.take(np.arange(*rows.indices(len(self.counts))))
        scores = np.zeros((len(posterior), len(x)))

        for slots, codes in self.classes.slots(patterns):
            slot = slots[codes]
            answered = np.flatnonzero(slot < self._n_slots)
            for k in range(self._K):  # one at a time, since classes can share a probability
                scores[answered, self.classes.index[slot[answered], k]] += posterior[answered, k]
        scores[:, : self._H] /= np.maximum(x[: self._H], TINY)

        if self.n_free:
            residuals = posterior - np.exp(self.log_prior(x, rows)).T
            by_class = residuals[:, 1:, None] * self._X[rows][:, None, :]
            scores[:, self._H :] = by_class.reshape(len(scores), self.n_free)
        return scores

    def _logit_information(self, prior: Floats) -> Floats:
        X, K = self._X, range(1, self._K)
        return np.block([[X.T * (self.counts * prior[k] * ((j == k) - prior[j])) @ X for j in K] for k in K])

    def _logit_step(self, x: Floats, moments: Floats) -> tuple[Floats, Floats]:
        """The score of the free numbers, and a damped Newton step of their multinomial logit model."""
        logs, free = self.log_prior(x), x[self._H :]
        score = moments - (np.exp(logs[1:]) * self.counts @ self._X).ravel()
        step = np.linalg.solve(
            self._logit_information(np.exp(logs)) + 1e-9 * self.counts.sum() * np.eye(len(free)), score
        )
        while (
            np.abs(step).max() > 1e-3
            and moments @ step + self.counts @ (self.log_prior(np.append(x[: self._H], free + step))[0] - logs[0]) < 0
        ):
            step /= 2
        return score, free + step

    @cached_property
    def _pair_packing(self) -> Packing:
        columns, n_pairs = self.classes.slots(self.patterns), self._K * (self._K + 1) // 2
        require_memory(24 * (self._n_slots * self._K) ** 2, f"The information of {self._H:,} probabilities")
        packing = Packing(columns, self._n_slots, min(32, int((len(self.counts) / 4) ** 0.5)))
        return packing if packing.size**2 * n_pairs < 2**22 else Packing(columns, self._n_slots, 1)

    def _pair_sums(self, r: Floats, offset: int) -> Floats:
        """Slots x slots x classes x classes: the sums of w r_j r_k over the patterns that have both slots. With
        `offset` one, zero where j = k."""
        packing, L, (first, second) = self._pair_packing, self._n_slots, np.triu_indices(self._K, offset)
        values, tables = padded(len(self.counts), max(1, len(first))), range(packing.rows.shape[1])
        kernels.pair_weights(
            np.ascontiguousarray(r.T), self.counts, first.astype(np.uint32), second.astype(np.uint32), values
        )
        pairs = np.zeros((packing.size, packing.size, values.shape[1]))
        run(lambda g: kernels.add_pairs(packing.rows, values, g, pairs), tables, values.size * len(tables) ** 2 / 2)
        pairs[np.diag_indices(packing.size)] /= 2
        pairs = packing.by_slot(pairs.reshape(packing.size, -1)).reshape(L, packing.size, -1)
        pairs = packing.by_slot(pairs.transpose(1, 0, 2).reshape(packing.size, -1)).reshape(L, L, -1)[..., : len(first)]
        sums = np.zeros((L, L, self._K, self._K))
        sums[..., first, second] = sums[..., second, first] = pairs + pairs.transpose(1, 0, 2)
        return sums

    def information(self, x: Floats, kind: str) -> Floats:
        if kind == "expected":
            return self._expected(x).information(x, "outer")
        r, w, observed, own = self.posterior(x)[0], self.counts, kind == "observed", np.arange(self._K)
        sums = self._pair_sums(r, int(observed))
        if observed:  # r_k^2 - r_k is minus the sum of the other products
            sums[..., own, own] = -sums.sum(axis=-1)
        E = sums.transpose(0, 2, 1, 3).reshape(self.classes.index.size, -1)
        np.fill_diagonal(E, self._packing.sums(r**2, w).ravel())  # where B - C would cancel
        if self.n_free:
            E = self._with_covariates(E, x, r, observed)
        index = np.append(self.classes.index.ravel(), self._H + np.arange(self.n_free))
        scale = np.append(1 / np.maximum(x[: self._H], TINY), np.ones(self.n_free))
        T = sp.csr_array((scale[index], (index, np.arange(len(index)))), shape=(len(x), len(index)))
        return T @ (T @ E).T

    def _with_covariates(self, E: Floats, x: Floats, r: Floats, observed: bool) -> Floats:
        """Border the information of the slots with that of the free numbers."""
        X, w, prior, K = self._X, self.counts, np.exp(self.log_prior(x)), range(1, self._K)

        def weights(j: int, k: int) -> Floats:
            return w * (r[j] * (r[k] - (j == k)) if observed else r[j] * (r[k] - prior[k]))

        border = np.array([np.hstack([self._packing.sums(X.T, weights(j, k)) for k in K]) for j in range(self._K)])
        border = border.transpose(1, 0, 2).reshape(len(E), -1)
        corner = np.block(
            [[X.T * (weights(j, k) if observed else w * (r - prior)[[j, k]].prod(axis=0)) @ X for k in K] for j in K]
        )
        return np.block([[E, border], [border.T, corner + observed * self._logit_information(prior)]])

    @cached_property
    def _samples(self) -> tuple[Patterns, Ints]:
        """A sample is a stratum and a set of answered items. One pattern of each with its size, and each pattern's."""
        patterns, shape = self.patterns, self.classes.schema.shape
        absent = patterns.codes == np.array(shape, patterns.codes.dtype)
        keys = np.column_stack([patterns.covariate_pattern, absent[:, absent.any(axis=0)]])
        _, place = cells.distinct(keys, (keys.max(axis=0) + 1).tolist())
        return replace(
            patterns.take(np.unique(place, return_index=True)[1]), counts=np.bincount(place, self.counts)
        ), place

    @property
    def n_samples(self) -> int:
        return len(self._samples[0].counts)

    @cached_property
    def _shapes(self) -> list[list[int]]:
        shape = self.classes.schema.shape
        return [
            [size if code < size else 1 for size, code in zip(shape, row, strict=True)]
            for row in self._samples[0].codes.tolist()
        ]

    @cached_property
    def n_cells(self) -> int:
        return sum(map(prod, self._shapes))

    @cached_property
    def _listed(self) -> "ClassLikelihood":
        """On every pattern of every sample, each with its sample's size."""
        if self.n_cells > MOST_LISTED:
            raise TooLargeError(
                f"The expected information sums over {count_text(self.n_cells)} patterns; the limit is "
                f"{MOST_LISTED:,}. Use the observed information, and a method other than 'scoring'."
            )
        every = self._samples[0].take(np.repeat(np.arange(self.n_samples), list(map(prod, self._shapes))))
        codes = np.where(
            every.codes < np.array(self.classes.schema.shape),
            cells.join(list(map(all_cells, self._shapes))),
            every.codes,
        )
        return ClassLikelihood(self.classes, replace(every, codes=codes), self.basis)

    def _expected(self, x: Floats) -> "ClassLikelihood":
        listed = self._listed
        return ClassLikelihood(
            self.classes, replace(listed.patterns, counts=listed.counts * np.exp(listed.posterior(x)[1])), self.basis
        )

    def log_fitted(self, x: Floats) -> Floats:
        return np.log(self._samples[0].counts)[self._samples[1]] + self.posterior(x)[1]

    def possible(self, x: Floats) -> Any:
        """Which patterns have a positive probability."""
        return self.posterior(np.append(x[: self._H] > 0, np.zeros(self.n_free)))[1] > np.log(TINY) / 2

    def n_possible(self, x: Floats) -> int | None:
        if x[self.classes.index].all(axis=0).any():
            return self.n_cells
        return int(self._listed.possible(x).sum()) if self.n_cells <= MOST_LISTED else None

    @cached_property
    def _frequencies(self) -> Floats:
        sums = self._packing.sums(np.ones((1, len(self.counts))), self.counts / self.counts.sum())
        return np.repeat(sums + 0.01, self._K, axis=1)

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        """Equal shares, and answers near their overall frequencies: the more items, the nearer. If `lopsided`, one
        class is small and its answers are extreme; such a class is seldom reached from equal shares."""
        counts, first = self._frequencies.copy(), self.classes.offsets[0]
        counts[first:] *= rng.gamma(max(1.0, len(self.classes.offsets) / 6), size=counts[first:].shape) + 0.01
        if lopsided:
            small = rng.integers(self._K)
            counts[:first, small] *= 0.02
            counts[first:, small] = rng.gamma(0.3, size=len(counts) - first) + 0.01
        noise = np.empty(self._H)
        noise[self.classes.index] = counts
        return noise

    def draw(self, x: Floats, rng: np.random.Generator) -> Patterns:
        """Subjects drawn from the model, with the groups, covariates and missing answers of the observed ones."""
        patterns, classes = self.patterns, self.classes
        require_memory(int(self.counts.sum()) * (64 + 16 * self._K + 4 * len(classes.offsets)), "The drawn subjects")
        rows = np.repeat(np.arange(len(self.counts)), np.round(self.counts).astype(int))
        member = (rng.random((len(rows), 1)) > self.prior(x).T.cumsum(axis=1)[rows, :-1]).sum(axis=1)
        drawn = replace(patterns.take(rows), counts=np.ones(len(rows)))
        for start, size, codes in zip(classes.offsets, classes.schema.shape, drawn.codes.T, strict=True):
            slots = (start + size * drawn.groups * (not classes.invariant))[:, None] + np.arange(size - 1)
            answers = (rng.random((len(rows), 1)) > x[classes.index[slots, member[:, None]]].cumsum(axis=1)).sum(axis=1)
            codes[:] = np.where(codes < size, answers, size)
        return drawn.merged(classes.schema.shape)
