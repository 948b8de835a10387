"""Product models for gene frequencies and for partly classified tables."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations_with_replacement, compress, product
from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from mphsparse.data.frames import as_names
from mphsparse.data.levels import cell_text, require_answered, require_exact
from mphsparse.data.table import Table
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.latent.hidden_variables import HiddenVariable
from mphsparse.latent.product_model import Counts, ProductLikelihood, ProductModel
from mphsparse.latent.simplices import Equal, Linear, Values
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.runtime.arrays import Bools
from mphsparse.runtime.memory import count_text, require_memory

Genotype: TypeAlias = tuple[tuple[str, ...], ...]  # the sorted pair of alleles at each locus
Restriction: TypeAlias = Equal | Values | Linear | None

_BYTES_PER_HIDDEN_CELL = 500  # a rough allowance, mostly for labels and names, which are Python objects
_MOST_LISTED_VARIABLES = 100  # in the label of a sample: more than a table that fits in memory has, so none is cut


def gene_frequencies(
    phenotypes: Mapping[Any, str | Iterable[str]], *, linked: bool = False, **restrictions: Restriction
) -> ProductModel:
    """The model of allele frequencies in Hardy-Weinberg equilibrium, for counts of phenotypes.

    At a locus, the genotype AA has the probability p(A)**2, and AB has 2 p(A) p(B). Loci are independent, unless they
    are `linked`. A phenotype has the sum of the probabilities of its genotypes.

    Quantities can name the variables "phenotype", "genotype", and "locus 1", "locus 2", ... for the genotype at one
    locus. Linked loci also have "haplotype", and "allele 1", "allele 2", ... for its allele at each locus. Those are of
    one gamete, so their log odds ratio measures the linkage disequilibrium.

    Parameters
    ----------
    phenotypes : mapping of label to str or list of str
        The genotypes of each phenotype. A genotype is written "AO", or "A1/A2" if the alleles have longer names, in
        either order. Spaces separate loci, as in "Aa Bb". Every genotype must belong to one phenotype.
    linked : bool, default False
        Whether each haplotype, which has one allele at each locus, has a frequency of its own. A subject then has two
        independent haplotypes, whose phase is not seen. The parameters are the haplotypes, named as "A-b".
    **restrictions : list or mapping
        Any of `equal`, `fixed`, `linear` and `start`, as `ProductModel` takes them, on the names of the alleles. An
        example is ``fixed={"O": 0.6}``.

    Returns
    -------
    ProductModel
        The model, for `fit` with the counts of the phenotypes. Its parameters are named by the alleles. If two loci
        have an allele of the same name, all the names take the form "A (locus 1)".

    Raises
    ------
    ModelError
        If a genotype cannot be read, is left out, or is listed under two phenotypes.

    Examples
    --------
    These counts of the ABO blood groups are just those that the frequencies 0.3, 0.1 and 0.6 give.

    >>> import mphsparse as mph
    >>> model = mph.gene_frequencies({"A": ["AA", "AO"], "B": ["BB", "BO"], "AB": "AB", "O": "OO"})
    >>> mph.fit({"A": 450, "B": 130, "AB": 60, "O": 360}, model).params.round(4).to_dict()
    {'A': 0.3, 'B': 0.1, 'O': 0.6}
    """
    phenotype_of = _phenotype_numbers(phenotypes)
    genotypes = list(phenotype_of)
    loci = _alleles_by_locus(genotypes)
    _require_every_genotype(phenotype_of, loci)

    options: dict[str, Any] = restrictions
    if linked:
        return _linked_loci(list(phenotypes), phenotype_of, loci, options)

    names = _allele_names(loci)
    model = ProductModel(
        exponents=_allele_counts(genotypes, list(names)),
        simplices=[[names[locus, allele] for allele in alleles] for locus, alleles in enumerate(loci)],
        observed=list(phenotype_of.values()),
        d=[2.0 ** _n_heterozygous(genotype) for genotype in genotypes],
        names=names.values(),
        cells=phenotypes,
        **options,
    )
    model.hidden_variables += _genetic_variables(model, genotypes)
    return model


def _linked_loci(
    phenotypes: list[Any], phenotype_of: Mapping[Genotype, int], loci: list[list[str]], options: dict[str, Any]
) -> ProductModel:
    """The hidden cells are the ordered pairs of haplotypes, so that the first of a pair is a random gamete."""
    shape = [len(alleles) for alleles in loci]
    n_haplotypes = prod(shape)
    require_memory(_BYTES_PER_HIDDEN_CELL * n_haplotypes**2, f"The pairs of {count_text(n_haplotypes)} haplotypes")
    haplotypes = list(product(*loci))
    names = ["-".join(haplotype) for haplotype in haplotypes]
    first, second = all_cells([n_haplotypes, n_haplotypes]).T.astype(int)
    genotypes = [
        tuple(tuple(sorted(pair)) for pair in zip(one, other, strict=True))
        for one, other in product(haplotypes, repeat=2)
    ]
    one_each = sp.eye_array(n_haplotypes, format="csr")
    model = ProductModel(
        exponents=one_each[first] + one_each[second],
        simplices=[names],
        observed=[phenotype_of[genotype] for genotype in genotypes],
        names=names,
        cells=phenotypes,
        **options,
    )
    allele_codes = all_cells(shape)[first]
    model.hidden_variables += [
        *_genetic_variables(model, genotypes),
        HiddenVariable.of_labels("haplotype", names, first),
        *(HiddenVariable.of_labels(f"allele {k + 1}", own, allele_codes[:, k]) for k, own in enumerate(loci)),
    ]
    return model


def _genetic_variables(model: ProductModel, genotypes: list[Genotype]) -> list[HiddenVariable]:
    """The phenotype, and the genotype at all loci and at each, from the genotype of each hidden cell."""
    by_locus = [["/".join(pair) for pair in pairs] for pairs in zip(*genotypes, strict=True)]
    texts = {"genotype": [" ".join(pairs) for pairs in zip(*by_locus, strict=True)]}
    texts |= {f"locus {k + 1}": own for k, own in enumerate(by_locus)}
    variables = [HiddenVariable.of_labels("phenotype", model.cells, model.observed)]
    for name, own in texts.items():
        levels, codes = np.unique(own, return_inverse=True)
        variables.append(HiddenVariable.of_labels(name, levels.tolist(), codes))
    return variables


def _read_genotype(text: object) -> Genotype:
    if not isinstance(text, str):
        raise ModelError(f"A genotype is text such as 'AO', 'A1/A2' or, for two loci, 'Aa Bb'; not {text!r}.")
    pairs = [locus.split("/") if "/" in locus else list(locus) for locus in text.split()]
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise ModelError(f"The genotype {text!r} needs two alleles at each locus, as in 'AO' or 'A1/A2'.")
    return tuple(tuple(sorted(pair)) for pair in pairs)


def _phenotype_numbers(phenotypes: Mapping[Any, str | Iterable[str]]) -> dict[Genotype, int]:
    """For each genotype, the position of its phenotype."""
    if not isinstance(phenotypes, Mapping) or not phenotypes or not all(map(as_names, phenotypes.values())):
        raise ModelError("gene_frequencies() takes a mapping from each phenotype to its genotypes.")
    phenotype_of: dict[Genotype, int] = {}
    for number, texts in enumerate(phenotypes.values()):
        for text in as_names(texts):
            first_listed_under = phenotype_of.setdefault(_read_genotype(text), number)
            if first_listed_under != number:
                raise ModelError(f"The genotype {text!r} is listed under two phenotypes.")
    return phenotype_of


def _alleles_by_locus(genotypes: list[Genotype]) -> list[list[str]]:
    if len(set(map(len, genotypes))) > 1:
        raise ModelError("The genotypes differ in their number of loci.")
    return [sorted({allele for pair in pairs for allele in pair}) for pairs in zip(*genotypes, strict=True)]


def _require_every_genotype(listed: Mapping[Genotype, int], loci: list[list[str]]) -> None:
    pairs_by_locus = [combinations_with_replacement(alleles, 2) for alleles in loci]
    for genotype in product(*pairs_by_locus):
        if genotype not in listed:
            text = " ".join("/".join(pair) for pair in genotype)
            raise ModelError(f"The probabilities cannot sum to one: no phenotype has the genotype {text!r}.")


def _allele_names(loci: list[list[str]]) -> dict[tuple[int, str], str]:
    """The name of the parameter of each (locus, allele)."""
    keys = [(locus, allele) for locus, alleles in enumerate(loci) for allele in alleles]
    are_distinct = len({allele for _, allele in keys}) == len(keys)
    return {(locus, allele): allele if are_distinct else f"{allele} (locus {locus + 1})" for locus, allele in keys}


def _allele_counts(genotypes: list[Genotype], alleles: list[tuple[int, str]]) -> sp.coo_array:
    """How often each genotype has each (locus, allele). The two entries of a homozygous pair add up."""
    column_of = {key: column for column, key in enumerate(alleles)}
    rows = []
    columns = []
    for row, genotype in enumerate(genotypes):
        for locus, pair in enumerate(genotype):
            rows += [row, row]
            columns += [column_of[locus, allele] for allele in pair]
    return sp.coo_array((np.ones(len(rows)), (rows, columns)))


def _n_heterozygous(genotype: Genotype) -> int:
    """The number of loci with two different alleles, which can have come from the parents in either order."""
    return sum(first != second for first, second in genotype)


class _PartlyClassified(ProductModel):
    """A product model whose cells are labelled by their levels, in the order of `variables`."""

    def __init__(self, variables: Sequence[Hashable], /, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.variables = list(variables)

    def likelihood(self, data: Counts) -> ProductLikelihood:
        """Match counts to the observed cells. The variables of a table are matched by name, in any order."""
        if isinstance(data, Table):
            data = data.margin(self.variables)
        return super().likelihood(data)


def partly_classified(table: Table, **restrictions: Restriction) -> ProductModel:
    """The model of one free joint distribution, for a table in which some answers are missing.

    The subjects who answered the same variables are a multinomial sample from that margin of the joint distribution.
    The estimates are valid if answers are missing at random. The G2 of the fit tests that all the samples come from
    one distribution, which is that answers are missing completely at random.

    Parameters
    ----------
    table : Table
        A table made with ``missing="keep"``. It gives the variables, and the sets of them that were answered.
    **restrictions : list or mapping
        Any of `equal`, `fixed`, `linear` and `start`, as `ProductModel` takes them, on the names of the cells. An
        example is ``equal=[["a=1, b=2", "a=2, b=1"]]``.

    Returns
    -------
    ProductModel
        The model, for `fit` with the same table. Its parameters are the probabilities of the complete cells, and
        quantities can name the variables of the table.

    Raises
    ------
    DataError
        If `table` is not a `Table`, or nobody answered one of its variables.
    TooLargeError
        If the cells, listed once for each set of answered variables, would not fit in memory.

    Examples
    --------
    All ten subjects answered a, and six of them gave 1. Those six split 3 to 1 on b, as far as they answered it.

    >>> import mphsparse as mph
    >>> answers = {"a": [1, 1, 1, 1, 1, 1, 2, 2, 2, 2], "b": [1, 1, 1, 2, None, None, 1, 2, None, None]}
    >>> table = mph.Table.from_frame(answers, missing="keep")
    >>> mph.fit(table, mph.partly_classified(table)).params.round(4).to_dict()
    {'a=1, b=1': 0.45, 'a=1, b=2': 0.15, 'a=2, b=1': 0.2, 'a=2, b=2': 0.2}
    """
    if not isinstance(table, Table):
        raise DataError("partly_classified() takes a table, such as Table.from_frame(frame, missing='keep').")
    require_answered(table.variables)
    way_out = "They form no samples of their own, so its test does not apply. Use fit(table, saturated())."
    require_exact(table.variables, "partly_classified()", way_out)
    patterns = np.unique(table.codes < table.shape, axis=0)  # of answered variables
    require_memory(
        _BYTES_PER_HIDDEN_CELL * table.n_cells * len(patterns),
        f"A list of {count_text(table.n_cells)} cells for each of {len(patterns)} patterns",
    )

    # The hidden table is the complete one, once for each pattern. Each copy is observed in one margin.
    complete_cells = all_cells(table.shape)
    observed = []
    cells: list[Hashable] = []
    samples = []
    for answered in patterns:
        place_in_margin = flat_index(complete_cells, table.shape, np.flatnonzero(answered).tolist())
        observed.append(len(cells) + place_in_margin)
        margin = _margin_labels(table, answered)
        cells += margin
        samples += [listing(compress(table.names, answered), _MOST_LISTED_VARIABLES)] * len(margin)

    names = [cell_text(table.variables, cell) for cell in complete_cells.tolist()]
    model = _PartlyClassified(
        table.names,
        exponents=sp.vstack([sp.eye_array(table.n_cells)] * len(patterns)),
        simplices=[names],
        observed=np.concatenate(observed),
        samples=samples,
        names=names,
        cells=cells,
        **restrictions,
    )
    hidden_codes = np.tile(complete_cells.T, len(patterns))
    model.hidden_variables += map(HiddenVariable, table.variables, hidden_codes)
    return model


def _margin_labels(table: Table, answered: Bools) -> list[Hashable]:
    """The cells of the margin of the answered variables, by their levels, with None for each other variable."""
    levels = [variable.levels if known else [None] for variable, known in zip(table.variables, answered, strict=True)]
    if len(levels) == 1:
        return list(levels[0])
    return list(product(*levels))
