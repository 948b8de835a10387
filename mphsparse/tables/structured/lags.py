"""The dependence that a chain leaves at longer lags.

At each wave the fitted chain predicts a subject's answer from the earlier ones. If the chain is right, the error of
that prediction has mean zero whatever was answered before, also when answers are missing at random. So the check is
whether subjects return to the answer of some waves ago more or less often than predicted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mphsparse.inference.calibration import CalibratedTest, chi2_test
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.models.markov import Markov
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.structured.estimation import StructuredSolution
from mphsparse.tables.structured.network import Node

_MOST_ROWS = 20_000  # more would show only dependence that is too slight to matter, and slow every summary
_LAGS_IN_THE_TEST = 2  # the next lags, each by itself; all the longer ones are pooled
# If the pooled longer lags keep this share of the excess at the next one, it is a lasting effect of the person.
_LASTING_SHARE = 0.25
_DOUBTED_BELOW = 0.01  # the p-value at which a summary names another model


@dataclass(frozen=True, eq=False)
class LagCheck:
    """`excess` is the rate of returns to the earlier answer less the predicted one, at each of the `lags`.

    Those are the next few, and then all the longer ones together.
    """

    chain: Markov
    lags: list[str]
    excess: Floats
    test: CalibratedTest

    @property
    def next_model(self) -> str | None:
        """The call to try next; None if the chain is not in doubt."""
        if not self.test.pvalue < _DOUBTED_BELOW:
            return None
        chain = self.chain
        is_lasting = len(self.lags) > 1 and self.excess[-1] > _LASTING_SHARE * abs(self.excess[0])
        order = chain.order if is_lasting and chain.order else chain.order + 1
        classes = chain.classes + (order == chain.order)
        return f"markov(..., order={order}, classes={classes})"


def check_lags(found: StructuredSolution, test_of: Callable[[Floats], CalibratedTest] | None = None) -> LagCheck | None:
    """The check of a fitted chain; None if it has no longer lags.

    `test_of` tests the scores of all the rows, where the subjects are not independent.
    """
    chain = found.posed.structure
    if not isinstance(chain, Markov) or chain.order + 1 >= len(chain.waves):
        return None
    table = found.posed.table
    step = -(-len(table.counts) // _MOST_ROWS) if test_of is None else 1
    codes = table.codes[::step]
    counts = table.counts[::step]

    n_lags = len(chain.waves) - 1 - chain.order
    n_scores = min(n_lags, _LAGS_IN_THE_TEST + 1)
    scores, n_pairs = _scores(found, chain, codes, counts, n_scores)
    test = _test_of_subjects(scores, counts) if test_of is None else test_of(scores)

    lags = [str(chain.order + 1 + number) for number in range(n_scores)]
    lags[-1] += " or more" if n_lags > n_scores else ""
    return LagCheck(chain, lags, counts @ scores / np.maximum(n_pairs, 1.0), test)


def _test_of_subjects(scores: Floats, counts: Floats) -> CalibratedTest:
    found = MeanScores(counts @ scores, scores.T * counts @ scores, counts.sum(), scores, counts, expansion=1.0)
    return chi2_test(found.quadratic_form if found.rank else 0.0, found.rank, "pairs")


def _scores(
    found: StructuredSolution, chain: Markov, codes: Ints, counts: Floats, n_scores: int
) -> tuple[Floats, Floats]:
    """Rows x lags: the sums of the errors of prediction in the earlier answers; and how many pairs each lag has."""
    posed = found.posed
    variables = posed.table.variables
    p = found.solution.p
    nodes = posed.joint.network.nodes
    labels = list(dict.fromkeys(level for name in chain.waves for level in posed.table.levels[name]))

    scores = np.zeros((len(codes), n_scores))
    n_pairs = np.zeros(n_scores)
    answers: list[Floats] = []  # of each wave so far: rows x labels, with a one for an exact answer
    long_ago = np.zeros((len(codes), len(labels)))  # their sum over the lags that are pooled
    beliefs: list[Floats] = []  # of the last node: the probability of each cell, given the answers up to it
    for number, node in enumerate(nodes):
        variable = variables[node.axes[-1]]
        own_codes = codes[:, node.axes[-1]]
        by_state = _beliefs_in_states(node, beliefs, len(codes))
        joint = by_state[:, :, None] * node.table(p)
        belief = (joint * variable.evidence[own_codes][:, None, :]).reshape(len(codes), -1)
        beliefs = [belief / belief.sum(axis=1, keepdims=True)]
        if number < len(chain.lasting):
            continue

        to_labels = np.array([[level == label for label in labels] for level in variable.levels], float)
        is_exact = own_codes < len(variable)
        answer = np.eye(variable.n_codes, len(variable))[own_codes] @ to_labels
        errors = (answer - joint.sum(axis=1) @ to_labels) * is_exact[:, None]
        groups = _groups(node, codes, posed.n_manifest, [v.n_codes for v in variables])
        for place in range(min(n_scores, len(answers) - chain.order)):
            earlier = answers[-1 - chain.order - place]
            if place == n_scores - 1:
                earlier = long_ago = long_ago + earlier
            scores[:, place] += (errors * _centred(earlier, groups, counts * is_exact)).sum(axis=1)
            n_pairs[place] += (counts * is_exact) @ earlier.sum(axis=1)
        answers.append(answer)
    return scores, n_pairs


def _beliefs_in_states(node: Node, beliefs: list[Floats], n_rows: int) -> Floats:
    """Rows x states, from the beliefs in the cells of the node before, if that is its parent."""
    if node.parent < 0:
        return np.ones((n_rows, 1))
    return beliefs[0] @ (node.link[:, None] == np.arange(node.n_states))


def _groups(node: Node, codes: Ints, n_manifest: int, n_codes: list[int]) -> Ints:
    """For each row, a number for what it shows of the node's state."""
    return flat_index(codes, n_codes, [axis for axis in node.axes[:-1] if axis < n_manifest])


def _centred(values: Floats, groups: Ints, weights: Floats) -> Floats:
    """Each column less its mean in the row's group. Errors in the fitted transitions then cancel in the scores."""
    totals = np.bincount(groups, weights)
    means = np.column_stack([np.bincount(groups, weights * column) for column in values.T])
    return values - (means / np.where(totals > 0, totals, 1.0)[:, None])[groups]
