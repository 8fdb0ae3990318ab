"""The form that is read off a tape is the function's own, and no term is too narrow for it."""

from dataclasses import replace

import numpy as np
import pytest
from known import saturated

import bellmin as bm
from bellmin.model.functions import Functions
from bellmin.scheme.form import form_of

BASE = replace(saturated(2), controls=bm.Box({"u": (-1, 2), "v": (0, 1)}))


def form(cost):
    return form_of(Functions(replace(BASE, cost=cost)).cost, BASE.controls, curved=True)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: (u[0] - x[0]) * (u[1] + 2 * u[0]) / (1 + x[1] ** 2),
        lambda x, u: np.linalg.norm(u - x) ** 2 + np.hypot(u[0], u[1]) ** 2,
        lambda x, u: np.linalg.norm(u, 1) + abs(x[0] * u[0]) + abs(u[0]) ** 2,
        lambda x, u: np.sqrt(3 * u[0] ** 2) + abs(u[1] - 1) + abs(-(u[0] ** 2)),
        lambda x, u: np.maximum(u[0], 0) + 3 * np.minimum(x[0] * u[0], 0) + max(u[0], -2 * u[0]),
        lambda x, u: np.where(u[0] > 0, x[0] * u[0], -3 * u[0]),
        lambda x, u: np.clip(u[0], -1, 2) ** 2 + np.clip(u[1], -3, 3),
        lambda x, u: u @ u if x[0] > 0 else abs(u[0]) + np.sin(x[1]),
    ],
)
def test_the_terms_add_up_to_the_function(cost):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 100)), BASE.controls.from_cube(rng.random((2, 100)))
    features = {
        "constant": lambda j, k: 1,
        "linear": lambda j, k: u[j],
        "absolute": lambda j, k: abs(u[j]),
        "product": lambda j, k: u[j] * u[k] / (1 + (j == k)),
    }
    rows = form(cost).rows(list(x))[0]
    total = sum(row * features[kind](j, k) for (kind, j, k), row in rows.items())
    assert total == pytest.approx(np.array(list(map(cost, x.T, u.T))))


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: u @ u + np.where(abs(u[0] - 0.3) < 1e-9, -1, 0),
        lambda x, u: u @ u + np.where(abs(x[0] - 0.3) < 1e-9, u[0] ** 4, 0),
        lambda x, u: u @ u + (u[0] != 0),
        lambda x, u: np.where(u[0] > 0, u[0] + 1, 0),
        lambda x, u: np.maximum(u[0], 0) ** 2,
        lambda x, u: np.clip(u[0], -1, 1.999),
        lambda x, u: abs(u[0] + u[1]) + abs(u[0] * u[1]),
        lambda x, u: np.linalg.norm(u),
    ],
)
def test_any_other_term_is_seen(cost):
    assert form(cost) is None


def test_a_term_has_the_shape_of_the_states_that_it_uses():
    mesh = list(np.meshgrid(np.arange(3.0), np.arange(4.0), indexing="ij", sparse=True))
    rows = form(lambda x, u: x @ x + np.cos(x[1]) * u[0] + u[1] ** 2).rows(mesh)[0]
    assert sorted(row.shape for row in rows.values()) == [(1, 1), (1, 4), (3, 4)]


def test_the_papers_minimizers_take_a_form_that_only_calls_reveal():
    disguised = replace(saturated(2), cost=lambda x, u: x @ x / 2 + np.log(np.exp(u @ u)))
    found, expected = (bm.solve(p, 21, minimizer="newton") for p in (disguised, saturated(2)))
    assert found.values == pytest.approx(expected.values, abs=1e-6)
