"""Models of a table a x b x c, each stated twice: for the package, and in dense NumPy.

The second statement decides, without the package, whether an input must fit or be refused, and whether a fit is right.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

import mphsparse as mph
from tests import dense

B = mph.mean("b")
C = mph.mean("c")
VANISHED = 1e-7  # a fitted probability below this is on its way to zero, and its log has no digits to check


@dataclass(frozen=True)
class Claim:
    """`link(m)` is in the span of `design(shape)`; or with no design it is zero, or at least zero."""

    link: Callable
    design: Callable | None = None
    linear: bool = False  # in the probabilities, or in those within the levels of a
    inequality: bool = False

    @np.errstate(all="ignore")
    def values(self, m):
        return np.ravel(self.link(m))

    def X(self, shape):
        return self.design(shape) if self.design else np.zeros((len(self.values(np.ones(shape))), 0))

    def constraints(self, m):
        """The link's distance from the span. Entries that the span leaves free do not count, even if undefined."""
        X = self.X(m.shape)
        U = dense.null_space(X) if X.size else np.eye(len(X))
        bound = np.abs(U).sum(axis=1) > 1e-9
        with np.errstate(invalid="ignore"):
            return self.values(m)[bound] @ U[bound]


@dataclass(frozen=True)
class SmallModel:
    model: mph.Model | None  # None if it depends on the shape
    claims: tuple[Claim, ...]
    df: tuple[int | None, int | None]  # for the shapes 2 x 3 x 3 and 3 x 3 x 3, counted by hand
    given_a: bool = False  # it is about the distributions within the levels of a
    loglinear: bool = False  # it leaves structural zeros out, where another model would take their logs


def scores(size):
    return np.arange(1.0, size + 1)


def covariance(m):
    """The covariance matrix of b and c."""
    p = m.sum(axis=0).ravel() / m.sum()
    x = np.indices(m.shape[1:]).reshape(2, -1)
    centred = x - (x @ p)[:, None]
    return centred * p @ centred.T


def correlation(m):
    cov = covariance(m)
    return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])


def kappas(m):
    p = m / m.sum(axis=(1, 2), keepdims=True)
    chance = (p.sum(axis=1) * p.sum(axis=2)).sum(axis=1)
    return (np.einsum("aii->a", p) - chance) / (1 - chance)


def group_means(m):
    return [m.sum(axis=axis) @ scores(m.shape[1]) / m.sum(axis=(1, 2)) for axis in (2, 1)]


def cumulative_logits(m):
    return [dense.logit(m.sum(axis=axes), "global") for axes in [(0, 2), (0, 1)]]


def imbalance(m):
    """The distribution of b less that of c."""
    return (m.sum(axis=(0, 2)) - m.sum(axis=(0, 1))) / m.sum()


def terms(*margins):
    """The design of a hierarchical model of the whole table."""
    return lambda shape: dense.margin_matrix(shape, margins).T


def rows_and_columns(rows, columns):
    """The design of an additive two-way layout."""
    return dense.margin_matrix((rows, columns), [[0], [1]]).T if columns else np.zeros((0, 1))


def in_the_margin(association):
    """The claim that the log counts of b x c are additive, but for the columns `association(i, j)`."""

    def design(shape):
        i, j = np.indices(shape[1:]).reshape(2, -1)
        return np.column_stack([rows_and_columns(*shape[1:]), association(i, j)])

    return Claim(lambda m: np.log(m.sum(axis=0)), design)


def unordered_pairs(i, j):
    return np.eye(len(i))[np.minimum(i, j) * (i.max() + 1) + np.maximum(i, j)]


def corners(m):
    return m[0] - m[-1]


TWO_WAY = Claim(np.log, terms([0, 1], [0, 2], [1, 2]))
HOMOGENEOUS = Claim(imbalance, linear=True)
MEANS = Claim(lambda m: imbalance(m) @ scores(m.shape[1]), linear=True)

