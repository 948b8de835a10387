"""Product models for gene frequencies and for partly classified tables."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data.frames import as_names
from mphsparse.data.levels import require_answered
from mphsparse.data.table import Table, cell_text
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.latent.product_model import ProductLikelihood, ProductModel
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.runtime.memory import count_text, require_memory


def _genotype(genotype: Any) -> tuple[tuple[str, ...], ...]:
    if not isinstance(genotype, str):
        raise ModelError(f"A genotype is text such as 'AO', 'A1/A2' or, for two loci, 'Aa Bb'; not {genotype!r}.")
    pairs = tuple(tuple(sorted(locus.split("/") if "/" in locus else locus)) for locus in genotype.split())
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise ModelError(f"The genotype {genotype!r} needs two alleles at each locus, as in 'AO' or 'A1/A2'.")
    return pairs


def gene_frequencies(phenotypes: Mapping[Any, Any], **restrictions: Any) -> ProductModel:
    """Allele frequencies in Hardy-Weinberg equilibrium, from a map such as {"A": ["AA", "AO"], "O": "OO", ...}.

    A genotype is "AO" or "A1/A2", in either order; spaces separate unlinked loci. Each genotype must be listed once.
    `restrictions` are the `equal`, `fixed`, `linear` and `start` of `ProductModel`.
    """
    if not isinstance(phenotypes, Mapping) or not all(map(as_names, phenotypes.values())) or not phenotypes:
        raise ModelError("gene_frequencies() takes a mapping from each phenotype to its genotypes.")
    cells: dict[Any, int] = {}
    for j, genotypes in enumerate(phenotypes.values()):
        for text in as_names(genotypes):
            if cells.setdefault(_genotype(text), j) != j:
                raise ModelError(f"The genotype {text!r} is listed under two phenotypes.")
    if len(set(map(len, cells))) > 1:
        raise ModelError("The genotypes differ in their number of loci.")
    loci = [sorted({allele for pair in pairs for allele in pair}) for pairs in zip(*cells, strict=True)]
    every = product(*([(a, b) for a in alleles for b in alleles if a <= b] for alleles in loci))
    if absent := next((genotype for genotype in every if genotype not in cells), None):
        raise ModelError(
            f"The probabilities cannot sum to one: no phenotype has the genotype {' '.join(map('/'.join, absent))!r}."
        )
    distinct = len(set().union(*loci)) == sum(map(len, loci))
    names = {(g, a): a if distinct else f"{a} (locus {g + 1})" for g, alleles in enumerate(loci) for a in alleles}
    place = {key: h for h, key in enumerate(names)}
    rows, columns = np.array(
        [(i, place[g, a]) for i, pairs in enumerate(cells) for g, pair in enumerate(pairs) for a in pair]
    ).T
    return ProductModel(
        sp.coo_array((np.ones(len(rows)), (rows, columns))),
        [[names[g, a] for a in alleles] for g, alleles in enumerate(loci)],
        list(cells.values()),
        [2.0 ** sum(a != b for a, b in pairs) for pairs in cells],
        names=names.values(),
        cells=phenotypes,
        **restrictions,
    )


class _PartlyClassified(ProductModel):
    """Its cells are labelled by their levels, in the order of `variables`."""

    def __init__(self, variables: Any, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.variables = list(variables)

    def likelihood(self, data: Any) -> ProductLikelihood:
        """Match a table's variables by name."""
        return super().likelihood(data.margin(self.variables) if isinstance(data, Table) else data)


def partly_classified(table: Table, **restrictions: Any) -> ProductModel:
    """One free joint distribution for a table made with `missing="keep"`, to be fitted to that table.

    Each pattern of missing answers is a sample from a margin, so G2 tests that all have one distribution.
    """
    if not isinstance(table, Table):
        raise DataError("partly_classified() takes a table, such as Table.from_frame(frame, missing='keep').")
    require_answered(table.variables)
    patterns, size = np.unique(table.codes < table.shape, axis=0), table.n_cells
    require_memory(
        500 * size * len(patterns), f"A list of {count_text(size)} cells for each of {len(patterns)} patterns"
    )
    grid, observed, samples = all_cells(table.shape), [], []
    cells: list[Any] = []
    for seen in patterns:
        observed.append(len(cells) + flat_index(grid, table.shape, np.flatnonzero(seen).tolist()))
        cells += product(*(v.levels if known else [None] for v, known in zip(table.variables, seen, strict=True)))
        samples += [listing(np.array(table.names, object)[seen], 100)] * prod(np.array(table.shape)[seen].tolist())
    names = [cell_text(table.variables, cell) for cell in grid.tolist()]
    exponents = sp.vstack([sp.eye_array(size)] * len(patterns))
    return _PartlyClassified(
        table.names, exponents, [names], np.concatenate(observed), samples=samples, names=names,
        cells=cells if len(table.shape) > 1 else [cell for (cell,) in cells], **restrictions,
    )  # fmt: skip
