"""The exact minimiser is never beaten, by a dense search or by Clarabel run per sector."""

import numpy as np
import pytest
from local_problems import random_local

import bellmin as bm
from bellmin.minimizers.local import Batch
from bellmin.minimizers.search.sampled import Sampled

CASES = [
    ("separable box", "box", "single", "diagonal", True),
    ("separable box", "box", "single", "zero", True),
    ("isotropic ball", "ball", "single", "identity", False),
    ("isotropic ball", "ball", "single", "zero", False),
    ("active sets", "ball", "single", "identity", True),
    *[
        ("active sets", shape, "full", square, drift)
        for shape in ("box", "ball")
        for square in ("full", "singular", "zero")
        for drift in (True, False)
    ],
]


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("path", "shape", "gain", "square", "drift"), CASES)
def test_never_beaten_when_convex(path, shape, gain, square, drift, ties):
    rng = np.random.default_rng(1)
    for d, m in [(1, 1), (3, 1), (2, 2), (3, 2), (3, 3), (2, 4), (6, 4)]:
        local = random_local(rng, 60, d, m, shape, gain, square, drift=drift, ties=ties)
        name, _, value, _ = local.solve()
        assert m == 1 or path in name
        assert (value <= local.dense_search(rng, 300) + 1e-10).all()
        for n in range(2 if d > 3 else 8):
            assert value[n] <= local.clarabel_per_sector(n) + 1e-7 < np.inf


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("square", ["indefinite", "bilinear"])
@pytest.mark.parametrize("shape", ["box", "ball"])
def test_never_beaten_when_not_convex(shape, square, ties):
    rng = np.random.default_rng(2)
    for d, m in [(0, 2), (0, 3), (2, 2), (3, 3)]:
        for l1 in (False, True):
            local = random_local(rng, 100, d, m, shape, square=square, l1=l1, ties=ties)
            assert (local.solve()[2] <= local.dense_search(rng, 500) + 1e-10).all()


@pytest.mark.parametrize("shape", ["box", "ball"])
@pytest.mark.parametrize("square", ["full", "zero"])
def test_a_barrier_slope_costs_no_accuracy(shape, square):
    rng = np.random.default_rng(3)
    local = random_local(rng, 200, 3, 2, shape, square=square)
    local.a[0] = 1e7
    value = local.solve()[2]
    assert (value <= local.dense_search(rng, 500) + 1e-7 + 1e-12 * np.abs(value)).all()


@pytest.mark.parametrize(("m", "shape"), [(1, "box"), (2, "box"), (2, "ball"), (3, "box")])
def test_the_search_on_functions_matches_the_exact_minimum(m, shape):
    local = random_local(np.random.default_rng(4), 100, 2, m, shape, l1=m == 1)

    def dynamics(x, u):
        n = x[0, 0].astype(int)
        u = np.broadcast_to(u, (*u.shape[:2], len(n)))
        return list(np.einsum("ijn,jtn->itn", local.gain[..., n], u) + local.drift[:, None, n])

    def cost(x, u):
        n = x[0, 0].astype(int)
        u = np.broadcast_to(u, (*u.shape[:2], len(n)))
        first = local.linear[:, None, n] * u + local.l1[:, None, n] * np.abs(u)
        return [0.5 * np.einsum("jtn,jkn,ktn->tn", u, local.square[..., n], u) + first.sum(axis=0)]

    batch = Batch(2, m, 0, 100)
    batch.states = np.array([np.arange(100.0)] * 2)
    batch.slopes[0::2], batch.slopes[1::2] = local.a, local.b
    Sampled(local.controls, dynamics, cost, None).minimize(batch)
    assert local.value(batch.control[:, None])[0] == pytest.approx(local.solve()[2], abs=1e-6)


def test_minimize_has_the_closed_form_on_a_ball():
    found = bm.minimize(bm.Ball(["u", "v"]), quadratic=1, linear=[-3.1, 0.05], l1=0.1)
    assert found.u.tolist() == [1.0, 0.0]
    assert found.value == pytest.approx(-2.5)
    assert found.converged


def test_minimize_takes_a_batch_and_a_finite_set():
    found = bm.minimize(bm.Finite(["u"], [-1, 0, 2]), quadratic=1, linear=[[3.0, 0.1, -2.0]])
    assert found.u.tolist() == [[-1, 0, 2]]
    assert found.value == pytest.approx([-2.5, 0, -2])


def test_a_negative_l1_weight_is_a_concave_kink():
    found = bm.minimize(bm.Box({"u": (-2, 2)}), quadratic=1, linear=0.1, l1=-1)
    assert found.u == pytest.approx([-1.1])
