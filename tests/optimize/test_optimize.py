"""The line search, the choice among starts and the weight of a subject, on cases that can be worked by hand."""

import numpy as np
import pytest

from mphsparse.optimize.line_search import backtrack
from mphsparse.optimize.multistart import Ending, keep_best, run_starts
from mphsparse.optimize.scale import unit_of


def test_backtracking_stops_at_the_first_acceptable_length():
    step = backtrack(lambda length: length**2, lambda length, square: square < 0.1, length=2.0)
    assert (step.length, step.trial, step.accepted) == (0.25, 0.0625, True)


def test_a_failed_search_returns_the_length_of_its_last_trial():
    step = backtrack(lambda length: -length, lambda length, trial: False, most_trials=3)
    assert (step.length, step.trial, step.accepted) == (0.25, -0.25, False)


def maximum(name, height):
    return Ending(name, height, feasible=True, is_maximum=True)


def saddle(name, height):
    return Ending(name, height, feasible=True, is_maximum=False)


def infeasible(name, height):
    return Ending(name, height, feasible=False, is_maximum=False)


@pytest.mark.parametrize(
    ("endings", "best", "optima", "n_failed"),
    [
        ([maximum("a", -5), maximum("b", -2), maximum("c", -2.05)], "b", ((-2, 2), (-5, 1)), 0),
        ([saddle("a", -5), maximum("b", -2)], "b", ((-2, 1),), 1),
        ([saddle("a", -1.95), maximum("b", -2)], "b", ((-2, 1),), 1),
        ([saddle("a", -1), maximum("b", -2)], "a", ((-2, 1),), 1),
        ([infeasible("a", 0), maximum("b", -2)], "b", ((-2, 1),), 1),
        ([infeasible("a", np.nan), infeasible("b", 0)], "a", (), 2),
    ],
)
def test_only_maxima_are_counted_and_only_feasible_points_compete(endings, best, optima, n_failed):
    choice = keep_best(endings, lambda height: 0.1)
    assert (choice.best, choice.optima, choice.n_failed) == (best, optima, n_failed)


@pytest.mark.parametrize(("convex", "expected"), [(False, [0, 1, 2]), (True, [0])])
def test_a_convex_problem_gets_one_start(convex, expected):
    endings = run_starts(lambda number, rng: Ending(number, rng.random(), True, True, convex), 3, seed=7)
    assert [ending.solution for ending in endings] == expected
    assert endings[0].height == np.random.default_rng([7, 0]).random()


@pytest.mark.parametrize(
    ("counts", "unit"),
    [([0, 3, 1], 1), ([0.25, 0.75], 0.25), ([4000, 6000], 100), ([4e9, 6e9], 1e5), ([1e-12, 1000], 1e-4)],
)
def test_the_weight_of_a_subject(counts, unit):
    assert unit_of(np.array(counts, float)) == pytest.approx(unit)
