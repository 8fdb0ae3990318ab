"""Least time to a point, past obstacles and with limits on turning."""

import functools
import itertools
import math

import numpy as np
from accuracy.case import Case
from known import cube, least_time, time_to_origin
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm
from scipy.optimize import brentq

import bellmin as bm

PUSH = bm.Box({"u": (-1, 1)})


def double_integrator():
    problem = least_time(half=3, controls=PUSH, dynamics=lambda x, u: [x[1], u[0]], target=[0, 0])
    return Case(problem, time_to_origin, [(-1, 1)] * 2, 3e-2)


def _linear_least_time(a, b, longest):
    """For x' = Ax + Bu and |u| <= 1, the states that can reach 0 in time T form a convex set. Its
    support in the direction p is the integral to T of |p exp(-As) B|, which must reach p x."""

    @functools.cache
    def supports():
        times, angles = np.linspace(0, longest, 2001), np.linspace(0, 2 * np.pi, 2000)
        directions = np.c_[np.cos(angles), np.sin(angles)]
        gains = np.linalg.norm(directions @ expm(-times[:, None, None] * np.array(a)) @ b, axis=2)
        return times, directions, cumulative_trapezoid(gains, times, axis=0, initial=0).T.copy()

    def truth(x):
        times, directions, table = supports()
        return max(map(np.interp, directions @ x, table, itertools.repeat(times)))

    return truth


def oscillator():
    """Bushaw's problem."""
    problem = least_time(
        half=5, controls=PUSH, dynamics=lambda x, u: [x[1], u[0] - x[0]], target=[0, 0]
    )
    truth = _linear_least_time([[0, 1], [-1, 0]], [[0], [1]], 9)
    return Case(problem, truth, [(-3, 3)] * 2, 3e-2, doubt=1e-4)


def zermelo():
    """A boat in a shear flow, after Bryson and Ho."""
    problem = least_time(
        states={"x": (-6, 6), "y": (-3, 3)},
        dynamics=lambda x, u: [u[0] - x[1], u[1]],
        target=[0, 0],
    )
    truth = _linear_least_time([[0, -1], [0, 0]], np.eye(2), 7)
    return Case(problem, truth, [(-3, 3), (-1.5, 1.5)], 1e-2, doubt=1e-4)


def brachistochrone(gravity=9.81, goal=(10, 5)):
    """Along a cycloid, whose wheel has turned so far at the goal. A tenth start from rest."""

    def arc(last, depth):
        radius = goal[1] / (1 - math.cos(last))
        first = math.acos(1 - depth / radius)
        width = radius * (last - math.sin(last) - first + math.sin(first))
        return width, math.sqrt(radius / gravity) * (last - first)

    def truth(x):
        return arc(brentq(lambda last: arc(last, x[1])[0] + x[0] - goal[0], 1e-3, 6.2), x[1])[1]

    problem = least_time(
        states={"x": (0, 12), "depth": (0, 8)},
        speed=lambda x: np.sqrt(2 * gravity * x[1]),
        target=list(goal),
    )
    return Case(problem, truth, [(0, 8), (-0.5, 4.9)], 1e-3, place=lambda x: np.maximum(x, 0))


def round_a_disc():
    """Straight if the goal is in sight; else a tangent, an arc and a tangent."""

    def truth(x):
        r, angle = math.hypot(*x), abs(math.atan2(x[1], x[0]))
        hidden = angle - math.acos(1 / r) - math.acos(1 / 2)
        return math.sqrt(r * r - 1) + hidden + math.sqrt(3) if hidden > 0 else math.dist(x, (2, 0))

    problem = least_time(half=3, target=[2, 0], obstacle=lambda x: np.hypot(x[0], x[1]) - 1)
    return Case(
        problem,
        truth,
        [(1.1, 2.8), (1.2, 2 * math.pi - 1.2)],
        1e-2,
        place=lambda polar: polar[0] * np.array([np.cos(polar[1]), np.sin(polar[1])]),
    )


def corridor():
    """Straight and diagonal, and only 0.04 wide."""
    turn = np.array([[1, 1], [-1, 1]]) / math.sqrt(2)
    problem = least_time(
        target=lambda x: turn[0] @ x + 0.7, obstacle=lambda x: 0.02 - abs(turn[1] @ x)
    )
    region = [(-0.3, 0.9), (-0.005, 0.005)]
    return Case(
        problem,
        lambda x: turn[0] @ x + 0.7,
        region,
        1e-2,
        place=lambda x: turn.T @ x,
    )


def _dubins_lengths(x):
    """To the origin, heading along x. Circles are complex centres; a side is +1 for left."""

    def turned(side, start, end):
        return (side * (end - start) + 1e-12) % (2 * math.pi)

    for first, last in itertools.product((1, -1), repeat=2):
        between = 1j * last - (complex(x[0], x[1]) + 1j * first * np.exp(1j * x[2]))
        apart, bearing = abs(between), np.angle(between)
        if first == last or apart >= 2:
            straight = math.sqrt(apart**2 - (first - last) ** 2)
            heading = bearing + math.atan2(first - last, straight)
            yield turned(first, x[2], heading) + straight + turned(last, heading, 0)
        for side in (1, -1) if first == last and apart <= 4 else ():
            opening = side * math.acos(apart / 4)  # to a third circle that touches both
            enter = bearing + opening + first * math.pi / 2
            leave = bearing - opening - first * math.pi / 2
            yield turned(first, x[2], enter) + turned(-first, enter, leave) + turned(last, leave, 0)


def car():
    """Dubins: the shortest of the paths made of three turns, or of two with a straight between."""
    problem = least_time(
        states=cube(2, 5) | {"heading": bm.Periodic(-math.pi, math.pi)},
        controls=PUSH,
        dynamics=lambda x, u: [np.cos(x[2]), np.sin(x[2]), u[0]],
        target=[0, 0, 0],
    )
    region = [(-2.5, 2.5), (-2.5, 2.5), (-math.pi, math.pi)]
    misses = {"warns": "it is right to 2%, and its estimate is 14%"}
    return Case(problem, lambda x: min(_dubins_lengths(x)), region, 2e-2, misses=misses)
