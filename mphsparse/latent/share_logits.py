"""The shares of the latent classes as a multinomial logit model of covariates."""

from dataclasses import dataclass

import numpy as np

from mphsparse.optimize.line_search import backtrack
from mphsparse.runtime.arrays import Floats

# This share of the total count is added to the diagonal of the information, which vanishes where the covariates rule
# out a class.
RIDGE = 1e-9
# A step that changes no coefficient by more than this is taken untested. The quadratic approximation holds there, and
# the test would cost a pass.
_SAFE_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class ShareLogits:
    """The log odds of class k against the first class are X times its coefficients.

    The `free` numbers are the p coefficients of each class after the first, class by class.
    """

    X: Floats  # patterns x p, whitened
    counts: Floats  # of the patterns
    n_classes: int

    def log_shares(self, free: Floats, rows: slice = slice(None)) -> Floats:
        """The log share of each class, for those patterns: classes x patterns."""
        X = self.X[rows]
        logits = np.zeros((self.n_classes, len(X)))
        logits[1:] = free.reshape(self.n_classes - 1, X.shape[1]) @ X.T
        logits -= logits.max(axis=0)
        return logits - np.log(np.exp(logits).sum(axis=0))

    def information(self, shares: Floats) -> Floats:
        """The information on the free numbers that there would be if the classes were observed."""

        def block(j: int, k: int) -> Floats:
            indicator = 1 if j == k else 0
            weights = self.counts * shares[k] * (indicator - shares[j])
            return self.X.T * weights @ self.X

        later_classes = range(1, self.n_classes)
        upper = {(j, k): block(j, k) for j in later_classes for k in later_classes if j <= k}
        return np.block([[upper[min(j, k), max(j, k)] for j in later_classes] for k in later_classes])

    def step(self, free: Floats, moments: Floats) -> tuple[Floats, Floats]:
        """The score of the free numbers, and their values after an M step, which is one damped Newton step.

        `moments` are, for each class after the first, the sums of count times posterior probability times X.
        """
        log_shares = self.log_shares(free)
        score = moments - (np.exp(log_shares[1:]) * self.counts @ self.X).ravel()
        ridge = RIDGE * self.counts.sum() * np.eye(len(free))
        newton = np.linalg.solve(self.information(np.exp(log_shares)) + ridge, score)

        def is_acceptable(_: float, step: Floats) -> bool:
            """EM needs only that the expected log-likelihood does not fall. A NaN passes, and ends the ascent."""
            is_long = np.abs(step).max() > _SAFE_STEP
            if not is_long:
                return True
            change_in_first_class = self.log_shares(free + step)[0] - log_shares[0]
            gain = moments @ step + self.counts @ change_in_first_class
            return not gain < 0

        return score, free + backtrack(lambda length: length * newton, is_acceptable).trial
