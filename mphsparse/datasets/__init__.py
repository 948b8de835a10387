"""Real data, the papers' tables, and simulated data. Frames with a column `count` have one row a cell."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.datasets import _attrition, _survey

_JOURNALS = ["JASA", "BMCS", "ANNS"]


def _two_way(counts: Sequence[Sequence[int]], **levels: Sequence[Any]) -> pd.DataFrame:
    """One row a cell, in C order. Text levels become categorical, so that they keep the order given."""
    ordered = [pd.Categorical(own, categories=own) if isinstance(own[0], str) else own for own in levels.values()]
    index = pd.MultiIndex.from_product(ordered, names=list(levels))
    return pd.Series(np.ravel(counts), index, name="count").reset_index()


def vision() -> pd.DataFrame:
    """Load the unaided distance vision of 7,477 women, in each eye. The data are those of Stuart (1955).

    Returns
    -------
    DataFrame
        16 rows, one a cell: the grades `right` and `left`, from 1 (best) to 4, and the `count`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_frame(mph.datasets.vision(), count="count")
    >>> table.margin("right").to_array().tolist()
    [1976.0, 2256.0, 2456.0, 789.0]
    """
    counts = [[1520, 266, 124, 66], [234, 1512, 432, 78], [117, 362, 1772, 205], [36, 82, 179, 492]]
    return _two_way(counts, right=[1, 2, 3, 4], left=[1, 2, 3, 4])


def citations_1987() -> pd.DataFrame:
    """Load the citations among three statistics journals in 1987-1989.

    The data are those of Stigler (1994), as in Table 1 of Lang (2004).

    Returns
    -------
    DataFrame
        9 rows, one a cell: the journals `citing` and `cited`, and the `count`. The journals are "JASA", "BMCS" and
        "ANNS", in that order.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.datasets.citations_1987().head(2).to_numpy().tolist()
    [['JASA', 'JASA', 1072], ['JASA', 'BMCS', 264]]
    """
    return _two_way([[1072, 264, 739], [348, 770, 155], [340, 42, 1623]], citing=_JOURNALS, cited=_JOURNALS)


def citations_1999() -> pd.DataFrame:
    """Load the citations among three statistics journals in 1999, from Table 2 of Lang (2004).

    The total of the citations made by ANNS was fixed. The counts of the other two citing journals are Poisson.

    Returns
    -------
    DataFrame
        9 rows, one a cell: the journals `citing` and `cited`, and the `count`. The journals are "JASA", "BMCS" and
        "ANNS", in that order.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_frame(mph.datasets.citations_1999(), count="count")
    >>> table.margin("citing").to_array().tolist()
    [193.0, 252.0, 225.0]
    """
    return _two_way([[104, 24, 65], [76, 146, 30], [50, 9, 166]], citing=_JOURNALS, cited=_JOURNALS)


def disease() -> pd.DataFrame:
    """Load the illustrative counts of a prospective study with both arms fixed, from Table 1 of Lang (1996, JRSS B).

    Returns
    -------
    DataFrame
        4 rows, one a cell: `treatment` ("treated" or "control"), `disease` ("present" or "absent"), and the `count`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.Table.from_frame(mph.datasets.disease(), count="count").to_array().tolist()
    [[30.0, 20.0], [60.0, 15.0]]
    """
    return _two_way([[30, 20], [60, 15]], treatment=["treated", "control"], disease=["present", "absent"])


def two_by_two() -> pd.DataFrame:
    """Load the illustrative counts of Example 9.1 of Lang (2004).

    Returns
    -------
    DataFrame
        4 rows, one a cell: `a` and `b`, each 1 or 2, and the `count`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.Table.from_frame(mph.datasets.two_by_two(), count="count").to_array().tolist()
    [[32.0, 18.0], [12.0, 38.0]]
    """
    return _two_way([[32, 18], [12, 38]], a=[1, 2], b=[1, 2])


def anes96() -> pd.DataFrame:
    """Load 944 voters of the 1996 American National Election Study: the public-domain extract that statsmodels carries.

    Returns
    -------
    DataFrame
        One row a voter, with the columns

        - `selfLR`, `ClinLR`, `DoleLR`: where the voter places themselves, Clinton and Dole, from 1 (extremely liberal)
          to 7 (extremely conservative)
        - `PID`: party identification, from 0 (strong Democrat) to 6 (strong Republican)
        - `vote`: 1 for Dole, and 0 for Clinton
        - `educ`, `income`: education in 7 classes, and income in 24
        - `TVnews`: the days a week on which the voter watches the news
        - `age`: in years
        - `popul`: the size of the town, in thousands

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.datasets.anes96()["vote"].value_counts().to_dict()
    {0: 551, 1: 393}
    """
    with files(__name__).joinpath("anes96.csv").open("rb") as file:
        return pd.read_csv(file)


def simulated_ratings_file() -> Path:
    """Locate an SPSS file of 400 simulated patients, each with two ratings and the answers to five questions.

    Every answer is a cut of the patient's normal severity plus noise. The nurse rates 0.2 standard deviations higher
    than the doctor, both are noisier in the south, and `q5` hardly depends on the severity.

    Returns
    -------
    pathlib.Path
        The file, for `pyreadstat.read_sav`. It has one row a patient, and value labels for the columns

        - `clinic`: "north" or "south"
        - `nurse`, `doctor`: the rated severity, from 1 ("none") to 4 ("severe")
        - `q1` to `q5`: how often the patient has a symptom, from 1 ("never") to 3 ("often"). About 4% of the answers,
          chosen at random, are 9 ("refused"), which the file declares as missing.

    Examples
    --------
    >>> import mphsparse as mph
    >>> import pyreadstat
    >>> survey = pyreadstat.read_sav(mph.datasets.simulated_ratings_file())
    >>> mph.Table.from_frame(survey, ["nurse"]).levels
    {'nurse': ['none', 'mild', 'moderate', 'severe']}
    """
    return Path(__file__).with_name("simulated_ratings.sav")


def simulated_panel(
    n: int, waves: int, levels: int, seed: int = 1, drift: float = 0.0, rho: float = 0.6, trait: float = 0.5
) -> pd.DataFrame:
    """Simulate the ordinal answers of a panel over time.

    Each answer comes from a normal score of variance one, which is the sum of a person's own trait and of AR(1)
    noise. The score is cut into levels that are equally likely without drift.

    Parameters
    ----------
    n : int
        The number of subjects.
    waves : int
        The number of times that each is asked.
    levels : int
        The number of possible answers.
    seed : int, default 1
        The seed of the random numbers.
    drift : float, default 0.0
        The mean score moves evenly from -drift in the first wave to drift in the last. At zero the margins are
        homogeneous.
    rho : float, default 0.6
        The correlation of the noise in one wave with that in the next, from -1 to 1.
    trait : float, default 0.5
        The share of the score's variance that comes from the person, from 0 to 1.

    Returns
    -------
    DataFrame of shape (n, waves)
        One row a subject, with the columns y1, y2, ... and the answers coded from 1 to `levels`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> panel = mph.datasets.simulated_panel(200, waves=3, levels=4)
    >>> panel.shape, list(panel.columns), sorted(panel["y1"].unique().tolist())
    ((200, 3), ['y1', 'y2', 'y3'], [1, 2, 3, 4])
    """
    from scipy.special import ndtri

    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n, waves))
    for wave in range(1, waves):
        noise[:, wave] = rho * noise[:, wave - 1] + np.sqrt(1 - rho**2) * noise[:, wave]
    person = rng.standard_normal((n, 1))
    score = np.sqrt(trait) * person + np.sqrt(1 - trait) * noise
    means = drift * np.linspace(-1, 1, waves)
    cut_points = ndtri(np.arange(1, levels) / levels)
    codes = np.searchsorted(cut_points, score + means)
    return pd.DataFrame(codes + 1, columns=[f"y{wave + 1}" for wave in range(waves)])


def simulated_visits(
    n: int, waves: int, levels: int, seed: int = 1, missing: bool = True, trait: float = 0.0
) -> pd.DataFrame:
    """Simulate a trial with repeated visits, gaps and dropouts, as long data.

    Each answer is a cut of the normal score 0.3 age + 0.2 dose + (0.2 - 0.5 arm) time + noise. The noise has variance
    one, and is the sum of a person's own trait and of an AR(1) process with the correlation 0.7. After the first wave a
    subject skips a visit with the chance 0.05. It leaves with the chance 0.08 if its last answer was the top one, and
    else 0.02.

    Parameters
    ----------
    n : int
        The number of subjects.
    waves : int
        The number of visits.
    levels : int
        The number of possible answers.
    seed : int, default 1
        The seed of the random numbers.
    missing : bool, default True
        Whether subjects skip visits and leave. The rows of those visits stay, with NaN as the answer.
    trait : float, default 0.0
        The share of the noise's variance that comes from the person, from 0 to 1.

    Returns
    -------
    DataFrame
        One row for each subject and visit, with the columns

        - `id`, `wave`: both numbered from 0
        - `time`: from 0 at the first wave to 1 at the last
        - `arm`, `age`: 0 or 1, and standard normal; both are constant in a subject
        - `dose`: standard normal, and new at each visit
        - `y`: the answer, from 1 to `levels`

    Examples
    --------
    >>> import mphsparse as mph
    >>> long = mph.datasets.simulated_visits(200, waves=4, levels=3)
    >>> long.shape, list(long.columns)
    ((800, 7), ['id', 'wave', 'time', 'arm', 'age', 'dose', 'y'])
    """
    from scipy.special import ndtri

    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=(n, 1))
    age = rng.standard_normal((n, 1))
    dose = rng.standard_normal((n, waves))
    time = np.linspace(0, 1, waves)
    noise = rng.standard_normal((n, waves))
    for wave in range(1, waves):
        noise[:, wave] = 0.7 * noise[:, wave - 1] + np.sqrt(0.51) * noise[:, wave]
    noise = np.sqrt(trait) * rng.standard_normal((n, 1)) + np.sqrt(1 - trait) * noise
    score = 0.3 * age + 0.2 * dose + (0.2 - 0.5 * arm) * time + noise
    y = np.searchsorted(ndtri(np.arange(1, levels) / levels), score) + 1.0
    if missing:
        y = _attrition.with_dropouts(y, seed)
    columns: dict[str, Any] = {"id": np.arange(n)[:, None], "wave": np.arange(waves), "time": time}
    columns |= {"arm": arm, "age": age, "dose": dose, "y": y}
    return pd.DataFrame({name: np.broadcast_to(value, y.shape).ravel() for name, value in columns.items()})


def simulated_survey(seed: int = 1) -> pd.DataFrame:
    """Simulate a stratified cluster sample of about 2,500 adults, who say which of six civic acts they have done.

    The population has three kinds of people: 50% who do little, 30% who mainly vote and sign, and 20% who do most of
    these things. Six districts were drawn in each of ten regions, and the kinds differ in share between districts.
    Members of associations were drawn three times as often as others, and they are more often active.

    Parameters
    ----------
    seed : int, default 1
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        One row a person, with the columns

        - `region`, `district`: the stratum, and the cluster within it; both numbered from 1
        - `weight`: the number of adults for whom the person stands
        - `member`, `woman`: 0 or 1
        - `age`: in years; older people more often belong to the second kind
        - `vote`, `petition`, `donate`, `meeting`, `contact`, `march`: 1 if the person has done it, and else 0

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.datasets.simulated_survey().groupby(["region", "district"]).ngroups
    60
    """
    return _survey.civic_sample(np.random.default_rng(seed))
