"""The margins of the items and the transitions of the states, wave by wave."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.moves import FreeMoves
from mphsparse.latent.markov.state_margins import MoveCounts, conditional
from mphsparse.runtime.arrays import Floats


def index_in_order(rows: Sequence[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """An index whose levels are in order of appearance. With sorted ones, pandas would warn of selecting from it."""
    columns = [pd.Index(list(own), tupleize_cols=False).factorize() for own in zip(*rows, strict=True)]
    return pd.MultiIndex([levels for _, levels in columns], [codes for codes, _ in columns], names=names)


def item_margins(model: ChainModel, x: Floats, moves: MoveCounts) -> tuple[pd.MultiIndex, QuantityAtFit]:
    """The probability of each answer, by item, wave and level."""
    states, slopes = conditional(moves.counts[0].sum(axis=1), moves.slopes[0].sum(axis=1))  # waves x states
    answers = x[model.answers]
    values = states @ answers.T
    derivative = np.zeros((*values.shape, len(x)))
    derivative[:, :, moves.places] = answers @ slopes
    derivative[:, np.arange(len(answers))[:, None], model.answers] = states[:, None, :]

    schema = model.schema
    rows = [(item.name, wave, level) for item in schema.items for wave in schema.waves.levels for level in item.levels]
    index = index_in_order(rows, ["item", "wave", "level"])
    values = np.concatenate([values[:, slots].ravel() for slots in model.item_slots])
    derivative = np.concatenate([derivative[:, slots].reshape(-1, len(x)) for slots in model.item_slots])
    return index, QuantityAtFit(rows, values, derivative, np.ones(len(rows), bool))


def observed_margins(likelihood: ChainLikelihood) -> Floats:
    """In the order of `item_margins`: the share of each answer among those given to its item at its wave."""
    shares = []
    for item, size in enumerate(likelihood.model.schema.shape):
        for codes in likelihood.recursions.answers[:, item]:
            counts = np.bincount(codes, likelihood.counts, size + 1)[:size]
            shares.append(counts / counts.sum())
    return np.concatenate(shares)


def state_transitions(model: ChainModel, x: Floats, moves: MoveCounts) -> tuple[pd.MultiIndex, QuantityAtFit]:
    """The probability of each move, by the later wave, the origin and the state."""
    waves = model.schema.waves
    if isinstance(model.transition, FreeMoves):  # these are parameters, even where an origin is empty at some wave
        places = model.transition.places[model.schema.periods(len(waves))].ravel()
        values = x[places]
        derivative = np.zeros((len(places), len(x)))
        derivative[np.arange(len(places)), places] = 1.0
    else:
        shares, slopes = conditional(moves.counts[0, 1:], moves.slopes[0, 1:])
        values = shares.ravel()
        derivative = moves.by_x(slopes, len(x)).toarray()
    rows = [(wave, origin, state) for wave in waves.levels[1:] for origin in model.labels for state in model.labels]
    index = index_in_order(rows, ["wave", "from", "to"])
    return index, QuantityAtFit(rows, values, derivative, np.ones(len(rows), bool))
