"""Scenarios for `markov` tables. `python -m bench.calibration.chains` prints the bias that is left under dropout."""

import warnings

import mphsparse as mph
from bench.benchmarks.workloads import dropouts, panel
from bench.calibration import generators as gen
from bench.calibration.generators import even

_REPLICATES = 1000


def leaving(draw, leave, skip, leave_at_top=None):
    """Subjects leave for good, and skip single waves. By default both are completely at random."""

    def draw_some(rng, effect):
        at_top = leave if leave_at_top is None else leave_at_top
        return dropouts(draw(rng, effect), rng, leave, at_top, skip)

    return draw_some


def chain(homogeneous, levels):
    def fit(frame):
        table = mph.Table.from_frame(frame, missing="keep", levels=range(1, levels + 1))
        model = mph.markov(table.names)
        return mph.fit(table, model & mph.marginal_homogeneity(table.names) if homogeneous else model)

    return fit


def last_margin(fit, calibrated):
    return fit.estimate(mph.probabilities(fit.table.names[-1]), calibrated=calibrated)


def scenarios(scenario):
    """By name, each made by the class `scenario`. Only in the last is the true process a chain."""

    def homogeneity(levels, waves, n, leave, skip, effect, replicates=_REPLICATES):
        missing = f"{leave:.0%} leave and {skip:.0%} skip a wave" if leave else "complete"
        title = f"markov & homogeneity {levels}^{waves}, n = {n:,}, {missing}"
        draw = leaving(gen.drifting(n, waves, even(levels)), leave, skip)
        held, free = chain(True, levels), chain(False, levels)
        return scenario(title, draw, held, effect, last_margin, 1 / levels, replicates, wider=free, covers_null=True)

    true_chain = leaving(gen.sticky(300, 8, even(3), 0.4), 0.03, 0.05, leave_at_top=0.12)
    return {
        "markov": homogeneity(3, 10, 200, 0, 0, 0.2),
        "markov60": homogeneity(3, 5, 60, 0.1, 0.1, 0.4),
        "markov200": homogeneity(3, 10, 200, 0.05, 0.05, 0.2),
        "markovlong": homogeneity(5, 20, 200, 0.03, 0.05, 0.3, replicates=500),
        "markovgaps": homogeneity(3, 8, 3000, 0.05, 0.3, 0.05, replicates=500),
        "markovlags": scenario(
            "markov alone 3^8, n = 300, dropouts at random",
            true_chain,
            chain(False, 3),
            0.06,
            last_margin,
            1 / 3,
            _REPLICATES,
        ),
    }


def bias_under_dropout(n=40_000, waves=20):
    """The error in the last wave's mean by each method, where those who gave the top answer leave more often."""
    whole = panel(n, waves, 3, drift=0.1)
    seen = dropouts(whole, skip=0)
    table = mph.Table.from_frame(seen, missing="keep")
    last = table.names[-1]
    means = {"complete cases": seen.dropna()[last].mean()}
    for order, classes in (0, 1), (1, 1), (2, 1), (1, 2), (1, 3), (1, 4):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mph.BoundaryWarning)
            fit = mph.fit(table, mph.markov(table.names, order, classes))
        advice = fit.notes.get("lags", "").rpartition("Try ")[2]
        means[f"order={order}, classes={classes}; next: {advice}"] = fit.estimate(mph.mean(last)).iloc[0, 0]
    return {method: mean - whole[last].mean() for method, mean in means.items()}


if __name__ == "__main__":
    errors = bias_under_dropout()
    for method, error in errors.items():
        print(f"{error:+.3f}  {error / errors['complete cases']:5.0%}  {method}")
