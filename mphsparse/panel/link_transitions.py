"""The `Transitions` of any chain, by the inverse link of `regression/`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg.csr import Rows
from mphsparse.panel.layout import ZERO, ChainLayout
from mphsparse.panel.model import earlier, window_variables
from mphsparse.panel.transitions import ChainTerms, Evaluated, no_derivatives, no_values
from mphsparse.panel.windows import Windows
from mphsparse.regression.inverse_link import inverse_link
from mphsparse.regression.link_kernels import LinkKernels, no_entries
from mphsparse.regression.predictors import Entry, link_matrices
from mphsparse.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class _WindowLink:
    """The inverse link of the windows of one span. Its predictor j is `own[j]` of the place `back[j]` before.

    Its outcomes are the cells, and then the sets of cells that agree in all but the latest state.
    """

    kernels: LinkKernels
    back: Ints
    own: Ints

    @classmethod
    def of(cls, layout: ChainLayout, span: int) -> "_WindowLink":
        r = layout.n_predictors
        copies = [(term, back) for term in layout.terms for back in range(span - term.span + 1)]
        quantities = tuple(earlier(term.quantity, back) for term, back in copies)
        M, C, _ = link_matrices(window_variables(layout.responses, span), [Entry(quantities, None)])
        n_cells = M.shape[1]
        link = inverse_link(M, C, np.full(n_cells, 1 / n_cells))

        sources = np.concatenate(
            [np.where(term.predictors == ZERO, ZERO, back * r + term.predictors) for term, back in copies]
        )
        used = np.unique(sources[sources != ZERO])
        group = np.where(sources == ZERO, ZERO, np.searchsorted(used, sources))
        memories = sp.kron(sp.eye_array(n_cells // layout.n_states), np.ones((1, layout.n_states)), format="csr")
        outcomes = Rows.from_scipy(sp.vstack([sp.eye_array(n_cells), memories], format="csr"))
        return cls(LinkKernels(link, group, len(used), outcomes), used // r, used % r)

    def gathered(self, predictors: Floats, places: Ints) -> Floats:
        return predictors[self.own[:, None], places - self.back[:, None]]


@dataclass(frozen=True, eq=False)
class LinkTransitions:
    """For any model: each window's table comes from the inverse link of `regression/`. There is one for each span."""

    layout: ChainLayout
    links: tuple[_WindowLink, ...]
    has_any_odds_ratios = False

    @classmethod
    def of(cls, layout: ChainLayout) -> "LinkTransitions":
        return cls(layout, tuple(_WindowLink.of(layout, span) for span in range(layout.order + 1)))

    @cached_property
    def work(self) -> int:
        return 20 * self.links[-1].kernels.n_derivatives

    def evaluate(self, predictors: Floats, windows: Windows, places: Ints, gradient: bool) -> Evaluated:
        found = no_values(windows, gradient)
        K = self.layout.n_states
        for span, link in enumerate(self.links):
            own = places[windows.spans[places] == span]
            if not len(own):
                continue
            want = "derivatives" if gradient else "probabilities"
            tables = link.kernels.run(link.gathered(predictors, own), no_entries(len(own)), want)
            entries = windows.entries_of(own)
            cell = windows.cells[entries]
            column = np.arange(len(own)).repeat(windows.lengths[own])
            joint = np.where(tables.possible, tables.probabilities, np.nan)[cell, column]
            memory = tables.probabilities.reshape(-1, K, len(own)).sum(axis=1)[cell // K, column]
            found.values[entries] = joint / memory
            if gradient:
                of_memories = tables.derivatives.reshape(-1, K, len(link.own), len(own)).sum(axis=1)
                slopes = tables.derivatives[cell, :, column] / joint[:, None]
                slopes -= of_memories[cell // K, :, column] / memory[:, None]
                found.gradient[entries[:, None], link.back, link.own] = slopes
        return found

    def terms(self, predictors: Floats, windows: Windows, weights: Floats, information: bool) -> ChainTerms:
        score, bands = no_derivatives(windows, information)
        has_weight = np.logical_or.reduceat(weights != 0, windows.ptr[:-1])
        loglik = 0.0
        for span, link in enumerate(self.links):
            own = np.flatnonzero((windows.spans == span) & has_weight)
            if not len(own):
                continue
            # The log of a transition is that of its cell, less that of the cells with the same earlier states.
            entries = windows.entries_of(own)
            cell = windows.cells[entries]
            outcomes = np.column_stack([cell, link.kernels.link.n_cells + cell // self.layout.n_states]).ravel()
            signed = np.outer(weights[entries], [1.0, -1.0]).ravel()
            ptr = 2 * np.concatenate([[0], np.cumsum(windows.lengths[own])])
            want = "information" if information else "score"
            found = link.kernels.run(link.gathered(predictors, own), (ptr, outcomes, signed), want)
            if not found.possible.all():
                return ChainTerms(np.nan, score, bands)

            loglik += float(found.loglik.sum())
            for slope, back, predictor in zip(found.score, link.back, link.own, strict=True):
                score[predictor, own - back] += slope
            if information:
                _, observed = np.split(found.information, 2)
                _add_to_bands(bands, observed, link, own)
        return ChainTerms(loglik, score, bands)


def _add_to_bands(bands: Floats, triangles: Floats, link: _WindowLink, places: Ints) -> None:
    """Add the information of the windows that end at some places: its lower triangle, row by row, x places."""
    spread = np.zeros(bands.shape[-1])
    for information, row, column in zip(triangles, *np.tril_indices(len(link.own)), strict=True):
        later = link.back[column]  # the link's predictors go back in time
        spread[places] = information / 2 if row == column else information
        bands[link.back[row] - later, link.own[column], link.own[row], : len(spread) - later] += spread[later:]
