"""The step in the corners of many overlapping margins, and the proof that lists its last variables."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import PackedColumns
from mphsparse.tables.solver.corner_step import CornerSystem
from mphsparse.tables.structure.cell_search import Landscape

pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning")


def margin_matrix(codes, shape, blocks):
    sizes = [np.prod([shape[axis] for axis in block], dtype=int) for block in blocks]
    parts = [np.eye(size)[flat_index(codes, shape, block)] for block, size in zip(blocks, sizes, strict=True)]
    return np.hstack(parts).T


@pytest.mark.parametrize("n", [5, 3000])
def test_the_corners_are_a_basis_of_the_margins(n):
    rng = np.random.default_rng(0)
    shape, blocks = (2, 3, 1, 4, 2, 3), [(0, 1), (), (3, 1), (2,), (0, 3, 5), (4, 5), (1, 4), (0, 1)]
    codes = rng.integers(0, shape, (n, 6))
    M = margin_matrix(codes, shape, blocks)
    columns = PackedColumns(codes, shape, blocks, len(M))
    weights = rng.random(n)
    R = columns.corners.R.to_dense()
    assert R.shape[1] == np.linalg.matrix_rank(margin_matrix(all_cells(shape), shape, blocks))
    assert_allclose(R @ columns.corner_gram(weights) @ R.T, M * weights @ M.T, atol=1e-9)
    assert_allclose(columns.gram(weights), M * weights @ M.T, atol=1e-9)


@pytest.mark.parametrize("curvature", [-1e-3, 1e-5, 1.0])
def test_the_step_solves_the_newton_equations_and_tells_a_saddle(curvature):
    rng = np.random.default_rng(0)
    shape, blocks = (2,) * 11, list(combinations(range(11), 2))
    codes = rng.integers(0, 2, (400, 11))
    M = margin_matrix(codes, shape, blocks)
    G = rng.normal(size=(50, len(M)))
    W, c, h, d = rng.lognormal(size=400), rng.normal(size=400), rng.normal(size=50), curvature * rng.normal(1, 1, 220)
    system = CornerSystem(PackedColumns(codes, shape, blocks, len(M)), 50, "auto")
    system.assemble(Rows.from_scipy(np.vstack([G, np.eye(len(M))])), W)
    assert system._reduced is not None

    information, H = np.diag(1 / W) - M.T * d @ M, G @ M
    free = np.linalg.svd(H)[2][50:]
    is_concave = np.linalg.eigvalsh(free @ information @ free.T).min() > 0
    assert is_concave == (curvature < 1)
    assert system.factorize(d) == is_concave
    if is_concave:
        expected = np.linalg.solve(np.block([[information, -H.T], [H, np.zeros((50, 50))]]), np.append(c / W, -h))
        assert_allclose(np.concatenate(system.solve(c, h)), expected, atol=1e-7)


@pytest.mark.parametrize(("n", "has_an_empty_margin"), [(1000, False), (25, True)])
def test_a_fit_is_that_of_the_plain_step(n, has_an_empty_margin):
    frame = mph.datasets.simulated_panel(n, 11, 2)
    if has_an_empty_margin:
        frame["y2"] = frame["y1"]
    table = mph.Table.from_frame(frame)
    model = mph.equal(*[mph.log_odds_ratios(a, b) for a, b in combinations(table.names, 2)])
    fit, plain = mph.fit(table, model), mph.fit(table, model, backend="superlu")
    assert fit.converged
    assert_allclose(fit.g2, plain.g2, atol=1e-6)
    assert_allclose(fit.params, plain.params, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "order"), [((2,) * 17, 2), ((3, 2, 5, 4, 2, 3, 2, 2), 2), ((2,) * 10, 3), ((1500, 3), 2), ((4,), 1)]
)
def test_the_search_finds_the_best_cells_of_the_whole_table(shape, order):
    blocks = list(combinations(range(len(shape)), order))
    sizes = [np.prod([shape[axis] for axis in block]) for block in blocks]
    v = np.random.default_rng(1).normal(size=sum(sizes))
    cells = all_cells(shape)
    parts = np.split(v, np.cumsum(sizes)[:-1])
    w = sum(part[flat_index(cells, shape, block)] for part, block in zip(parts, blocks, strict=True))

    found, proved = Landscape(shape, blocks, v).best(cells[w.argmin()].copy(), 0.1, 10**9, list)
    places = flat_index(found, shape, range(len(shape)))
    assert proved
    assert places[0] == w.argmax()
    assert set(np.argsort(-w)[:200].tolist()) <= set(places.tolist())


def test_a_working_set_whose_rounds_lose_ground_still_ends():
    """Few subjects and a strong drift: most of the mass goes to cells that come in late."""
    table = mph.Table.from_frame(mph.datasets.simulated_panel(200, 20, 5, drift=0.3))
    model = mph.marginal_homogeneity(table.names)
    fit = mph.fit(table, model, route="working-set")
    assert fit.optimality.proved
    assert_allclose(fit.g2, mph.fit(table, model).g2, atol=1e-6)
