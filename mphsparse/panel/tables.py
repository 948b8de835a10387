"""The fitted table of some successive waves of a subject, with its derivative."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.data.partitions import Partitions
from mphsparse.panel.chains import Chains
from mphsparse.panel.chunk_terms import ChainChunk
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.windows import Windows
from mphsparse.runtime.arrays import Floats, Ints


class Tables(NamedTuple):
    """The tables that end at some places. Their cells are the paths of states, with the latest changing fastest."""

    probabilities: Floats  # places x cells; NaN where the predictors belong to no table
    derivatives: Floats  # places x cells x q, or with no parameters if they were not wanted


def width_of(likelihood: ChainLikelihood, span: int) -> int:
    """About how many numbers `tables_at` holds for each place."""
    r, _, q = likelihood.design.B.shape
    return likelihood.layout.n_states ** (span + 1) * (likelihood.n_nodes * (span + 1) * r + q)


def tables_at(likelihood: ChainLikelihood, chunk: ChainChunk, places: Ints, span: int, derivatives: bool) -> Tables:
    """Those of the `span` + 1 waves that end at each place. Each is that of a short chain of its own."""
    layout = likelihood.layout
    K = layout.n_states
    r = layout.n_predictors
    own_places = places[:, None] + np.arange(-span, 1)
    predictors = chunk.predictors[:, own_places.ravel()]
    X = chunk.design.matrices(chunk.z[:, own_places.ravel()]) if derivatives else np.zeros((own_places.size, r, 0))

    is_marginal = not span and len(layout.responses) == 1  # then the person effect leaves the table as it is
    effect = None if is_marginal else likelihood.effect
    prior = np.ones(1)
    if effect is not None:
        given = effect.given(predictors)
        predictors = given.predictors
        X = given.central_design(X)
        prior = effect.weights

    shape = len(prior), len(places)
    windows = Windows.whole(layout, np.tile(np.arange(span + 1), np.prod(shape)))
    found = likelihood.transitions.evaluate(predictors, windows, np.arange(len(windows)), derivatives)
    values = found.values.reshape(*shape, -1)
    paths = np.arange(K ** (span + 1))
    entries = [windows.ptr[step] + paths // K ** (span - step) % windows.lengths[step] for step in range(span + 1)]
    joint = np.prod([values[:, :, own] for own in entries], axis=0) * prior[:, None, None]
    if not derivatives:
        return Tables(joint.sum(axis=0), np.zeros((*joint.shape[1:], 0)))

    gradient = found.gradient.reshape(*values.shape, layout.order + 1, r)
    of_logs = np.zeros((*joint.shape, span + 1, r))
    for step, own in enumerate(entries):
        for back in range(min(step, layout.order) + 1):
            of_logs[:, :, :, step - back] += gradient[:, :, own, back]
    if effect is not None:
        of_logs[..., -1] = effect.nodes[:, None, None, None] * of_logs[..., : layout.n_logits].sum(axis=-1)
    slopes = np.einsum("znc,zncg->ncg", joint, of_logs.reshape(*joint.shape, -1))
    return Tables(joint.sum(axis=0), slopes @ X.reshape(len(places), (span + 1) * r, -1))


def require_tables(likelihood: ChainLikelihood, chains: Chains, places: Ints, found: Tables) -> None:
    """Refuse the first of the `places` of these chains that has no table."""
    impossible = np.isnan(found.probabilities).any(axis=1)
    if impossible.any():
        raise likelihood.no_table(chains.place_text(places[impossible.argmax()]), "at the estimates")


def expected_by_wave(data: Partitions, likelihood: ChainLikelihood, gamma: Floats, span: int) -> Floats:
    """The weighted sum of the tables that end at each wave: waves x cells x (1 + q), the counts and their slopes."""
    return np.sum([part for part in data.map(_expected_of, likelihood, gamma, span) if part is not None], axis=0)


def _expected_of(chains: Chains, likelihood: ChainLikelihood, gamma: Floats, span: int) -> Floats | None:
    shape = len(chains.waves), likelihood.layout.n_states ** (span + 1), 1 + len(gamma)

    def of_chunk(start: int, stop: int) -> Floats:
        chunk = likelihood.chunk(chains, start, stop, gamma)
        places = np.flatnonzero(chunk.positions >= span)
        if not len(places):
            return np.zeros(shape)
        found = tables_at(likelihood, chunk, places, span, derivatives=True)
        require_tables(likelihood, chains, chains.ptr[start] + places, found)
        waves = chains.wave_at[chains.ptr[start] + places]
        by_wave = sp.csc_array(
            (chunk.place_weights[places], waves, np.arange(len(places) + 1)), (shape[0], len(places))
        )
        slopes = by_wave @ found.derivatives.reshape(len(places), -1)
        return np.dstack([by_wave @ found.probabilities, slopes.reshape(*shape[:2], -1)])

    return likelihood.over_chunks(chains, of_chunk, width=width_of(likelihood, span))
