"""Scenarios for least squares with answers that are missing completely at random."""

from itertools import pairwise

import numpy as np

import mphsparse as mph
from bench.calibration import generators as gen
from bench.calibration.generators import RARE, even


def with_gaps(draw, most):
    """Each answer is missing with a chance that rises over the waves from a quarter of `most` to all of it."""

    def draw_some(rng, effect):
        frame = draw(rng, effect)
        waves = frame.filter(like="y")
        gaps = rng.random(waves.shape) < np.linspace(most / 4, most, waves.shape[1])
        return frame.assign(**waves.mask(gaps))

    return draw_some


def least_squares(model_of):
    """The fit of `model_of(waves)` to a frame, in which a column g has the strata."""

    def fit(frame):
        table = mph.Table.from_frame(frame, missing="keep")
        model = model_of(list(frame.filter(like="y")))
        return mph.fit(table, model, mph.Sampling(["g"]) if "g" in frame else None, estimator="wls")

    return fit


def equal_means(waves):
    return mph.equal(*map(mph.mean, waves))


def equal_alphas(waves):
    return mph.equal(mph.cronbach_alpha(waves[:5]), mph.cronbach_alpha(waves[5:]))


def equal_kappas(waves):
    return mph.equal(*(mph.kappa(a, b) for a, b in pairwise(waves)))


def homogeneity_in_groups(waves):
    return mph.marginal_homogeneity(waves, given="g")


def scenarios(scenario):
    """By name, each made by the class `scenario`."""

    def of(title, draw, model_of, effect, quantity, truth):
        def intervals(fit, calibrated):
            return fit.estimate(quantity, calibrated=calibrated)

        return scenario(
            f"wls with gaps, {title}", with_gaps(draw, 0.3), least_squares(model_of), effect, intervals, truth
        )

    def homogeneity(levels, waves, n, effect, shares=None):
        title = f"homogeneity {levels}^{waves}, n = {n:,}" + (", rare" if shares else "")
        shares = shares or even(levels)
        draw = gen.drifting(n, waves, shares)
        return of(title, draw, mph.marginal_homogeneity, effect, mph.probabilities("y1"), np.array(shares))

    def means(waves, n, effect):
        draw = gen.drifting(n, waves, even(5))
        return of(f"equal means 5^{waves}, n = {n:,}", draw, equal_means, effect, mph.mean("y1"), 3.0)

    def alphas(n, effect):
        halves = [f"y{wave}" for wave in range(1, 6)], [f"y{wave}" for wave in range(6, 11)]
        odd, even_ones = (mph.cronbach_alpha([*halves[0][j:4:2], *halves[1][j:4:2]]) for j in (0, 1))
        draw = gen.loading(n, 10, even(3), 0.0)
        return of(f"equal alphas 3^10, n = {n:,}", draw, equal_alphas, effect, odd - even_ones, 0.0)

    def kappas(n, effect):
        draw = gen.loading(n, 5, even(3), 0.0)
        difference = mph.kappa("y1", "y3") - mph.kappa("y2", "y5")
        return of(f"equal kappas 3^5, n = {n:,}", draw, equal_kappas, effect, difference, 0.0)

    return {
        "gaps60": homogeneity(3, 4, 60, 0.3),
        "gaps2000": homogeneity(3, 4, 2000, 0.05),
        "gapsrare": homogeneity(5, 7, 300, 0.15, RARE),
        "gapslong": homogeneity(5, 20, 200, 0.2),
        "gapslong5000": homogeneity(5, 20, 5000, 0.04),
        "gapsmeans": means(10, 50, 0.3),
        "gapsalphas100": alphas(100, 0.3),
        "gapsalphas2000": alphas(2000, 0.08),
        "gapskappas100": kappas(100, 0.35),
        "gapskappas2000": kappas(2000, 0.15),
        "gapsstrata": of(
            "homogeneity 3^4 in 5 strata of 40",
            gen.in_groups(gen.drifting(200, 4, even(3)), [40] * 5),
            homogeneity_in_groups,
            0.25,
            mph.probabilities("y1", given="g"),
            1 / 3,
        ),
    }
