"""Reading a solution, simulating it and drawing it."""

import io
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, ROUGH
from known import (
    COUPLED,
    CUBIC,
    DOUBLE_INTEGRATOR,
    PENDULUM,
    mesh,
    paper,
    saturated,
    scatter,
    slow_discount,
)

import bellmin as bm


@pytest.fixture(scope="module")
def solution():
    return bm.solve(saturated(2), (81, 61))


def test_shapes_are_component_first(solution):
    assert solution.values.shape == (81, 61) and solution.controls.shape == (2, 81, 61)
    assert isinstance(solution.value([1, 0]), float) and solution.trusted([1, 0]) is True
    assert solution.control([1, 0]).shape == (2,)
    x = np.zeros((2, 3, 4))
    assert solution.value(x).shape == solution.error(x).shape == solution.trusted(x).shape == (3, 4)
    assert solution.control(x).shape == (2, 3, 4)
    with pytest.raises(bm.ProblemError, match="along the first axis"):
        solution.value(np.zeros((5, 2)))


def test_outside_the_grid(solution):
    assert np.isnan(solution.value([5, 0])) and not solution.trusted([5, 0])
    assert solution.control([9, 1]).tolist() == solution.control([4, 1]).tolist()
    with pytest.raises(bm.ProblemError, match="NaN"):
        solution.control([np.nan, 0])


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize("problem", [saturated(2), COUPLED, CUBIC, DOUBLE_INTEGRATOR])
def test_at_the_nodes_the_law_is_the_nodal_one(problem):
    solution = bm.solve(problem, 41)
    x = mesh(solution)
    assert solution.value(x) == pytest.approx(solution.values, abs=1e-12)
    outside = solution.values > 0
    assert solution.control(x)[:, outside] == pytest.approx(solution.controls[:, outside], abs=1e-5)
    points = scatter(solution, 20)
    assert np.transpose([solution.control(p) for p in points.T]) == pytest.approx(
        solution.control(points), abs=1e-6
    )


def test_the_simulated_cost_approaches_the_value(solution):
    run = solution.simulate([3, -2], duration=20)
    assert run.status == "finished" and run.time[-1] == pytest.approx(20)
    assert run.states.shape == run.controls.shape == (2, len(run.time))
    assert run.cost[-1] == pytest.approx(paper.eikonal_value(np.array([3, -2])), rel=1e-3)


def test_the_integrator_is_fourth_order():
    problem = replace(
        slow_discount(1.0)[0], controls=bm.Box({"u": (0, 0)}), dynamics=lambda x, u: -x
    )
    solution = bm.solve(problem, 21)
    coarse, fine = (
        solution.simulate([1], 2, dt=dt).states[0, -1] - np.exp(-2) for dt in (0.2, 0.1)
    )
    assert coarse / fine == pytest.approx(16, rel=0.15)


def test_noise_is_seeded_and_feedback_beats_open_loop(solution):
    noise = {"duration": 10, "dt": 0.05, "process_noise": 0.2, "measurement_noise": 0.02}
    first, again, other = (solution.simulate([1, 1], seed=seed, **noise) for seed in (1, 1, 2))
    assert np.array_equal(first.states, again.states) and not np.array_equal(
        first.states, other.states
    )
    closed, opened = (
        np.mean(
            [solution.simulate([1, 1], open_loop=flag, seed=s, **noise).cost[-1] for s in range(10)]
        )
        for flag in (False, True)
    )
    assert closed < 0.8 * opened


@pytest.mark.filterwarnings(ROUGH)
def test_leaving_the_window_ends_a_run():
    run = bm.solve(DOUBLE_INTEGRATOR, 81).simulate([1.9, 1.5])
    assert run.status == "left" and run.states[0, -1] == pytest.approx(2)


def test_the_pendulum_swings_up():
    run = bm.solve(PENDULUM, (200, 201)).simulate([np.pi, 0], 15)
    assert run.states[:, -1] == pytest.approx([0, 0], abs=0.01)
    assert run.cost[-1] == pytest.approx(14.652, rel=0.02)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_plots_are_labelled_with_the_users_names_as_text(d):
    names = [r"$\broken{$", "_y", "z"][:d]
    problem = replace(paper.eikonal(d), states=dict.fromkeys(names, (-1, 1)))
    solution = bm.solve(problem, 11)
    figure = solution.plot()
    assert figure.axes[0].get_xlabel() == names[0]
    assert [axes.get_title() for axes in figure.axes[: d + 1]] == [
        "value",
        *(f"control u{j + 1}" for j in range(d)),
    ]
    run = solution.simulate([0.5] * d, 1).plot()
    assert [text.get_text() for text in run.axes[0].get_legend().get_texts()] == names
    for each in (figure, run):
        each.savefig(io.BytesIO())


def test_plots_shade_what_is_not_trusted_and_take_slices():
    solution = bm.solve(paper.triple_integrator(), 21)
    figure = solution.plot(at={"x1": 0.2})
    assert "x1 = 0.2" in figure.get_suptitle() and figure.axes[0].get_xlabel() == "x2"
    assert "not trusted" in figure.legends[0].get_texts()[0].get_text()


def test_a_notebook_shows_the_summary_as_text():
    page = bm.solve(replace(paper.eikonal(), name="<b>"), 11)._repr_html_()
    assert "estimated error" in page and "&lt;b&gt;" in page
