"""Reading the stages of a sample: its clusters within its strata, and how much each stratum adds to a variance."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.data.numbering import a_row_of_each
from mphsparse.data.survey import Stage
from mphsparse.data.survey_columns import DesignColumns
from mphsparse.data.survey_design import Lonely, SurveyDesign, listed
from mphsparse.errors import DataError
from mphsparse.runtime.arrays import Bools, Floats, Ints

_SAME_COUNT = 1e-9  # relative, so that a count which went through a file of decimals is still its sample's size


def read_stages(design: SurveyDesign, columns: DesignColumns) -> tuple[list[Stage], Floats | None]:
    """The stages that add variance; and each row's chance of being drawn, if the population counts give it."""
    clusters = listed(design.cluster)
    populations = listed(design.population)
    group_names = listed(design.strata)
    group_of_row = columns.codes(group_names, "stratum")
    chance = np.ones(int(group_of_row.max()) + 1)  # that a group was reached by the stages before

    stages: list[Stage] = []
    for number in range(max(1, len(clusters), len(populations))):
        cluster_of_row = None
        group_of_cluster = group_of_row
        if number < len(clusters):
            cluster_of_row = columns.codes([clusters[number]], "cluster", within=group_of_row)
            group_of_cluster = group_of_row[a_row_of_each(cluster_of_row)]
        groups = _Groups(columns, group_names, group_of_row, np.bincount(group_of_cluster))
        fractions = groups.fractions(populations[number]) if number < len(populations) else np.zeros(len(chance))
        has_variance = any(stage.factors.any() for stage in stages)
        factors, is_centred = groups.factors(chance * (1 - fractions), design.lonely, has_variance)
        stages.append(Stage(cluster_of_row, group_of_cluster, factors, is_centred))

        chance = (chance * fractions)[group_of_cluster]
        if cluster_of_row is None or number >= len(populations):
            break
        group_of_row = cluster_of_row
        group_names = [*group_names, clusters[number]]

    if not chance.all():
        return stages, None
    return stages, chance if cluster_of_row is None else chance[cluster_of_row]


@dataclass(frozen=True, eq=False)
class _Groups:
    """The groups of one stage, which the columns `names` label. `sizes` are their numbers of sampled clusters."""

    columns: DesignColumns
    names: Sequence[Hashable]
    of_row: Ints
    sizes: Ints

    def _text(self, group: int) -> str:
        if not self.names:
            return "the sample"
        return f"the stratum {self.columns.labels_text(self.names, int((self.of_row == group).argmax()))}"

    def fractions(self, population: Any) -> Floats:
        """The share of each group's clusters that was drawn."""
        return sampling_fractions(self.columns, population, self.of_row, self.sizes, self.names)

    def factors(self, corrections: Floats, lonely: Lonely, has_variance: bool) -> tuple[Floats, Bools]:
        """`Stage.factors` and `is_centred`, from the corrections for finite populations.

        `has_variance` is whether an earlier stage adds any.
        """
        is_lonely = (self.sizes == 1) & (corrections > 0)
        factors = corrections * self.sizes / np.maximum(self.sizes - 1, 1)
        if is_lonely.all() and not has_variance:
            raise DataError(
                f"There is only one cluster in {self._text(0)}{' and in every other' * (len(is_lonely) > 1)}, so there "
                "is no variance. Check cluster= and strata=."
            )
        if is_lonely.any() and lonely == "error":
            raise DataError(
                f"There is only one cluster in {self._text(int(is_lonely.argmax()))}, so its variance is unknown; "
                f"{is_lonely.sum():,} of the {len(is_lonely):,} strata are lonely in this way. If the data frame is a "
                "subset, pass all of it with domain=. Otherwise merge strata, or choose lonely='adjust', 'average' or "
                "'remove'."
            )
        if lonely == "average":
            factors *= len(is_lonely) / max(1, (~is_lonely).sum())
        return factors, ~is_lonely | (lonely != "adjust")


def sampling_fractions(
    columns: DesignColumns, population: Any, group_of_row: Ints, sizes: Ints, names: Sequence[Hashable]
) -> Floats:
    """`sizes` over the population count of each group, which the columns `names` label."""
    by_row = columns.population(population)
    examples = a_row_of_each(group_of_row)
    counts = by_row[examples]

    def where(row: int) -> str:
        return f"where {columns.labels_text(names, row)}" if names else "in the sample"

    varies = ~np.isclose(by_row, counts[group_of_row], _SAME_COUNT, 0.0)
    if varies.any():
        row = int(varies.argmax())
        raise DataError(
            f"The population count {population!r} is both {by_row[row]:g} and {counts[group_of_row[row]]:g} "
            f"{where(row)}. It is one number for each stratum, or for each cluster of the stage before."
        )
    too_small = ~(counts >= sizes * (1 - _SAME_COUNT))
    if too_small.any():
        group = int(too_small.argmax())
        hint = " It is a count, not a sampling fraction." * bool(counts[group] < 1)
        raise DataError(
            f"The population {population!r} is smaller than its sample {where(int(examples[group]))}: it has "
            f"{counts[group]:g} units, and {sizes[group]:,} were drawn.{hint}"
        )
    return np.where(counts > sizes * (1 + _SAME_COUNT), sizes / counts, 1.0)
