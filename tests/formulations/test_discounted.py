"""Discounted problems: convergence to known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import COARSE, NARROW, ROUGH, drawn
from known import (
    COUPLED,
    CUBIC,
    TRANSCRIBED,
    fitted_order,
    growth,
    investment,
    mesh,
    no_discount,
    paper,
    regulator,
    saturated,
    scatter,
    slow_discount,
    worst_miss,
)

import bellmin as bm

CLOSED_FORMS = {
    "saturated": (saturated(2), paper.eikonal_value),
    "sparse": (paper.eikonal(gamma1=1), lambda x: paper.sparse_value(x, 1)),
    "regulator": regulator(
        [[0, 1], [1, -0.5]], [[0.3, 0], [1, 0.5]], np.eye(2), [[1, 0.2], [0.2, 2]]
    ),
    "growth": growth(),
    **{f"slow discount {rate:g}": slow_discount(rate) for rate in (1e-6, 0.1, 100)},
    "no discount": no_discount(),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
@pytest.mark.filterwarnings(COARSE)
def test_order_1_converges_at_order_1(name):
    problem, exact = CLOSED_FORMS[name]
    nodes, errors = [count | 1 for count in drawn(name, 40, 320, 3)], []  # odd: a node at rest
    for count in nodes:
        solution = bm.solve(problem, count, order=1)
        x = scatter(solution, share=0.5)
        errors.append(np.abs(solution.value(x) - exact(x)).mean())
    assert fitted_order(nodes, errors) > 0.9
    assert errors[-1] < 0.07 * np.abs(exact(x)).mean()


@pytest.mark.filterwarnings(COARSE, NARROW)
@pytest.mark.parametrize(
    ("name", "nodes", "order"),
    [
        ("triple integrator", (21, 41, 81), 0.9),
        ("pendulum", ((200, 201), (400, 401), (800, 801)), 0.7),
        ("coupled inputs", (41, 81, 161), 0.9),
        ("cubic input", (25, 49, 97), 0.9),
    ],
)
def test_order_1_approaches_direct_transcription(name, nodes, order):
    problem, values = TRANSCRIBED[name]
    misses = [worst_miss(bm.solve(problem, count, order=1), values) for count in nodes]
    assert fitted_order([np.max(count) for count in nodes], misses) > order


@pytest.mark.parametrize("order", [1, 2])
def test_investment_is_right_up_to_both_edges(order):
    problem, exact = investment()
    solution = bm.solve(problem, 51, order=order)
    assert solution.values == pytest.approx(exact(mesh(solution)), abs=1e-7)
    assert solution.controls == pytest.approx(1 / 3, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_sparse_controls_are_exactly_zero_in_the_band(order):
    solution = bm.solve(paper.eikonal(gamma1=2), 81, order=order)
    x = scatter(solution)
    assert (solution.control(x)[np.abs(x) < 0.2 - 0.025] == 0).all()
    assert (solution.control(x)[np.abs(x) > 0.2 + 0.05] != 0).all()
    assert (solution.controls[np.abs(mesh(solution)) < 0.19] == 0).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["cost", "states", "time", "controls"])
@pytest.mark.parametrize("base", [saturated(2), COUPLED, CUBIC], ids=["ball", "coupled", "cubic"])
@pytest.mark.filterwarnings(COARSE)
def test_units_do_not_matter(base, what, factor):
    c, s, t, v = (factor if what == key else 1.0 for key in ("cost", "states", "time", "controls"))
    controls = base.controls
    if isinstance(controls, bm.Ball):
        controls = bm.Ball(controls.names, v)
    else:
        bounds = zip(v * controls.lower, v * controls.upper, strict=True)
        controls = bm.Box(dict(zip(controls.names, bounds, strict=True)))
    scaled = bm.Problem(
        states={name: (s * axis.lo, s * axis.hi) for name, axis in base.states.items()},
        controls=controls,
        dynamics=lambda x, u: [s / t * f for f in base.dynamics(x / s, u / v)],
        cost=lambda x, u: c / t * base.cost(x / s, u / v),
        discount=base.discount / t,
    )
    found, plain = bm.solve(scaled, 25, order=1), bm.solve(base, 25, order=1)
    assert found.stats.minimizer == plain.stats.minimizer
    assert found.values / c == pytest.approx(plain.values, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("d", range(1, 7))
@pytest.mark.filterwarnings(ROUGH)
def test_every_dimension_with_uneven_axes(d):
    problem = replace(paper.eikonal(d), states={f"s{i}": (-1, 1) for i in range(d)})
    solution = bm.solve(problem, [5 + 2 * (i % 2) for i in range(d)])
    x = scatter(solution, 200, share=0.6)
    assert solution.value(x) == pytest.approx(paper.eikonal_value(x), abs=0.02 * (d > 2) + 1e-5)


@pytest.mark.filterwarnings(ROUGH)
def test_a_periodic_axis_has_no_seam():
    def ring(lo):
        return bm.Problem(
            states={"y": (-1, 1), "a": bm.Periodic(lo, lo + 2 * math.pi)},
            controls=bm.Box({"u": (-1, 1), "v": (-1, 1)}),
            dynamics=lambda x, u: [u[1], 0.5 + u[0]],
            cost=lambda x, u: 1 - np.cos(x[1]) + x[0] ** 2 + u @ u,
            discount=0.5,
        )

    first, second = (
        bm.solve(ring(0), (21, 40), order=1),
        bm.solve(ring(-math.pi), (21, 40), order=1),
    )
    x = scatter(first) * 3 % [[1], [100]]
    assert first.value(x) == pytest.approx(second.value(x), abs=1e-8)
    assert first.control(x) == pytest.approx(second.control(x), abs=1e-7)
