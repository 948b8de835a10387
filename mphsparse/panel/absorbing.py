"""Advice for an association that is infinite because some transition never occurs."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from mphsparse.errors import listing
from mphsparse.panel.layout import ChainLayout
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.runtime.arrays import Floats


def association_names(likelihood: ChainLikelihood, R: Floats, names: Sequence[Any]) -> list[Any]:
    """The parameters of the dependence between waves. `R` takes them to those of the likelihood."""
    effects = np.abs(likelihood.design.B @ R).sum(axis=1)
    across = likelihood.layout.lags > 0
    return list(compress(names, effects[across].sum(axis=0) > effects[~across].sum(axis=0)))


def advice_on_transitions(layout: ChainLayout, pairs: Floats) -> str:
    """It names the transitions of each response that the `pairs` of a `PanelSample` lack; empty if there are none."""
    if not layout.order:
        return ""
    shape = [len(response) + 1 for response in layout.responses]
    table = pairs.reshape(shape * 2)
    missing = []
    for axis, response in enumerate(layout.responses):
        counts = np.einsum(table, range(table.ndim), [axis, axis + len(shape)])[:-1, :-1]
        for before, after in np.argwhere((counts == 0) & counts.any(axis=1, keepdims=True)).tolist():
            missing.append(f"from {response.name}={response.levels[before]!r} to {response.levels[after]!r}")
    if not missing:
        return ""
    return (
        f" No subject moves {listing(missing)} between adjacent waves, as with an absorbing state, so the odds ratio "
        "of the waves can be infinite. Fit the margins with order=0, whose sandwich allows for the dependence, or the "
        "transitions with a markov() model of the table."
    )
