"""The design X_i of each subject, by its products. A formula's is never built."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mphsparse.kernels import link_sequential as kernels
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats


def symmetric(pairs: Floats, size: int) -> Floats:
    """Unfold a first axis that runs over the lower triangle of a matrix."""
    high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return pairs[high * (high + 1) // 2 + low]


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """The linear predictors are (B beta + offsets) z, where z is one and then the covariates less `shift`."""

    B: Floats  # predictors x covariates x parameters
    offsets: Floats
    shift: Floats

    @classmethod
    def of(cls, B: Floats, offsets: Floats, shift: Floats) -> "FormulaDesign":
        """From the coefficients of the unshifted covariates."""
        B, offsets = B.copy(), offsets.copy()
        B[:, 0] += np.einsum("gkq,k->gq", B[:, 1:], shift)
        offsets[:, 0] += offsets[:, 1:] @ shift
        return cls(B, offsets, shift)

    @property
    def n_predictors(self) -> int:
        return len(self.B)

    @property
    def width(self) -> int:
        """The numbers that `information` holds for each subject."""
        r, p, _ = self.B.shape
        return r * (r + 3) + p * (1 if self._by_products else r * (r + 1))

    @property
    def _by_products(self) -> bool:
        """Whether the products of pairs of covariates are fewer than those of a covariate with an entry of W."""
        r, p, _ = self.B.shape
        return (p + 1) // 2 < r * (r + 1)

    def reparameterized(self, Q: Floats) -> "FormulaDesign":
        """The design of gamma, where beta = Q gamma."""
        return replace(self, B=self.B @ Q)

    def read(self, subjects: Subjects, start: int, stop: int) -> Floats:
        """The covariates of a chunk, in the form that the other methods take."""
        z = np.empty((len(self.shift) + 1, stop - start))
        z[0] = 1.0
        for row, column, shift in zip(z[1:], subjects.columns, self.shift, strict=True):
            np.subtract(column[start:stop], shift, out=row)
        return z

    def predictors(self, z: Floats, beta: Floats) -> Floats:
        """One row a predictor, and one column a subject."""
        return (self.B @ beta + self.offsets) @ z

    def score(self, z: Floats, score: Floats) -> Floats:
        """The sum of X_i' score_i."""
        return (score @ z.T).ravel() @ self.B.reshape(-1, self.B.shape[2])

    def information(self, z: Floats, W: Floats) -> Floats:
        """A sum over the chunk, by matrix products, that `finish` turns into the sums of X_i' W_i X_i."""
        if self._by_products:
            return kernels.weighted_products(np.ascontiguousarray(W), z)
        return ((W[:, None] * z).reshape(-1, z.shape[1]) @ z.T).reshape(len(W), len(z), -1)[:, *np.tril_indices(len(z))]

    def finish(self, total: Floats) -> Floats:
        """The expected and the observed information."""
        r, p, q = self.B.shape
        B, halves = self.B.reshape(r * p, q), np.split(total, 2)
        return np.array(
            [B.T @ symmetric(symmetric(T, r).T, p).transpose(2, 0, 3, 1).reshape(r * p, -1) @ B for T in halves]
        )

    def matrices(self, z: Floats) -> Floats:
        """X_i: subjects x predictors x parameters."""
        return np.tensordot(z, self.B, (0, 1))

    def scores(self, z: Floats, score: Floats) -> Floats:
        """X_i' score_i, one row a subject."""
        return (score[:, None] * z).reshape(-1, z.shape[1]).T @ self.B.reshape(-1, self.B.shape[2])

    def moments(self, z: Floats) -> Floats:
        """A summary of a chunk, which `pooled` adds up and `root` reads."""
        return z @ z.T

    def pooled(self, a: Floats, b: Floats) -> Floats:
        """The moments of two chunks together."""
        return a + b

    def root(self, moments: Floats) -> Floats:
        """A matrix A with A'A = the sum of X_i'X_i."""
        size = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(moments / size / size[:, None])
        half = (
            (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0.0))).T * size * (moments.diagonal() > 0)
        )
        return (half @ self.B).reshape(-1, self.B.shape[2])


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """The subjects' first column is X, of shape subjects x predictors x parameters, and their second the offsets."""

    n_predictors: int
    Q: Floats

    @property
    def width(self) -> int:
        return self.n_predictors * (2 * self.n_predictors + 3 * len(self.Q))

    def reparameterized(self, Q: Floats) -> "ArrayDesign":
        return replace(self, Q=self.Q @ Q)

    def read(self, subjects: Subjects, start: int, stop: int) -> Any:
        X, offsets = (column[start:stop] for column in subjects.columns)
        return (X.reshape(-1, len(self.Q)) @ self.Q).reshape(X.shape), offsets

    def predictors(self, z: Any, beta: Floats) -> Floats:
        return np.ascontiguousarray((z[0] @ beta + z[1]).T)

    def score(self, z: Any, score: Floats) -> Floats:
        return score.T.ravel() @ z[0].reshape(-1, len(self.Q))

    def information(self, z: Any, W: Floats) -> Floats:
        products = (symmetric(half, self.n_predictors).T @ z[0] for half in np.split(W, 2))
        return np.array([z[0].reshape(-1, len(self.Q)).T @ WX.reshape(-1, len(self.Q)) for WX in products])

    def finish(self, total: Floats) -> Floats:
        return total

    def matrices(self, z: Any) -> Floats:
        return z[0]

    def scores(self, z: Any, score: Floats) -> Floats:
        return np.einsum("igq,gi->iq", z[0], score)

    def moments(self, z: Any) -> Any:
        return np.linalg.qr(z[0].reshape(-1, len(self.Q)), mode="r")

    def pooled(self, a: Floats, b: Floats) -> Any:
        return np.linalg.qr(np.vstack([a, b]), mode="r")

    def root(self, moments: Floats) -> Floats:
        return moments


SubjectDesign = FormulaDesign | ArrayDesign
