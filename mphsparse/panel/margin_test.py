"""The test of a panel's margins: whether each logit would gain from an intercept of its own at each wave.

It is the generalized score test (Boos 1992). Each subject's score for those intercepts loses what the fitted parameters
take of it, by the observed information, and the variance comes from the subjects. So it does not rest on the chain.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import scipy.linalg

from mphsparse.errors import ModelError
from mphsparse.inference.calibration import Offer, Offers
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.linalg import dense
from mphsparse.panel.chains import Chains
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.sample import PanelSample
from mphsparse.regression.covariance import subject_scores
from mphsparse.regression.protocols import weights_of
from mphsparse.regression.subject_design import FormulaDesign
from mphsparse.regression.whitened_problem import Regression
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory

_MOST_INTERCEPTS = 1000  # the information of so many takes minutes, and they are more like dates than waves
_IN_THE_MODEL = 1e-10  # a direction with so small a mean square outside the fitted design is within it
# Hotelling's test needs so many subjects, in all and for each constraint. With 30 in all, its size in a chain is 10%.
_MANY_SUBJECTS = 150
_SUBJECTS_PER_CONSTRAINT = 10
_FEWEST_SUBJECTS = 30  # beyond the parameters. With 24 the fit takes so much of each score that the size is 7%


def wave_scores(
    problem: Regression[ChainLikelihood], gamma: Floats, sample: PanelSample, n_waves: int
) -> tuple[int, Callable[[], Floats]]:
    """The number of further intercepts, and a function that gives units x those: the score of one subject of each."""
    n_intercepts = n_waves * problem.likelihood.layout.n_logits
    if n_intercepts > _MOST_INTERCEPTS:
        raise ModelError(f"There is no test of fit: {n_waves:,} waves are too many. Use test(against=) or wald_test().")
    data = sample.rows.derive(_with_indicators)
    wider = problem.likelihood.with_design(_with_intercepts(problem.likelihood, n_waves), data)
    basis = _beyond_the_model(wider.root(data), len(gamma))
    df = basis.shape[1] - len(gamma)
    if not df:
        raise ModelError(
            "There is no test of fit: each logit has an intercept of its own at each wave. Use test(against=) or "
            "wald_test()."
        )

    def scores() -> Floats:
        require_memory(24 * problem.n_units * df, f"The scores of {problem.n_units:,} subjects for {df:,} constraints")
        widened = replace(problem, likelihood=wider.reparameterized(basis), data=data)
        at = np.append(gamma, np.zeros(df))
        _, observed = widened.sums(at).information
        taken = _taken_by_the_fit(
            problem.likelihood, observed, has_few_subjects=_n_independent(sample) < _MANY_SUBJECTS
        )
        efficient = np.vstack([-taken, np.eye(df)])
        return np.vstack([block @ efficient for block in subject_scores(data, widened.likelihood, at)])

    return df, scores


def margin_tests(problem: Regression[ChainLikelihood], gamma: Floats, sample: PanelSample, n_waves: int) -> Offers:
    """The tests in order of preference."""
    df, values = wave_scores(problem, gamma, sample, n_waves)
    n = _n_independent(sample)

    @cache
    def scores() -> MeanScores:
        weights, clusters = (np.concatenate(own) for own in zip(*sample.rows.map(_weights_and_clusters), strict=True))
        rows, counts = sample.independent_totals(values(), weights, clusters)
        return MeanScores(counts @ rows, dense.product(rows.T * counts, rows), counts.sum(), rows, counts, 1.0)

    doubt = None if n >= len(gamma) + _FEWEST_SUBJECTS else f"there are only {n:,.3g} independent subjects or clusters"
    box = {"box": Offer(lambda _: scores().box(), doubt)}
    if n < max(_MANY_SUBJECTS, _SUBJECTS_PER_CONSTRAINT * df):
        return box
    return {
        "hotelling+box": Offer(lambda _: scores().combined()),
        **box,
        "hotelling": Offer(lambda _: scores().hotelling()),
    }


def _n_independent(sample: PanelSample) -> float:
    if not sample.clustered:
        return sample.n_independent
    _, clusters = zip(*sample.rows.map(_weights_and_clusters), strict=True)
    return min(sample.n_independent, len(pd.unique(np.concatenate(clusters))))


def _taken_by_the_fit(likelihood: ChainLikelihood, observed: Floats, has_few_subjects: bool) -> Floats:
    """The regression of the further scores on those of the fitted parameters, which come first in `observed`.

    With few subjects, the parameters of the association are left out. They are orthogonal to the margins or nearly so,
    and their observed information with them is mostly the noise that is being tested, which would shrink its variance.
    """
    q = likelihood.design.B.shape[2]
    basis = np.eye(q)
    if has_few_subjects:
        of_logits = likelihood.design.B[: likelihood.layout.n_logits].reshape(-1, q)
        basis = scipy.linalg.orth(of_logits.T, _IN_THE_MODEL)
    return basis @ dense.decompose(np.linalg.lstsq, basis.T @ observed[:q, :q] @ basis, basis.T @ observed[:q, q:])[0]


def _with_indicators(chains: Chains) -> Chains:
    return replace(chains, columns=(*chains.columns, *(chains.wave_at == wave for wave in range(len(chains.waves)))))


def _weights_and_clusters(chains: Chains) -> tuple[Floats, Floats]:
    return weights_of(chains), np.zeros(len(chains)) if chains.clusters is None else chains.clusters


def _with_intercepts(likelihood: ChainLikelihood, n_waves: int) -> FormulaDesign:
    """The design with a further column for each wave, and a further parameter for each logit and wave."""
    design = likelihood.design
    _, p, q = design.B.shape
    n_logits = likelihood.layout.n_logits
    B = np.pad(design.B, ((0, 0), (0, n_waves), (0, n_logits * n_waves)))
    B[:n_logits, p:, q:] = np.eye(n_logits * n_waves).reshape(n_logits, n_waves, -1)
    return FormulaDesign(B, np.pad(design.offsets, ((0, 0), (0, n_waves))), np.pad(design.shift, (0, n_waves)))


def _beyond_the_model(root: Floats, q: int) -> Floats:
    """Columns for the first q parameters as they are, and for an orthonormal basis of what the others add to those."""
    fitted, added = np.split(root, [q], axis=1)
    within = dense.decompose(np.linalg.lstsq, fitted, added)[0]
    outside = added - fitted @ within
    values, vectors = dense.decompose(np.linalg.eigh, outside.T @ outside)
    directions = vectors[:, values > _IN_THE_MODEL] / np.sqrt(values[values > _IN_THE_MODEL])
    return np.hstack([np.eye(root.shape[1], q), np.vstack([-within @ directions, directions])])
