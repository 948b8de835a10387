"""A program written against a release keeps working, and a table that it pickled still loads."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import mphsparse as mph
from tests.marks import classical_values
from tests.release.record import arguments, public_objects

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/api.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def recorded(file):
    return [
        pytest.param(name, entry, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, entry in json.loads((release / file).read_text()).items()
    ]


@pytest.fixture(scope="module")
def today():
    return public_objects()


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def pickled(request):
    return pickle.loads((request.param / "tables.pickle").read_bytes())


def test_the_version_is_past_every_release():
    versions = [tuple(map(int, name.split("."))) for name in (mph.__version__, *(path.name for path in RELEASES))]
    assert versions[0] > max(versions[1:])


@pytest.mark.parametrize(("name", "released"), recorded("api.json"))
def test_a_released_name_takes_the_same_arguments(today, name, released):
    assert name in today
    current = arguments(today[name])
    if released is None:
        assert current is None, "an attribute has become a method"
        return

    positional = [argument for argument in released if argument[1] in POSITIONAL]
    assert current[: len(positional)] == positional
    assert [argument for argument in released if argument not in current] == []
    added = [argument for argument in current if argument not in released]
    assert [name for name, kind, default in added if default is None and not kind.startswith("VAR")] == []


@pytest.mark.parametrize(("page", "lines"), recorded("examples.json"))
@classical_values
def test_the_examples_of_a_released_manual_run(page, lines):
    namespace = {"__name__": "__main__"}
    exec(compile("\n".join(lines), page, "exec"), namespace)
    assert namespace["mph"] is mph


def test_the_import_that_the_released_manual_shows():
    from mphsparse.models.quantity import Formula, Margins

    def _first_share(margins, name):
        assert isinstance(margins, Margins)
        return margins.probabilities(name)[:, 0]

    estimate = mph.fit([[20, 5], [8, 30]], mph.saturated()).estimate(Formula.of(_first_share, [0], None))
    assert estimate["estimate"].item() == pytest.approx(25 / 63)


def test_a_pickled_table_opens_whole(pickled):
    table = pickled["from_array"]
    assert table.levels == {"a": ["no", "yes"], "b": ["no", "yes"]}
    assert table.to_array().tolist() == [[30, 12], [0, 20.5]]

    table = pickled["dropped"]
    assert table.levels == {"before": ["high", "low"], "after": [1, 2]}
    assert (table.to_array().tolist(), table.n_dropped) == ([[0, 1], [1, 0]], 3)
    assert [variable.ordered for variable in table.variables] == [False, True]

    table = pickled["incomplete"]
    assert (table.incomplete, table.total, table.n_dropped) == (True, 4, 1)
    assert table.complete().to_array().tolist() == [[1, 0], [0, 1]]
    assert table.margin("after").complete().to_array().tolist() == [1, 2]


def test_a_pickled_table_fits(pickled):
    """Under homogeneity the 12 discordant subjects are shared equally by two cells."""
    fit = mph.fit(pickled["from_array"], mph.marginal_homogeneity(["a", "b"]))
    assert fit.g2 == pytest.approx(24 * np.log(2))
