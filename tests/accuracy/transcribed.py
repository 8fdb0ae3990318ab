"""Problems with no closed form. Their truth is the least of several local optima, each found by
direct transcription (CasADi and IPOPT), so strictly it is an upper bound."""

import functools
import itertools
import math
import warnings

import numpy as np
from accuracy.case import Case
from known import PENDULUM
from scipy.linalg import solve_continuous_are

import bellmin as bm


def _transcription(problem, duration, steps, terminal):
    """The least cost near the run of a given policy(x, t), with RK4 steps and held controls."""
    import casadi as ca

    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

    def entries(column):
        return np.array(ca.vertsplit(column), dtype=object)

    d, dt = len(problem.states), duration / steps
    x, u = ca.SX.sym("x", d), ca.SX.sym("u")

    def rates(y, t):
        cost = problem.cost(entries(y[:d]), entries(u)) * math.exp(-problem.discount * t)
        return ca.vertcat(*problem.dynamics(entries(y[:d]), entries(u)), cost)

    stages = [rates(start := ca.vertcat(x, 0), 0)]
    for share in (0.5, 0.5, 1):
        stages.append(rates(start + share * dt * stages[-1], share * dt))
    end = start + dt / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
    step = ca.Function("step", [x, u], [end[:d], end[d]])

    path, controls = ca.SX.sym("path", d, steps + 1), ca.SX.sym("controls", 1, steps)
    ends, costs = step.map(steps)(path[:, :-1], controls)
    fading = np.exp(-problem.discount * dt * np.arange(steps + 1))
    programme = {
        "x": ca.vertcat(ca.vec(path), controls.T),
        "f": costs @ fading[:-1] + fading[-1] * terminal(entries(path[:, -1])),
        "g": ca.vec(ends - path[:, 1:]),
    }
    quiet = {"print_level": 0, "sb": "yes", "max_iter": 150, "mu_init": 1e-3}
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": quiet}
    solver = ca.nlpsol("transcription", "ipopt", programme, options)
    walls = [a if isinstance(a, bm.Walls) else (-np.inf, np.inf) for a in problem.states.values()]
    limits = problem.controls.lower[0], problem.controls.upper[0]

    def near(x0, policy):
        states, held = [x0], []
        for k in range(steps):
            held.append(np.clip(policy(states[-1], k * dt), *limits))
            states.append(np.ravel(step(states[-1], held[-1])[0]))
        bounds = np.array(
            [*zip(x0, x0, strict=True), *map(tuple, walls * steps), *[limits] * steps]
        )
        found = solver(x0=np.append(states, held), lbx=bounds[:, 0], ubx=bounds[:, 1], lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else math.inf

    return near


def _least_cost(problem, duration, steps, terminal, policies):
    """Holding the control costs the square of the step, which two step lengths take out."""
    on = functools.cache(lambda count: _transcription(problem, duration, count, terminal))

    def truth(x):
        rough, best = min((on(steps)(x, policy), k) for k, policy in enumerate(policies))
        finer = on(2 * steps)(x, policies[best])
        return (
            finer + (finer - rough) / 3 if abs(finer - rough) < 0.01 * rough else min(finer, rough)
        )

    return truth


def pendulum():
    """The guesses push one way for a while, pump up the energy, and balance at the top."""
    a = np.array([[0, 1], [9.81, -0.1]]) - PENDULUM.discount / 2 * np.eye(2)
    p = solve_continuous_are(a, [[0], [1]], np.diag([1, 0.1]), [[0.1]])

    def from_the_top(x):
        return np.array([2 * np.tan(x[0] / 2), x[1]])

    def guess(push, until):
        def policy(x, t):
            if t < until:
                return push
            if math.cos(x[0]) > 0.9:
                return -10 * p[1] @ from_the_top(x)
            return -3 * x[1] * (x[1] ** 2 / 2 + 9.81 * (math.cos(x[0]) - 1))

        return policy

    def terminal(x):
        return (
            p[1, 1] * x[1] ** 2
            + 2 * p[0, 1] * x[1] * np.sin(x[0])
            + 2 * p[0, 0] * (1 - np.cos(x[0]))
        )

    guesses = [guess(0, 0), *itertools.starmap(guess, itertools.product((-3, 3), (0.3, 0.7, 1.2)))]
    truth = _least_cost(PENDULUM, 8, 160, terminal, guesses)
    return Case(PENDULUM, truth, [(-math.pi, math.pi), (-5, 5)], 3e-3, doubt=3e-4, count=80)


def wall():
    """Bryson and Denham: turn round in one unit of time, without passing a wall. It is convex."""
    problem = bm.Problem(
        states={"x": bm.Walls(-0.3, 1 / 9), "v": (-1.5, 1.5)},
        controls=bm.Box({"u": (-20, 20)}),
        dynamics=lambda x, u: [x[1], u[0]],
        cost=lambda x, u: u @ u / 2,
        terminal_cost=lambda x: 100 * (x[0] ** 2 + (1 + x[1]) ** 2),
        horizon=1,
    )
    truth = _least_cost(problem, 1, 100, problem.terminal_cost, [lambda x, t: 0.0])
    return Case(problem, truth, [(-0.15, 0.02), (-0.3, 1)], 3e-2, doubt=2e-4, count=40)


def reactor():
    """Luus's stirred tank, which has two local optima."""

    def dynamics(x, u):
        reacting = (0.5 + x[1]) * np.exp(25 * x[0] / (2 + x[0]))
        return [reacting - (2 + u[0]) * (0.25 + x[0]), 0.5 - x[1] - reacting]

    problem = bm.Problem(
        states={"heat": (-0.2, 0.5), "concentration": (-0.5, 0.2)},
        controls=bm.Box({"cooling": (0, 5)}),
        dynamics=dynamics,
        cost=lambda x, u: x @ x + u @ u / 10,
        horizon=0.78,
    )
    guesses = [lambda x, t: 0.0, lambda x, t: 40 * x[0]]
    truth = _least_cost(problem, 0.78, 100, lambda x: 0, guesses)
    region = [(-0.05, 0.1), (-0.1, 0.1)]
    misses = {
        "vague": "the estimate is about 10 times the error, over or under by the sample",
        "drives badly": "a best path that just passes the window's edge is trusted; its run leaves",
    }
    return Case(problem, truth, region, 1e-3, doubt=3e-4, count=40, misses=misses)
