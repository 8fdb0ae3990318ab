"""Problems whose states are all Discrete, against plain value iteration."""

import numpy as np
import pytest

import bellmin as bm

STOCK, DEMAND, CHANCES = np.arange(11), np.arange(4), np.array([0.1, 0.4, 0.3, 0.2])


def cost(x, u, w):
    return 3 * (u[0] > 0) + u[0] + 0.2 * x[0] + 6 * np.maximum(w[0] - x[0] - u[0], 0)


def inventory(**more):
    return bm.Problem(
        states={"stock": bm.Discrete(STOCK)},
        controls=bm.Finite("order", STOCK),
        transition=lambda x, u, w: [np.maximum(x[0] + u[0] - w[0], 0)],
        constraint=lambda x, u: x[0] + u[0] - 10,
        shocks=bm.Shocks(DEMAND, CHANCES),
        cost=cost,
        **more,
    )


def inventory_values(periods, factor):
    (x, u, w), values = np.ix_(STOCK, STOCK, DEMAND), np.zeros(11)
    for _ in range(periods):
        totals = (cost([x], [u], [w]) + factor * values[(x + u - w).clip(0, 10)]) @ CHANCES
        values = np.where((x + u)[..., 0] > 10, np.inf, totals).min(axis=1)
    return values


@pytest.mark.parametrize(
    ("more", "periods"),
    [({"discount_factor": 0.9}, 400), ({"discount_factor": 0.9, "horizon": 5}, 5)],
)
def test_an_inventory(more, periods):
    solution = bm.solve(inventory(**more))
    errors = solution.error(STOCK[None])
    assert (np.abs(solution.values - inventory_values(periods, 0.9)) <= errors).all()
    assert errors.max() < 1e-3


def test_a_transition_that_is_undefined_where_it_is_forbidden_is_loaded_again(tmp_path):
    solution = bm.solve(inventory(horizon=3))
    solution.save(tmp_path / "inventory.nc")
    assert bm.load(tmp_path / "inventory.nc").control([0]) == solution.control([0]) > 0


def test_a_queue():
    queue = bm.Problem(
        states={"waiting": bm.Discrete(STOCK)},
        controls=bm.Box({"service": (0, 3)}),
        dynamics=lambda x, u: [0],
        cost=lambda x, u: x[0] + u[0] ** 2,
        discount=0.1,
        jumps=[
            bm.Jump(lambda x: [np.minimum(x[0] + 1, 10)], rate=1.0),
            bm.Jump(lambda x: [np.maximum(x[0] - 1, 0)], rate=lambda x, u: u[0]),
        ],
    )
    values = np.zeros(11)
    for _ in range(2000):
        rise, fall = (values[(STOCK + by).clip(0, 10)] - values for by in (1, -1))
        service = (-fall / 2).clip(0, 3)
        values += (STOCK + service**2 + rise + service * fall - 0.1 * values) / 4.1
    solution = bm.solve(queue)
    np.testing.assert_allclose(solution.values, values, rtol=1e-9)
    (line,) = solution.plot(distribution=False).axes[0].lines
    np.testing.assert_allclose(line.get_xydata().T, [STOCK, values], rtol=1e-6)


def test_verify_allows_for_the_chance_in_its_own_runs():
    assert bm.solve(inventory(discount_factor=0.9)).verify(5).covered == 1
