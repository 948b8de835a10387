"""The bundled data against their sources."""

import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import mphsparse as mph
from tests.datasets import ratings


def test_anes96_is_the_extract_of_statsmodels():
    import statsmodels.datasets.anes96

    ours = mph.datasets.anes96()
    assert_array_equal(ours, statsmodels.datasets.anes96.load_pandas().data[list(ours)])


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("citations_1987", "citations_1987"),
        ("citations_1999", "citations_1999"),
        ("disease", "lang1996_disease"),
        ("two_by_two", "lang2004_two_by_two"),
        ("vision", "vision"),
    ],
)
def test_the_papers_tables_are_those_of_the_reference(reference, name, file):
    assert getattr(mph.datasets, name)()["count"].tolist() == reference(f"{file}.csv")["count"].tolist()


def test_the_ratings_file_holds_its_simulation_and_declares_refusals_missing():
    simulated = ratings.simulate()
    codes, _ = pyreadstat.read_sav(mph.datasets.simulated_ratings_file(), user_missing=True)
    answers, _ = pyreadstat.read_sav(mph.datasets.simulated_ratings_file())
    assert_array_equal(codes, simulated)
    assert_array_equal(answers.isna(), simulated == ratings.REFUSED)
