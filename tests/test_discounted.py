"""Discounted problems: the paper's scheme to nine digits, and convergence to known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known import (
    COUPLED,
    CUBIC,
    PENDULUM,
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

RATIO = {2: math.sqrt(2) / 4, 3: 0.5}
# From an independent implementation: (d, k), iterations, V(1, ..., 1) stopped and converged.
PRINTED_SCHEME = [
    (2, 0.05, 206, 1.351871152797, 1.377158491670),
    (2, 0.025, 459, 1.335459338788, 1.347439336808),
    (3, 0.1, 79, 2.118131382102, 2.159729698477),
    (3, 0.05, 172, 2.049632257139, 2.068745697864),
]


def printed(problem, k, ratio, **options):
    axis = next(iter(problem.states.values()))
    return bm.solve(problem, round((axis.hi - axis.lo) / k) + 1, order=1, step=ratio * k, **options)


@pytest.mark.parametrize(("d", "k", "iterations", "stopped", "converged"), PRINTED_SCHEME)
def test_the_printed_scheme(d, k, iterations, stopped, converged):
    by_value = printed(paper.eikonal(d), k, RATIO[d], method="value", tol=k * k / 5)
    assert by_value.stats.iterations == iterations
    assert by_value.value([1] * d) == pytest.approx(stopped, abs=1e-10)
    assert printed(paper.eikonal(d), k, RATIO[d]).value([1] * d) == pytest.approx(
        converged, abs=2e-9
    )


def test_value_iteration_converges_to_the_same_fixed_point():
    solution = printed(paper.eikonal(), 0.05, RATIO[2], method="value")
    x = mesh(solution)
    assert solution.value([1, 1]) == pytest.approx(1.377158491670, abs=1e-9)
    assert np.abs(solution.values - paper.eikonal_value(x)).mean() == pytest.approx(
        3.007e-2, rel=1e-3
    )
    miss = np.linalg.norm(solution.controls - paper.eikonal_control(x), axis=0)
    assert miss.mean() == pytest.approx(3.104e-3, rel=1e-3)


@pytest.mark.filterwarnings("ignore::bellmin.AccuracyWarning")
def test_one_step_is_the_papers_formula_with_clamped_arrival_points():
    """Against the obvious version: interpolate on the simplex, and compare a list of controls."""
    points, h, k = np.array([[-1.0, 0.5], [0.3, 0.0], [1.0, -1.0], [0.0, 1.0]]), 0.02, 0.5
    problem = replace(COUPLED, controls=bm.Finite(["u", "v"], points))
    solution = bm.solve(problem, 9, order=1, step=h, tol=1e-12)
    x, values = mesh(solution), solution.values
    padded, best = np.pad(values, 1, mode="edge"), np.inf
    for u in points:
        f, arrival = problem.dynamics(x, u), values.copy()
        arrival += (
            h
            / k
            * np.abs(f[0])
            * (np.where(f[0] > 0, padded[2:, 1:-1], padded[:-2, 1:-1]) - values)
        )
        arrival += (
            h
            / k
            * np.abs(f[1])
            * (np.where(f[1] > 0, padded[1:-1, 2:], padded[1:-1, :-2]) - values)
        )
        best = np.minimum(best, (1 - 0.2 * h) * arrival + h * problem.cost(x, u))
    assert best == pytest.approx(values, abs=1e-11)


PAPER_TESTS = {
    1: (paper.eikonal(jump=True), 0.125, RATIO[2]),
    2: (paper.eikonal(3), 0.25, 0.5),
    3: (paper.triple_integrator(), 0.25, 0.2),
    4: (paper.eikonal(gamma1=1), 0.125, RATIO[2]),
    5: (paper.car(1), math.pi / 4, 0.2),
}


@pytest.mark.filterwarnings("ignore:The (grid|edges):bellmin.AccuracyWarning")
@pytest.mark.parametrize("minimizer", ["chambolle-pock", "newton", "splitting"])
@pytest.mark.parametrize("test", PAPER_TESTS)
def test_each_minimizer_gives_the_exact_values_in_the_scheme(test, minimizer):
    problem, k, ratio = PAPER_TESTS[test]
    for options in ({"step": ratio * k}, {}, {"method": "value", "tol": 0.05}):
        nodes = 17 if len(problem.states) == 2 else 9
        found = bm.solve(problem, nodes, order=1, minimizer=minimizer, **options)
        exact = bm.solve(problem, nodes, order=1, **options)
        assert found.values == pytest.approx(exact.values, abs=1e-5)
        assert found.stats.minimizer.startswith(minimizer)
        assert len(found.stats.inner_iterations) == found.stats.iterations
        assert min(found.stats.inner_iterations) >= 1


def test_sphere_and_comparison_in_the_scheme():
    problem = replace(paper.eikonal(), cost=None, target=lambda x: np.hypot(*x) - 0.3)
    exact = bm.solve(problem, 33, order=1).values
    assert bm.solve(problem, 33, order=1, minimizer="sphere").values == pytest.approx(
        exact, abs=1e-8
    )
    compared = bm.solve(problem, 33, order=1, minimizer=bm.Comparison(points=1280)).values
    assert 1e-8 < (compared - exact).max() < 3e-3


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
def test_order_1_converges_at_order_1(name):
    problem, exact = CLOSED_FORMS[name]
    nodes, errors = (41, 81, 161), []
    for count in nodes:
        solution = bm.solve(problem, count, order=1)
        x = scatter(solution, share=0.5)
        errors.append(np.abs(solution.value(x) - exact(x)).mean())
    assert fitted_order(nodes, errors) > 0.9
    assert errors[-1] < 0.07 * np.abs(exact(x)).mean()


@pytest.mark.filterwarnings("ignore:The (grid|edges):bellmin.AccuracyWarning")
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
def test_every_dimension_with_uneven_axes(d):
    problem = replace(paper.eikonal(d), states={f"s{i}": (-1, 1) for i in range(d)})
    solution = bm.solve(problem, [5 + 2 * (i % 2) for i in range(d)])
    x = scatter(solution, 200, share=0.6)
    assert solution.value(x) == pytest.approx(paper.eikonal_value(x), abs=0.02 * (d > 2) + 1e-5)


@pytest.mark.filterwarnings("ignore:The resting point")
@pytest.mark.parametrize("upper", [2, 2.1])
def test_no_discount_with_two_resting_points(upper):
    problem = replace(
        slow_discount(1)[0],
        states={"x": (-2, upper)},
        discount=0,
        cost=lambda x, u: (x[0] ** 2 - 1) ** 2 + u[0] ** 2 / 4,
    )
    assert bm.solve(problem, 201).value([[-1, 0.5, 1]]) == pytest.approx([0, 5 / 24, 0], abs=1e-3)


def test_the_pendulum_with_no_discount_is_the_limit_of_a_slow_one():
    none, slow = (bm.solve(replace(PENDULUM, discount=rate), (200, 201)) for rate in (0, 1e-5))
    assert none.value([math.pi, 0]) == pytest.approx(slow.value([math.pi, 0]), rel=0.01)
    assert max(none.stats.fallback_share, slow.stats.fallback_share) < 0.05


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


@pytest.mark.parametrize("discount", [1e-3, 1e-6, 0])
@pytest.mark.parametrize("order", [1, 2])
def test_a_resting_point_between_nodes_is_right_or_warned_of(discount, order, recwarn):
    problem, exact = slow_discount(discount) if discount else no_discount()
    solution = bm.solve(problem, 100, order=order)
    x = scatter(solution, share=0.5)
    if order == 2:
        assert solution.value(x) == pytest.approx(exact(x), abs=5e-3)
    else:
        assert any("between nodes" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    ("extra", "words"),
    [(1, "value is infinite"), (0.01, "value is infinite"), (-1, "minus infinite")],
)
def test_no_discount_is_refused_where_the_value_is_not_finite(extra, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.solve(no_discount(extra)[0], 61)
