"""What holds of every solve holds of one in periods. BELLMIN_SEEDS sets how many are drawn."""

import functools
import os
from dataclasses import replace

import numpy as np
import pytest
from accuracy.families import IN_PERIODS, generated
from known import scatter
from random_problems import wrapped

import bellmin as bm
from bellmin.planning import sequence

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
SEEDS = range(int(os.environ.get("BELLMIN_SEEDS", 6)) // 3)
each_problem = pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param(family, seed, marks=() if k in (4, 6) and not seed else pytest.mark.slow)
        for k, family in enumerate(IN_PERIODS)
        for seed in SEEDS
    ],
)


def solve(problem, **options):
    ranged = [name for name, axis in problem.states.items() if axis.has_range]
    return bm.solve(problem, dict.fromkeys(ranged, {1: 91, 2: 31}[len(ranged)]), **options)


@functools.cache
def solved(family, seed):
    return solve(generated(family, seed)[0].problem)


@each_problem
def test_units_and_a_mirror_do_not_matter(family, seed):
    """The first state is stretched by -40, and the costs by 1,000."""
    solution = solved(family, seed)
    problem, (name, axis) = solution.problem, next(iter(solution.problem.states.items()))

    def changed(function, outer):
        return wrapped(function, outer, lambda x: [x[0] / -40, *x[1:]])

    other = solve(
        replace(
            problem,
            states={**problem.states, name: (-40 * axis.hi, -40 * axis.lo)},
            transition=changed(problem.transition, lambda y: [-40 * y[0], *y[1:]]),
            cost=changed(problem.cost, lambda cost: 1e3 * cost),
            terminal_cost=changed(problem.terminal_cost, lambda cost: 1e3 * cost),
            constraint=changed(problem.constraint, lambda level: 1e-5 * level),
        )
    )
    x = scatter(solution, 200)
    apart = np.abs(other.value([-40 * x[0], *x[1:]]) / 1e3 - solution.value(x))
    assert np.mean(apart <= 0.3 * solution.error(x)) >= 0.95


@each_problem
def test_the_road_does_not_matter(family, seed, monkeypatch):
    """On another count of threads, and with no room to keep the steps."""
    expected = solved(family, seed)
    monkeypatch.setattr(
        sequence, "within_memory", lambda task, *_: replace(task, keeps_steps=False)
    )
    found = solve(expected.problem, threads=3)
    assert found.values == pytest.approx(expected.values, rel=1e-6, abs=1e-6)
