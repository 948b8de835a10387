"""Whether one fit on a network lies within the model of another."""

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.tables.estimators.ml import SAME_OPTIMUM
from mphsparse.tables.inference.fit_statistics import NOT_NESTED, satisfies
from mphsparse.tables.structured.coordinates import SpanCoordinates, coordinates_at
from mphsparse.tables.structured.estimation import StructuredSolution, context_for
from mphsparse.tables.structured.margins import NetworkMargins

_SAME_DISTRIBUTION = 1e-7  # nats a subject between two distributions, that are rounding


def size_of(found: StructuredSolution) -> float:
    """A number that is larger for the wider of two nested models. An inequality counts as half a constraint."""
    posed = found.posed
    n_active = len(found.binding) - len(posed.equalities)
    return posed.joint.n_params - found.solution.rank + n_active - len(posed.restrictions.inequalities) / 2


def degrees_of_freedom(small: StructuredSolution, wide: StructuredSolution) -> int | None:
    """Those of the likelihood ratio; None where it is not chi-squared. Fits that are not nested are refused."""
    if not (small.solution.converged and wide.solution.converged):
        raise ModelError("Both fits must have converged to be compared.")
    if small.posed.plan.axes != wide.posed.plan.axes:
        raise ModelError("The two fits are under different sampling plans. Fit both under one.")
    first, second = (found.posed.table.variables for found in (small, wide))
    n_manifest = small.posed.n_manifest
    if first[:n_manifest] != second[:n_manifest]:
        raise ModelError("Each model adds levels that the other lacks. Pass levels= with the data.")
    if first != second:  # the numbers of classes differ
        return None

    _require_within(small, wide)
    if small.solution.loglik > wide.solution.loglik + SAME_OPTIMUM * small.problem.unit:
        raise ModelError("The wider model fits worse, so its maximum is a local one. Raise its starts=.")
    if any(len(found.posed.restrictions.inequalities) for found in (small, wide)):
        return None
    return round(size_of(wide) - size_of(small))


def _require_within(small: StructuredSolution, wide: StructuredSolution) -> None:
    """Refuse a narrower fit whose distribution is not in the wider model. Nesting is checked at that point alone."""
    network = small.posed.joint.network
    p = small.solution.p
    mu = NetworkMargins(network, wide.posed.restrictions.layout, small.posed.table.total).at(p).mu
    if not satisfies(wide.posed.program(wide.posed.restrictions.constraints[wide.posed.equalities]), mu):
        raise ModelError(NOT_NESTED)

    # Of the distributions on the wider network, that with the same margins is the nearest. It is the same distribution
    # if it has the same entropy.
    joint = wide.posed.joint
    layout = context_for(small.posed.table).layout
    entries = np.concatenate([layout.margin(node.axes).ravel() for node in joint.network.nodes])
    q = NetworkMargins(network, layout, 1.0).at(p).mu[entries]
    nearest = joint.network.shares(q)
    coordinates = coordinates_at(joint, nearest, 1.0, 0.0)
    if isinstance(coordinates, SpanCoordinates) and q[joint.possible].all():
        nearest = coordinates.nearest_in_model()

    own_q = network.probabilities(p)
    distance = own_q[own_q > 0] @ np.log(p[own_q > 0]) - q[q > 0] @ np.log(nearest[q > 0])
    if not distance < _SAME_DISTRIBUTION or q[~joint.possible].any():
        raise ModelError(NOT_NESTED)
