"""The chains of new data, and those of all the subjects as if nobody had left; and the quantities of their waves."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import locate, with_arrow_categories
from mphsparse.data.levels import Variable, cell_index, plain
from mphsparse.data.partitions import Partitions
from mphsparse.data.tabulate import gaps_in
from mphsparse.data.waves import NO_ROW, ordered_waves, read_waves
from mphsparse.errors import DataError, ModelError, TooLargeError
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.panel.chains import Chains
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.model import window_variables
from mphsparse.panel.reader import LaggedReader, LongFrames
from mphsparse.panel.selection import require_covariates, select
from mphsparse.panel.tables import Tables, require_tables, tables_at, width_of
from mphsparse.quantities.base import Quantity, as_quantity
from mphsparse.quantities.interactions import probabilities
from mphsparse.quantities.lags import lag_of
from mphsparse.quantities.without_data import compile_for_responses
from mphsparse.regression.prediction import Forecaster, Predictions
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_MOST_PATHS = 2**16  # in the table of several waves. Each is held for every node and predictor
_ROW = "row"  # in place of a subject, where each row of new data stands alone


def names_in(quantity: Quantity) -> set[Hashable]:
    """The variables that a quantity names."""
    names: set[Hashable] = set()
    for measure in quantity.measures:
        names.update(*(getattr(measure, role, ()) for role in ("variables", "given", "held")))
    return names


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelForecaster(Forecaster):
    """Reads long data as the fit read its own, which are `long`. The `variables` are the responses."""

    lagged: LaggedReader
    long: LongFrames

    def window(self, span: int) -> list[Variable]:
        """The variables of a table of `span` + 1 waves."""
        n_paths = int(np.prod([len(variable) for variable in self.variables], dtype=object)) ** (span + 1)
        if n_paths > _MOST_PATHS:
            raise TooLargeError(f"The answers at {span + 1} waves have more than {_MOST_PATHS:,} paths. Take fewer.")
        return window_variables(self.variables, span)

    def probabilities(self, likelihood: Any, gamma: Floats, data: Any) -> pd.DataFrame:
        chains, rows, index = self._new_chains(data, span=0)
        places = np.flatnonzero(rows != NO_ROW)
        values = _collect(likelihood, gamma, chains, places, 0, False, lambda found: found.probabilities)
        return pd.DataFrame(values, index, cell_index(self.variables, all_cells([len(v) for v in self.variables])))

    def path_probabilities(self, likelihood: ChainLikelihood, gamma: Floats, data: Any) -> pd.DataFrame:
        """The joint distribution of all the waves, for each subject of new data."""
        chains, _, _ = self._new_chains(data, span=1)
        waves = chains.wave_at[: chains.ptr[1]]
        if not np.array_equal(chains.wave_at, np.tile(waves, len(chains))):
            raise DataError("The subjects must all have the same waves, as those label the paths. Pass them apart.")
        span = len(waves) - 1
        window = self.window(span)
        values = _collect(likelihood, gamma, chains, chains.ptr[1:] - 1, span, False, lambda found: found.probabilities)
        paths = cell_index(window, all_cells([len(variable) for variable in window]))
        names = [f"{own.name}_{chains.waves.levels[wave]}" for wave in waves for own in self.variables]
        return pd.DataFrame(values, chains.labels, paths.set_names(names))

    def estimates(self, likelihood: Any, gamma: Floats, V: Floats, data: Any, quantity: Any) -> Predictions:
        if quantity is None:
            quantity = probabilities([variable.name for variable in self.variables])
        quantity = as_quantity(quantity, "predict()")
        span = max(map(lag_of, names_in(quantity)), default=0)
        program, layout, labels, are_probabilities = compile_for_responses(quantity, self.window(span))
        M = layout.to_scipy()

        def values_and_variances(found: Tables) -> Floats:
            n, n_cells, q = found.derivatives.shape
            of_margins = (M @ found.derivatives.transpose(1, 0, 2).reshape(n_cells, -1)).reshape(-1, n, q)
            values, slopes = program.along((M @ found.probabilities.T).T, of_margins.transpose(1, 0, 2))
            return np.hstack([values, ((slopes @ V) * slopes).sum(axis=2)])

        chains, rows, index = self._new_chains(data, span)
        places = np.flatnonzero((rows != NO_ROW) & (chains.positions() >= span))
        if span and not len(places):
            raise DataError(f"The quantity spans {span + 1} waves, and no subject of the new data does.")
        found = _collect(likelihood, gamma, chains, places, span, True, values_and_variances)
        in_order = np.argsort(rows[places])
        return Predictions.of(found[in_order], index[rows[places][in_order]], labels, are_probabilities)

    def _new_chains(self, data: Any, span: int) -> tuple[Chains, Ints, pd.Index]:
        """The chains of new data, the row at each of their places, and the index of the rows."""
        rules = self.long.rules
        frame = with_arrow_categories(self.lagged.reader.codebook.read_new(data))
        if not len(frame):
            raise DataError("The new data have no rows.")
        if not span:
            return self._rows_alone(frame), np.arange(len(frame)), frame.index

        for name in [rules.time, *rules.first_uses]:
            locate(name, list(frame.columns), "column")
        keys = [key for key in rules.keys if key in frame.columns]
        if not keys:  # then they are one subject's
            keys = list(rules.keys[:1])
            frame = frame.copy(deep=False)
            frame[keys[0]] = 0
        is_known = {plain(time) for time in frame[rules.time].dropna().unique()} <= set(self.long.waves.levels)
        waves = self.long.waves if is_known else ordered_waves(rules.time, frame[rules.time])
        grid = read_waves(frame, keys, rules.time, gaps=rules.gaps, waves=waves)
        used = grid.needed(np.ones(len(frame), bool), from_first_answer=True)
        places = grid.covariates(frame, rules.first_uses, used, strict=False)
        require_covariates(grid, places, used, rules)
        chains = Chains.without_answers(grid, used)
        return self.lagged.with_columns(chains, places, is_new=True), grid.rows[used], frame.index

    def _rows_alone(self, frame: pd.DataFrame) -> Chains:
        """Each row as a chain of one wave, which needs only the covariates of the margins."""
        sources = self.lagged.by_lag[0].sources
        for name in sources:
            locate(name, list(frame.columns), "column")
        for name, gaps in gaps_in(frame, sources).items():
            raise DataError(f"Column {name!r} has a missing value in row {frame.index[gaps].tolist()[0]!r}.")
        none = np.zeros(len(frame), np.int32)
        labels = frame.index.to_flat_index().rename(_ROW)
        chains = Chains((), none, none, np.arange(len(frame) + 1), Variable(None, (0,)), labels)
        return self.lagged.with_columns(chains, frame.reset_index(drop=True), is_new=True)

    def everybody(self, answered_waves: Bools) -> Partitions:
        """The subjects of the fit at all the waves at which their covariates are known, answered or not."""
        return self.long.parts.derive(_everybody_of, self.lagged, self.long.without_data(), answered_waves)


def _collect(
    likelihood: ChainLikelihood,
    gamma: Floats,
    chains: Chains,
    places: Ints,
    span: int,
    derivatives: bool,
    read: Callable[[Tables], Floats],
) -> Floats:
    """`read` of the tables that end at some places, one row a place."""
    n_cells = likelihood.layout.n_states ** (span + 1)
    require_memory(32 * len(places) * n_cells, f"The predictions for {len(places):,} rows", "Predict in pieces.")

    def of_chunk(start: int, stop: int) -> list[Floats]:
        begin, end = np.searchsorted(places, chains.ptr[[start, stop]])
        if begin == end:
            return []
        chunk = likelihood.chunk(chains, start, stop, gamma)
        found = tables_at(likelihood, chunk, places[begin:end] - chains.ptr[start], span, derivatives)
        require_tables(likelihood, chains, places[begin:end], found)
        return [read(found)]

    return np.vstack(likelihood.over_chunks(chains, of_chunk, width=width_of(likelihood, span)) or [])


def _everybody_of(frame: pd.DataFrame, lagged: LaggedReader, long: LongFrames, answered_waves: Bools) -> Chains:
    """A subject's places fall into several chains, if a covariate is unknown at some in between."""
    rules = long.rules
    grid = read_waves(frame, rules.keys, rules.time, gaps=rules.gaps, waves=long.waves)
    weights = select(frame, rules, long.waves, long.constancy).row_map.weight_of_each_row()
    wanted = np.append(answered_waves, False)[grid.wave_at] & (weights > 0)[:, None]
    places = grid.covariates(frame, rules.first_uses, wanted, constancy=long.constancy, strict=False)

    has_margins = np.ones(len(places), bool)
    has_odds_ratios = np.ones(len(places), bool)
    for lag, reader in lagged.by_lag.items():
        known = has_odds_ratios if lag else has_margins
        known &= reader.knows(places)
    used = np.zeros_like(wanted)
    used[wanted] = has_margins

    subject, place = np.nonzero(used)
    begins = ~has_odds_ratios[has_margins]
    begins[:1] = True
    begins[1:] |= (np.diff(subject) > 0) | (np.diff(place) > 1)
    firsts = np.flatnonzero(begins)
    chains = Chains(
        columns=(),
        answers=np.zeros(len(subject), np.int32),
        wave_at=grid.wave_at[used].astype(np.int32),
        ptr=np.append(firsts, len(subject)),
        waves=long.waves,
        labels=grid.subjects[subject[firsts]],
        weights=weights[subject[firsts]],
    )
    try:
        return lagged.with_columns(chains, places[has_margins].reset_index(drop=True))
    except DataError as error:
        raise ModelError(f"The fit cannot be extended to the waves that a subject missed. {error}") from None
