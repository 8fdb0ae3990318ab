"""The quick part of the survey of generated problems, and the fit of the weights."""

import numpy as np
import pytest
from accuracy.families import FAMILIES, generated
from accuracy.fit import fitted
from accuracy.scoring import COVERED
from accuracy.survey import Solve, solved
from grids import UNCOVERED

import bellmin as bm
from bellmin.model import weights


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_problem_of_each_family_is_right_and_covered(family):
    found = solved(family, 24)
    if not found.counted.any():
        assert family == "ridge" and "edges" in found.doubts  # Its rest lies beyond the window.
        return
    assert np.median(found.wrong[found.counted]) < 0.1 or "inaccurate" in found.doubts
    assert found.covered >= COVERED or not found.claims_to_cover


@pytest.mark.slow
@UNCOVERED
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("ball on a torus", 8),
        ("to a box, iterated", 67),
        ("escape", 53),
        ("jumps and chosen", 2),
    ],
)
def test_the_problems_that_a_survey_has_missed_are_covered(family, seed):
    assert solved(family, seed).covered >= COVERED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [("bang-bang", 9), ("ridge", 13), *(("ridge, long steps", k) for k in (10, 13, 17, 19))],
)
def test_the_paths_to_a_rest_at_a_corner_or_an_edge_are_distrusted_or_covered(family, seed):
    found = solved(family, seed)
    assert not found.claims_to_cover or found.covered >= COVERED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("periods and time and kink and gear", 46),
        ("game in time", 38),
        ("game in time", 42),
        ("dash at order 1", 42),
        ("to a box, iterated", 43),
    ],
)
def test_two_grids_that_agree_by_luck_are_covered(family, seed):
    assert solved(family, seed).covered >= COVERED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("noisy game", 26),  # The true curvature's slope hides an edge's boundary layer.
        ("noisy game", 74),
        ("firm", 58),  # Only the noise's own residual shows the border of stopping.
        ("limit cycle, long steps", 50),  # The paths gather between the nodes.
        ("limit cycle, long steps", 73),
    ],
)
def test_an_error_that_the_nodes_hide_is_covered(family, seed):
    assert solved(family, seed).covered >= COVERED


@pytest.mark.slow
@pytest.mark.parametrize("seed", [41, 75])
def test_a_state_that_is_dear_to_halt_is_not_taken_for_a_free_rest(seed):
    exact, _ = generated("no discount", seed)
    with pytest.warns(bm.AccuracyWarning, match="between nodes"):
        solution = bm.solve(exact.problem, **exact.options)
    truth = exact.value(np.array(np.meshgrid(*solution.axes, indexing="ij")))
    is_near = truth < np.quantile(truth, 0.1)
    assert solution.values[is_near] == pytest.approx(truth[is_near], rel=0.1, abs=0.02)
    assert solved("no discount", seed).covered >= COVERED


@pytest.mark.slow
def test_what_a_slow_discount_leaves_on_a_cycle_is_covered():
    assert solved("limit cycle, long steps", 37).covered >= COVERED


@pytest.mark.slow
@pytest.mark.xfail(reason="a window's corner holds some states, and all are refused", strict=True)
def test_policy_iteration_does_not_refuse_a_turned_regulator_with_no_discount():
    assert isinstance(solved("no discount", 25), Solve)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 15])
def test_by_default_it_is_solved_and_what_a_corner_holds_is_not_trusted(seed):
    exact, x = generated("no discount", seed)
    solution = bm.solve(exact.problem, 101)
    trusted = solution.trusted(x)
    assert trusted.mean() > 0.6
    assert (abs(solution.value(x) - exact.value(x)) <= solution.error(x))[trusted].all()


@pytest.mark.parametrize("family", ["dead zone", "current", "braking", "noise in time"])
def test_the_parts_that_a_survey_records_make_up_the_error(family):
    found = solved(family, 24)
    parts = sum(weights.WEIGHTS[name] * size for name, size in found.parts.items())
    assert (parts <= found.error * (1 + 1e-4)).all()
    assert np.median(parts / found.error) > 0.5


def test_the_fit_finds_the_part_that_explains_the_error():
    rng, solves = np.random.default_rng(0), []
    for k in range(60):
        parts = {name: rng.lognormal(-5, 1, 200) for name in ("coarser", "reading")}
        error = sum(weights.WEIGHTS[name] * size for name, size in parts.items())
        solves.append(Solve(k, "", [], 3 * parts["coarser"], error, error > 0, 1, parts))
    found = fitted(solves)
    assert 3 < found["coarser"] < 30 and found["reading"] < found["coarser"] / 3


def test_the_estimate_has_at_most_twenty_constants():
    numbers = [each for each in vars(weights).values() if isinstance(each, float)]
    assert len(weights.WEIGHTS) + len(numbers) <= 20
