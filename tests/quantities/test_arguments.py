"""Arguments of quantities that are easily got wrong."""

import pytest

import mphsparse as mph

FIT = mph.fit([[20, 5], [8, 30], [7, 10]], mph.saturated())


@pytest.mark.parametrize("groups", [[3, 1, 3], [1, 1], [2]])
def test_a_risk_compares_two_different_groups(groups):
    with pytest.raises(mph.ModelError, match="two levels of 0 as groups="):
        FIT.estimate(mph.relative_risk(1, 0, groups=groups))


def test_a_number_to_the_power_of_a_probability():
    estimate = FIT.estimate(mph.quantity(lambda p: 2 ** p[0], 0))
    assert estimate["estimate"].item() == pytest.approx(2 ** (25 / 80))
