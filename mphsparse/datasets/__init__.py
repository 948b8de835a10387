"""Real data, and the papers' tables, as data frames. Those with a column `count` have one row a cell."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

_JOURNALS = ["JASA", "BMCS", "ANNS"]


def _two_way(counts: Sequence[Sequence[int]], **levels: Sequence[Any]) -> Any:
    ordered = [pd.Categorical(x, categories=x) if isinstance(x[0], str) else x for x in levels.values()]
    index = pd.MultiIndex.from_product(ordered, names=list(levels))
    return pd.Series(np.ravel(counts), index, name="count").reset_index()


def vision() -> Any:
    """Unaided distance vision of 7,477 women, in each eye, from grade 1 (best) to 4. Stuart (1955)."""
    counts = [[1520, 266, 124, 66], [234, 1512, 432, 78], [117, 362, 1772, 205], [36, 82, 179, 492]]
    return _two_way(counts, right=[1, 2, 3, 4], left=[1, 2, 3, 4])


def citations_1987() -> Any:
    """Citations among three statistics journals in 1987-1989. Stigler (1994), as Table 1 of Lang (2004)."""
    return _two_way([[1072, 264, 739], [348, 770, 155], [340, 42, 1623]], citing=_JOURNALS, cited=_JOURNALS)


def citations_1999() -> Any:
    """The same in 1999. The total of ANNS was fixed, and the other two rows are Poisson. Lang (2004), Table 2."""
    return _two_way([[104, 24, 65], [76, 146, 30], [50, 9, 166]], citing=_JOURNALS, cited=_JOURNALS)


def disease() -> Any:
    """Illustrative counts of a prospective study with both arms fixed. Lang (1996, JRSS B), Table 1."""
    return _two_way([[30, 20], [60, 15]], treatment=["treated", "control"], disease=["present", "absent"])


def two_by_two() -> Any:
    """Illustrative counts of Lang (2004), Example 9.1."""
    return _two_way([[32, 18], [12, 38]], a=[1, 2], b=[1, 2])


def anes96() -> Any:
    """944 voters of the 1996 American National Election Study: the public-domain extract that statsmodels carries.

    `selfLR`, `ClinLR` and `DoleLR` place the voter, Clinton and Dole from 1 (extremely liberal) to 7 (extremely
    conservative). `PID` runs from 0 (strong Democrat) to 6 (strong Republican), and `vote` is 1 for Dole. `educ` has
    7 classes and `income` 24; `TVnews` is days a week, `age` years, and `popul` the town's size in thousands.
    """
    with files(__name__).joinpath("anes96.csv").open("rb") as file:
        return pd.read_csv(file)


def simulated_panel(
    n: int, waves: int, levels: int, seed: int = 1, drift: float = 0.0, rho: float = 0.6, trait: float = 0.5
) -> Any:
    """Simulated ordinal answers y1, y2, ... over time, coded from 1.

    A normal score has a share `trait` of its variance from the person, and the rest from AR(1) noise with correlation
    `rho`. Its mean moves from -drift to drift. It is cut into levels that are equally likely without drift.
    """
    from scipy.special import ndtri

    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n, waves))
    for j in range(1, waves):
        noise[:, j] = rho * noise[:, j - 1] + np.sqrt(1 - rho**2) * noise[:, j]
    score = np.sqrt(trait) * rng.standard_normal((n, 1)) + np.sqrt(1 - trait) * noise
    codes = np.searchsorted(ndtri(np.arange(1, levels) / levels), score + drift * np.linspace(-1, 1, waves))
    return pd.DataFrame(codes + 1, columns=[f"y{j + 1}" for j in range(waves)])