MODELS = {
    "saturated": SmallModel(mph.saturated(), (), (0, 0)),
    "homogeneity": SmallModel(
        mph.marginal_homogeneity(["b", "c"], given="a"),
        (Claim(lambda m: [imbalance(group[None]) for group in m], linear=True),),
        (4, 6),
        given_a=True,
    ),
    "independence": SmallModel(
        mph.independence("b", "c", "a"), (Claim(np.log, terms([0, 1], [0, 2])),), (8, 12), loglinear=True
    ),
    "two-way terms": SmallModel(mph.loglinear("(a + b + c)**2"), (TWO_WAY,), (4, 8), loglinear=True),
    "margin": SmallModel(
        mph.loglinear("b + c", margin=["b", "c"]), (in_the_margin(lambda i, j: 0 * i),), (4, 4), loglinear=True
    ),
    "quasi-symmetry": SmallModel(
        mph.quasi_symmetry("b", "c"), (in_the_margin(unordered_pairs),), (1, 1), loglinear=True
    ),
    "uniform association": SmallModel(
        mph.uniform_association("b", "c"), (in_the_margin(np.multiply),), (3, 3), loglinear=True
    ),
    "joint and marginal": SmallModel(
        mph.loglinear("a*b + a*c + b*c") & mph.marginal_homogeneity(["b", "c"]),
        (TWO_WAY, HOMOGENEOUS),
        (6, 10),
        loglinear=True,
    ),
    "means": SmallModel(mph.equal(B, C), (MEANS,), (1, 1)),
    "variances": SmallModel(
        mph.equal(mph.variance("b"), mph.variance("c")), (Claim(lambda m: np.diff(covariance(m).diagonal())),), (1, 1)
    ),
    "correlation": SmallModel(mph.zero(mph.correlation("b", "c")), (Claim(correlation),), (1, 1)),
    "kappas": SmallModel(
        mph.equal(mph.kappa("b", "c", given="a")),
        (Claim(kappas, lambda shape: np.ones((shape[0], 1))),),
        (1, 2),
        given_a=True,
    ),
    "cumulative logits": SmallModel(
        mph.linear([mph.logits(v, "global") for v in "bc"], "level + item"),
        (Claim(cumulative_logits, lambda shape: rows_and_columns(2, shape[1] - 1)),),
        (1, 1),
    ),
    "mean response": SmallModel(
        mph.linear([mph.mean(v, given="a") for v in "bc"], "item + a"),
        (Claim(group_means, lambda shape: rows_and_columns(2, shape[0])),),
        (1, 2),
        given_a=True,
    ),
    "ordered means": SmallModel(mph.at_least(B, C), (Claim(MEANS.link, linear=True, inequality=True),), (None, None)),
    "positive dependence": SmallModel(
        mph.at_least(mph.log_odds_ratios("b", "c")),
        (Claim(lambda m: dense.log_odds_ratios(m.sum(axis=0), "local", "local"), inequality=True),),
        (None, None),
    ),
    "matrix": SmallModel(None, (Claim(lambda m: np.log(m.sum(axis=(0, 2)) / m.sum(axis=(0, 1)))),), (2, 2)),
    "function": SmallModel(mph.FunctionModel(corners), (Claim(lambda m: corners(m.ravel()), linear=True),), (1, 1)),
}


def model_for(name, shape):
    if name != "matrix":
        return MODELS[name].model
    return mph.MatrixModel(dense.margin_matrix(shape, [[1], [2]]), K=np.kron([[1], [-1]], np.eye(shape[1])))


def constraints(name, m):
    """h(m), perhaps with redundant rows."""
    return np.concatenate([[], *(claim.constraints(m) for claim in MODELS[name].claims)])


def jacobian(name, m):
    """dh/dm, with a column for each cell."""
    with np.errstate(all="ignore"):
        return dense.jacobian(lambda cells: constraints(name, cells.reshape(m.shape)), m.ravel())


