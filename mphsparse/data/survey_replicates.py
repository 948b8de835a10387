"""Reading replicate weights, and the factor that each one's squared deviation has in a variance."""

from collections.abc import Hashable, Sequence

import numpy as np

from mphsparse.data.survey import Replicates
from mphsparse.data.survey_columns import DesignColumns
from mphsparse.data.survey_design import SurveyDesign, listed
from mphsparse.data.survey_stages import sampling_fractions
from mphsparse.errors import DataError
from mphsparse.runtime.arrays import Bools, Floats, Ints

_MOST_RESCALED = 3.0  # the ratio of a typical replicate's total to the full one, beyond which it has another scale
_SAME_RATIO = 0.01  # relative: of rounded weights, to the ratio that a type of replicate implies
_MOST_INFERRED_ERROR = 0.1  # in a number of clusters that is read from the ratio of two weights
_BOOTSTRAP_VARIANCES = 0.25, 4.0  # of a weight over itself: 1 in theory, and less in a finite population
_MOST_EXCESS = 0.3  # a row's relative changes sum to 0 over a whole jackknife, and to about 1 if it lacks its replicate


def read_replicates(design: SurveyDesign, columns: DesignColumns, full: Floats) -> Replicates:
    """Those of a design whose `full` weights are known."""
    names = listed(design.replicates)
    weights = np.array([columns.weights(name, "replicate weight") for name in names])
    _require_complete_weights(weights, full, names)
    return Replicates(weights, _scales(design, columns, weights, full), design.centre == "mean")


def _require_complete_weights(weights: Floats, full: Floats, names: Sequence[Hashable]) -> None:
    ratio = float(np.median(weights.sum(axis=1)) / full.sum())
    if not 1 / _MOST_RESCALED < ratio < _MOST_RESCALED:
        raise DataError(
            f"The replicate weights, such as {names[0]!r}, add up to {ratio:.3g} times the full weights. Each must "
            "replace those on the same scale: if they are multipliers, multiply them by the weights."
        )
    if (weights == full).all():
        raise DataError("Every replicate weight equals the full weight, so the replicates show no variance.")


def _scales(design: SurveyDesign, columns: DesignColumns, weights: Floats, full: Floats) -> Floats:
    n = len(weights)
    if design.scales is not None:
        return np.broadcast_to(np.array(listed(design.scales), float), n).copy()
    if design.replicate_type == "bootstrap":
        _require_resamples(weights, full)
        return np.full(n, 1 / (n - 1))
    if design.replicate_type in ("brr", "fay"):
        rho = design.rho or 0.0
        _require_half_samples(weights, full, rho)
        return np.full(n, 1 / (n * (1 - rho) ** 2))
    return _jackknife_scales(design, columns, weights, full)


def _require_resamples(weights: Floats, full: Floats) -> None:
    """A cluster is drawn once on average, with a variance of about one. A jackknife changes far fewer weights."""
    counted = full > 0
    variance = float(np.mean([np.mean((own[counted] / full[counted] - 1) ** 2) for own in weights]))
    least, most = _BOOTSTRAP_VARIANCES
    if not least < variance < most:
        raise DataError(
            f"The ratio of a replicate weight to the full one has the variance {variance:.2g}, but in a bootstrap it "
            "would have about 1. Check replicate_type=, or pass scales=, as a mean bootstrap needs."
        )


def _require_half_samples(weights: Floats, full: Floats, rho: float) -> None:
    """Each weight changes by 1 - rho of itself. Calibration blurs that, so only a gross difference is refused."""
    counted = full > 0
    change = float(np.mean(np.abs(weights[0, counted] / full[counted] - 1)))
    if not 0.75 < change / (1 - rho) < 1.33:
        raise DataError(
            f"The first replicate changes a weight by {change:.2g} of itself on average, but half-samples with "
            f"rho={rho:g} would change it by {1 - rho:g}. Check replicate_type= and rho=, or pass scales=."
        )


