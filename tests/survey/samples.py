"""One clustered sample, and a fit of every family to it."""

import numpy as np
import pandas as pd

import mphsparse as mph
from bench.calibration import generators, surveys

WAVES = ["y1", "y2", "y3", "y4"]
DESIGN = mph.SurveyDesign("w", "stratum", "psu")
SHARES = mph.probabilities("y2")


def sample(seed=0, strata=6, clusters=5, size=40):
    """Three-point answers y1 to y4 with a covariate x and a group g. The weights depend on y1."""
    rng = np.random.default_rng(seed)
    frame = surveys.drifting(surveys.Plan(strata, clusters, size), 4, generators.even(3))(rng, 0.05)
    x = rng.standard_normal(len(frame)) + 0.3 * frame["y1"]
    return frame.assign(x=x, g=rng.integers(2, size=len(frame)), draw=rng.random(len(frame)))


def with_gaps(frame):
    return frame.assign(y3=frame["y3"].mask(frame["draw"] < 0.1), y4=frame["y4"].mask(frame["draw"] < 0.2))


def as_long(frame):
    frame = frame.reset_index(drop=True).reset_index(names="id")
    long = frame.melt([name for name in frame if name not in WAVES], WAVES, "wave", "y")
    return long.assign(wave=long["wave"].str[1:].astype(int))


def with_jackknife(frame):
    """The frame with a replicate for each cluster, and the design of those."""
    sizes = frame.groupby("stratum")["psu"].transform("nunique")
    columns = {}
    for psu, stratum in frame.groupby("psu")["stratum"].first().items():
        raised = np.where(frame["stratum"] == stratum, sizes / (sizes - 1), 1.0)
        columns[f"r{psu}"] = frame["w"] * raised * (frame["psu"] != psu)
    design = mph.SurveyDesign("w", replicates=list(columns), replicate_type="jkn")
    return pd.concat([frame, pd.DataFrame(columns)], axis=1), design


def of_table(model, prepare=lambda frame: frame, names=WAVES, **options):
    def fit(frame, **how):
        return mph.fit(mph.Table.from_frame(prepare(frame), names, missing="keep", **how), model, **options)

    return fit


def of_regression(formula, **options):
    return lambda frame, **how: mph.regress(
        frame, {mph.logits("y2", kind="global"): mph.shared(formula)}, **options, **how
    )


def of_panel(formula, **options):
    return lambda frame, **how: mph.regress_panel(as_long(with_gaps(frame)), formula, "id", "wave", **options, **how)


def of_classes(prepare=lambda frame: frame, **options):
    def fit(frame, **how):
        return mph.latent_class(prepare(frame), 2, starts=2, variables=WAVES, missing="keep", **options, **how)

    return fit


def of_markov(**options):
    def fit(frame, **how):
        long = as_long(with_gaps(frame))
        return mph.latent_markov(long, 2, starts=1, items="y", subject="id", time="wave", **options, **how)

    return fit


def _genes(frame, **how):
    frame = frame.assign(y2=frame["y2"].map({1: "red", 2: "pink", 3: "white"}))
    model = mph.gene_frequencies({"red": "AA", "pink": "Aa", "white": "aa"})
    return mph.fit(mph.Table.from_frame(frame, "y2", **how), model, starts=1)


HOMOGENEITY = mph.equal(*map(mph.probabilities, WAVES))
EQUAL_MEANS = mph.equal(*map(mph.mean, WAVES))
CHAIN = mph.loglinear("y1 * y2 + y2 * y3 + y3 * y4")
_FEW = ["y1", "y2", "y3"]
_HIDDEN = mph.loglinear("U * y1 + U * y2 + U * y3")

# For each kind of fit: how to make it, a quantity that it estimates, and a wider fit.
FAMILIES = {
    "margins": (of_table(HOMOGENEITY), SHARES, of_table(EQUAL_MEANS)),
    "loglinear": (of_table(CHAIN), SHARES, of_table(mph.loglinear("y1 * y2 * y3 + y2 * y3 * y4"))),
    "wls": (of_table(HOMOGENEITY, estimator="wls"), SHARES, None),
    "wls with gaps": (of_table(HOMOGENEITY, with_gaps, estimator="wls"), SHARES, None),
    "gaps": (of_table(HOMOGENEITY, with_gaps), SHARES, of_table(EQUAL_MEANS, with_gaps)),
    "latent variable": (of_table(_HIDDEN, names=_FEW, latent={"U": 2}, starts=3), SHARES, None),
    "markov": (of_table(mph.markov(WAVES), with_gaps), SHARES, of_table(mph.markov(WAVES, 2), with_gaps)),
    "markov held": (
        of_table(mph.markov(WAVES) & HOMOGENEITY, with_gaps),
        SHARES,
        of_table(mph.markov(WAVES), with_gaps),
    ),
    "genes": (_genes, mph.of_params(lambda p: p["A"] ** 2), None),
    "regression": (of_regression("g"), SHARES, of_regression("g + x")),
    "panel": (of_panel("y ~ x"), mph.probabilities("y"), of_panel("y ~ x + wave")),
    "classes": (of_classes(), SHARES, of_classes(groups="g")),
    "classes with gaps": (of_classes(with_gaps, covariates="x"), SHARES, of_classes(with_gaps, covariates="x + g")),
    "latent markov": (of_markov(), mph.probabilities("y"), of_markov(initial="g")),
}
