"""The bootstrap test of one state fewer."""

from dataclasses import replace
from functools import partial

import numpy as np

from mphsparse.errors import ModelError, MphError
from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap import Workers
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.multistart import Search
from mphsparse.latent.solver import Ascent
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.runtime.arrays import Floats


def bootstrap_one_fewer(
    best: Ascent,
    options: Search,
    replicates: int,
    seed: int,
    starts: int,
    executor: Workers | None,
    progress: bool | None,
) -> Bootstrap:
    """For the maximum `best` that a search with these `options` found. The rest is as `bootstrap_lrt` takes it."""
    own = best.likelihood
    assert isinstance(own, ChainLikelihood)
    if own.model.n_states < 2 or not best.converged:
        raise ModelError("The test needs a converged fit with two or more states.")
    bootstrap.sample_sizes(own.counts)
    of_samples = replace(options, starts=starts)

    fewer = ChainLikelihood(own.model.one_fewer(), own.sequences, own.histories)
    null = fewer.search(options).best
    if not null.converged:
        raise ModelError("The fit with one state fewer did not converge.")
    statistic = partial(_replicate, fewer, null.parameters(null.at.x), own.model, of_samples)
    drawn = bootstrap.replicate(statistic, replicates, seed, executor, progress, own.work * starts)
    return Bootstrap.of({"lr": max(0.0, 2 * (best.at.loglik - null.at.loglik))}, drawn)


def _replicate(
    fewer: ChainLikelihood, x: Floats, more: ChainModel, options: Search, rng: np.random.Generator
) -> list[float]:
    """The likelihood ratio of one sample that is drawn from the smaller model at x; NaN if a fit fails."""
    sample = fewer.sampled(x, rng)
    options = replace(options, seed=int(rng.integers(2**31)))
    try:
        small = sample.search(options).best
        large = ChainLikelihood(more, sample.sequences, sample.histories).search(options).best
    except MphError:
        return [np.nan]
    if not (small.converged and large.converged):
        return [np.nan]
    return [max(0.0, 2 * (large.at.loglik - small.at.loglik))]
