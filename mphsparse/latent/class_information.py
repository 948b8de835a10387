"""The observed information of a latent class model, and the outer products of its scores.

Both are first found for the logs of the probabilities, with one for each slot in each class. A pattern's score for slot
s in class k is then its posterior probability r_k if it has that slot, and zero otherwise. So for two slots s and t, in
the classes j and k, each pattern that has both adds its count times

    r_j r_k                  to the outer products,
    r_j r_k - [j = k] r_k    to the observed information (Haberman 1977, eq. 1.16), but r_k^2 on the diagonal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.kernels import latent_class as kernels
from mphsparse.kernels.simd import padded
from mphsparse.latent.class_model import Classes
from mphsparse.latent.likelihood import TINY
from mphsparse.latent.patterns import Patterns
from mphsparse.latent.share_logits import ShareLogits
from mphsparse.latent.slot_packing import Packing
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.threads import run

# Sums are kept for each pair of rows of two packed tables. Larger tables make fewer pairs of tables, but the sums leave
# the cache, and turning them into sums by slot costs more than the patterns themselves.
_MOST_TABLE_ROWS = 32
_LEAST_PATTERNS_PER_PAIR = 4  # of rows of two tables
_MOST_PAIR_SUMS = 2**22  # numbers in all, or 32 MB; with more, the items are not packed
_BYTES_PER_ENTRY = 24  # about three copies of the matrix exist at once
# The cost, as measured.
_TABLES_PER_TABLE = 1.6  # small ones here, for each large one of a pass
_OPERATIONS_PER_PAIR = 7.5  # of tables and of classes, for one pattern
_OPERATIONS_PER_ENTRY = 450  # of the matrix, with its factorization


@dataclass(frozen=True, eq=False)
class ClassInformation:
    """The information in some patterns. `packing` and `logits` are those of their likelihood."""

    classes: Classes
    patterns: Patterns
    packing: Packing
    logits: ShareLogits

    @property
    def work(self) -> float:
        """About how many operations `matrix` takes, on the scale of the likelihood's `work`."""
        n_slots, n_classes = self.classes.index.shape
        n_tables = _TABLES_PER_TABLE * self.packing.rows.shape[1]
        of_pairs = len(self.patterns.counts) * n_tables**2 * n_classes * (n_classes - 1) / 4
        return _OPERATIONS_PER_PAIR * of_pairs + _OPERATIONS_PER_ENTRY * (n_slots * n_classes) ** 2

    def matrix(self, pi: Floats, free: Floats, posterior: Floats, observed: bool) -> Floats:
        """The `observed` information on pi and the free numbers, or else the outer products.

        `posterior` is classes x patterns.
        """
        E = self._of_slots(posterior, observed)
        if len(free):
            prior = np.exp(self.logits.log_shares(free))
            border = self._of_slots_and_logits(posterior, prior, observed)
            corner = self._of_logits(posterior, prior, observed)
            E = np.block([[E, border], [border.T, corner]])

        # By the chain rule, divide by pi, and add up the slots and classes that have one parameter.
        n_parameters = len(pi) + len(free)
        parameter = np.append(self.classes.index.ravel(), len(pi) + np.arange(len(free)))
        scale = np.append(1 / np.maximum(pi, TINY), np.ones(len(free)))
        T = sp.csr_array((scale[parameter], (parameter, np.arange(len(E)))), shape=(n_parameters, len(E)))
        return T @ (T @ E).T

    def _of_slots(self, posterior: Floats, observed: bool) -> Floats:
        """The block of the log probabilities, with a row and a column for each entry of `Classes.index`."""
        sums = self._pair_sums(posterior, with_same_class=not observed)
        if observed:
            # r_k^2 - r_k would cancel where r_k is near one. It is minus the sum of r_k r_j over the other classes.
            same = np.arange(len(posterior))
            sums[..., same, same] = -sums.sum(axis=-1)
        E = sums.transpose(0, 2, 1, 3).reshape(self.classes.index.size, -1)
        np.fill_diagonal(E, self.packing.sums(posterior**2, self.patterns.counts).ravel())
        return E

    @cached_property
    def _pair_packing(self) -> Packing:
        """A packing into tables that are small enough for sums over pairs of their rows."""
        n_slots, n_classes = self.classes.index.shape
        require_memory(
            _BYTES_PER_ENTRY * (n_slots * n_classes) ** 2,
            f"The information of {len(self.classes.simplices.names):,} probabilities",
        )
        columns = self.classes.slots(self.patterns)
        worth_packing = int((len(self.patterns.counts) / _LEAST_PATTERNS_PER_PAIR) ** 0.5)
        packing = Packing(columns, n_slots, most=min(_MOST_TABLE_ROWS, worth_packing))

        n_class_pairs = n_classes * (n_classes + 1) // 2
        if packing.size**2 * n_class_pairs < _MOST_PAIR_SUMS:
            return packing
        return Packing(columns, n_slots, most=1)

    def _pair_sums(self, posterior: Floats, with_same_class: bool) -> Floats:
        """Slots x slots x classes x classes: the sums of count r_j r_k over the patterns that have both slots.

        They are left at zero where j = k, unless `with_same_class`.
        """
        packing = self._pair_packing
        counts = self.patterns.counts
        n_slots, n_classes = self.classes.index.shape

        first, second = np.triu_indices(n_classes, 0 if with_same_class else 1)
        products = padded(len(counts), max(1, len(first)))  # patterns x pairs of classes
        by_pattern = np.ascontiguousarray(posterior.T)
        kernels.pair_weights(by_pattern, counts, first.astype(np.uint32), second.astype(np.uint32), products)
        del by_pattern  # as large as the data, and not needed for the sums

        half = _half_sums_by_slots(packing, products, n_slots)[..., : len(first)]
        whole = half + half.transpose(1, 0, 2)
        sums = np.zeros((n_slots, n_slots, n_classes, n_classes))
        sums[..., first, second] = whole
        sums[..., second, first] = whole
        return sums

    def _of_slots_and_logits(self, posterior: Floats, prior: Floats, observed: bool) -> Floats:
        """The block with a row for each entry of `Classes.index`, and a column for each free number."""
        counts = self.patterns.counts
        n_classes = len(posterior)

        def block(j: int, k: int) -> Floats:
            """Slots x covariates, for the slots in class j and the coefficients of class k."""
            if observed:
                weights = counts * _minus_covariance(posterior, j, k)
            else:
                weights = counts * (posterior[j] * (posterior[k] - prior[k]))
            return self.packing.sums(self.logits.X.T, weights)

        by_class = np.array([np.hstack([block(j, k) for k in range(1, n_classes)]) for j in range(n_classes)])
        return by_class.transpose(1, 0, 2).reshape(self.classes.index.size, -1)

    def _of_logits(self, posterior: Floats, prior: Floats, observed: bool) -> Floats:
        """The block of the free numbers. A pattern's score for those of class k is (r_k - prior_k) X."""
        counts = self.patterns.counts
        X = self.logits.X

        def block(j: int, k: int) -> Floats:
            if observed:
                weights = counts * _minus_covariance(posterior, j, k)
            else:
                weights = counts * ((posterior[j] - prior[j]) * (posterior[k] - prior[k]))
            return X.T * weights @ X

        later_classes = range(1, len(posterior))
        E = np.block([[block(j, k) for k in later_classes] for j in later_classes])
        if observed:  # that of complete data, less what is lost by not seeing the classes
            return E + self.logits.information(prior)
        return E


def _minus_covariance(posterior: Floats, j: int, k: int) -> Floats:
    """For each pattern, minus the posterior covariance of being in class j and being in class k."""
    indicator = 1 if j == k else 0
    return posterior[j] * (posterior[k] - indicator)


def _half_sums_by_slots(packing: Packing, values: Floats, n_slots: int) -> Floats:
    """Slots x slots x columns of `values`. With its transpose added, it has the sums over the patterns of both slots.

    The kernel visits each pair of tables once. Each task takes one first table, so the tasks write to different rows.
    """
    n_tables = packing.rows.shape[1]
    sums = np.zeros((packing.size, packing.size, values.shape[1]))
    work = values.size * n_tables**2 / 2
    run(lambda table: kernels.add_pairs(packing.rows, values, table, sums), range(n_tables), work)
    sums[np.diag_indices(packing.size)] /= 2  # the transpose will count a row with itself again

    # From rows to slots, on one axis and then on the other.
    sums = packing.by_slot(sums.reshape(packing.size, -1)).reshape(n_slots, packing.size, -1)
    return packing.by_slot(sums.transpose(1, 0, 2).reshape(packing.size, -1)).reshape(n_slots, n_slots, -1)
