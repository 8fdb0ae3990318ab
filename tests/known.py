"""Problems with known answers.

Closed forms are derived from the Hamilton-Jacobi-Bellman equation. The lists of values come from
direct transcription (CasADi and IPOPT), which uses no grid in the state.
"""

import math
from dataclasses import replace
from importlib import resources

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import bellmin as bm
from bellmin.model.tapes.operations import OPERATIONS
from bellmin.model.tapes.table import Table
from bellmin.model.tapes.tape import Tape
from bellmin.paper import problems as paper


def mesh(solution):
    return np.array(np.meshgrid(*solution.axes, indexing="ij"))


def scatter(solution, count=2000, share=1.0):
    """Seeded states between the nodes, in the middle `share` of each range."""
    lo, hi = np.array([(axis[0], axis[-1]) for axis in solution.axes]).T[:, :, None]
    unit = np.random.default_rng(0).uniform(-1, 1, (len(lo), count))
    states = (lo + hi) / 2 + share * unit * (hi - lo) / 2
    for row, axis in zip(states, solution.problem.states.values(), strict=True):
        if not axis.has_range:
            row[:] = np.resize(axis.values, count)
    return states


def fitted_order(nodes, errors):
    return -np.polyfit(np.log(np.array(nodes) - 1), np.log(errors), 1)[0]


def norm(x):
    return np.sqrt(sum(part**2 for part in x))


def cube(d, half, kind=lambda *ends: ends):
    return {name: kind(-half, half) for name in "xyzpqr"[:d]}


def saturated(d):
    return paper.eikonal(d, half_width=4)


PENDULUM = bm.Problem(
    states={"theta": bm.Periodic(-math.pi, math.pi), "omega": (-8, 8)},
    controls=bm.Box({"u": (-3, 3)}),
    dynamics=lambda x, u: [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]],
    cost=lambda x, u: 2 * (1 - np.cos(x[0])) + 0.1 * x[1] ** 2 + 0.1 * u[0] ** 2,
    discount=0.1,
)
COUPLED = bm.Problem(
    states=cube(2, 2),
    controls=bm.Box({"u": (-0.5, 0.3), "v": (-0.2, 0.6)}),
    dynamics=lambda x, u: [x[1] + u[0] + u[1] / 2, -np.sin(x[0]) + x[0] * u[0] / 4 - u[1]],
    cost=lambda x, u: (
        x[0] ** 2
        + x[1] ** 2 / 2
        + u[0] ** 2
        + 0.6 * u[0] * u[1]
        + u[1] ** 2 / 2
        + 0.3 * x[0] * u[1]
    ),
    discount=0.2,
)
CUBIC = bm.Problem(
    states=cube(2, 2),
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: [x[1], -x[0] / 2 + u[0] + u[0] ** 3],
    cost=lambda x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2 + 4 * u[0] ** 4,
    discount=0.1,
)
TRANSCRIBED = {
    "triple integrator": (
        paper.triple_integrator(),
        {(0.5, 0, 0): 0.21665, (-0.5, 0.25, 0.2): 0.19426, (0, 0.4, -0.3): 0.14091},
    ),
    "pendulum": (PENDULUM, {(math.pi, 0): 14.652, (0.2, 0): 0.26621, (2, 0): 9.0555}),
    "coupled inputs": (COUPLED, {(1, 0): 0.75031, (-1, 0.5): 0.60759}),
    "cubic input": (CUBIC, {(1, 0): 1.55021, (-0.5, 1): 1.41979}),
}


def worst_miss(solution, values):
    return max(abs(solution.value(x) / value - 1) for x, value in values.items())


def cart_pole_dynamics(x, u):
    sin, cos = np.sin(x[2]), np.cos(x[2])
    cart = (u[0] + 0.2 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.2 * sin**2)
    return [x[1], cart, x[3], (9.81 * sin - cart * cos) / 0.5]


