"""The figures in two dimensions: the sectors, the inner iterations, and Tests 1 and 4."""

import itertools
import math
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Polygon, Wedge

from bellmin.minimizers.settings import Comparison
from bellmin.model.arrays import Array
from bellmin.paper import problems
from bellmin.paper.page import Page, as_printed
from bellmin.paper.tables import EIKONAL_RATIO, NEWTON, PRIMAL_DUAL
from bellmin.solution import Solution

_RATIO = EIKONAL_RATIO[2]


def panels(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    size = 4.1 * columns, 3.4 * rows
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def draw_map(panel: Any, solution: Solution, field: Array, title: str, signed: bool) -> None:
    x, y = solution.axes[:2]
    size = np.abs(field).max()
    colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size} if signed else {}
    panel.figure.colorbar(panel.pcolormesh(x, y, field.T, **colours))
    if not signed:
        panel.contour(x, y, field.T, 10, colors="white", linewidths=0.6)
    panel.set(title=title, xlabel="x1", ylabel="x2")


def mark_zeros(panel: Any, solution: Solution, control: Array) -> None:
    zeros = np.ma.masked_where(control.T != 0, control.T)
    panel.pcolormesh(*solution.axes[:2], zeros, cmap="Greens", vmin=-1, vmax=1)


def sectors(page: Page) -> None:
    figure, (states, controls) = panels(1, 2)
    signs = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    for k, ((a, b), name) in enumerate(zip(signs, ["{1,2}", "{2}", "∅", "{1}"], strict=True)):
        style: Any = {"facecolor": f"C{k}", "alpha": 0.35, "edgecolor": "k"}
        states.add_patch(Polygon([(0, 0), (a, 0), (0, b)], **style))
        controls.add_patch(Wedge((0, 0), 1, 90 * k, 90 * k + 90, **style))
        states.text(0.22 * a, 0.5 * b, f"Q {name}", ha="center", va="center")
        controls.text(0.4 * a, 0.55 * b, f"U {name}", ha="center", va="center")
    states.plot([0, 1, 0, -1, 0], [0, 0, 1, 0, -1], "ko")
    for panel, tip, label in [
        (states, (0.5, 0.2), " x + h f(x, u)"),
        (controls, (0.75, 0.3), " u"),
    ]:
        panel.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->"})
        panel.text(*tip, label)
        panel.set(xlim=(-1.15, 1.35), ylim=(-1.15, 1.15), aspect="equal")
        panel.axis("off")
    states.set_title("arrival points around a node")
    controls.set_title("the control set")
    page.text("## Figures")
    page.figure(figure, "sectors", "Each sector of the control set arrives in one triangle.")


def inner_iterations(page: Page) -> None:
    nodes = 21 if page.quick else 41
    h = _RATIO * 2 / (nodes - 1)
    rate = -math.expm1(-h) / h  # so that beta = exp(-h), and the cost of a step is 1 - beta
    least_time = replace(
        problems.eikonal(),
        cost=lambda x, u: rate,
        discount=rate,
        target=lambda x: np.hypot(x[0], x[1]) - 0.2,
    )
    figure, pair = panels(1, 2)
    cases = {"least time (Kruzhkov)": least_time, "discounted": problems.eikonal()}
    for panel, (title, problem) in zip(pair, cases.items(), strict=True):
        for method in (PRIMAL_DUAL, NEWTON):
            counts = as_printed(problem, nodes, _RATIO, method).stats.inner_iterations
            panel.plot(counts, label=method.name)
        panel.set(title=title, xlabel="value iteration", ylabel="inner iterations a node", ylim=0)
        panel.legend()
    caption = "Mean inner iterations, warm-started from each node's last control."
    page.figure(figure, "inner-iterations", caption)


def test_1(page: Page) -> None:
    nodes = 21 if page.quick else 81
    figure, grid = panels(2, 3)
    for row, speed in zip(grid, ("constant speed", "discontinuous speed"), strict=True):
        problem = problems.eikonal(jump=speed != "constant speed")
        compared = as_printed(problem, nodes, _RATIO, Comparison(1280))
        minimised = as_printed(problem, nodes, _RATIO, NEWTON)
        draw_map(row[0], minimised, minimised.values, f"value, {speed}", False)
        for panel, solution, how in [
            (row[1], compared, "comparison"),
            (row[2], minimised, "Newton"),
        ]:
            draw_map(panel, solution, solution.controls[0], f"u1 by {how}", True)
            levels = np.arange(-0.57, 0.6, 0.114)
            panel.contour(
                *solution.axes, solution.controls[0].T, levels, colors="k", linewidths=0.5
            )
    page.figure(figure, "test-1", "Test 1. Comparison on 1,280 points leaves steps in the control.")


def test_4(page: Page) -> None:
    nodes, weights = 41 if page.quick else 81, (0.1, 1.0, 2.0, 4.0)
    figure, grid = panels(2, len(weights))
    widths = []
    for (top, bottom), gamma in zip(grid.T, weights, strict=True):
        solution = as_printed(
            problems.eikonal(gamma1=gamma), nodes, _RATIO, NEWTON, method="policy"
        )
        draw_map(top, solution, solution.values, f"value, γ₁ = {gamma:g}", False)
        draw_map(bottom, solution, solution.controls[0], "u1; green where exactly 0", True)
        mark_zeros(bottom, solution, solution.controls[0])
        widths.append(np.abs(solution.axes[0][(solution.controls[0] == 0).all(axis=1)]).max())
    page.figure(figure, "test-4", "Test 4, by Algorithm 4 with ε = 1e-3.")
    found = ", ".join(f"{w:g} at γ₁ = {g:g}" for w, g in zip(widths, weights, strict=True))
    widens = all(a < b for a, b in itertools.pairwise(widths))
    page.claim("The zero band widens with γ₁", widens, f"Its half-width is {found}; in theory, λγ₁")
