"""Tables 1 to 5: the printed figures, ours by the same algorithm, and ours by the default."""

import math
import time
from typing import Any

import numpy as np

from bellmin.minimizers.settings import ChambollePock, Comparison, Newton
from bellmin.minimizers.standalone import minimize
from bellmin.model.controls import Ball, Box
from bellmin.paper import problems
from bellmin.paper.page import Page, as_printed
from bellmin.solution import Solution
from bellmin.solve import solve

PRIMAL_DUAL, NEWTON = ChambollePock(tol=1e-4), Newton(tol=1e-4, epsilon=1e-3)
_BALL, _BOX = Ball(["u1", "u2"]), Box({"u1": (0, 1), "u2": (0, 1)})
# The paper's figures: for each algorithm, iterations, seconds and error.
_LOCAL: list[tuple[str, Any, float, list[tuple[Any, str, float, float]]]] = [
    (
        "Table 1: quadratic cost, on the ball",
        _BALL,
        0.0,
        [
            (PRIMAL_DUAL, "9", 7.3e-5, 4.31e-5),
            (NEWTON, "5", 1.3e-2, 7.74e-9),
            (Comparison(10_000), "", 1.1e-3, 1.6e-2),
            (Comparison(2_000), "", 6.6e-4, 4.1e-2),
        ],
    ),
    (
        "Table 2: quadratic and ℓ1 cost, on the box",
        _BOX,
        0.1,
        [
            (NEWTON, "101", 4.53e-3, 1.51e-3),
            (Comparison(40_000), "", 5.18e-3, 5.77e-3),
            (Comparison(200_000), "", 2.08e-2, 2.80e-3),
        ],
    ),
    (
        "Table 3: quadratic and ℓ1 cost, on the ball",
        _BALL,
        0.1,
        [
            (NEWTON, "58", 1.47e-2, 1.23e-3),
            (Comparison(2_000), "", 8.56e-4, 4.18e-2),
            (Comparison(100_000), "", 1.20e-2, 1.47e-2),
        ],
    ),
]
# For each node count and algorithm: seconds, value error and control error.
_TABLE_4: dict[int, list[tuple[Any, float, float, float]]] = {
    41: [
        (Comparison(1280), 63.52, 3.12e-2, 3.84e-2),
        (NEWTON, 77.25, 2.62e-2, 1.61e-2),
        (PRIMAL_DUAL, 63.05, 2.60e-2, 1.42e-2),
    ],
    81: [
        (Comparison(1280), 576, 1.96e-2, 1.74e-2),
        (NEWTON, 727, 1.36e-2, 7.21e-3),
        (PRIMAL_DUAL, 577, 1.36e-2, 6.83e-3),
    ],
}
_TABLE_5: dict[int, list[tuple[Any, float, float, float]]] = {
    21: [(Comparison(5120), 93.76, 2.49e-2, 2.46e-2), (PRIMAL_DUAL, 97.25, 9.92e-3, 2.07e-2)],
    41: [(Comparison(5120), 289, 1.02e-2, 1.89e-2), (PRIMAL_DUAL, 201, 5.66e-3, 1.22e-2)],
}
EIKONAL_RATIO = {2: math.sqrt(2) / 4, 3: 0.5}


def _label(method: Any) -> str:
    return (
        f"comparison, {method.points:,} points" if isinstance(method, Comparison) else method.name
    )


def local_tables(page: Page) -> None:
    count = 200 if page.quick else 1000
    linear = np.random.default_rng(0).normal(size=(2, count))
    page.text(
        "## The local problem",
        f"Minimise ½‖u‖² + L·u + γ‖u‖₁. The paper does not give its L; ours are {count} seeded "
        "normal vectors. Errors are the distance from the closed form, and times are for one "
        "problem. Iterations are those of the hardest sector.",
    )
    header = ["algorithm", "printed: iterations", "seconds", "error"]
    header += ["ours: iterations, median (worst)", "seconds", "error, median (worst)"]
    for title, controls, gamma, printed in _LOCAL:
        exact = controls.project(np.sign(-linear) * np.maximum(np.abs(linear) - gamma, 0))
        rows = []
        for method, iterations, seconds, error in [*printed, ("exact", "", 0, 0)]:
            minimize(controls, quadratic=1, l1=gamma, method=method)  # compiles
            start = time.perf_counter()
            found = minimize(controls, quadratic=1, linear=linear, l1=gamma, method=method)
            each, errors = (time.perf_counter() - start) / count, np.hypot(*(found.u - exact))
            steps = (
                f"{np.median(found.iterations):g} ({found.iterations.max()})" if iterations else ""
            )
            theirs = (
                [_label(method), iterations, f"{seconds:.1e}", f"{error:.1e}"] if seconds else []
            )
            ours = [steps, f"{each:.1e}", f"{np.median(errors):.1e} ({errors.max():.1e})"]
            rows.append((theirs or ["**default: exact**", "", "", ""]) + ours)
        page.text(f"### {title}")
        page.table(header, rows)
    page.text(
        "The printed iteration counts do not reproduce: ours are lower. With this Hessian one "
        "Newton step solves a face, our Chambolle-Pock steps follow the curvature, and the printed "
        "Newton systems have sign errors. Newton's error under an ℓ1 cost is the ramp ε = 1e-3."
    )