CART_POLE = bm.Problem(
    states={"x": (-2, 2), "v": (-4, 4), "theta": bm.Periodic(-math.pi, math.pi), "w": (-10, 10)},
    controls=bm.Box({"force": (-10, 10)}),
    dynamics=cart_pole_dynamics,
    cost=lambda x, u: (
        x[0] ** 2 + 0.1 * x[1] ** 2 + 4 * (1 - np.cos(x[2])) + 0.05 * x[3] ** 2 + 0.02 * u[0] ** 2
    ),
    discount=0.2,
)
DOUBLE_INTEGRATOR = bm.Problem(
    states={"x": (-2, 2), "v": (-2, 2)},
    controls=bm.Box({"u": (-1, 1)}),
    dynamics=lambda x, u: [x[1], u[0]],
    target=lambda x: norm(x) - 0.1,
)
ARRIVAL_TIMES = {(1, 0): 1.860, (-1, 0.5): 1.486, (0.5, 0.5): 1.919}
BANG_BANG = replace(DOUBLE_INTEGRATOR, target=None, cost=lambda x, u: x[0] ** 2, discount=0.1)


def regulator(a, b, q, r, discount=0.3, bound=50.0):
    a, b, q, r = map(np.array, (a, b, q, r))
    p = solve_continuous_are(a - discount / 2 * np.eye(len(a)), b, q, r)
    problem = bm.Problem(
        states=cube(len(a), 1),
        controls=bm.Box({f"u{j}": (-bound, bound) for j in range(len(r))}),
        dynamics=lambda x, u: a @ x + b @ u,
        cost=lambda x, u: x @ q @ x + u @ r @ u,
        discount=discount,
    )
    return problem, lambda x: np.einsum("i...,ij,j...->...", x, p, x)


def slow_discount(discount, sigma=0.0):
    p = 2 / (discount + math.sqrt(discount**2 + 4))
    problem = bm.Problem(
        states={"x": (-2, 2)},
        controls=bm.Box({"u": (-3, 3)}),
        dynamics=lambda x, u: [u[0]],
        cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        discount=discount,
        noise=[sigma],
    )
    return problem, lambda x: p * x[0] ** 2 + sigma**2 * p / discount


def no_discount(extra=0.0):
    problem = bm.Problem(
        states={"x": (-3, 3), "v": (-3, 3)},
        controls=bm.Box({"u": (-10, 10)}),
        dynamics=lambda x, u: [x[1], u[0]],
        cost=lambda x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2 + extra,
    )
    return problem, lambda x: math.sqrt(3) * (x[0] ** 2 + x[1] ** 2) + 2 * x[0] * x[1]


def investment():
    problem = bm.Problem(
        states={"k": (0, 5)},
        controls=bm.Box({"i": (-1, 2)}),
        dynamics=lambda x, u: [u[0] - 0.1 * x[0]],
        cost=lambda x, u: u[0] + u[0] ** 2 / 2 - 0.2 * x[0],
        discount=0.05,
    )
    return problem, lambda x: -4 * x[0] / 3 - 10 / 9


def growth(alpha=0.3, delta=0.05, discount=0.05):
    problem = bm.Problem(
        states={"k": (0.2, 8)},
        controls=bm.Box({"c": (0.01, 3)}),
        dynamics=lambda x, u: [x[0] ** alpha - delta * x[0] - u[0]],
        cost=lambda x, u: -(u[0] ** (1 - alpha)) / (1 - alpha),
        discount=discount,
    )
    share = (discount + delta * (1 - alpha)) / alpha
    return problem, lambda x: -(share**-alpha) * (x[0] ** (1 - alpha) / (1 - alpha) + 1 / discount)


def least_time(d=2, half=1.0, speed=lambda x: 1.0, **parts):
    parts.setdefault("dynamics", lambda x, u: [speed(x) * u[i] for i in range(d)])
    parts.setdefault("controls", bm.Ball([f"u{j}" for j in range(d)]))
    parts.setdefault("states", cube(d, half))
    return bm.Problem(**parts)


def distance(d, speed=1.0):
    problem = least_time(d, speed=lambda x: speed, target=lambda x: norm(x) - 0.25)
    return problem, lambda x: np.maximum(norm(x) - 0.25, 0) / speed


def point_source(d):
    problem = least_time(d, speed=lambda x: 1 + x[d - 1] / 2, target=[0.0] * d)
    return problem, lambda x: 2 * np.arccosh(1 + norm(x) ** 2 / (8 + 4 * x[-1]))


