"""The test of a panel's margins: whether each logit would gain from an intercept of its own at each wave.

It is the generalized score test (Boos 1992). Each subject's score for those intercepts loses what the fitted parameters
take of it, by the observed information, and the variance comes from the subjects. So it does not rest on the chain.
"""

from dataclasses import replace
from functools import cache

import numpy as np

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
# Hotelling's test needs so many subjects, in all and for each constraint. With 30, its size in a chain is 10%.
_FEWEST_FOR_HOTELLING = 150
_SUBJECTS_PER_CONSTRAINT = 10
_FEWEST_SUBJECTS = 20  # beyond the parameters. With fewer, the fit has taken too much of each one's score


def margin_tests(problem: Regression[ChainLikelihood], gamma: Floats, sample: PanelSample, n_waves: int) -> Offers:
    """The tests in order of preference."""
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

    @cache
    def scores() -> MeanScores:
        require_memory(24 * problem.n_units * df, f"The scores of {problem.n_units:,} subjects for {df:,} constraints")
        widened = replace(problem, likelihood=wider.reparameterized(basis), data=data)
        at = np.append(gamma, np.zeros(df))
        _, observed = widened.sums(at).information
        taken = dense.decompose(np.linalg.lstsq, observed[: len(gamma), : len(gamma)], observed[: len(gamma), -df:])[0]
        efficient = np.vstack([-taken, np.eye(df)])
        values = np.vstack([block @ efficient for block in subject_scores(data, widened.likelihood, at)])
        weights, clusters = (np.concatenate(own) for own in zip(*data.map(_weights_and_clusters), strict=True))
        rows, counts = sample.independent_totals(values, weights, clusters)
        return MeanScores(counts @ rows, dense.product(rows.T * counts, rows), counts.sum(), rows, counts, 1.0)

    n = min(scores().n_subjects, sample.n_independent)
    doubt = None if n >= len(gamma) + _FEWEST_SUBJECTS else f"there are only {n:,.3g} independent subjects or clusters"
    box = {"box": Offer(lambda _: scores().box(), doubt)}
    if n < max(_FEWEST_FOR_HOTELLING, _SUBJECTS_PER_CONSTRAINT * df):
        return box
    return {
        "hotelling+box": Offer(lambda _: scores().combined()),
        **box,
        "hotelling": Offer(lambda _: scores().hotelling()),
    }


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