def errors(solution: Solution) -> tuple[float, float]:
    """The mean over the nodes of the value's error, and of the length of the control's."""
    x = np.array(np.meshgrid(*solution.axes, indexing="ij"))
    control = np.linalg.norm(solution.controls - problems.eikonal_control(x), axis=0)
    return np.abs(solution.values - problems.eikonal_value(x)).mean(), control.mean()


def _cells(seconds: float, value: float, control: float) -> list[str]:
    return [f"{seconds:.3g}", f"{value:.2e}", f"{control:.2e}"]


def _scheme_table(page: Page, d: int, printed: dict[int, list[Any]]) -> list[float]:
    """Returns our value errors over the printed ones, for the methods that minimise."""
    problem, rows, ratios = problems.eikonal(d), [], []
    grids = {(min(printed) + 1) // 2: printed[min(printed)]} if page.quick else printed
    for nodes, entries in grids.items():
        k = f"{2 / (nodes - 1):g}"
        for method, *theirs in entries:
            as_printed(problem, 5, EIKONAL_RATIO[d], method)  # compiles
            ours = as_printed(problem, nodes, EIKONAL_RATIO[d], method)
            beside = _cells(*theirs) if nodes in printed else ["", "", ""]
            rows.append(
                [k, _label(method), *beside, *_cells(ours.stats.finest_seconds, *errors(ours))]
            )
            if nodes in printed and not isinstance(method, Comparison):
                ratios.append(errors(ours)[0] / theirs[1])
        solve(problem, nodes, progress=False)  # the first call may compile
        default = solve(problem, nodes, progress=False)
        rows.append(
            [k, "**default solver**", "", "", "", *_cells(default.stats.seconds, *errors(default))]
        )
    columns = ["value error", "control error"]
    page.table(["k", "algorithm", "printed: seconds", *columns, "ours: seconds", *columns], rows)
    return ratios


def scheme_tables(page: Page) -> None:
    page.text(
        "## Inside the scheme",
        "Value iteration from V = 0, stopped at k²/5, with inner tolerance 1e-4. Errors are means "
        "over the nodes. The value is a quadratic here, on which the default solver's order 2 is "
        "exact, so its errors are those of its iteration. The printed times are another machine's. "
        "Ours are of that iteration on that grid; the default solver's are of the whole call.",
    )
    for title, d, printed in [("Table 4: Test 1", 2, _TABLE_4), ("Table 5: Test 2", 3, _TABLE_5)]:
        page.text(f"### {title}")
        if ratios := _scheme_table(page, d, printed):
            evidence = f"Ours are {min(ratios):.2f} to {max(ratios):.2f} times the printed ones"
            statement = (
                f"The value errors of {title.partition(':')[0]} reproduce within a factor of 2"
            )
            page.claim(statement, 0.5 < min(ratios) <= max(ratios) < 2, evidence)
    problem, nodes = problems.eikonal(), 21 if page.quick else 41
    minimised = as_printed(problem, nodes, EIKONAL_RATIO[2], NEWTON)
    trial = as_printed(problem, nodes, EIKONAL_RATIO[2], Comparison(1280))
    points = max(8, round(1280 * minimised.stats.finest_seconds / trial.stats.finest_seconds))
    compared = as_printed(problem, nodes, EIKONAL_RATIO[2], Comparison(points))
    page.claim(
        "Minimisation gives a better control than comparison in equal time",
        errors(minimised)[1] < errors(compared)[1],
        f"On Test 1 at {nodes}² nodes, Newton's control error is {errors(minimised)[1]:.2e} in "
        f"{minimised.stats.finest_seconds:.2g} s, and that of {points:,} points is "
        f"{errors(compared)[1]:.2e} in {compared.stats.finest_seconds:.2g} s",
    )
