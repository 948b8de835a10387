"""The dependence between waves that a fitted chain leaves unexplained, and the model to try next.

If the chain is right, the residual of an answer from its prediction, given all the subject's earlier answers, is
uncorrelated with every one of those. That holds also where answers are missing at random.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.inference.design_variance import DesignVariance
from mphsparse.kernels import chain
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.panel.chains import Chains
from mphsparse.panel.layout import ChainLayout
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.model import HIGHEST_ORDER
from mphsparse.panel.sample import PanelSample
from mphsparse.regression.protocols import weights_of
from mphsparse.runtime.arrays import Floats, Ints

# A summary, which a notebook shows unasked, should take about a second. So a large panel is checked on a part of its
# subjects, though not on fewer than would see a correlation that matters.
_MOST_WORK = 2e9
_FEWEST_SUBJECTS = 1000
_LEAST_SPARE_SUBJECTS = 10  # beyond the parameters, without which the variance of the check is not known

_LEVEL = 0.01  # of each of the two checks, so that a right chain seldom gets advice
_LEAST_CORRELATION = 0.02  # a smaller one is significant in a large panel, but moves no estimate
# A person effect leaves as much correlation at far lags as at the nearest, and a higher order much less.
_LASTING_SHARE = 0.75


class _Sums(NamedTuple):
    """One row a subject. The two columns are for the nearest lag that the chain leaves out, and for all further."""

    products: Floats  # of a residual and the earlier answers
    residual_squares: Floats
    earlier_squares: Floats
    scores: Floats  # q columns
    weights: Floats
    clusters: Any


@dataclass(frozen=True, eq=False)
class Dependence:
    """`frame` has the correlation and its test for each group of lags that the data have."""

    frame: pd.DataFrame
    order: int
    has_person_effect: bool

    @classmethod
    def of(
        cls, likelihood: ChainLikelihood, sample: PanelSample, gamma: Floats, variance: DesignVariance | None = None
    ) -> "Dependence":
        """Check a fit. With the `variance` of a survey design it takes all the subjects."""
        order = likelihood.layout.order
        work = likelihood.n_cells(sample.rows) * likelihood.n_nodes * likelihood.transitions.work
        step = max(1, int(min(np.ceil(work / _MOST_WORK), sum(sample.rows.map(len)) // _FEWEST_SUBJECTS)))
        if variance is not None:
            step = 1
        parts = [part for own in sample.rows.map(_sums_of, likelihood, gamma, step) for part in own]
        sums = _Sums(*(np.concatenate(member) for member in zip(*parts, strict=True)))
        labels = pd.Index([str(order + 1), f"{order + 2} or more"], name="lag")
        frame = _tested(sums, sample) if variance is None else _tested_by_design(sums, variance)
        return cls(frame.set_axis(labels).dropna(), order, likelihood.effect is not None)

    @property
    def _left(self) -> pd.DataFrame:
        """The rows that show dependence."""
        frame = self.frame
        return frame[(frame["pvalue"] < _LEVEL) & (frame["correlation"].abs() > _LEAST_CORRELATION)]

    @property
    def is_left(self) -> bool:
        """Whether the chain leaves dependence unexplained."""
        return len(self._left) > 0

    def next_model(self, has_missing_answers: bool) -> str:
        """The model that would take up most of it. Against the bias of dropout, a person effect does the most."""
        correlations = self.frame["correlation"]
        further = self._left["correlation"].get(f"{self.order + 2} or more", -np.inf)
        is_lasting = further > _LASTING_SHARE * max(0.0, correlations.iloc[0])
        has_higher_order = self.order < HIGHEST_ORDER
        if not self.has_person_effect and self.order and (is_lasting or not has_higher_order):
            return "person_effect=True"
        if not self.has_person_effect and self.order and has_missing_answers and correlations.iloc[0] > 0:
            return f"person_effect=True, or else order={self.order + 1}"
        if has_higher_order and self.has_person_effect and self.order:
            return f"order={self.order + 1} in place of the person effect, or with it, which is far slower"
        if has_higher_order:
            return f"order={self.order + 1}"
        return "covariates on the association, or more in the margins"

    def note(self, has_missing_answers: bool) -> str:
        """For the summary; empty if there was nothing to check."""
        shown = self._left if self.is_left else self.frame
        figures = " and ".join(
            f"{row.correlation:.3f} at lag {row.Index} (p {row.pvalue:.2g})" for row in shown.itertuples()
        )
        if not self.is_left:
            return figures and f"The model leaves little dependence at longer lags: residual correlation {figures}."
        risk = (
            "If leaving depends on earlier answers, that biases the estimates."
            if has_missing_answers
            else "The sandwich allows for that, but the observed information and likelihood ratios do not."
        )
        advice = self.next_model(has_missing_answers)
        return f"The model leaves dependence: residual correlation {figures}. {risk} Try {advice}."


def _tested(sums: _Sums, sample: PanelSample) -> pd.DataFrame:
    """The products lose their regression on the scores, which is what estimating the parameters takes of them."""
    both, counts = sample.independent_totals(np.hstack([sums.products, sums.scores]), sums.weights, sums.clusters)
    products, scores = np.split(both, [sums.products.shape[1]], axis=1)
    roots = np.sqrt(counts)[:, None]
    slopes, _, rank, _ = np.linalg.lstsq(roots * scores, roots * products)
    products = products - scores @ slopes
    n = counts.sum()
    spare = n - rank - 1
    mean = counts @ products / n
    error = np.sqrt(counts @ (products - mean) ** 2 / (spare * n)) if spare >= _LEAST_SPARE_SUBJECTS else np.nan

    of_a_subject = mean * n / (n if counts is sums.weights else len(sums.weights))
    return _frame(sums, of_a_subject, mean / error, spare)


def _tested_by_design(sums: _Sums, variance: DesignVariance) -> pd.DataFrame:
    roots = np.sqrt(sums.weights)[:, None]
    slopes = np.linalg.lstsq(roots * sums.scores, roots * sums.products)[0]
    total, deviations = variance.variation([sums.products - sums.scores @ slopes])
    return _frame(sums, total / variance.n, total / np.linalg.norm(deviations, axis=0), variance.df)


def _frame(sums: _Sums, mean_product: Floats, z: Floats, df: float) -> pd.DataFrame:
    from scipy.special import stdtr

    shares = sums.weights / sums.weights.sum()
    spread = np.sqrt((shares @ sums.residual_squares) * (shares @ sums.earlier_squares))
    return pd.DataFrame({"correlation": mean_product / spread, "z": z, "pvalue": 2 * stdtr(df, -np.abs(z))})


def _features(layout: ChainLayout) -> Floats:
    """States x features: the rank of each ordinal response, and the indicators of each nominal one."""
    levels = all_cells([len(response) for response in layout.responses]).T
    columns = []
    for own, response, term in zip(levels, layout.responses, layout.terms, strict=False):
        is_nominal = len(response) > 2 and term.quantity.kinds == ("baseline",)
        columns.append(np.eye(len(response))[own] if is_nominal else own[:, None] / (len(response) - 1))
    return np.hstack(columns)


def _sums_of(chains: Chains, likelihood: ChainLikelihood, gamma: Floats, step: int) -> list[_Sums]:
    chains = chains.thinned(step) if step > 1 else chains
    layout = likelihood.layout
    allows = layout.states_of_answers.to_dense() > 0
    features = _features(layout)
    prior = np.ones(1) if likelihood.effect is None else likelihood.effect.weights

    def of_chunk(start: int, stop: int) -> list[_Sums]:
        chunk = likelihood.chunk(chains, start, stop, gamma)
        windows, transitions = likelihood.all_transitions(chunk)
        is_whole = (allows.sum(axis=1) == 1)[chunk.answers]
        seen = features[allows.argmax(axis=1)[chunk.answers]]

        def residuals(known: Ints) -> Floats:
            expected = chain.predictive(chunk.ptr, windows.ptr, layout.order, transitions, prior, known, allows)
            return (seen - expected @ features) * is_whole[:, None]

        given_the_past = residuals(chunk.answers)
        marginal = residuals(np.full_like(chunk.answers, layout.no_answer))
        by_lag = _earlier(marginal, is_whole, chunk.positions, layout.order + 1)
        by_place = [
            [(given_the_past * earlier).sum(axis=1) for earlier, _ in by_lag],
            [(given_the_past**2).sum(axis=1) * exists for _, exists in by_lag],
            [(earlier**2).sum(axis=1) * is_whole for earlier, _ in by_lag],
        ]
        products, residual_squares, earlier_squares = np.add.reduceat(by_place, chunk.ptr[:-1], axis=2)
        scores, _ = likelihood.weighted_scores(chains, start, stop, gamma)
        weights = weights_of(chains, start, stop)
        clusters = np.zeros(stop - start) if chains.clusters is None else chains.clusters[start:stop]
        return [_Sums(products.T, residual_squares.T, earlier_squares.T, scores / weights[:, None], weights, clusters)]

    width = likelihood.n_nodes * layout.n_states ** (layout.order + 1)
    return likelihood.over_chunks(chains, of_chunk, width=width) or []


def _earlier(values: Floats, is_known: Any, positions: Ints, lag: int) -> list[tuple[Floats, Any]]:
    """The value `lag` places before each, and the mean of those further back; each with whether there is one."""
    places = np.arange(len(positions))
    first = places - positions
    nearest = np.maximum(places - lag, first)
    has_nearest = (positions >= lag) & is_known[nearest]

    sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    counts = np.concatenate([[0], np.cumsum(is_known)])
    n_further = counts[nearest] - counts[first]
    further = (sums[nearest] - sums[first]) / np.maximum(n_further, 1)[:, None]
    return [(values[nearest] * has_nearest[:, None], has_nearest), (further, n_further > 0)]
