"""The sandwich over few subjects, corrected as that over few clusters is: each subject is a cluster of its waves."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mphsparse.errors import listing
from mphsparse.inference.few_clusters import MOST_CORRECTED, ClusteredEstimates, Correction
from mphsparse.inference.unequal_weights import LEAST_DF
from mphsparse.panel.chains import Chains
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.sample import PanelSample
from mphsparse.regression import clusters
from mphsparse.regression.protocols import weights_of
from mphsparse.runtime.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectEstimates(ClusteredEstimates):
    """Estimates with a sandwich over few subjects."""

    @property
    def doubt(self) -> str | None:
        fewest = np.nanmin(self._df, initial=np.inf)
        if fewest >= LEAST_DF:
            return None
        label = self.labels[int(np.nanargmin(self._df))]
        return f"few subjects inform {label}, and give its standard error only {fewest:.3g} degrees of freedom"

    @property
    def lasting_doubt(self) -> str | None:
        if not np.isnan(self._df).any():
            return None
        alone = listing(compress(self.labels, np.isnan(self._df)))
        return f"a single subject decides {alone}, so the subjects cannot show its error. Calibrated, it is NaN"


def are_few(sample: PanelSample) -> bool:
    """Whether the subjects are few enough for the correction, and can be taken one by one."""
    if sample.survey:
        return sum(sample.rows.map(len)) <= MOST_CORRECTED
    return sample.total <= MOST_CORRECTED and all(sample.rows.map(_has_whole_counts))


def subject_correction(sample: PanelSample, likelihood: ChainLikelihood, gamma: Floats, basis: Floats) -> Correction:
    """The correction for few subjects. `basis` is a root of the inverse of the information."""
    single = sample.rows.derive(_as_clusters, sample.survey, numbered=True)
    return clusters.cluster_correction(clusters.cluster_terms(single, likelihood, gamma, sum(single.map(len))), basis)


def _has_whole_counts(chains: Chains) -> bool:
    return not (weights_of(chains) % 1).any()


def _as_clusters(chains: Chains, part: int, survey: bool) -> Chains:
    if not survey:
        chains = replace(chains.take(np.arange(len(chains)).repeat(weights_of(chains).astype(int))), weights=None)
    return replace(chains, clusters=part * MOST_CORRECTED + np.arange(len(chains)))
