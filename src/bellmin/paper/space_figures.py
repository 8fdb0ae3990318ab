"""The figures in three dimensions: Tests 3 and 5."""

from typing import Any

import numpy as np
from skimage.measure import marching_cubes

from bellmin.minimizers.settings import Comparison
from bellmin.paper import problems
from bellmin.paper.page import Page, as_printed
from bellmin.paper.plane_figures import draw_map, mark_zeros, panels
from bellmin.paper.tables import NEWTON, PRIMAL_DUAL
from bellmin.solution import Solution

_RATIO = 0.2


def _isosurface(panel: Any, solution: Solution, level: float, title: str) -> None:
    lower, upper, spacing = np.array([(x[0], x[-1], x[1] - x[0]) for x in solution.axes]).T
    corners, faces = marching_cubes(np.array(solution.values), level, spacing=spacing)[:2]
    x, y, z = (corners + lower).T
    panel.plot_trisurf(x, y, faces, z, linewidth=0, antialiased=False)
    limits = dict(zip(("xlim", "ylim", "zlim"), zip(lower, upper, strict=True), strict=True))
    panel.set(title=title, xlabel="x1", ylabel="x2", zlabel="x3", **limits)
    panel.locator_params(nbins=3)
    panel.set_box_aspect(None, zoom=0.85)


def _draw_run(panel: Any, run: Any, title: str) -> None:
    panel.plot(run.time, run.states.T, label=run.state_names)
    panel.set(title=title, xlabel="time")
    panel.grid(alpha=0.3)
    panel.legend()


def test_3(page: Page) -> None:
    problem, nodes, start = problems.triple_integrator(), 15 if page.quick else 41, [0.5, 0, 0]
    solution = as_printed(problem, nodes, _RATIO, PRIMAL_DUAL, method="policy")
    compared = as_printed(problem, nodes, _RATIO, Comparison(64), method="policy")
    figure, row = panels(1, 3, subplot_kw={"projection": "3d"})
    for panel, level in zip(row, (0.25, 0.75, 1.5), strict=True):
        _isosurface(panel, solution, level, f"V = {level:g}")
    page.figure(
        figure, "test-3-isosurfaces", f"Test 3: isosurfaces of the value, at {nodes}³ nodes."
    )
    figure, grid = panels(2, 3)
    for column, found, name in [
        (0, solution, "Chambolle-Pock"),
        (1, compared, "comparison, 64 points"),
    ]:
        run = found.simulate(start, 15, dt=0.02)
        _draw_run(grid[0, column], run, name)
        grid[1, column].plot(run.time, run.controls.T, label=run.control_names, linewidth=0.8)
        grid[1, column].set(title="its controls", xlabel="time")
        grid[1, column].legend()
    noise: Any = {"dt": 0.05, "process_noise": 0.01, "measurement_noise": 0.01}
    costs = []
    for panel, is_open in zip(grid[:, 2], (True, False), strict=True):
        runs = [solution.simulate(start, 15, open_loop=is_open, seed=k, **noise) for k in range(8)]
        _draw_run(panel, runs[0], f"{'open' if is_open else 'closed'} loop under noise")
        costs.append(np.mean([run.cost[-1] for run in runs]))
    page.figure(figure, "test-3-trajectories", "Test 3: trajectories from (0.5, 0, 0).")
    evidence = f"The mean cost of 8 runs is {costs[1]:.3f} closed and {costs[0]:.3f} open"
    note = ", where an open run stops paying once it leaves the grid"
    page.claim("Feedback beats open loop under noise", costs[1] < costs[0], evidence + note)


def test_5(page: Page) -> None:
    nodes, weights, start = 16 if page.quick else 32, (0.0, 2.0, 6.0), [3.0, 3.0, 1.2]
    solutions = [
        as_printed(problems.car(g), nodes, _RATIO, NEWTON, method="policy") for g in weights
    ]
    figure, row = panels(1, 3, subplot_kw={"projection": "3d"})
    for panel, solution, gamma in zip(row, solutions, weights, strict=True):
        _isosurface(panel, solution, 60, f"V = 60, γ₁ = {gamma:g}")
    page.figure(figure, "test-5-isosurfaces", f"Test 5: one isosurface, at {nodes}³ nodes.")
    volumes = [(solution.values <= 60).mean() for solution in solutions]
    evidence = "V ≤ 60 holds at " + ", ".join(f"{share:.1%}" for share in volumes) + " of the nodes"
    page.claim("An ℓ1 cost shrinks a level set", volumes[0] > volumes[1] > volumes[2], evidence)
    figure, grid = panels(3, 3)
    plane, runs = nodes // 5, []
    for column, solution, gamma in zip(grid.T, solutions, weights, strict=True):
        for j, panel in enumerate(column[:2]):
            title = f"u{j + 1} at x3 = {solution.axes[2][plane]:.2f}, γ₁ = {gamma:g}"
            draw_map(panel, solution, solution.controls[j, :, :, plane], title, True)
            mark_zeros(panel, solution, solution.controls[j, :, :, plane])
        run = solution.simulate(start, 30, dt=0.05)
        _draw_run(column[2], run, f"γ₁ = {gamma:g}")
        column[2].set_ylim(0, 3.2)
        runs.append(run)
    caption = "Test 5: the controls, green where exactly 0, and trajectories from (3, 3, 1.2)."
    page.figure(figure, "test-5-controls", caption)
    resting = [
        run.status == "finished" and np.abs(run.controls[:, -1]).max() < 1e-3 for run in runs
    ]
    distances = [np.linalg.norm(run.states[:, -1]) for run in runs]
    evidence = "; ".join(
        f"at γ₁ = {gamma:g} the run ends {far:.2f} from it, {'at rest' if rests else 'moving'}"
        for gamma, rests, far in zip(weights, resting, distances, strict=True)
    )
    if runs[0].status == "left":
        evidence += ". The first ends by leaving the grid, whose corner is the origin"
    stops = all(resting[1:]) and 0 < distances[1] < distances[2]
    claim = "With an ℓ1 cost, trajectories stop short of the origin"
    page.claim(claim, stops, evidence[0].upper() + evidence[1:])
