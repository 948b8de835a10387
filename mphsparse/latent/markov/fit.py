"""The result of `latent_markov`."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mphsparse.data.codebook import FrameWithMetadata
from mphsparse.data.frames import Frame
from mphsparse.errors import MphError
from mphsparse.inference.bootstrap import Workers
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.markov import by_wave, diagnosis
from mphsparse.latent.markov.decoding import Decoding
from mphsparse.latent.markov.estimates import LEAST_SUBJECTS, ChainEstimates
from mphsparse.latent.markov.moves import FreeMoves
from mphsparse.latent.markov.residual_tests import ResidualTests
from mphsparse.latent.markov.state_count import bootstrap_one_fewer
from mphsparse.latent.markov.state_margins import MoveCounts, move_counts
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.intervals import estimate_frame
from mphsparse.results.notes import Notes, on_dropped_rows
from mphsparse.results.summary import Fact
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet


@dataclass(frozen=True, eq=False, repr=False)
class LatentMarkovFit(ChainEstimates):
    """A latent Markov model. `latent_markov` returns it.

    Its parameters are named as "state1" for the first state, "state2|state1" for a move from state 1 to state 2, and
    "y=2|state1" for an answer. Transitions that change are "state2|state1,wave=3", by the later wave. With covariates,
    "state2:age" and "state2|state1:age" are coefficients. The rows of `influence` are the subjects.
    """

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self._model.n_states

    # The chain

    @cached_property
    @serial_and_quiet
    def _move_counts(self) -> Floats:
        """Waves x origins x states: the expected subjects."""
        return move_counts(self._likelihood, self._x, with_slopes=False).counts[0]

    @cached_property
    @serial_and_quiet
    def _moves_with_slopes(self) -> MoveCounts:
        return move_counts(self._likelihood, self._x)

    @property
    def initial(self) -> pd.Series:
        """The probability of each state at the first wave; with covariates, its mean over the subjects."""
        sizes = self._move_counts[0, 0]
        return pd.Series(sizes / sizes.sum(), self._model.labels, name="initial")

    @property
    @serial_and_quiet
    def transitions(self) -> pd.DataFrame:
        """The probability of moving from each state (rows) to each (columns).

        If the transitions change, the rows are by the later wave and the state. With covariates a row is the mean over
        the subjects who are expected in that state.
        """
        model = self._model
        is_homogeneous = model.schema.roles.homogeneous
        if isinstance(model.transition, FreeMoves):
            table = self._x[model.transition.places]
        else:
            counts = self._move_counts[1:].sum(axis=0) if is_homogeneous else self._move_counts[1:]
            table = counts / counts.sum(axis=-1, keepdims=True)
        index = pd.Index(model.labels, name="from")
        if not is_homogeneous:
            rows = [(wave, label) for wave in model.schema.waves.levels[1:] for label in model.labels]
            index = by_wave.index_in_order(rows, ["wave", "from"])
        return pd.DataFrame(table.reshape(-1, self.n_states), index, pd.Index(model.labels, name="to"))

    @property
    def profiles(self) -> pd.DataFrame:
        """The probability of each answer to each item, with one column a state."""
        rows = [(item.name, level) for item in self._model.schema.items for level in item.levels]
        index = by_wave.index_in_order(rows, ["item", "level"])
        return pd.DataFrame(self._x[self._model.answers], index, list(self._model.labels))

    def _probability_frame(self, index: pd.MultiIndex, at_fit: QuantityAtFit, alpha: float) -> pd.DataFrame:
        """Wilson's interval would not do: near zero, a hidden move's error is far above that of a binomial share."""
        found = self._with_errors(at_fit)
        frame = estimate_frame(found.values, found.variances(), index, alpha, found.plain_df)
        return frame.assign(lower=frame["lower"].clip(0, 1), upper=frame["upper"].clip(0, 1))

    @serial_and_quiet
    def wave_margins(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the probability of each answer at each wave, as it would be if nobody missed a wave.

        With covariates it is the mean over the subjects whose covariates are known up to that wave.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha. They are Wald's, cut off at 0 and 1.

        Returns
        -------
        pandas.DataFrame
            Indexed by item, wave and level, with the columns estimate, se, lower, upper and observed. The last is the
            share among the answers that were given, which dropouts can set apart from a right estimate.
        """
        frame = self._probability_frame(*by_wave.item_margins(self._model, self._x, self._moves_with_slopes), alpha)
        return frame.assign(observed=by_wave.observed_margins(self._likelihood))

    @serial_and_quiet
    def wave_transitions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the probability of each move between the states, into each wave after the first.

        With covariates it is the mean over the subjects who are expected in the earlier state.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha. They are Wald's, cut off at 0 and 1.

        Returns
        -------
        pandas.DataFrame
            Indexed by the later wave, from and to, with the columns estimate, se, lower and upper. A probability that
            is estimated as 0 or 1 has no standard error.
        """
        return self._probability_frame(*by_wave.state_transitions(self._model, self._x, self._moves_with_slopes), alpha)

    # The states of the subjects

    def _decoding(self, data: Frame | FrameWithMetadata | None) -> Decoding:
        panel = self._panel if data is None else self._panel.schema.read(data)
        return Decoding(self._model, self._x, panel, are_new=data is not None)

    @serial_and_quiet
    def posterior(self, data: Frame | FrameWithMetadata | None = None) -> pd.DataFrame:
        """Give the probability of each state at each wave, given all of a subject's answers.

        Parameters
        ----------
        data : data frame or dict of columns, optional
            The long data of new subjects, at some of the fit's waves. By default, the subjects who were fitted.

        Returns
        -------
        pandas.DataFrame
            One column a state, indexed by subject and time, with the subjects in order of first appearance. Waves
            without an answer have their rows too. A row is NaN once the subject's covariates are no longer known.
        """
        return self._decoding(data).posterior()

    @serial_and_quiet
    def paths(self, data: Frame | FrameWithMetadata | None = None) -> pd.Series:
        """Give each subject's most likely sequence of states, by Viterbi's algorithm.

        It can differ from the sequence of the most likely states in `posterior`, which may even be impossible.

        Parameters
        ----------
        data : data frame or dict of columns, optional
            The long data of new subjects, at some of the fit's waves. By default, the subjects who were fitted.

        Returns
        -------
        pandas.Series
            The label of the state, indexed as `posterior` is, and missing where that is NaN.
        """
        return self._decoding(data).paths()

    # Checks of the model

    def residual_tests(self) -> pd.DataFrame:
        """Test, part by part, what the chain leaves unexplained. `test("box")` tests all the parts at once.

        A residual is an answer less its prediction from the subject's earlier answers. The tests hold with answers that
        are missing at random.

        Returns
        -------
        pandas.DataFrame
            The columns statistic, df and pvalue. The rows test the residuals' mean at each wave, their dependence on
            the other items of the wave, and that on the item's own answers at lags 1, 2, 3 to 4, 5 to 8 and so on. A
            part that the model reproduces by itself has no df.
        """
        rows = {
            check.title: [test.statistic, test.df, test.pvalue] for check, test in self._residual_tests.by_check.items()
        }
        return pd.DataFrame.from_dict(rows, "index", float, ["statistic", "df", "pvalue"])

    @serial_and_quiet
    def bootstrap_lrt(
        self,
        replicates: int = 99,
        seed: int = 0,
        *,
        starts: int = 10,
        executor: Workers | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Test one state fewer against this model, by the bootstrap of their likelihood ratio.

        Each sample is drawn from the smaller fit, with the covariates and missing answers of the data. The test needs
        whole counts.

        Parameters
        ----------
        replicates : int, default 99
            The number of samples.
        seed : int, default 0
            The result depends on this alone, and not on the executor.
        starts : int, default 10
            The starts of each of a sample's two fits.
        executor : concurrent.futures.Executor or Dask client, optional
            Where the fits run.
        progress : bool, optional
            Whether to show a progress bar. By default a long run shows one on a terminal.

        Returns
        -------
        Bootstrap
            The statistic "lr" of each sample, and its p-value.
        """
        return bootstrap_one_fewer(self._best, self._search, replicates, seed, starts, executor, progress)

    # Notes and summary

    @serial_and_quiet
    def warnings(self) -> Notes:
        notes = super().warnings()
        sizes = self._move_counts.sum(axis=(0, 1))
        return notes | diagnosis.on_states(self._likelihood, self._x, sizes, in_trouble=bool(notes))

    @property
    def _way_to_identify(self) -> str:
        return (
            "If some move never happens, only its own coefficients are affected. Otherwise fit fewer states or simpler "
            "transitions, or use more items or waves."
        )

    @property
    def _trusted_residual_tests(self) -> ResidualTests | None:
        if self._too_few_subjects or self._is_large:
            return None
        try:
            return self._residual_tests
        except MphError:
            return None

    def _remarks(self) -> Notes:
        notes = super()._remarks()
        tests = self._trusted_residual_tests
        if tests is not None:
            notes |= diagnosis.on_dependence(self._model, tests)
        if self._too_few_subjects and self.cov_type == "sandwich":
            notes["subjects"] = (
                f"The sandwich may be too small, as {self._too_few_subjects}. Compare with_covariance('observed')."
            )
        if not self._has_g2:
            notes["sparse"] = (
                f"The histories of the covariates average fewer than {LEAST_SUBJECTS} subjects, so there is no G2. Use "
                "test(), or compare models by loglik or BIC."
            )
        return notes | diagnosis.on_unchosen_levels(self._model) | on_dropped_rows(self.n_dropped, "values throughout")

    def _tests(self) -> NamedTests:
        """G2 and X2 only where they can be trusted, and then the residuals."""
        found = self._classical_tests() if self._has_g2 and self._classical_doubt is None else []
        tests = self._trusted_residual_tests
        if tests is not None and tests.overall.df:
            found.append(("Test of fit (box)", tests.overall))
            found += [(f"Residuals, {check.title}", test) for check, test in tests.by_check.items() if test.df]
        return found

    def _on_calibration(self) -> Notes:
        """The summary shows no classical test that is in doubt, so it has no note on one."""
        return {}

    @property
    def _title(self) -> str:
        return "Latent Markov Results"

    def _facts(self) -> list[Fact]:
        schema = self._model.schema
        return [
            ("States, items, waves", f"{self.n_states}, {len(schema.items):,}, {len(schema.waves):,}"),
            ("Transitions", "fixed" if schema.roles.homogeneous else "by wave"),
            ("Covariance", self.cov_type),
            *(fact for fact in super()._facts() if not fact[0].startswith("Df")),  # that of G2, which is seldom shown
        ]

    def __repr__(self) -> str:
        return self._repr(f"Latent Markov fit: {self.n_states} states, loglik {self.loglik:.4f}, BIC {self.bic:.2f}")
