"""Coming to rest, with no discount."""

import math

import numpy as np
from accuracy.case import Case
from known import cube
from scipy.linalg import solve_continuous_are

import bellmin as bm


def fuller():
    """The control chatters about x = -c v |v|. On each side V solves a linear equation, and its
    one constant makes dV/dv vanish on that curve."""
    c = math.sqrt((math.sqrt(33) - 1) / 24)
    k = (c * c + 2 * c + 2 / 3) / (2.5 * (c + 0.5) ** 1.5)

    def truth(state):
        x, v = state * np.sign(state[0] + c * state[1] * abs(state[1]))
        return x * x * v + 2 * x * v**3 / 3 + 2 * v**5 / 15 + k * (x + v * v / 2) ** 2.5

    problem = bm.Problem(
        states=cube(2, 2),
        controls=bm.Box({"u": (-1, 1)}),
        dynamics=lambda x, u: [x[1], u[0]],
        cost=lambda x, u: x[0] ** 2,
    )
    return Case(problem, truth, [(-1, 1)] * 2, 1e-2, doubt=1e-7)


def two_masses():
    """On one spring, with a force on the first. Riccati's equation."""
    a = np.kron(np.eye(2), [[0, 1], [0, 0]]) + np.kron([[-1, 1], [1, -1]], [[0, 0], [1, 0]])
    b = np.eye(4)[:, [1]]
    p = solve_continuous_are(a, b, np.eye(4), np.eye(1))
    problem = bm.Problem(
        states=cube(4, 2),
        controls=bm.Box({"u": (-20, 20)}),
        dynamics=lambda x, u: a @ x + b @ u,
        cost=lambda x, u: x @ x + u @ u,
    )
    return Case(problem, lambda x: x @ p @ x, [(-0.6, 0.6)] * 4, 1e-2)
