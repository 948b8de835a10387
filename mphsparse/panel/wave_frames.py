"""The fitted margins and transitions of each wave, as labelled estimates that are linear in the parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.levels import Variable, cell_text
from mphsparse.data.partitions import Partitions
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.panel.chains import Chains
from mphsparse.runtime.arrays import Floats


class Shares(NamedTuple):
    """Probabilities, and their derivative by the parameters."""

    index: pd.MultiIndex
    values: Floats
    derivative: Floats


def observed_by_wave(data: Partitions, responses: Sequence[Variable]) -> list[Floats]:
    """For each response, the weight of each of its answers at each wave: waves x levels."""
    shape = [len(response) + 1 for response in responses]
    counts = np.sum(data.map(_observed_of, int(np.prod(shape))), axis=0).reshape(-1, *shape)
    return [np.einsum(counts, range(counts.ndim), [0, axis])[:, :-1] for axis in range(1, counts.ndim)]


def _observed_of(chains: Chains, n_answers: int) -> Floats:
    keys = chains.wave_at.astype(np.int64) * n_answers + chains.answers
    return np.bincount(keys, chains.place_weights(), len(chains.waves) * n_answers)


def _index(**levels: Sequence[Any]) -> pd.MultiIndex:
    """All combinations. The levels keep their order, and the codes rise, so that pandas takes the index as sorted."""
    indexes = [pd.Index(list(own), tupleize_cols=False) for own in levels.values()]
    return pd.MultiIndex(indexes, list(all_cells([len(own) for own in indexes]).T), names=list(levels))


def _shares(counts: Floats, index: pd.MultiIndex) -> Shares:
    """Of each level among the others. `counts` is ... x levels x (1 + q): each count, and then its derivative."""
    totals = counts.sum(axis=-2, keepdims=True)
    values = counts[..., :1] / totals[..., :1]
    derivative = (counts[..., 1:] - values * totals[..., 1:]) / totals[..., :1]
    return Shares(index, values.ravel(), derivative.reshape(values.size, -1))


def margins_of(expected: Floats, waves: Variable, responses: Sequence[Variable]) -> list[Shares]:
    """Those of each response, from the `expected` counts of the states at the `waves`."""
    counts = expected.reshape(len(waves), *map(len, responses), -1)
    last = counts.ndim - 1
    return [
        _shares(np.einsum(counts, range(counts.ndim), [0, axis, last]), _index(wave=waves.levels, level=own.levels))
        for axis, own in enumerate(responses, 1)
    ]


def transitions_of(expected: Floats, waves: Variable, responses: Sequence[Variable]) -> Shares:
    """From the `expected` counts of the pairs of states that end at the `waves`."""
    states: Sequence[Any] = responses[0].levels
    if len(responses) > 1:
        states = [cell_text(responses, cell) for cell in all_cells([len(response) for response in responses])]
    index = _index(wave=waves.levels, **{"from": states, "to": states})
    return _shares(expected.reshape(len(waves), len(states), len(states), -1), index)
