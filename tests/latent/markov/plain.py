"""Panels for the tests, and a latent Markov model in plain NumPy that reads its parameters by their public names."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import softmax

import mphsparse as mph

KEYS = {"subject": "id", "time": "wave"}


def simulate(n, waves, n_states=2, sizes=(3,), seed=0, missing=0.1, staying=2.0):
    """Long data from a chain whose moves depend on `arm`, which a subject keeps, and on `dose`, which varies."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=n)
    state = rng.integers(n_states, size=n)
    rows = []
    for wave in range(1, waves + 1):
        dose = rng.standard_normal(n).round(2)
        logits = staying * np.eye(n_states)[state] + np.outer(0.4 * arm + 0.3 * dose, np.linspace(0, 1, n_states))
        state = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        columns = {"id": np.arange(n), "wave": wave, "arm": arm, "dose": dose}
        for name, size in zip("yzuvw", sizes, strict=False):
            distances = np.linspace(0, 1, size) - np.linspace(0, 1, n_states)[state, None]
            answers = (-2.2 * (n_states - 1) * np.abs(distances) + rng.gumbel(size=distances.shape)).argmax(axis=1)
            columns[name] = np.where(rng.random(n) < missing, np.nan, answers + 1)
        rows.append(pd.DataFrame(columns))
    return pd.concat(rows).sort_values(["id", "wave"], ignore_index=True)


def fit_of(frame, n_states=2, starts=1, **options):
    return mph.latent_markov(frame, n_states, starts, **{"items": ["y"], **KEYS, **options})


class PlainChain:
    """The model of some `params` for a frame that has a row for every subject and wave, sorted by those."""

    def __init__(self, params, frame, n_states, items=("y",)):
        self.params = dict(params)
        self.labels = [f"state{k + 1}" for k in range(n_states)]
        by_wave = [own for _, own in frame.groupby("wave")]
        self.initial = self._moves(by_wave[0], "", 0)
        self.moves = [
            np.stack([self._moves(own, f"|{origin}", u) for u, origin in enumerate(self.labels)], axis=1)
            for own in by_wave[1:]
        ]
        self.emissions = [np.prod([self._answers(own, item) for item in items], axis=0) for own in by_wave]

    def _moves(self, rows, given, reference):
        """Subjects x states."""
        by_wave = f"{given},wave={rows['wave'].iloc[0]}"
        if any(by_wave in name for name in self.params):
            given = by_wave
        if self.labels[0] + given in self.params:
            return np.tile([self.params[label + given] for label in self.labels], (len(rows), 1))
        logits = np.zeros((len(rows), len(self.labels)))
        for name, value in self.params.items():
            move, _, column = name.partition(":")
            if column and move.removesuffix(given) in self.labels and move.endswith(given):
                state = self.labels.index(move.removesuffix(given))
                assert state != reference
                logits[:, state] += value * (1.0 if column == "Intercept" else rows[column].to_numpy())
        return softmax(logits, axis=1)

    def _answers(self, rows, item):
        found = np.ones((len(rows), len(self.labels)))
        for level in rows[item].dropna().unique():
            found[rows[item] == level] = [self.params[f"{item}={level:g}|{label}"] for label in self.labels]
        return found

    def every_path(self):
        """Paths x waves; and subjects x paths, the probability of each together with the answers."""
        paths = np.array(list(product(range(len(self.labels)), repeat=len(self.emissions))))
        joint = self.initial[:, paths[:, 0]]
        for wave, emissions in enumerate(self.emissions):
            joint = joint * emissions[:, paths[:, wave]]
            if wave:
                joint = joint * self.moves[wave - 1][:, paths[:, wave - 1], paths[:, wave]]
        return paths, joint

    def logliks(self):
        """Of each subject."""
        return np.log(self.every_path()[1].sum(axis=1))

    def posterior(self):
        """(Subjects x waves) x states."""
        paths, joint = self.every_path()
        is_in = paths[:, :, None] == np.arange(len(self.labels))
        return np.einsum("np,ptk->ntk", joint / joint.sum(axis=1, keepdims=True), is_in).reshape(-1, len(self.labels))

    def states(self):
        """Waves x subjects x states, before any answer is seen."""
        found = [self.initial]
        for moves in self.moves:
            found.append(np.einsum("nu,nuv->nv", found[-1], moves))
        return np.array(found)


def free_directions(params):
    """Parameters x directions: each probability against the last of its distribution, and each coefficient."""
    groups = {}
    for place, name in enumerate(params.index):
        head, _, given = name.partition("|")
        key = name if ":" in name else (head.partition("=")[0] if "=" in head else "", given)
        groups.setdefault(key, []).append(place)
    identity = np.eye(len(params))
    columns = []
    for key, places in groups.items():
        columns += (
            [identity[places[0]]] if isinstance(key, str) else [identity[p] - identity[places[-1]] for p in places[:-1]]
        )
    return np.column_stack(columns)


def slopes(function, params, directions, step=1e-5):
    """Central differences, with the directions last."""
    return np.stack(
        [(function(params + step * d) - function(params - step * d)) / (2 * step) for d in directions.T], -1
    )
