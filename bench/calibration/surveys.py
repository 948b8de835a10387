"""Scenarios for survey designs: stratified samples of unequal clusters, whose weights depend on the answers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

import mphsparse as mph
from bench.calibration import generators as gen
from bench.calibration.available_cases import with_gaps
from bench.calibration.generators import even

DESIGN = mph.SurveyDesign(weights="w", strata="stratum", cluster="psu")
_REPLICATES = 1000
_MORE_REPLICATES = 4000  # where the size is near the edge of its band
_SIZE_SPREAD = 0.4  # of the logs of the clusters' sizes
_OVERSAMPLING = 2.5  # the chance of being drawn after the highest first answer, over that after any other
_SHARED = 0.05, 0.02  # of a normal score's variance: what a cluster shares in all waves, and in each wave by itself
_KIN = 3, 0.35  # so many persons of a cluster are drawn first, and each other is a copy of one with this chance


@dataclass(frozen=True)
class Plan:
    """So many strata, each with `clusters` clusters that give about `size` subjects."""

    strata: int
    clusters: int
    size: int

    def __str__(self):
        return f"{self.strata} × {self.clusters} clusters of {self.size}"  # noqa: RUF001

    def candidates(self, rng):
        """The cluster of each person who may be drawn."""
        n_clusters = self.strata * self.clusters
        sizes = 2 * self.size * rng.lognormal(-(_SIZE_SPREAD**2) / 2, _SIZE_SPREAD, n_clusters)
        return np.arange(n_clusters).repeat(np.maximum(4, sizes.astype(int)))

    def sample(self, rng, frame, psu):
        """Those who are drawn. The rate differs between the strata, and is higher after the top first answer."""
        stratum = psu // self.clusters
        chance = np.where(stratum % 2, 1.0, 0.7) / np.where(frame["y1"] == frame["y1"].max(), 1.0, _OVERSAMPLING)
        drawn = rng.random(len(psu)) < chance
        return frame.assign(stratum=stratum, psu=psu, w=100 / chance)[drawn].reset_index(drop=True)


def drifting(plan, waves, shares):
    """Thresholded normal scores, of which a cluster shares a part. Their mean moves evenly from -effect to effect."""

    def draw(rng, effect):
        psu = plan.candidates(rng)
        lasting, by_wave = (np.sqrt(share) for share in _SHARED)
        shared = lasting * rng.standard_normal((psu[-1] + 1, 1)) + by_wave * rng.standard_normal((psu[-1] + 1, waves))
        scores = shared[psu] + np.sqrt(1 - sum(_SHARED)) * gen.normal_scores(rng, len(psu), waves)
        scores += effect * np.linspace(-1, 1, waves)
        return plan.sample(rng, gen.answers(np.searchsorted(gen.cut_points(shares), scores)), psu)

    return draw


def with_kin(plan, draw_of_size):
    """Any generator, in clusters whose members resemble each other. Each person keeps the generator's distribution."""

    def draw(rng, effect):
        psu = plan.candidates(rng)
        n_first, chance = _KIN
        source = np.searchsorted(psu, psu) + rng.integers(n_first, size=len(psu))
        is_first = np.arange(len(psu)) - np.searchsorted(psu, psu) < n_first
        rows = np.where(~is_first & (rng.random(len(psu)) < chance), source, np.arange(len(psu)))
        return plan.sample(rng, draw_of_size(len(psu))(rng, effect).iloc[rows], psu)

    return draw


def hidden_chain(n, waves):
    """Three-point answers from two states, which are left with the chance 0.15. The effect repeats an answer."""

    def draw(rng, effect):
        states = (rng.integers(2, size=(n, 1)) + (rng.random((n, waves)) < 0.15).cumsum(axis=1)) % 2
        codes = rng.choice(3, (n, waves), p=(0.7, 0.2, 0.1))
        codes = np.where(states, 2 - codes, codes)
        codes[:, 2] = np.where(rng.random(n) < effect, codes[:, 0], codes[:, 2])
        return gen.answers(codes)

    return draw


def with_fay_weights(draw):
    """Fay's balanced half-samples with rho = 0.5, for two clusters a stratum."""
    from scipy.linalg import hadamard

    def draw_weights(rng, effect):
        frame = draw(rng, effect)
        signs = hadamard(2 ** int(frame["stratum"].max() + 1).bit_length())[:, frame["stratum"] + 1]
        factors = 1 + 0.5 * signs * np.where(frame["psu"] % 2, 1, -1)
        return frame.assign(**{f"r{number}": frame["w"] * own for number, own in enumerate(factors)})

    return draw_weights


def design_of(frame):
    replicates = list(frame.filter(regex=r"^r\d+$"))
    return mph.SurveyDesign("w", replicates=replicates, replicate_type="fay", rho=0.5) if replicates else DESIGN


def waves_of(frame):
    return list(frame.filter(regex=r"^y\d+$"))


def fitting(model_of, **options):
    def fit(frame):
        waves = waves_of(frame)
        table = mph.Table.from_frame(frame, waves, missing="keep", design=design_of(frame))
        return mph.fit(table, model_of(waves), **options)

    return fit


