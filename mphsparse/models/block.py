"""One restriction of a model, compiled on a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats


@dataclass(frozen=True)
class Block:
    """One compiled restriction: `contrasts` (K', or None for the identity) times `eta` equals `target`,
    or if `inequality` is at least that.

    `labels` names the entries of eta. Where the restriction reads eta = X beta, `design` returns X and the names of
    beta. Both are called only when needed.
    """

    eta: Nodes
    labels: Callable[[], Sequence[str]]
    contrasts: Rows | None = None
    target: Floats | float = 0.0
    design: Callable[[], tuple[Any, Sequence[Any]]] | None = None
    inequality: bool = False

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
        return " and ".join(labels[entry] for entry in entries[:3]) + (" and others" if len(entries) > 3 else "")
