"""What both kinds of fit hand over of a quantity."""

from typing import Any, NamedTuple

from mphsparse.quantities.without_data import CompiledQuantity
from mphsparse.runtime.arrays import Bools, Floats


class QuantityAtFit(NamedTuple):
    """`derivative` is with respect to x: the probabilities pi, and then the free numbers."""

    labels: list[Any]
    values: Floats
    derivative: Floats
    are_probabilities: Bools

    @classmethod
    def of(cls, quantity: CompiledQuantity, mu: Floats, mu_by_x: Any) -> "QuantityAtFit":
        """From the margins that the quantity reads, and their sparse derivative."""
        values, by_mu = quantity.program.linearize(mu)
        derivative = (by_mu.to_scipy() @ mu_by_x).toarray()
        return cls(quantity.labels, values, derivative, quantity.are_probabilities)