def _jackknife_scales(design: SurveyDesign, columns: DesignColumns, weights: Floats, full: Floats) -> Floats:
    """(1 - n / N) (n - 1) / n, where a replicate deletes one of the n sampled clusters of a stratum that has N."""
    names = listed(design.replicates)
    deleted = (weights == 0) & (full > 0)
    if (deleted.sum(axis=0) > 1).any() or not deleted.any():
        raise DataError(
            "These are no jackknife weights, in which each replicate gives weight 0 to a cluster of its own. Check "
            "replicate_type=, or pass scales=."
        )
    _require_every_cluster(columns, weights, full, ~deleted.any(axis=0) & (full > 0))
    strata = listed(design.strata)
    if design.replicate_type == "jk1":
        _require_one_stratum(weights, full)
        stratum_of_row = np.zeros(len(full), np.intp)
        stratum_of_replicate = np.zeros(len(weights), np.intp)
    else:
        if not deleted.any(axis=1).all():
            raise DataError(f"The replicate {names[deleted.any(axis=1).argmin()]!r} deletes no row. Pass scales=.")
        stratum_of_row = columns.codes(strata, "stratum") if strata else _inferred_strata(weights, full, names)
        stratum_of_replicate = stratum_of_row[deleted.argmax(axis=1)]

    sizes = np.bincount(stratum_of_replicate, minlength=stratum_of_row.max() + 1)
    if (sizes == 1).any():
        raise DataError(
            f"The replicate {names[(sizes[stratum_of_replicate] == 1).argmax()]!r} is the only one of its stratum. For "
            "a paired jackknife (JK2), pass scales=1."
        )
    fractions = np.zeros(len(sizes))
    if design.population is not None:
        fractions = sampling_fractions(columns, listed(design.population)[0], stratum_of_row, sizes, strata)
    return ((1 - fractions) * (sizes - 1) / np.maximum(sizes, 1))[stratum_of_replicate]


def _require_every_cluster(columns: DesignColumns, weights: Floats, full: Floats, never_deleted: Bools) -> None:
    """Rows that were taken with certainty are never deleted, and never raised either."""
    excess = (weights[:, never_deleted] / full[never_deleted] - 1).sum(axis=0)
    is_raised = excess > _MOST_EXCESS
    if is_raised.any() and np.median(excess[excess != 0]) > _MOST_EXCESS:  # calibration may raise a few
        row = int(np.flatnonzero(never_deleted)[is_raised.argmax()])
        raise DataError(
            f"No replicate deletes {columns.row_text(row)}, though its weight is raised for other clusters. Name all "
            "the jackknife's columns in replicates=, or pass scales= if the file has only some."
        )


def _require_one_stratum(weights: Floats, full: Floats) -> None:
    """With strata, a replicate raises the weights in its own by much, and leaves the others."""
    kept = weights[0] > 0
    ratios = weights[0, kept] / np.where(full[kept] > 0, full[kept], np.inf)
    is_raised = ratios > 1 + _SAME_RATIO + 1 / (len(weights) - 1)
    if (ratios == 1).any() and is_raised.any() and ((ratios == 1) | is_raised).all():
        raise DataError("The first replicate changes the weights of only some clusters. Use replicate_type='jkn'.")


def _inferred_strata(weights: Floats, full: Floats, names: Sequence[Hashable]) -> Ints:
    """A replicate changes the weights of its own stratum, and no others, unless the weights were calibrated."""
    changes = weights != full
    first_replicate = changes.argmax(axis=0)
    stratum_of_replicate = first_replicate[changes.argmax(axis=1)]
    for name, own, is_changed, stratum in zip(names, weights, changes, stratum_of_replicate, strict=True):
        n_clusters = np.count_nonzero(stratum_of_replicate == stratum)
        raised = is_changed & (own > 0)
        ratio = own[raised].sum() / full[raised].sum()
        if not abs(ratio / (ratio - 1) - n_clusters) < _MOST_INFERRED_ERROR * n_clusters**0.5:
            raise DataError(f"The stratum of the replicate {name!r} is not plain from it. Pass strata= or scales=.")
    unchanged = ~changes.any(axis=0)  # a stratum that was taken whole has no replicate
    return np.unique(np.where(unchanged, -1, first_replicate), return_inverse=True)[1]
