"""The design X_i of each subject, known by its products. That of a formula is never built in a fit.

Subject i has r linear predictors, X_i beta + offsets_i, of q parameters. A chunk has n subjects. `SubjectDesign` states
what the solver and the results ask of a design; `FormulaDesign` serves `regress`, and `ArrayDesign` `regress_arrays`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from mphsparse.kernels import design_sums
from mphsparse.kernels.columns import Slices, read_shifted
from mphsparse.kernels.vectors import aligned
from mphsparse.linalg import dense
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats, Ints

# An eigenvalue of the scaled moments below this share of the largest is rounding. It is set to zero, since its square
# root would be large enough to hide that the covariates are collinear.
_ROUNDING_OF_MOMENTS = 1e-13


class HasColumns(Protocol):
    """Data with covariate columns, whose rows need not be subjects."""

    @property
    def columns(self) -> tuple[Any, ...]: ...


class SubjectDesign(Protocol):
    """The products of the X_i of a chunk. `z` is whatever `read` returns, and only the design looks into it."""

    @property
    def n_predictors(self) -> int:
        """r."""

    @property
    def width(self) -> int:
        """About how many numbers `information` holds for each subject, by which chunks are sized."""

    def reparameterized(self, Q: Floats) -> "SubjectDesign":
        """The design of gamma, where beta = Q gamma."""

    def read(self, subjects: Subjects, start: int, stop: int) -> Any:
        """The covariates of the subjects start..stop, in the form that the other methods take."""

    def predictors(self, z: Any, beta: Floats) -> Floats:
        """X_i beta + offsets_i: r x n."""

    def score(self, z: Any, score: Floats) -> Floats:
        """The sum of X_i' score_i, of length q. `score` is r x n."""

    def scores(self, z: Any, score: Floats) -> Floats:
        """Each X_i' score_i: n x q."""

    def information(self, z: Any, W: Floats) -> Floats:
        """A sum over the chunk, which can be added to those of other chunks and then given to `finish`.

        `W` is r (r + 1) x n: the lower triangles of each subject's expected and observed information on its predictors.
        """

    def finish(self, total: Floats) -> Floats:
        """The sums of X_i' W_i X_i, 2 x q x q: the expected and the observed information."""

    def matrices(self, z: Any) -> Floats:
        """Each X_i: n x r x q."""

    def moments(self, z: Any) -> Floats:
        """A summary of the chunk's X_i, which `pooled` adds up and `root` reads."""

    def pooled(self, a: Floats, b: Floats) -> Floats:
        """The moments of two chunks together."""

    def root(self, moments: Floats) -> Floats:
        """A matrix A of q columns, with A'A = the sum of X_i'X_i."""


