"""The peer of the case `latent_markov`."""

from bench.benchmarks import latent_markov_cases


def lmest(run_r):
    """LMest from its deterministic start, at its default tolerance. `run_r` is that of `bench.peers`.

    Its standard errors are left out, though ours are timed: with them it takes many times as long.
    """
    call = f'lmest(y ~ NULL, index = c("id", "wave"), data = d, k = {latent_markov_cases.STATES}, modBasic = 1)'
    from_zero = "d$y <- d$y - 1"
    return "LMest, without standard errors", *run_r(
        "LMest", latent_markov_cases.long_frame(1.0), from_zero, call, "fit$lk"
    )
