"""The population and the sampling behind `simulated_survey`."""

import numpy as np
import pandas as pd

_REGIONS = 10
_DISTRICTS = 6  # drawn in each region
_APPROACHED = 80  # persons in a district, of whom all the members and a third of the others are drawn
_SHARES = np.array([0.5, 0.3, 0.2])  # of the kinds of people
_LIKENESS = 15.0  # the concentration of a district's shares about those
_MEMBERS = np.array([0.1, 0.25, 0.7])  # in each kind
_MEAN_AGES = np.array([43.0, 55.0, 46.0])
_ACTS = {  # the chance of each act in each kind
    "vote": (0.4, 0.95, 0.92),
    "petition": (0.08, 0.7, 0.88),
    "donate": (0.08, 0.6, 0.7),
    "meeting": (0.04, 0.08, 0.8),
    "contact": (0.04, 0.15, 0.75),
    "march": (0.05, 0.04, 0.6),
}


def civic_sample(rng: np.random.Generator) -> pd.DataFrame:
    """One row for each person who is drawn."""
    n_districts = _REGIONS * _DISTRICTS
    district = np.arange(n_districts).repeat(_APPROACHED)
    bounds = rng.dirichlet(_LIKENESS * _SHARES, n_districts).cumsum(axis=1)
    kind = (rng.random((len(district), 1)) > bounds[district, :-1]).sum(axis=1)
    member = rng.random(len(kind)) < _MEMBERS[kind]
    region = district // _DISTRICTS + 1
    chance = np.where(member, 1.0, 1 / 3)
    people = {
        "region": region,
        "district": district % _DISTRICTS + 1,
        "weight": np.round((400 + 40 * region) / chance, 1),
        "member": member.astype(int),
        "woman": rng.integers(2, size=len(kind)),
        "age": np.clip(rng.normal(_MEAN_AGES[kind], 15), 18, 90).astype(int),
    }
    acts = {name: (rng.random(len(kind)) < np.array(chances)[kind]).astype(int) for name, chances in _ACTS.items()}
    return pd.DataFrame(people | acts)[rng.random(len(kind)) < chance].reset_index(drop=True)
