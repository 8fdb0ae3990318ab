"""Problems whose optimal paths run along a wall, or end on one."""

import math

import numpy as np
from accuracy.case import Case
from scipy.optimize import brentq

import bellmin as bm

MOON = 1.62


def epidemic(contact=0.3, recovery=0.1, cap=0.05):
    """Miclo, Spiro and Weibull: wait for the cap, and hold it until herd immunity.

    The lockdown's total is then in proportion to how far the free peak would pass the cap.
    """
    herd = recovery / contact

    def dynamics(x, u):
        new = contact * (1 - u[0]) * x[0] * x[1]
        return [-new, new - recovery * x[1]]

    def truth(x):
        peak = x[0] + x[1] - herd * (1 + math.log(x[0] / herd))
        return max(peak - cap, 0) / (recovery * cap)

    problem = bm.Problem(
        states={"S": (0, 1), "I": bm.Walls(0, cap)},
        controls=bm.Box({"lockdown": (0, 1)}),
        dynamics=dynamics,
        cost=lambda x, u: u[0],
    )
    return Case(problem, truth, [(0.6, 0.99), (1e-3, 0.045)], None)


def soft_landing(thrust=4.0):
    """The least fuel: fall freely, then brake with all the thrust."""
    braking = thrust - MOON

    def truth(x):
        speed = math.sqrt((x[1] ** 2 + 2 * MOON * x[0]) * braking / thrust)  # at the switch
        return thrust * speed / braking if speed >= -x[1] else math.inf

    problem = bm.Problem(
        states={"height": bm.Walls(0, 2000), "speed": (-100, 20)},
        controls=bm.Box({"thrust": (0, thrust)}),
        dynamics=lambda x, u: [x[1], u[0] - MOON],
        cost=lambda x, u: u[0],
        target=[0, 0],
    )
    return Case(problem, truth, [(200, 1800), (-50, 0)], None)


def lander(thrust=6000.0, exhaust=3000.0, height=5.0, speed=2.0):
    """Meditch: the same with a mass that burns away, to a box just above the ground."""
    flow = thrust / exhaust

    def truth(x):
        def before(burn):
            """How fast it falls as a burn of this length begins, and how far it then drops."""
            gain = exhaust * math.log(x[2] / (x[2] - flow * burn))
            fall = speed + gain - MOON * burn
            lift = exhaust * burn - (x[2] / flow - burn) * gain
            return fall, fall * burn + MOON * burn**2 / 2 - lift

        def energy(burn):
            fall, drop = before(burn)
            return fall**2 - x[1] ** 2 + 2 * MOON * (drop + height - x[0])

        at_once = brentq(lambda burn: before(burn)[0] + x[1], -10, 100)
        if before(at_once)[1] > x[0]:
            return math.inf
        return flow * max(at_once, brentq(energy, 0, 100))

    problem = bm.Problem(
        states={"height": bm.Walls(0, 2000), "speed": (-100, 20), "mass": bm.Walls(1000, 1500)},
        controls=bm.Box({"thrust": (0, thrust)}),
        dynamics=lambda x, u: [x[1], u[0] / x[2] - MOON, -u[0] / exhaust],
        cost=lambda x, u: u[0] / exhaust,
        target=lambda x: np.maximum(x[0] - height, abs(x[1]) - speed),
    )
    return Case(problem, truth, [(200, 1800), (-50, 0), (1200, 1500)], 2e-2)
