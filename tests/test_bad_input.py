"""Each fault gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import mphsparse as mph
from bench.benchmarks.workloads import panel
from tests import dense
from tests.marks import classical_values

Y = np.array([[10.0, 4, 2], [3, 12, 5], [1, 6, 9]])
HOMOGENEITY = mph.marginal_homogeneity([0, 1])
HOMOGENEITY_G2 = dense.linear_g2(Y.ravel(), np.kron([1, -1], np.eye(3)[:2]) @ dense.margin_matrix((3, 3), [[0], [1]]))
P0 = mph.probabilities(0)


def spoiled(value):
    y = Y.copy()
    y[1, 2] = value
    return y


def broken_csr():
    matrix = sp.csr_array(np.eye(9))
    matrix.indices[3] = 99
    return matrix


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (spoiled(-1), "negative.*1, 2"),
        (spoiled(np.nan), "NaN"),
        (spoiled(np.inf), "infinite"),
        (np.zeros((3, 3)), "empty"),
        (np.zeros((0, 3)), "empty"),
        ([["a", "b"], ["c", "d"]], "numbers"),
        ([[1, 2], [3]], "numbers"),
        (Y + 1j, "complex"),
        (pd.DataFrame({"a": [1, 2], "b": [1, 1]}), "Table.from_frame"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(mph.DataError, match=message):
        mph.fit(counts, HOMOGENEITY)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: mph.MatrixModel(np.ones((2, 8))), "8 columns, but the table has 9"),
        (lambda: mph.MatrixModel(np.ones((2, 9)), np.ones((1, 3))), "C has 3 columns, but M has 2 rows"),
        (lambda: mph.MatrixModel(C=np.ones((1, 3))), "C has 3 columns"),
        (lambda: mph.MatrixModel(K=np.ones((8, 1))), "K has 8 rows"),
        (lambda: mph.MatrixModel(X=np.ones((8, 1))), "X has 8 rows"),
        (lambda: mph.MatrixModel(K=np.ones(9), X=np.ones(9)), "not both"),
        (
            lambda: mph.MatrixModel(X=pd.DataFrame({"a": np.ones(9), "b": range(9), "c": range(1, 10)})),
            "rank deficient.*'c'",
        ),
        (lambda: mph.MatrixModel(-np.eye(9)), "negative entry"),
        (lambda: mph.MatrixModel(np.zeros((1, 9))), "Row 0 of M is zero"),
        (lambda: mph.MatrixModel(C=np.full((1, 9), np.nan)), "C holds NaN"),
        (lambda: mph.MatrixModel(broken_csr()), "not a valid matrix"),
        (lambda: mph.FunctionModel(lambda m: np.log(-m[0])), "returned NaN"),
        (lambda: mph.FunctionModel(lambda m: "x"), "real numbers"),
        (lambda: mph.FunctionModel(lambda m: m[0] - m[1], lambda m: np.ones(9)), "not the derivative"),
        (lambda: mph.FunctionModel(lambda m: m[0] - m[1], lambda m: np.ones((2, 9))), "shape"),
        (lambda: mph.FunctionModel(lambda m: m[0] - 3 if m[0] > 8 else np.nan), "NaN"),
        (lambda: mph.marginal_homogeneity([0]), "at least two"),
        (lambda: mph.marginal_homogeneity([0, 0]), "more than once"),
        (lambda: mph.marginal_homogeneity([0, 2]), "no variable 2"),
        (lambda: mph.equal(P0, mph.logits(1)), "3 entries.*has 2"),
        (lambda: mph.zero(mph.logits(0, "globl")), "Did you mean 'global'"),
        (lambda: mph.zero(P0[5]), "not a valid choice"),
        (lambda: mph.zero(P0 + mph.logits(1)), "3 and 2 entries"),
        (lambda: mph.fixed(P0, [0.5, 0.5]), "3 entries, but 2"),
        (lambda: mph.fixed(P0, np.nan), "finite"),
        (lambda: mph.zero(mph.mean(0, given=0)), "more than once"),
        (lambda: P0, "Expected a model"),
        (lambda: HOMOGENEITY and HOMOGENEITY, "with &"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(mph.ModelError, match=message):
        mph.fit(Y, model())


@pytest.mark.parametrize(
    "model",
    [
        mph.fixed(P0, [0.5, 0.6, 0.2]),
        mph.fixed(P0[:2], [0.7, 0.6]),
        mph.fixed(P0[0], -0.1),
        mph.zero(P0[0]),
        mph.fixed(mph.mean(0), 3.5),
        mph.fixed(P0.__rmatmul__(np.ones(3)), 2),
        HOMOGENEITY & mph.fixed(mph.mean(0) - mph.mean(1), 0.3),
        mph.zero(mph.logits(0)) & mph.fixed(mph.logits(0, "local")[1], 1),
        mph.zero(mph.logits(0)) & mph.fixed(P0[0], 0.5),
        mph.MatrixModel(C=np.eye(9)[0] + np.eye(9)[1], log=False),
        mph.FunctionModel(lambda m: [m[0] - m[1], m[0] - m[1] - 1]),
        mph.FunctionModel(lambda m: m.sum() - 1000),
        mph.FunctionModel(lambda m: m[0] / m[1] + 1),
    ],
    ids=repr,
)
def test_contradictory_constraints(model, method):
    with pytest.raises(mph.InfeasibleError, match="contradictory"):
        mph.fit(Y, model, method=method)


@pytest.mark.parametrize(
    "model",
    [
        HOMOGENEITY & HOMOGENEITY,
        mph.equal(P0, mph.probabilities(1)),
        HOMOGENEITY & mph.equal(mph.mean(0), mph.mean(1)),
        HOMOGENEITY & mph.equal(mph.logits(0), mph.logits(1)),
        mph.equal(mph.logits(0, "global"), mph.logits(1, "global")) & mph.equal(mph.logits(0), mph.logits(1)),
        mph.MatrixModel(mph.marginal_matrix((3, 3), [[0], [1]]), np.hstack([np.eye(3), -np.eye(3)])),
    ],
    ids=repr,
)
@classical_values
def test_redundant_constraints_are_dropped(model, backend):
    fit, plain = mph.fit(Y, model, backend=backend), mph.fit(Y, HOMOGENEITY)
    assert (fit.g2, fit.df) == pytest.approx((plain.g2, 2))
    assert plain.g2 == pytest.approx(HOMOGENEITY_G2)
    np.testing.assert_allclose(fit.estimate(P0), plain.estimate(P0), atol=1e-8)
    assert "follow from the others" in fit.notes["redundant"]


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        (lambda: mph.Sampling([0]), r"strata are empty: \(0=2\)"),
        (lambda: mph.Sampling([1, 1, 1, 2, 2, 2, 3, 3, 3]), r"strata are empty: \(2\)"),
        (lambda: mph.Sampling([1, 2, 3, 4]), "4 labels for a table of 9"),
        (lambda: mph.Sampling(["x"]), "no variable 'x'"),
        (lambda: mph.Sampling([1], [7]), "no level of 1"),
        (lambda: mph.Sampling([1], "some"), "'all', 'none' or a list"),
        (lambda: "poisson", "must be a Sampling"),
    ],
)
def test_bad_sampling(sampling, message):
    with pytest.raises(mph.DataError, match=message):
        mph.fit(Y * [[1], [0], [1]], mph.saturated(), sampling())


def test_an_empty_group_has_no_probabilities():
    with pytest.raises(mph.ModelError, match=r"groups are empty: \(0=2\)"):
        mph.fit(Y * [[1], [0], [1]], mph.equal(mph.mean(1, given=0)))


@pytest.mark.parametrize("option", ["method", "route", "backend", "starts", "max_iter", "seed"])
def test_bad_options(option):
    with pytest.raises(mph.MphError, match=option):
        mph.fit(Y, HOMOGENEITY, **{option: "x"})


def test_non_convergence_is_not_silent():
    with pytest.warns(mph.ConvergenceWarning, match="max_iter") as caught:
        fit = mph.fit(Y, HOMOGENEITY, max_iter=1)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert not fit.optimality.is_maximum
    assert "did not converge" in str(fit.summary())


def test_requests_too_large_are_refused():
    table = mph.Table.from_frame(panel(200, 30, 5))
    homogeneity = mph.marginal_homogeneity(table.names)
    requests = {
        "array of 9.313e\\+20 cells": table.to_array,
        "list of 9.313e\\+20 cells": lambda: mph.fit(table, mph.MatrixModel()),
        "list of": lambda: mph.fit(table, homogeneity, route="listed"),
        "aitchison-silvey": lambda: mph.fit(table, homogeneity, method="regression"),
        "244,140,625 cells; the limit is 5,000,000": lambda: mph.fit(
            table, mph.zero(mph.interaction(*table.names[:12]))
        ),
        "matrix on": lambda: mph.marginal_matrix(table.shape, [[0]]),
        "covariance matrix of 99,856 cells": lambda: mph.fit(np.ones((316, 316)), mph.saturated()).cov(),
    }
    for message, request in requests.items():
        with pytest.raises(mph.TooLargeError, match=message):
            request()


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr", "messy"])
def test_the_callers_data_are_not_changed(form):
    M = mph.marginal_matrix((3, 3), [[0], [1]])
    if form == "messy":  # unsorted, duplicated, and with 64-bit indices
        indices = M.indices.reshape(6, 3)[:, ::-1].repeat(2, axis=1).ravel().astype(np.int64)
        M = sp.csr_array((np.full(36, 0.5), indices, 2 * M.indptr.astype(np.int64)), shape=(6, 9))
    else:
        M = M.asformat(form)
    y, entries = Y.copy(), M.nnz

    def vandal(mu):
        mu /= mu[:3].sum()
        return mu[:2] - mu[3:5]

    right = mph.fit(Y, HOMOGENEITY).g2
    assert right == pytest.approx(HOMOGENEITY_G2)
    model = mph.MatrixModel(M, np.hstack([np.eye(3), -np.eye(3)]), log=False)
    assert mph.fit(y, model).g2 == pytest.approx(right)
    assert mph.fit(y, mph.FunctionModel(vandal, M=M)).g2 == pytest.approx(right)
    assert model.M.format == model.C.format == "csr"
    assert M.nnz == entries
    assert (y == Y).all()
    assert y.flags.writeable
