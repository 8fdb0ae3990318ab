"""What holds of every solve holds of one with jumps. BELLMIN_SEEDS sets how many are drawn."""

import functools
import os
from dataclasses import replace

import numpy as np
import pytest
from accuracy.families import WITH_JUMPS, generated
from known import scatter
from random_problems import wrapped

import bellmin as bm

pytestmark = pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
SEEDS = range(int(os.environ.get("BELLMIN_SEEDS", 6)) // 3)
each_problem = pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param(family, seed, marks=() if k in (1, 3) and not seed else pytest.mark.slow)
        for k, family in enumerate(WITH_JUMPS)
        for seed in SEEDS
    ],
)


def solve(problem, family, **options):
    ranged = [name for name, axis in problem.states.items() if axis.has_range]
    nodes = dict.fromkeys(ranged, {1: 91, 2: 41}[len(ranged)])
    return bm.solve(problem, nodes, **WITH_JUMPS[family][2], **options)


@functools.cache
def solved(family, seed):
    return solve(generated(family, seed)[0].problem, family)


@each_problem
def test_units_a_mirror_and_the_sign_of_the_costs_do_not_matter(family, seed):
    """The first state is stretched by -40, and the costs become rewards of -1,000 times as much."""
    solution = solved(family, seed)
    problem, (name, axis) = solution.problem, next(iter(solution.problem.states.items()))

    def changed(function, outer=lambda same: same):
        if not callable(function):
            return function and outer(function)
        return wrapped(function, outer, lambda x: [x[0] / -40, *x[1:]])

    def stretched(y):
        return [-40 * y[0], *y[1:]]

    def reward(cost):
        return -1e3 * cost

    jumps = [
        bm.Jump(
            changed(jump.to, stretched),
            changed(jump.cost, reward),
            jump.choices,
            changed(jump.rate),
            changed(jump.when, lambda level: 1e-5 * level),
            jump.at,
        )
        for jump in problem.jumps
    ]
    other = replace(
        problem,
        states={**problem.states, name: (-40 * axis.hi, -40 * axis.lo)},
        dynamics=changed(problem.dynamics, stretched),
        noise=None if problem.noise is None else np.abs(stretched(problem.noise)),
        cost=changed(problem.cost, reward),
        terminal_cost=changed(problem.terminal_cost, reward),
        discount=changed(problem.discount),
        jumps=jumps,
        maximize=True,
    )
    x = scatter(solution, 200)
    apart = np.abs(solve(other, family).value(stretched(x)) / -1e3 - solution.value(x))
    assert np.mean(apart <= 0.3 * solution.error(x) + 1e-8) >= 0.95


@each_problem
def test_a_jump_that_is_never_worth_taking_changes_nothing(family, seed):
    solution = solved(family, seed)
    jumps = [bm.Jump(lambda x: [x[0] / 2, *x[1:]], 1e3), *solution.problem.jumps]
    other, x = (
        solve(replace(solution.problem, jumps=jumps), family, threads=3),
        scatter(solution, 200),
    )
    assert (
        np.mean(np.abs(other.value(x) - solution.value(x)) <= 0.3 * solution.error(x) + 1e-8)
        >= 0.95
    )


@pytest.mark.parametrize("order", [1, 2])
def test_choices_settle_on_cells_that_are_far_from_even(order):
    exact, x = generated("jumps and choice and noise", 3)
    solution = bm.solve(exact.problem, 45, focus={"x0": (0.7, 4)}, order=order)
    assert np.mean(np.abs(solution.value(x) - exact.value(x)) <= solution.error(x)) >= 0.95
