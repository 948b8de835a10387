"""One restriction of a model, compiled on a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats

_LABELS_SHOWN = 3  # in the description of one constraint, which may involve thousands of entries


@dataclass(frozen=True)
class Block:
    """One compiled restriction: K'eta = target, or with `inequality`, K'eta >= target.

    `contrasts` is K', or None for the identity.

    `labels` names the entries of eta. Where the restriction reads eta = X beta, `design` returns X and the names of
    beta. Both are called only when needed.
    """

    eta: Nodes
    labels: Callable[[], Sequence[str]]
    contrasts: Rows | None = None
    target: Floats | float = 0.0
    design: Callable[[], tuple[Any, Sequence[Any]]] | None = None
    inequality: bool = False
    of_probabilities: bool = False  # whether every entry of beta is a probability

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
