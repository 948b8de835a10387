"""A small seeded part of `python -m bench.calibration`."""

import pytest
from scipy import stats

from bench.calibration import __main__ as script
from bench.calibration.measure import rates, simulate
from bench.calibration.scenarios import SCENARIOS

REPLICATES = 200


@pytest.mark.parametrize("name", ["dense", "rare7", "long200", "adjacent", "unequal", "clusters10"])
def test_size_and_coverage_are_within_chance_of_their_levels(name):
    found = rates(simulate(name, True, REPLICATES))["rate"]
    least, most = stats.binom.interval(0.995, REPLICATES, 0.05)
    assert least <= round(found["test"] * REPLICATES) <= most
    assert least <= (1 - found["calibrated"]) * REPLICATES <= most
    assert found["test warns"] == found["calibrated warns"] == 0
    assert found["p warns"] == found["plain warns"] == (name != "dense")


def test_the_default_has_power_where_g2_has_none():
    found = rates(simulate("long200", False, 50))["rate"]
    assert found["g2"] == 0
    assert found["test"] > 0.5


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_has_its_rows(name):
    rows = script.rows_of(name, 2, map)
    assert {title: len(row) for title, row in rows.items()}.items() <= {
        t: len(h) for t, h in script.HEADS.items()
    }.items()
    assert "±" in rows["size"][5]