def symmetric(pairs: Floats, size: int) -> Floats:
    """Unfold a first axis that runs over the lower triangle of a matrix, row by row, into two axes of `size`."""
    index = np.arange(size)
    row = np.maximum.outer(index, index)
    column = np.minimum.outer(index, index)
    return pairs[row * (row + 1) // 2 + column]


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """A `SubjectDesign` in which subject i has the predictors (B beta + offsets) z_i.

    z_i has p entries: a one, and then the covariates less `shift`. The shift keeps the digits of a covariate that lies
    far from zero. A chunk's z is p x n.
    """

    B: Floats  # r x p x q
    offsets: Floats  # r x p
    shift: Floats  # p - 1
    # For each predictor, a number that it shares with those of the same slopes, or -1 if it has none. It is found once,
    # since rounding would hide it after a change of the parameters.
    known_slopes: Ints | None = None

    @classmethod
    def of(cls, B: Floats, offsets: Floats, shift: Floats) -> "FormulaDesign":
        """From the coefficients of the unshifted covariates. The constant makes up for the shift."""
        B = B.copy()
        B[:, 0] += np.einsum("gkq,k->gq", B[:, 1:], shift)
        offsets = offsets.copy()
        offsets[:, 0] += offsets[:, 1:] @ shift
        return cls(B, offsets, shift)

    @property
    def n_predictors(self) -> int:
        return len(self.B)

    @property
    def width(self) -> int:
        r, p, _ = self.B.shape
        return r * (r + 1) + 2 * r + p  # with the predictors and the score

    @cached_property
    def slopes(self) -> Ints:
        """The `known_slopes`, found if they are not yet."""
        if self.known_slopes is not None:
            return self.known_slopes
        numbers: dict[bytes, int] = {}
        return np.array([numbers.setdefault(own.tobytes(), len(numbers)) if own.any() else -1 for own in self.B[:, 1:]])

    @cached_property
    def _distinct_rows(self) -> Floats:
        """The rows of B that `information` has: the constant of each predictor, and then each set of slopes once."""
        examples = [int(np.argmax(self.slopes == number)) for number in range(self.slopes.max() + 1)]
        return np.vstack([self.B[:, 0], *self.B[examples, 1:]])

    @property
    def stacked(self) -> Floats:
        """B with a row for each predictor and covariate: r p x q."""
        return self.B.reshape(-1, self.B.shape[2])

    def reparameterized(self, Q: Floats) -> "FormulaDesign":
        return replace(self, B=dense.product(self.B, Q), known_slopes=self.slopes)

    def read(self, subjects: HasColumns, start: int, stop: int) -> Floats:
        z = aligned(len(self.shift) + 1, stop - start, fill=None)
        assert len(subjects.columns) == len(self.shift)
        slices = Slices.of(subjects.columns, start, stop)
        read_shifted(slices.addresses, self.shift, 0, stop - start, z)
        return z

    def coefficients(self, beta: Floats) -> Floats:
        """r x p: a subject's predictors are these times its z."""
        return self.B @ beta + self.offsets

    def predictors(self, z: Floats, beta: Floats) -> Floats:
        return self.coefficients(beta) @ z

    def score(self, z: Floats, score: Floats) -> Floats:
        return (score @ z.T).ravel() @ self.stacked

    def scores(self, z: Floats, score: Floats) -> Floats:
        n = z.shape[1]
        return (score[:, None] * z).reshape(-1, n).T @ self.stacked

    def information(self, z: Floats, W: Floats) -> Floats:
        """The lower triangles of the informations on the `_distinct_rows`. B does not enter."""
        return design_sums.information(z, W, self.slopes)

    def finish(self, total: Floats) -> Floats:
        square = design_sums.unfolded(total, *self.B.shape[:2])
        return dense.product(dense.product(self._distinct_rows.T, square), self._distinct_rows)

    def matrices(self, z: Floats) -> Floats:
        return np.tensordot(z, self.B, (0, 1))

    def moments(self, z: Floats) -> Floats:
        return design_sums.products(z)

    def pooled(self, a: Floats, b: Floats) -> Floats:
        return a + b

    def root(self, moments: Floats) -> Floats:
        """By eigenvalues, since the covariates may be collinear where the X_i are not, as in two separate formulas."""
        nonzero = moments.diagonal() > 0
        lengths = np.sqrt(np.where(nonzero, moments.diagonal(), 1.0))
        values, vectors = dense.decompose(np.linalg.eigh, moments / lengths / lengths[:, None])
        values = np.where(values > _ROUNDING_OF_MOMENTS * values[-1], values, 0.0)

        root_of_moments = (vectors * np.sqrt(values)).T * lengths
        root_of_moments *= nonzero  # a covariate that is all zero stays exactly so
        return dense.product(root_of_moments, self.B).reshape(-1, self.B.shape[2])


class ArrayChunk(NamedTuple):
    """The z of an `ArrayDesign`."""

    X: Floats  # n x r x q, already multiplied by Q
    offsets: Floats  # n x r

    @property
    def stacked(self) -> Floats:
        """The X_i, one below another: n r x q."""
        return self.X.reshape(-1, self.X.shape[2])


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """A `SubjectDesign` for subjects whose two columns are the X_i and the offsets.

    The caller's X is neither changed nor copied whole: each chunk is multiplied by `Q` as it is read.
    """

    n_predictors: int
    Q: Floats  # q x q

    @property
    def width(self) -> int:
        r = self.n_predictors
        return r * (2 * r + 3 * len(self.Q))

    def reparameterized(self, Q: Floats) -> "ArrayDesign":
        return replace(self, Q=dense.product(self.Q, Q))

    def read(self, subjects: Subjects, start: int, stop: int) -> ArrayChunk:
        X, offsets = (column[start:stop] for column in subjects.columns)
        stacked = X.reshape(-1, len(self.Q)) @ self.Q
        return ArrayChunk(stacked.reshape(X.shape), offsets)

    def predictors(self, z: ArrayChunk, beta: Floats) -> Floats:
        return np.ascontiguousarray((z.X @ beta + z.offsets).T)

    def score(self, z: ArrayChunk, score: Floats) -> Floats:
        return score.T.ravel() @ z.stacked

    def scores(self, z: ArrayChunk, score: Floats) -> Floats:
        return np.einsum("igq,gi->iq", z.X, score)

    def information(self, z: ArrayChunk, W: Floats) -> Floats:
        """The sums of X_i' W_i X_i themselves, so that `finish` has nothing to do."""
        sums = []
        for triangles in np.split(W, 2):
            WX = symmetric(triangles, self.n_predictors).T @ z.X
            sums.append(z.stacked.T @ WX.reshape(-1, len(self.Q)))
        return np.array(sums)

    def finish(self, total: Floats) -> Floats:
        return total

    def matrices(self, z: ArrayChunk) -> Floats:
        return z.X

    def moments(self, z: ArrayChunk) -> Floats:
        """The triangle of a QR factorization. X is not shifted, so X'X would lose the digits of a distant covariate."""
        return np.asarray(dense.decompose(np.linalg.qr, z.stacked, mode="r"))

    def pooled(self, a: Floats, b: Floats) -> Floats:
        return np.asarray(dense.decompose(np.linalg.qr, np.vstack([a, b]), mode="r"))

    def root(self, moments: Floats) -> Floats:
        return moments
