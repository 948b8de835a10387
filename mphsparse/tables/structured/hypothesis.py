"""The constraints of a model, estimated at a fit that does not impose them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import inverse_root, squared_lengths
from mphsparse.models.base import Model
from mphsparse.models.compiled import Compiled, compile_in
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.structured.estimation import context_for
from mphsparse.tables.structured.inference import StructuredInference
from mphsparse.tables.structured.margins import NetworkMargins

# The barrier gives a level that nobody chose a standard error of 1e-5 subjects. These lie between that and one subject.
_NO_VARIANCE = 1e-3  # subjects, as a standard error
_DEPENDENT = 1e-4  # a singular value, among constraints of unit standard error
_SAMPLED_ROWS = 2000  # whose scores are kept, for the moments that are small corrections


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`estimates` are `combinations` of the constraints that have the identity as their covariance under the structure.

    What the fit fixes, what no subject informs and what the data do not identify are left out.
    """

    inference: StructuredInference
    compiled: Compiled
    combinations: Floats
    estimates: ParametricEstimates

    @classmethod
    def of(cls, inference: StructuredInference, model: Model, sandwich: bool) -> "Hypothesis":
        """Those of a model of equalities, for which the fit's table is prepared."""
        table = inference.found.posed.table
        compiled = compile_in(context_for(table), model)
        if len(compiled.inequalities):
            raise ModelError("A hypothesis with inequalities has no Wald test.")
        infinite = ~np.isfinite(compiled.program.values(inference.margins_in_the_limit(compiled.layout)))
        if infinite.any():
            raise ModelError(f"Without the hypothesis, {compiled.describe(int(infinite.argmax()))} is not finite.")

        combinations = _testable(inference, inference.derivative_of(compiled.program, compiled.layout))
        labels = range(len(combinations))
        found = inference.estimates(compiled.constraints, compiled.layout, labels, sandwich, combinations)
        if found.lost.any():
            raise ModelError("Without the hypothesis, the data do not determine what it restricts.")
        return cls(inference, compiled, combinations, found)

    @property
    def df(self) -> int:
        """The number of estimates."""
        return len(self.combinations)

    def working_metric(self, null: StructuredInference) -> Floats:
        """A matrix that would make the estimates uncorrelated if the margins were independent multinomials.

        Box's test takes its metric as known. This one, at the fit `null` under the hypothesis, is hardly estimated.
        """
        layout = self.compiled.layout
        network = null.found.posed.joint.network
        total = null.found.posed.table.total
        mu = NetworkMargins(network, layout, total).at(null.found.solution.p).mu
        G = self.compiled.program.linearize(mu)[1].to_scipy()
        answering = {node.axes[-1]: null.expected[node.cells].sum() for node in network.nodes}

        covariance = sp.csr_array((G.shape[0], G.shape[0]))
        for axes in layout.blocks:
            entries = layout.margin(axes).ravel()
            own = G[:, entries]
            means = sp.csr_array((own @ mu[entries])[:, None])
            multinomial = own * mu[entries] @ own.T - means @ means.T / total
            covariance += multinomial * (total / max(1.0, min((answering[axis] for axis in axes), default=total)))
        return inverse_root(self.combinations @ covariance @ self.combinations.T)

    @cached_property
    def _response(self) -> Floats:
        """Coordinates x estimates: a subject's score times this is its influence."""
        steep = self.estimates.inverse.steep
        return dense.product(steep, (self.estimates.derivative @ steep).T)

    def mean_scores(self, metric: Floats) -> MeanScores:
        """Each subject's share of the estimates times `metric`: its influence, and an equal part of their values.

        Their covariance is known only as well as the subjects who answered can tell it, so those are counted.
        """
        inference = self.inference
        table = inference.found.posed.table
        response = self._response @ metric
        total = self.estimates.values @ metric
        sandwich = response.T @ dense.product(inference.score_variance, response)

        some = slice(None, None, -(-len(table.counts) // _SAMPLED_ROWS))
        return MeanScores(
            total=total,
            products=sandwich + np.outer(total, total) / inference.n_answering,
            n_subjects=inference.n_answering,
            rows=inference.scores_of(some) @ response + total / table.total,
            counts=table.counts[some],
            expansion=table.total / table.counts[some].sum(),
        )


def _testable(inference: StructuredInference, derivative: Floats) -> Floats:
    """Combinations x constraints: uncorrelated ones of unit variance, that span what the data can test."""
    inverse = inference.inverse
    root = dense.product(derivative, inverse.steep)
    along_flat = derivative @ inverse.flat
    lengths = np.sqrt(squared_lengths(root) + squared_lengths(along_flat))
    least = _NO_VARIANCE * np.sqrt(inference.found.problem.unit) / inference.found.posed.table.total
    combinations = np.diag(1 / np.where(lengths > least, lengths, np.inf))

    if along_flat.shape[1]:
        squares, vectors = np.linalg.eigh((combinations @ along_flat) @ (combinations @ along_flat).T)
        combinations = vectors[:, squares < _DEPENDENT**2].T @ combinations

    scaled = combinations @ root
    squares, vectors = dense.decompose(np.linalg.eigh, scaled @ scaled.T)
    independent = squares > _DEPENDENT**2
    combinations = (vectors[:, independent] / np.sqrt(squares[independent])).T @ combinations

    guessed = inference.guessed(combinations @ root)
    return dense.null_space(guessed.T, _DEPENDENT).T @ combinations if guessed.shape[1] else combinations
