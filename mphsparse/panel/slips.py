"""The warnings of an argument that may have been forgotten: `count=`, or `gaps="skip"`."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import is_dask
from mphsparse.data.levels import Variable
from mphsparse.errors import DataWarning, warn
from mphsparse.panel.selection import LongRules

_COUNT_NAME = re.compile(r"_?(n|counts?|freqs?|frequency)_?", re.I)
_MOST_ROWS = 100_000  # longer frames are not searched, so that reading them is not slowed
# A covariate with more values than this share of the subjects tells them apart, whether or not they have counts.
_MOST_DISTINCT_SHARE = 0.25
# Single subjects would repeat a profile of answers and covariates, if there were this few for each subject.
_MOST_PROFILES_PER_SUBJECT = 20


def warn_of_gaps(waves: Variable, n_places: float, n_without_row: float) -> None:
    """Warn if most places have no row. Late entry and dropout make no places, and listed waves are meant."""
    if n_without_row > n_places / 2 and not waves.stated:
        warn(
            f"Column {waves.name!r} has {len(waves):,} distinct times, each taken as a wave, and "
            f"{n_without_row / n_places:.0%} of the waves between a subject's first and last answers are gaps. If the "
            'times differ by subject, pass gaps="skip". If these are the waves, list them in levels=.',
            DataWarning,
        )


def warn_of_forgotten_count(frame: Any, rules: LongRules) -> None:
    """Warn if each subject is a distinct profile of answers and covariates, and has a number that is named a count."""
    if rules.rows.weight is not None or is_dask(frame) or len(frame) > _MOST_ROWS:
        return
    for name in frame.columns:
        is_candidate = (
            name not in rules.columns and _COUNT_NAME.fullmatch(str(name)) and frame[name].dtype.kind in "fiu"
        )
        if is_candidate and _counts_profiles(frame, name, rules):
            warn(
                f"Column {name!r} looks like frequencies: no two subjects agree in their answers and covariates. Each "
                f"is taken as one subject. Pass count={name!r}, or a frame without it if it holds no counts.",
                DataWarning,
            )
            return


def _counts_profiles(frame: pd.DataFrame, name: Any, rules: LongRules) -> bool:
    subject = frame.groupby(list(rules.keys), observed=True, sort=False).ngroup().to_numpy()
    counts = frame[name].groupby(subject)
    if (counts.nunique() > 1).any() or frame[name].nunique() < 2:
        return False
    if any(
        frame[column].nunique() > _MOST_DISTINCT_SHARE * counts.ngroups
        for column in rules.first_uses
        if column != rules.time
    ):
        return False
    n_answers = np.prod([float(frame[answer].nunique()) for answer in rules.rows.answers])
    if frame[rules.time].nunique() * np.log(n_answers) > np.log(_MOST_PROFILES_PER_SUBJECT * counts.ngroups):
        return False
    described = frame[[column for column in rules.own_columns if column not in rules.keys]]
    profiles = pd.util.hash_pandas_object(described, index=False).groupby(subject).sum()
    return not profiles.duplicated().any()
