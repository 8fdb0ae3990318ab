"""The paper's algorithms settle every time and agree with the exact minimiser."""

import numpy as np
import pytest
from local_problems import random_local

import bellmin as bm
from bellmin.minimizers.points import spread_points

CONVEX = ["identity", "full", "singular", "zero"]
FITS = [
    *[("chambolle-pock", shape, square) for shape in ("ball", "box") for square in CONVEX],
    *[
        (method, shape, square)
        for method in ("newton", "splitting")
        for shape in ("ball", "box")
        for square in [*CONVEX, "indefinite", "bilinear"]
    ],
    ("sphere", "ball", "zero"),
    ("sphere", "ball", "bilinear"),
]


@pytest.mark.parametrize("l1", [False, True])
@pytest.mark.parametrize(("method", "shape", "square"), FITS)
def test_settles_and_agrees_from_any_start(method, shape, square, l1):
    rng = np.random.default_rng(5)
    n = 250 if square in CONVEX else 40
    for d, m, gain in [
        (0, 2, "full"),
        (0, 3, "full"),
        (3, 2, "single"),
        (2, 2, "full"),
        (2, 3, "full"),
    ]:
        local = random_local(rng, n if d else 4 * n, d, m, shape, gain, square, l1=l1)
        name, _, value, iterations = local.solve(method, start=rng.normal(size=local.l1.shape) * 3)
        assert name.startswith(method)
        assert (iterations > 0).all()
        assert value == pytest.approx(local.solve()[2], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*did not settle")
@pytest.mark.parametrize("l1", [0, 0.1])
def test_newton_converges_superlinearly(l1):
    local = {"quadratic": [[3, 1], [1, 1]], "linear": [-3, -2], "l1": l1}
    ball = bm.Ball(["u", "v"])

    def after(count):
        settings = bm.Newton(epsilon=0.1, tol=1e-15, max_iterations=count)
        return bm.minimize(ball, **local, method=settings, start=[1, 0.1]).u

    errors = np.array([np.abs(after(count) - after(50)).max() for count in range(1, 9)])
    errors = errors[errors > 1e-14]
    ratios = errors[1:] / errors[:-1]
    assert len(ratios) >= 2
    assert ratios[-1] < 0.01 and ratios[-1] < 0.2 * ratios[-2]


def test_the_ramp_biases_the_control_by_about_epsilon():
    found = bm.minimize(
        bm.Box({"u": (0, 1)}), quadratic=1, linear=-0.6, l1=0.1, method=bm.Newton(epsilon=1e-3)
    )
    assert found.u == pytest.approx([0.5 / 1.001], abs=1e-10)


def test_splitting_takes_either_smooth_method():
    local = {"quadratic": [[2, 1], [1, 2]], "linear": [-1.0, -0.3], "l1": 0.2}
    found = bm.minimize(bm.Ball(["u", "v"]), **local, method=bm.Splitting(bm.ChambollePock()))
    assert found.u == pytest.approx([0.4, 0], abs=1e-8)


def test_a_warm_start_saves_iterations():
    local = {"quadratic": [[2, 1], [1, 2]], "linear": [-1.0, -0.9], "method": "chambolle-pock"}
    box = bm.Box({"u": (0, 1), "v": (0, 1)})
    cold = bm.minimize(box, **local)
    assert bm.minimize(box, **local, start=cold.u).iterations < cold.iterations / 4


@pytest.mark.parametrize("m", [2, 3])
def test_comparison_points_are_even_and_its_error_falls_with_them(m):
    ball = bm.Ball(list("uvw"[:m]))
    points = spread_points(ball, 2000)
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=0) + 9 * np.eye(2000)
    assert gaps.min(axis=1).max() < 2 * gaps.min()
    linear = np.random.default_rng(6).normal(size=(m, 500))
    exact = bm.minimize(ball, quadratic=1, linear=linear).u
    for count in (500, 8000):
        found = bm.minimize(ball, quadratic=1, linear=linear, method=bm.Comparison(points=count))
        assert np.linalg.norm(found.u - exact, axis=0).max() < 1.8 * count ** (-1 / m)


@pytest.mark.parametrize(
    ("controls", "options", "words"),
    [
        (bm.Ball(["u", "v"]), {"quadratic": 1, "method": "sphere"}, "least-time.*newton"),
        (bm.Box({"u": (0, 1)}), {"method": "sphere"}, "needs a Ball"),
        (bm.Ball(["u", "v"]), {"quadratic": [1, -1], "method": "chambolle-pock"}, "convex.*newton"),
        (bm.Finite(["u"], [0, 1]), {"method": "newton"}, "Finite.*exact"),
        (bm.Ball(["u"]), {"method": "newtn"}, "Did you mean 'newton'"),
        (bm.Ball(["u", "v"]), {"linear": [1, 2, 3]}, "one row a control"),
        (bm.Ball(["u"]), {"linear": np.nan}, "NaN"),
    ],
)
def test_a_misfit_names_a_method_that_fits(controls, options, words):
    with pytest.raises(bm.ProblemError, match=words):
        bm.minimize(controls, **options)


def test_settings_are_checked():
    with pytest.raises(bm.ProblemError, match="tau \\* sigma"):
        bm.ChambollePock(tau=2, sigma=2)
    with pytest.raises(bm.ProblemError, match="epsilon"):
        bm.Newton(epsilon=-1)
