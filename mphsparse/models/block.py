"""One restriction of a model, compiled on a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.linalg import least_squares
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats, Ints

_LABELS_SHOWN = 3  # in the description of one constraint, which may involve thousands of entries
# A margin with more cells than this is stated by sparse constraints, and fitted in closed form where there is one.
MANY_CELLS = 400


class ClosedForm(NamedTuple):
    """The maximum of the likelihood under one restriction alone.

    `entries` are those of mu that hold its margin. `fit` takes the observed counts, in that shape, to the fitted ones
    and the Lagrange multipliers.
    """

    entries: Ints
    fit: Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Block:
    """One compiled restriction: K'eta = target, or with `inequality`, K'eta >= target.

    `contrasts` is K', or None for the identity.

    `labels` names the entries of eta. Where the restriction reads eta = X beta, `design` returns X and the names of
    beta. `left_inverse` returns (X'X)^-1 X', if the block knows it. All are called only when needed.
    """

    eta: Nodes
    labels: Callable[[], Sequence[str]]
    contrasts: Rows | None = None
    target: Floats | float = 0.0
    design: Callable[[], tuple[Any, Sequence[Any]]] | None = None
    inequality: bool = False
    of_probabilities: bool = False  # whether every entry of beta is a probability
    left_inverse: Callable[[], Any] | None = None
    closed_form: ClosedForm | None = None

    def parameters(self) -> tuple[Any, Sequence[Any]]:
        """The matrix that takes eta to beta, and the names of beta. The block must have a `design`."""
        assert self.design is not None
        X, names = self.design()
        return least_squares.left_inverse(X) if self.left_inverse is None else self.left_inverse(), names

    def constraints(self) -> Nodes:
        """The nodes that the restriction sets to zero."""
        if self.contrasts is None:
            return self.eta - self.target
        return self.eta.apply(self.contrasts, const=np.negative(self.target))

    def describe(self, row: int) -> str:
        """One constraint, in words."""
        labels = self.labels()
        if self.contrasts is None:
            return labels[row]
        entries = self.contrasts.take(np.array([row])).indices
        shown = " and ".join(labels[entry] for entry in entries[:_LABELS_SHOWN])
        return f"{shown} and others" if len(entries) > _LABELS_SHOWN else shown