def strata_of(shape, sampling):
    """Z', with a row for each stratum."""
    return dense.margin_matrix(shape, [[0] if sampling is not None and sampling.strata else []])


def fixed_strata_of(shape, sampling):
    """Z_F', with a row for each stratum of fixed size."""
    strata = strata_of(shape, sampling)
    fixed = "all" if sampling is None else sampling.fixed
    if isinstance(fixed, str):
        return strata if fixed == "all" else strata[:0]
    return strata[[level - 1 for level in fixed]]


# What must be refused

EMPTY_STRATUM = mph.DataError, "of the strata are empty"
EMPTY_GROUP = mph.ModelError, "of those groups are empty"
NO_CORRELATION = mph.ModelError, "A correlation is undefined on these data"
NO_KAPPA = mph.ModelError, "Kappa is undefined on these data"
NO_LOGITS = mph.ModelError, "X is rank deficient"
NO_INEQUALITIES = mph.ModelError, "takes no inequalities"
LOG_OF_A_STRUCTURAL_ZERO = mph.ModelError, "undefined on these data.*structural zero"
CONTRADICTORY = mph.InfeasibleError, "contradictory"
WLS_UNDEFINED = mph.ModelError, "constraints are undefined at the observed counts"
WLS_SINGULAR = mph.ModelError, "covariance of the constraints is singular"
MDI_IMPOSSIBLE = mph.InfeasibleError, "leaves the empty cells empty"


def reasons_to_refuse(name, y, sampling=None, estimator="ml", zeros=None):
    """Each error and message that the input deserves. With none it must fit."""
    spec = MODELS[name]
    allowed = np.ones(y.shape, bool) if zeros is None else ~zeros
    strata = strata_of(y.shape, sampling)
    empty_group = spec.given_a and not y.sum(axis=(1, 2)).all()
    has_inequalities = any(claim.inequality and claim.values(y).size for claim in spec.claims)
    with np.errstate(all="ignore"):
        faults = {
            EMPTY_STRATUM: not (strata @ y.ravel()).all(),
            EMPTY_GROUP: empty_group,
            NO_CORRELATION: name == "correlation" and not np.isfinite(correlation(y)),
            NO_KAPPA: name == "kappas" and not np.isfinite(kappas(y)).all(),
            NO_LOGITS: name == "cumulative logits" and y.shape[1] == 1,
            NO_INEQUALITIES: has_inequalities and estimator != "ml",
            LOG_OF_A_STRUCTURAL_ZERO: not (allowed.all() or spec.loglinear or is_defined(name, 1.0 * allowed)),
            CONTRADICTORY: not linear_claims_can_hold(name, y, allowed),
        }

    if estimator != "ml" and not has_inequalities:
        undefined = empty_group or not is_defined(name, y)
        singular = not undefined and loses_rank_on_the_occupied_cells(name, y, strata)
        faults[WLS_UNDEFINED] = estimator == "wls" and undefined
        faults[WLS_SINGULAR] = estimator == "wls" and singular
        faults[MDI_IMPOSSIBLE] = estimator == "mdi" and (undefined or singular)
    return [reason for reason, found in faults.items() if found]


def is_defined(name, m):
    return np.isfinite(constraints(name, m)).all()


def linear_claims_can_hold(name, y, allowed):
    """By a linear program: some table meets them that is positive where y is, and zero where it is not allowed."""
    bounds = [(1.0 * seen, None if free else 0) for seen, free in zip(y.ravel() > 0, allowed.ravel(), strict=True)]
    for claim in MODELS[name].claims:
        if claim.linear:
            A = np.column_stack([claim.values(cell.reshape(y.shape)) for cell in np.eye(y.size)])
            A = np.nan_to_num(A)  # a cell adds nothing to the distributions of the other groups
            zero = np.zeros(len(A))
            rows = {"A_ub": -A, "b_ub": zero} if claim.inequality else {"A_eq": A, "b_eq": zero}
            if not scipy.optimize.linprog(np.zeros(y.size), bounds=bounds, **rows).success:
                return False
    return True


