"""Probabilities, logits, odds ratios and means, their arithmetic and their labels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.quantities.logit_kinds import KINDS
from tests import dense
from tests.quantities.derivatives import TABLE, Y, check_quantity


@pytest.mark.parametrize("kind", KINDS)
def test_logits_and_odds_ratios(kind):
    check_quantity(mph.logits("b", kind), lambda m: dense.logit(m.sum(axis=(0, 2)), kind))
    check_quantity(
        mph.logits("b", kind, given=["g", "a"]), lambda m: dense.logit(m.transpose(1, 2, 0), kind).transpose(1, 2, 0)
    )
    check_quantity(
        mph.log_odds_ratios("b", "a", [kind, "global"]),
        lambda m: dense.log_odds_ratios(m.sum(axis=2).T, kind, "global"),
    )
    check_quantity(mph.interaction("b", margin=["a", "b"], kind=kind), lambda m: dense.logit(m.sum(axis=2)[0], kind))

    def three_way(m):
        return dense.log_odds_ratios(m[..., 1], kind, kind) - dense.log_odds_ratios(m[..., 0], kind, kind)

    check_quantity(mph.interaction("a", "b", "g", kind=kind), three_way)
    M, C = mph.interaction_matrices(Y.shape, [0, 1, 2], kind=kind)
    assert_allclose(C @ np.log(M @ Y.ravel()), three_way(Y))


def test_probabilities_means_and_arithmetic():
    def p(m):
        return m.sum(axis=(1, 2)) / m.sum()

    check_quantity(mph.probabilities("b", "a"), lambda m: m.sum(axis=2).T / m.sum())
    check_quantity(mph.mean("a", given="g"), lambda m: [1, 2, 3] @ m.sum(axis=1) / m.sum(axis=(0, 1)))
    check_quantity(mph.mean("a", [0, 1, 5]), lambda m: p(m) @ [0, 1, 5])
    P = mph.probabilities("a")
    check_quantity(2 * P[1:] - P[0] / 4 + 1, lambda m: 2 * p(m)[1:] - p(m)[0] / 4 + 1)
    check_quantity((P[-1] / P[:2]).log() * P[0] ** 3, lambda m: np.log(p(m)[-1] / p(m)[:2]) * p(m)[0] ** 3)
    check_quantity(np.array([[1, -1, 2]]) @ (-P).exp(), lambda m: np.exp(-p(m)) @ [1, -1, 2])
    check_quantity([1 / P[[2, 0]], np.array([1, 2, 3]) * P], lambda m: [*(1 / p(m)[[2, 0]]), *(p(m) * [1, 2, 3])])


def test_labels():
    found = mph.fit(TABLE, mph.saturated()).estimate(
        [mph.logits("a", "global", given="g")[1:3], mph.mean("a") - mph.mean("b")]
    )
    assert list(found.index) == ["logit(a>2 | g=1)", "logit(a>1 | g=2)", "mean(a) - mean(b)"]
