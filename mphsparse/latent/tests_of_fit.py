"""The methods by which a product model or a latent class model can be tested."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap_test import bootstrap_test
from mphsparse.inference.calibration import CalibratedTest, Offer, Resampling, chi2_test
from mphsparse.inference.sparse_cells import CellTests
from mphsparse.latent.likelihood import Likelihood
from mphsparse.latent.solver import Ascent
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import count_text

_MOST_LISTED = 2**17  # cells whose fitted counts are listed for each replicate


def g2_at(likelihood: Likelihood, x: Floats) -> float:
    """The likelihood ratio against a free multinomial in each sample (Haberman 1977, eq. 3.34)."""
    seen = likelihood.counts > 0
    y = likelihood.counts[seen]
    return max(0.0, 2 * float(y @ (np.log(y) - likelihood.log_fitted(x)[seen])))


@dataclass(frozen=True, eq=False)
class ProductTests:
    """A maximum `best`, whose X2 is `x2`. `df` counts only what the data can inform."""

    best: Ascent
    max_iter: int
    x2: Callable[[], float]
    df: int

    @cached_property
    def _x(self) -> Floats:
        return self.best.parameters(self.best.at.x)

    @property
    def can_draw(self) -> bool:
        """Whether samples can be drawn from the fit."""
        return bootstrap.are_whole(self.best.likelihood.counts)

    def offers(self) -> dict[str, Offer]:
        """The tests against the saturated model, in order of preference."""
        likelihood = self.best.likelihood
        g2 = g2_at(likelihood, self._x)
        if likelihood.n_cells > _MOST_LISTED:
            doubt = f"the table has {count_text(likelihood.n_cells)} cells"
            return {"chi2": Offer(lambda _: chi2_test(g2, self.df), doubt)}
        refit = self._refit_cells if self.can_draw else None
        return CellTests(g2, self.x2, self.df, likelihood.every_fitted(self._x), refit, likelihood.work).offers()

    def _refit_cells(self, rng: np.random.Generator) -> tuple[float, Floats] | None:
        found = self.sample(rng)
        if found is None:
            return None
        x = found.parameters(found.at.x)
        return g2_at(found.likelihood, x), found.likelihood.every_fitted(x)

    def sample(self, rng: np.random.Generator) -> Ascent | None:
        """The fit to a sample from this fit, or None. It starts at the truth, and so needs no other start."""
        likelihood = self.best.likelihood
        theta, free = np.split(self.best.at.x, [likelihood.simplices.size])
        try:
            found = Ascent(likelihood.sampled(self._x, rng), theta, "hybrid", free).run(self.max_iter)
        except np.linalg.LinAlgError:
            return None
        return found if found.converged else None

    def by_bootstrap(self, statistic: Callable[[Ascent], float], df: int, method: str, own_work: float = 0.0) -> Offer:
        """The test of any statistic of a fit, which takes `own_work`, against its values in samples."""
        work = self.best.likelihood.work + own_work

        def of_a_sample(rng: np.random.Generator) -> float:
            found = self.sample(rng)
            return np.nan if found is None else statistic(found)

        def compute(options: Resampling) -> CalibratedTest:
            drawn = options.replicate(of_a_sample, work)
            return bootstrap_test(statistic(self.best), df, drawn, method)

        return Offer(compute, refit_work=work)
