"""The null hypotheses that are simulated, each with a departure from it and a quantity whose value is known."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

import mphsparse as mph
from bench.calibration import available_cases, chains, surveys
from bench.calibration import generators as gen
from bench.calibration.generators import RARE, SKEWED, even

CHEAP = 2000  # replicates, where a fit and its test take a few hundredths of a second
COSTLY = 500


@dataclass(frozen=True)
class Scenario:
    """`draw(rng, effect)` gives a frame, and `fit(frame)` the model's fit. `wider` gives a fit to test it against.

    `intervals(fit, calibrated)` gives a frame of intervals, whose true values under the null are `truth`.
    With `draws`, the test is not that of `test()`, but `bootstrap(draws)`. The intervals are those of the wider fit,
    if there is one and not `covers_null`.
    """

    title: str
    draw: Callable
    fit: Callable
    effect: float | None
    intervals: Callable | None = None
    truth: Any = None
    replicates: int = CHEAP
    wider: Callable | None = None
    draws: int | None = None
    covers_null: bool = False


def waves_of(frame):
    return [name for name in frame if name.startswith("y")]


def fitting(model_of):
    """The fit of `model_of(waves)` to a frame, in which a column g has the strata."""

    def fit(frame):
        table = mph.Table.from_frame(frame, missing="keep")
        return mph.fit(table, model_of(waves_of(frame)), mph.Sampling(["g"]) if "g" in frame else None)

    return fit


def estimating(quantity):
    return lambda fit, calibrated: fit.estimate(quantity, calibrated=calibrated)


def slope_interval(fit, calibrated):
    frame = fit.params_frame(calibrated=calibrated)
    return frame[frame.index.str.endswith("x")]


def equal_odds_ratios(pairs_of):
    return fitting(lambda waves: mph.equal(*(mph.log_odds_ratios(a, b) for a, b in pairs_of(waves))))


def equal_alphas(waves):
    return mph.equal(mph.cronbach_alpha(waves[:5]), mph.cronbach_alpha(waves[5:]))


def same_in_both_groups(waves):
    model = mph.saturated()
    for wave in waves:
        shares = mph.probabilities(wave, given="g")
        model &= mph.equal(shares[: len(SKEWED)], shares[len(SKEWED) :])
    return model


def chain(waves):
    return mph.loglinear(" + ".join(f"{a}*{b}" for a, b in pairwise(waves)))


def second_order_chain(waves):
    return mph.loglinear(" + ".join("*".join(waves[first : first + 3]) for first in range(len(waves) - 2)))


def regressing(formula, **options):
    return lambda frame: mph.regress(frame, {mph.logits("y1", kind="global"): formula}, **options)


def homogeneity(title, draw, shares, effect, replicates=CHEAP):
    fit = fitting(mph.marginal_homogeneity)
    intervals = estimating(mph.probabilities("y1"))
    return Scenario(f"homogeneity {title}", draw, fit, effect, intervals, np.array(shares), replicates)


def panel(levels, waves, n, effect, shares=None, replicates=CHEAP):
    title = f"{levels}^{waves}, n = {n:,}" + (", rare" if shares else "")
    shares = shares or even(levels)
    return homogeneity(title, gen.drifting(n, waves, shares), shares, effect, replicates)


def strata(title, sizes, waves, levels, effect):
    draw = gen.in_groups(gen.drifting(sum(sizes), waves, even(levels)), sizes)
    fit = fitting(lambda waves: mph.marginal_homogeneity(waves, given="g"))
    intervals = estimating(mph.probabilities("y1", given="g"))
    return Scenario(f"homogeneity {levels}^{waves} {title}", draw, fit, effect, intervals, 1 / levels)


def markov(waves, n, effect):
    title = f"first-order chain 3^{waves}, n = {n}"
    intervals = estimating(mph.probabilities("y1"))
    return Scenario(title, gen.sticky(n, waves, even(3), 0.4), fitting(chain), effect, intervals, 1 / 3, COSTLY)


def latent(items, n, effect):
    def fit(frame):
        return mph.latent_class(frame, 2, starts=3)

    def intervals(fit, calibrated):
        return fit.estimate(mph.probabilities("y3"), calibrated=calibrated)

    title = f"two latent classes 2^{items}, n = {n}"
    return Scenario(title, gen.two_classes(n, items), fit, effect, intervals, np.array([0.53, 0.47]), COSTLY)


def clusters(title, sizes, n_treated, effect):
    null, wider = (regressing(formula, cluster="cluster") for formula in ("1", "x"))
    draw = gen.clustered(sizes, n_treated)
    return Scenario(f"regress, {title}", draw, null, effect, slope_interval, 0.0, wider=wider)


SCENARIOS = {
    "dense": panel(3, 4, 500, 0.1),
    "rare7": panel(5, 7, 300, 0.13, RARE),
    "long200": panel(5, 20, 200, 0.15),
    "long500rare": panel(5, 20, 500, 0.1, RARE),
    "long2000": panel(5, 20, 2000, 0.045),
    "bootstrap": Scenario(
        "homogeneity 5^20, n = 200, by `bootstrap(19)`",
        gen.drifting(200, 20, even(5)),
        fitting(mph.marginal_homogeneity),
        effect=None,
        replicates=COSTLY,
        draws=19,
    ),
    "waves50": panel(5, 50, 500, 0.08, replicates=COSTLY),
    "waves50few": panel(5, 50, 100, 0.17, replicates=COSTLY),
    "waves100": panel(5, 100, 300, 0.08, replicates=COSTLY),
    "small": panel(3, 4, 60, 0.3),
    "edge3": panel(3, 4, 150, effect=None),
    "edge5": panel(5, 7, 800, effect=None),
    "mcnemar": panel(2, 2, 60, effect=None),
    "bump": homogeneity("5^20, n = 200, one wave off", gen.bumped(200, 20, even(5)), even(5), 0.25),
    "sticky": homogeneity("4^10, n = 150, skewed chain", gen.sticky(150, 10, SKEWED, 0.8), SKEWED, effect=None),
    "cyclic": homogeneity("4^12, n = 100, cyclic chain", gen.cyclic(100, 12, 4), even(4), 0.3),
    "strata": strata("in 30 strata of 20", [20] * 30, 3, 3, 0.2),
    "unequal": strata("in strata of 30 and 300", [30, 300], 6, 4, 0.15),
    "between": Scenario(
        "groups of 30 and 300 alike, 4^6, skewed",
        gen.shifted_group([30, 300], 6, SKEWED),
        fitting(same_in_both_groups),
        0.45,
        estimating(mph.probabilities("y1", given="g")),
        np.tile(SKEWED, 2),
    ),
    "adjacent": Scenario(
        "adjacent odds ratios equal, 3^10, n = 300",
        gen.loading(300, 10, even(3), rho=0.6),
        equal_odds_ratios(pairwise),
        0.25,
        estimating(mph.log_odds_ratios("y1", "y2")),
        gen.true_log_odds_ratios(even(3), rho=0.6),
    ),
    "pairs": Scenario(
        "all odds ratios equal, 2^10, n = 300",
        gen.loading(300, 10, even(2), rho=0.0),
        equal_odds_ratios(lambda waves: combinations(waves, 2)),
        0.15,
        estimating(mph.log_odds_ratios("y1", "y2")),
        gen.true_log_odds_ratios(even(2), rho=0.0),
    ),
    "alphas": Scenario(
        "equal alphas, 3^10, n = 200",
        gen.loading(200, 10, even(3), rho=0.0),
        fitting(equal_alphas),
        0.12,
        estimating(mph.cronbach_alpha([f"y{item}" for item in range(1, 6)])),
        gen.true_alpha(even(3), items=5),
    ),
    "shares": Scenario(
        "given shares, rare, n = 60",
        gen.given_shares(60, RARE),
        fitting(lambda waves: mph.fixed(mph.probabilities("y1"), RARE)),
        0.08,
    ),
    "chain6": markov(6, 300, 0.15),
    "chain5": markov(5, 500, 0.12),
    "nested": Scenario(
        "homogeneity against that of each half, 5^20, n = 200",
        gen.drifting(200, 20, even(5)),
        fitting(mph.marginal_homogeneity),
        0.12,
        replicates=COSTLY,
        wider=fitting(lambda waves: mph.marginal_homogeneity(waves[:10]) & mph.marginal_homogeneity(waves[10:])),
    ),
    "order": Scenario(
        "first-order chain against second-order, 3^6, n = 300",
        gen.sticky(300, 6, even(3), 0.4),
        fitting(chain),
        effect=None,
        replicates=COSTLY,
        wider=fitting(second_order_chain),
    ),
    "dropouts": homogeneity(
        "3^5 with dropouts, n = 300", gen.with_dropouts(gen.drifting(300, 5, even(3)), 0.07), even(3), 0.15
    ),
    "classes6": latent(6, 300, 0.35),
    "classes20": latent(20, 300, 0.6),
    "doses": Scenario(
        "regress, 40 doses of 8, skewed",
        gen.grouped_logistic(40, 8, SKEWED),
        lambda frame: mph.regress(frame, {mph.logits("y1", kind="global"): mph.shared("x")}),
        2.0,
        replicates=COSTLY,
    ),
    "weights": Scenario(
        "regress, lognormal weights, n = 200",
        gen.weighted(200, spread=1.0),
        regressing("1", weights="w", weight_type="survey"),
        0.6,
        slope_interval,
        0.0,
        wider=regressing("x", weights="w", weight_type="survey"),
    ),
    "clusters10": clusters("10 clusters of 30", [30] * 10, 5, 0.7),
    "clusters20": clusters("20 unequal clusters, 5 treated", [10, 20, 40, 80] * 5, 5, 0.7),
    "clusters80": clusters("80 clusters of 10", [10] * 80, 40, 0.25),
    **available_cases.scenarios(Scenario),
    **chains.scenarios(Scenario),
    **surveys.scenarios(Scenario),
}
