"""What the notes of a latent Markov fit say of its states, and of the model to try next."""

from itertools import combinations

import numpy as np

from mphsparse.errors import listing
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.moves import LogitMoves
from mphsparse.latent.markov.residual_tests import ResidualTests
from mphsparse.latent.objective import RESOLUTION
from mphsparse.optimize.scale import unit_of
from mphsparse.results.notes import Notes
from mphsparse.runtime.arrays import Floats

_EMPTY = 1e-6  # subjects in a state over all the waves, which the solver too takes as none
_IDENTICAL = 1e-4  # between two states' answers: on the ridge between such states the solver comes no nearer
_RULED_OUT = 1e-7  # the probability of a move: at log odds of -16, a coefficient is on its way to infinity
_LEVEL = (
    0.05  # of the test of all the checks, and so the share of the fits of a true model that are told to try another
)


def on_states(likelihood: ChainLikelihood, x: Floats, sizes: Floats, in_trouble: bool) -> Notes:
    """`sizes` are the expected subjects in each state, summed over the waves. A fit is `in_trouble` if it did not
    converge or is not identified."""
    model = likelihood.model
    notes = {}
    least_size = _EMPTY * unit_of(likelihood.counts, RESOLUTION)
    empty = [label for label, size in zip(model.labels, sizes, strict=True) if size < least_size]
    if empty:
        notes["empty"] = f"These states are empty: {listing(empty)}. Fit fewer states."

    profiles = x[model.answers].T
    identical = [
        f"{model.labels[j]} and {model.labels[k]}"
        for j, k in combinations(range(model.n_states), 2)
        if np.abs(profiles[j] - profiles[k]).max() < _IDENTICAL
    ]
    if identical and in_trouble:  # two states that give the same answers can still differ in their moves
        notes["identical"] = f"These states give the same answers: {listing(identical)}. Fit fewer states."

    if in_trouble and likelihood.n_free:
        table = likelihood.recursions.moves(x)
        logits = [part for part in likelihood.recursions.parts if isinstance(part.moves, LogitMoves)]
        if min(part.of(table).min() for part in logits) < _RULED_OUT:
            notes["separation"] = (
                "The covariates rule out a first state or a move for some subjects, so coefficients may be infinite."
            )
    return notes


def on_unchosen_levels(model: ChainModel) -> Notes:
    """For a fit with levels that nobody chose."""
    answers = [f"{item.name}={level!r}" for item in model.schema.items for level in item.levels]
    unchosen = [answer for answer, chosen in zip(answers, model.chosen, strict=True) if not chosen]
    if not unchosen:
        return {}
    return {"levels": f"Nobody chose {listing(unchosen)}. Such levels count in neither n_params nor df."}


def on_dependence(model: ChainModel, tests: ResidualTests) -> Notes:
    """Name the checks that fail, and the model that would mend the worst of them."""
    if not tests.overall.pvalue <= _LEVEL:
        return {}
    tested = {check: test.pvalue for check, test in tests.by_check.items()}
    failed = [check for check, pvalue in tested.items() if pvalue <= _LEVEL]
    worst = min(failed, key=lambda check: (tested[check], check.kind == "waves"))
    more_states = f"n_states={model.n_states + 1}"
    if worst.kind == "waves" and model.schema.roles.homogeneous:
        advice = f"homogeneous=False, which lets the transitions change, or else {more_states}"
    elif worst.kind == "items":
        advice = f"{more_states}, or join items that depend on each other into one"
    else:
        advice = more_states
    titles = ", ".join(check.title for check in failed)
    return {
        "dependence": f"The residuals show what the chain leaves out: {titles}. "
        f"With dropouts that can bias the estimates. Try latent_markov with {advice}."
    }