def loses_rank_on_the_occupied_cells(name, y, strata):
    """Whether some constraint cannot be moved by the occupied cells, once the totals of the strata are held."""
    p = y / y.sum()
    generic = np.random.default_rng(0).uniform(0.5, 1.5, y.shape)
    full = np.vstack([jacobian(name, generic), strata])
    occupied = np.vstack([jacobian(name, p), strata])[:, y.ravel() > 0]
    return np.linalg.matrix_rank(occupied, 1e-9) < np.linalg.matrix_rank(full, 1e-9)


# What a fit must meet


def without_the_vanished(p):
    return np.where(p > VANISHED, p, 0.0)


def check_constraints(name, m, zeros=None):
    """Every claim holds where its link is finite, and can hold in the limit where it is infinite."""
    p = m / m.sum()
    allowed = np.ones(m.shape) if zeros is None else 1.0 * ~zeros
    for claim in MODELS[name].claims:
        limit = claim.values(without_the_vanished(p))
        finite = np.isfinite(limit)
        infinite = np.isinf(limit) & np.isfinite(claim.values(allowed))
        values = claim.values(p)[finite]
        if claim.inequality:
            assert (values > -1e-6).all()
            assert (limit[infinite] > 0).all()
        else:
            X = claim.X(m.shape)
            assert_in_span(values, X[finite])
            assert can_run_off(np.sign(limit[infinite])[:, None] * X[infinite], X[finite])


def can_run_off(rising, still):
    """By a linear program: some direction of beta raises all the rows `rising`, and leaves the rows `still` alone."""
    if not rising.size:
        return not len(rising)
    rows = {"A_ub": -rising, "b_ub": -np.ones(len(rising)), "A_eq": still, "b_eq": np.zeros(len(still))}
    return scipy.optimize.linprog(np.zeros(rising.shape[1]), bounds=(None, None), **rows).success


def check_likelihood_equations(name, y, m, sampling):
    """Lang's y - m + D H lambda = 0. On the boundary, where H does not exist, there is nothing to check."""
    p = m / y.sum()
    if is_defined(name, without_the_vanished(p)):
        normals = np.vstack([jacobian(name, p), fixed_strata_of(y.shape, sampling)]) * p.ravel()
        assert_in_span((y / y.sum() - p).ravel(), normals.T)


def check_discrimination_equations(name, y, m, sampling):
    """The empty cells stay empty, and on the others log(m / y) is a combination of the constraints' gradients."""
    occupied = y > 0
    assert not m[~occupied].any()
    normals = np.vstack([jacobian(name, m / y.sum()), strata_of(y.shape, sampling)])
    assert_in_span(np.log(m[occupied] / y[occupied]), normals.T[occupied.ravel()])


def wald_statistics(name, y, sampling):
    """The values that h'(H'V H)^-1 h may take, where V is the covariance of the counts."""
    p = y / y.sum()
    h = constraints(name, p)
    H = jacobian(name, p)
    fixed = fixed_strata_of(y.shape, sampling) * p.ravel()
    V = np.diag(p.ravel()) - fixed.T / fixed.sum(axis=1) @ fixed
    cov = H @ V @ H.T

    choices = [np.arange(len(h))]
    if name == "matrix":  # Each equal log margin follows from the others only where they hold, so any one may go.
        choices = [np.delete(choices[0], row) for row in range(len(h))]
    return [y.sum() * h[rows] @ np.linalg.pinv(cov[rows][:, rows], 1e-10) @ h[rows] for rows in choices]


def assert_in_span(values, X):
    projected = X @ np.linalg.lstsq(X, values, rcond=1e-10)[0] if X.size else 0.0
    assert_allclose(values, projected, rtol=0, atol=1e-6, equal_nan=False)