def as_long(frame):
    long = frame.reset_index(names="id").melt(["id", "stratum", "psu", "w"], waves_of(frame), "wave", "y")
    return long.assign(wave=long["wave"].str[1:].astype(int))


def first_shares(fit, calibrated):
    return fit.estimate(mph.probabilities("y1"), calibrated=calibrated)


def slope(name):
    def intervals(fit, calibrated):
        frame = fit.params_frame(calibrated=calibrated)
        return frame[frame.index.str.endswith(name)]

    return intervals


def chain_of_order(order):
    return lambda waves: mph.loglinear(
        " + ".join("*".join(waves[j : j + order + 1]) for j in range(len(waves) - order))
    )


def scenarios(scenario):
    """By name, each made by the class `scenario`."""

    def homogeneity(plan, levels, waves, effect, title="homogeneity", changed=lambda draw: draw, fit=None):
        fit = fit or fitting(mph.marginal_homogeneity)
        draw = changed(drifting(plan, waves, even(levels)))
        title = f"survey, {title} {levels}^{waves}, {plan}"
        return scenario(title, draw, fit, effect, first_shares, 1 / levels, _REPLICATES)

    def classes(plan, items, effect, replicates=_REPLICATES):
        def fit(frame):
            return mph.latent_class(frame, 2, starts=3, design=DESIGN)

        def shares(fit, calibrated):
            return fit.params_frame(calibrated=calibrated).loc[["class1", "y3=2|class1", "y3=2|class2"]]

        draw = with_kin(plan, lambda n: gen.two_classes(n, items))
        title = f"survey, two latent classes 2^{items}, {plan}"
        return scenario(title, draw, fit, effect, shares, np.array([0.6, 0.25, 0.8]), replicates)

    def chain(plan, waves, effect, wider=None, replicates=_REPLICATES):
        draw = with_kin(plan, lambda n: gen.sticky(n, waves, even(3), 0.4))
        title = f"survey, first-order chain {'against second-order ' * bool(wider)}3^{waves}, {plan}"
        fit = fitting(chain_of_order(1))
        return scenario(title, draw, fit, effect, first_shares, 1 / 3, replicates, wider=wider, covers_null=True)

    def panel(formula):
        return lambda frame: mph.regress_panel(as_long(frame), formula, "id", "wave", design=DESIGN)

    def gaps(draw):
        def draw_some(rng, effect):
            frame = draw(rng, effect)
            return frame.assign(**gen.with_dropouts(lambda *_: frame[waves_of(frame)], 0.07)(rng, effect))

        return draw_some

    def chain_and_homogeneity(waves):
        return mph.markov(waves) & mph.marginal_homogeneity(waves)

    few, paired, many = Plan(15, 2, 40), Plan(30, 2, 30), Plan(10, 20, 10)
    return {
        "survey4": homogeneity(paired, 3, 4, 0.12),
        "survey20": homogeneity(paired, 5, 20, 0.12),
        "survey20few": homogeneity(few, 5, 20, 0.15),
        "survey20many": homogeneity(many, 5, 20, 0.1),
        "survey20one": homogeneity(Plan(1, 40, 25), 3, 20, 0.15),
        "survey20fay": homogeneity(few, 3, 20, 0.15, "Fay's replicates, homogeneity", with_fay_weights),
        "surveygaps": homogeneity(paired, 3, 4, 0.12, "dropouts, homogeneity", gaps),
        "surveywls": homogeneity(
            paired,
            3,
            10,
            0.12,
            "wls with gaps,",
            partial(with_gaps, most=0.3),
            fitting(mph.marginal_homogeneity, estimator="wls"),
        ),
        "surveymarkov": homogeneity(paired, 3, 10, 0.12, "markov & homogeneity", fit=fitting(chain_and_homogeneity)),
        "surveychain": chain(paired, 4, 0.08),
        "surveychain8": chain(paired, 8, 0.08, replicates=_MORE_REPLICATES),
        "surveynested": chain(paired, 5, 0.06, wider=fitting(chain_of_order(2))),
        "surveyclasses6": classes(paired, 6, 0.2),
        "surveyclasses20": classes(paired, 20, 0.4, _MORE_REPLICATES),
        "surveyclassesfew": classes(few, 10, 0.4),
        "surveystates": scenario(
            f"survey, two latent states 3^5, {paired}",
            with_kin(paired, lambda n: hidden_chain(n, 5)),
            lambda frame: mph.latent_markov(as_long(frame), 2, 1, subject="id", time="wave", design=DESIGN),
            0.1,
            lambda fit, calibrated: fit.estimate(calibrated=calibrated).loc[["state2|state1"]],
            0.15,
            _REPLICATES,
        ),
        "surveypanel": scenario(
            f"survey, regress_panel 3^5, {paired}",
            drifting(paired, 5, even(3)),
            panel("y ~ 1"),
            0.1,
            slope("wave"),
            0.0,
            _REPLICATES,
            wider=panel("y ~ wave"),
        ),
    }
