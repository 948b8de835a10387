"""Covariances and identification of product models (Haberman 1977, section 3.1)."""

from dataclasses import dataclass

import numpy as np

from mphsparse.errors import TooLargeError
from mphsparse.latent.product_model import Likelihood
from mphsparse.latent.simplices import Simplices
from mphsparse.latent.solver import Ascent
from mphsparse.runtime.arrays import Floats

KINDS = ("observed", "expected", "outer")
MOST_WITH_ERRORS = 6000  # probabilities
_NO_INFORMATION = 1e-8  # of that of complete data
_MOST_CHECKED = 20_000  # cells


@dataclass(frozen=True, eq=False)
class Covariance:
    """Eq. 3.30 is `steep` times its transpose. Along `flat`, which has the same units, there is no information."""

    simplices: Simplices
    steep: Floats
    flat: Floats
    complete: Floats  # the root of the covariance that complete data would give

    @classmethod
    def of(cls, ascent: Ascent, kind: str) -> "Covariance":
        """From one kind of information."""
        if (size := ascent.likelihood.simplices.size) > MOST_WITH_ERRORS:
            raise TooLargeError(f"Standard errors take at most {MOST_WITH_ERRORS:,} probabilities, not {size:,}.")
        spectrum = ascent.observed if kind == "observed" and ascent.observed else ascent.spectrum(kind)
        steep, vectors = spectrum.values > _NO_INFORMATION, spectrum.vectors
        return cls(
            ascent.likelihood.simplices,
            vectors[:, steep] / np.sqrt(spectrum.values[steep]),
            vectors[:, ~steep],
            vectors,
        )

    def root(self, B: Floats) -> Floats:
        """The root of the covariance of pi, and of B times the free numbers. NaN for what is not identified."""
        T, q = self.simplices.matrix(), self.simplices.size
        steep, flat, whole = (np.vstack([T @ X[:q], B @ X[q:]]) for X in (self.steep, self.flat, self.complete))
        steep = np.column_stack([steep, np.zeros(len(steep))])
        steep[(flat**2).sum(axis=1) > 1e-8 * (whole**2).sum(axis=1)] = np.nan
        return steep


def generically_identified(likelihood: Likelihood) -> bool:
    """Condition (A) at random interior points, which a fit on the boundary would hide. Large models pass unchecked."""
    simplices, rng = likelihood.simplices, np.random.default_rng(0)
    if likelihood.n_cells > _MOST_CHECKED or simplices.size > 300:
        return True
    for _ in range(5):
        theta = simplices.maximize(rng.gamma(0.7, size=simplices.size) + 0.05)
        ascent = Ascent(likelihood, theta, "em", rng.standard_normal(likelihood.n_free) / 2)
        if ascent.spectrum("expected").values.min(initial=1) > 1e-12:
            return True
    return False