def current(c, radius=0.25):
    def exact(x):
        """The least root T >= 0 of |x + (c, 0) T|^2 = (T + radius)^2."""
        half, rest = c * x[0] - radius, norm(x) ** 2 - radius**2
        with np.errstate(all="ignore"):
            time = rest / (np.sqrt(half**2 - (c * c - 1) * rest) - half)
        return np.where(rest <= 0, 0, np.where(time >= 0, time, np.inf))

    target = (lambda x: norm(x) - radius) if radius else [0, 0]
    return least_time(dynamics=lambda x, u: [u[0] + c, u[1]], target=target), exact


def time_to_origin(x):
    """The double integrator's least time to rest at 0: one switch, on x = -v |v| / 2."""
    sign = np.where(x[0] > -x[1] * np.abs(x[1]) / 2, 1, -1)
    return sign * x[1] + np.sqrt(np.maximum(4 * sign * x[0] + 2 * x[1] ** 2, 0))


def noisy_horizon(sigma):
    problem = replace(
        slow_discount(1.0)[0],
        states={"x": (-4, 4)},
        controls=bm.Box({"u": (-5, 5)}),
        discount=0,
        horizon=1,
        noise=[sigma],
    )
    return problem, lambda x, t=0: np.tanh(1 - t) * x[0] ** 2 + sigma**2 * np.log(np.cosh(1 - t))


def dubins_to_disc(x, goal, size, radius):
    """The shortest turn, then straight line, to a disc well outside both turning circles."""
    lengths = []
    for turn in (1, -1):
        centre = x[:2] + turn * radius * np.array([-np.sin(x[2]), np.cos(x[2])])
        dx, dy = goal[0] - centre[0], goal[1] - centre[1]
        straight = np.sqrt(dx**2 + dy**2 - radius**2)
        heading = np.arctan2(dy, dx) + turn * np.arctan2(radius, straight)
        lengths.append(radius * ((turn * (heading - x[2]) + 1e-9) % (2 * np.pi)) + straight - size)
    return np.minimum(*lengths)


def every_operation():
    """A tape with each operation as an output, and points that include the awkward ones."""
    leaves = [
        ("input", 0),
        ("input", 1),
        ("input", 2),
        ("curve", (-1.0, 0.5, 0.5, 2.0), (3.0, 1.0, 0.0, 4.0)),
        ("table", Table(np.array([2.0, -1.0, 7.0]))),
        ("constant", 0.1),
    ]
    second = {"interp": 3, "interp_slope": 3, "take": 4, "map_axis": 5}
    steps = [
        (name, *((0, second[name]) if name in second else range(operation.arity)))
        for name, operation in OPERATIONS.items()
    ]
    rng = np.random.default_rng(0)
    smooth = rng.normal(size=(3, 600)) * rng.choice([1e-6, 0.5, 1, 10], (3, 600))
    smooth[1] = rng.normal(size=600)
    points = np.hstack([smooth, rng.choice([-3, -1, -0.5, 0, 0.5, 1, 2, 2.5], (3, 300))])
    return Tape(3, (*leaves, *steps), tuple(range(6, 6 + len(steps)))), points


def on_a_line(**parts):
    """x' = u on [-1, 1], with |u| <= 1, but for the parts that are given."""
    usual = {"states": {"x": (-1, 1)}, "controls": bm.Box({"u": (-1, 1)})}
    return bm.Problem(**usual | {"dynamics": lambda x, u: [u[0]]} | parts)


def bundled(name):
    return bm.read_problem(str(resources.files("bellmin") / "bundled" / f"{name}.toml"))


def held_at_50_hz(solution, x, duration):
    """A simulator of the tests' own. It gives the costs, and the states at each sample."""
    problem, states, paid = solution.problem, [x], 0

    def rates(t, flat, u):
        y = flat.reshape(len(x) + 1, -1)[:-1]
        cost = problem.cost(y, u) if problem.cost else np.ones(y.shape[1])
        return np.ravel([*problem.dynamics(y, u), cost * np.exp(-problem.discount * t)])

    for t in np.arange(0, duration, 0.02):
        start, u = np.append(states[-1], 0 * x[0]), solution.control(states[-1])
        end = solve_ivp(rates, (t, t + 0.02), start, args=(u,), rtol=1e-6, first_step=0.01).y[:, -1]
        *state, cost = end.reshape(len(x) + 1, -1)
        states, paid = [*states, np.array(state)], paid + cost
    return paid, np.array(states)
