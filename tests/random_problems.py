"""Seeded random problems of every kind, and the same problem in other units."""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature

import numpy as np
from grids import seeded

import bellmin as bm

PLAIN = ("discounted", "undiscounted", "exit", "horizon")
KINDS = (*PLAIN, "game", "stopping", "markov", "time", "marching", "sets")
_NODES = {1: (30, 400), 2: (17, 61), 3: (9, 17)}


@dataclass(frozen=True)
class Drawn:
    problem: bm.Problem
    nodes: tuple
    running: tuple  # the least and the greatest running cost
    ending: tuple  # and terminal cost
    stopping: tuple = ()  # and price of stopping

    def bounds_at(self, t):
        """The least and the greatest value that the costs allow."""
        if isinstance(problem := self.problem, bm.Reachability):
            return self.ending
        rate = problem.discount
        left = np.inf if problem.horizon is None else problem.horizon - t
        lasting = -np.expm1(-rate * left) / rate if rate else left
        fading = np.exp(-rate * left) if rate else 1.0
        ends = [
            cost and cost * lasting + paid * fading
            for cost, paid in zip(self.running, self.ending, strict=True)
        ]
        ends[0] = ends[0] or self.ending[0] * fading
        ends += self.ending if problem.target is not None else []
        return min(*ends, *self.stopping), max(*ends, *self.stopping)


def _field(rng, d, least, most, rough):
    """A function between two bounds on [-1, 1]^d, with the period 2: waves, or random cells."""
    if rough:
        cells, shift = rng.uniform(least, most, (7,) * d), rng.random(d)
        return lambda x: cells[
            tuple(np.floor(3.5 * np.asarray(x[i]) + shift[i]).astype(int) % 7 for i in range(d))
        ]
    waves, phase = rng.integers(-1, 2, d), rng.uniform(0, 6)
    angle = lambda x: np.pi * sum(waves[i] * x[i] for i in range(d)) + phase  # noqa: E731
    return lambda x: least + (most - least) * (1 + np.sin(angle(x))) / 2


def _motion(rng, d, rough, may_drift):
    """Controls, dynamics, and whether the system can move every way."""
    speed = _field(rng, d, 0.05 if rough else 0.5, 1.0, rough)
    if d > 1 and rng.random() < 0.4:  # a chain of integrators, perhaps with a spring
        spring = rng.choice([0, rng.uniform(0, 1)])
        last = lambda x, u: 2 * speed(x) * u[0] - spring * x[0]  # noqa: E731
        return (
            bm.Box({"u": (-1, 1)}),
            lambda x, u: [*(x[i] for i in range(1, d)), last(x, u)],
            False,
        )
    names, shape = list("uvw"[:d]), rng.choice(["ball", "box", "finite"], p=[0.4, 0.4, 0.2])
    controls = {
        "ball": bm.Ball(names),
        "box": bm.Box(dict.fromkeys(names, (-1, 1))),
        "finite": bm.Finite(names, [[0] * d, *np.eye(d), *-np.eye(d)]),
    }[shape]
    drift = rng.uniform(-0.3, 0.3, d) * (may_drift and shape != "ball")
    return controls, lambda x, u: [speed(x) * (u[i] + drift[i]) for i in range(d)], True


def _with_feature(kind, seed):
    """A plain problem with one thing more."""
    rng = seeded(kind, seed)
    drawn = random_problem("horizon" if kind == "time" else "discounted", (kind, seed))
    old, d = drawn.problem, len(drawn.nodes)
    if kind == "game":
        parts = {
            "disturbances": bm.Box({"push": (-0.02, 0.03)}),
            "dynamics": lambda x, u, d: [*old.dynamics(x, u)[:-1], old.dynamics(x, u)[-1] + d[0]],
        }
    elif kind == "time":
        pace = rng.uniform(1, 4)
        parts = {
            "dynamics": lambda x, u, t: [f * (1 + np.sin(pace * t) / 2) for f in old.dynamics(x, u)]
        }
    elif kind == "stopping":
        least = (drawn.running[0] + rng.uniform(0.05, 0.3)) / old.discount
        parts = {"stopping_cost": _field(rng, d, least, least + 1, rough=False)}
        drawn = replace(drawn, stopping=(least, least + 1))
    else:
        parts = {
            "states": {
                **old.states,
                "gear": bm.Markov([1, 0.6], rng.uniform(0.2, 2, (2, 2)) * ~np.eye(2, dtype=bool)),
            },
            "dynamics": lambda x, u: [*(f * x[d] for f in old.dynamics(x, u)), 0],
            "noise": None if old.noise is None else [*old.noise, 0],
        }
        parts |= (
            {}
            if old.target is None or callable(old.target)
            else {"target": None, "terminal_cost": None}
        )
        drawn = replace(drawn, nodes=(*drawn.nodes, 2))
    return replace(drawn, problem=replace(old, **parts))


def _disc(centre, radius):
    return lambda x: np.sqrt(sum((x[i] - c) ** 2 for i, c in enumerate(centre))) - radius


def _causal(seed):
    rng = seeded("marching", seed)
    d = int(rng.choice([2, 3], p=[0.8, 0.2]))
    speed, cost = (_field(rng, d, 0.5, 2.0, rough=False) for _ in range(2))
    centre = rng.uniform(-0.5, 0.5, d)
    problem = bm.Problem(
        states={name: bm.Walls(-1, 1) if rng.random() < 0.3 else (-1, 1) for name in "xyz"[:d]},
        controls=bm.Ball(list("uvw"[:d])),
        dynamics=lambda x, u: [speed(x) * u[i] for i in range(d)],
        cost=lambda x, u: cost(x),
        target=centre if rng.random() < 0.5 else _disc(centre, rng.uniform(0.1, 0.3)),
        obstacle=_disc(-0.6 * np.sign(centre), 0.25) if d == 2 and rng.random() < 0.5 else None,
    )
    return Drawn(problem, _nodes(rng, d), (0.5, 2.0), (0, 0))


def _sets(seed):
    """Its `ending` is the range of its set's function."""
    rng = seeded("sets", seed)
    d = int(rng.choice([1, 2, 3], p=[0.2, 0.6, 0.2]))
    controls, dynamics, _ = _motion(rng, d, rough=False, may_drift=True)
    problem = bm.Reachability(
        states={name: bm.Periodic(-1, 1) for name in "xyz"[:d]},
        controls=controls,
        disturbances=bm.Box({"push": (-0.2, 0.3)}),
        dynamics=lambda x, u, d: [
            np.sin(np.pi * f) + d[0] if i + 1 < len(x) > len(u) else f + d[0]
            for i, f in enumerate(dynamics(x, u))
        ],
        horizon=rng.uniform(0.2, 0.8),
        **{str(rng.choice(["reach", "avoid", "start"])): _hollow(rng.uniform(-1, 1, d))},
    )
    return Drawn(problem, _nodes(rng, d), (0, 0), (-0.5, d - 0.5))


def _hollow(centre):
    return lambda x: sum(np.sin(np.pi * (x[i] - c) / 2) ** 2 for i, c in enumerate(centre)) - 0.5


def _nodes(rng, d):
    return tuple(int(n) for n in np.exp(rng.uniform(*np.log(_NODES[d]), d)))


def random_problem(kind, seed, smooth=False):
    if kind not in PLAIN:
        return {"marching": _causal, "sets": _sets}.get(kind, partial(_with_feature, kind))(seed)
    rng = seeded(kind, seed)
    d = int(rng.choice([1, 2, 3], p=[0.25, 0.65, 0.1]))
    rough, rests = not smooth and rng.random() < 0.3, kind == "undiscounted"
    controls, dynamics, free = _motion(rng, d, rough, not rests)
    edges = rng.choice(["window", "walls", "periodic"], d, p=[0.6, 0.2, 0.2])
    edges[(edges == "periodic") & (not free)] = "window"
    kinds = {"window": lambda *ends: ends, "walls": bm.Walls, "periodic": bm.Periodic}
    states = {name: kinds[edge](-1, 1) for name, edge in zip("xyz", edges, strict=False)}

    def squares(x, centre):
        """From 0 at the centre to at most 2.25 d."""
        parts = (x[i] - centre[i] for i in range(d))
        return sum(
            np.sin(np.pi * p / 2) ** 2 if e == "periodic" else p**2
            for p, e in zip(parts, edges, strict=True)
        )

    def distance(x, centre):
        parts = (x[i] - centre[i] for i in range(d))
        short = (
            (p + 1) % 2 - 1 if e == "periodic" else p for p, e in zip(parts, edges, strict=True)
        )
        return np.sqrt(sum(p**2 for p in short))

    centre = rng.uniform(-0.5, 0.5, d) * ([1] * d if free else [0] * d)
    weight, price = _field(rng, d, 0.5, 2.0, rough), rng.choice([0, 0.1, 1], 2)
    base = 0.0 if rests else rng.uniform(0.1, 1) if kind == "exit" else rng.choice([0, -3, 2])

    def cost(x, u):
        effort = sum(price[0] * part**2 + price[1] * abs(part) for part in u)
        return base + weight(x) * squares(x, centre) + effort

    parts, ending = {"states": states, "controls": controls, "dynamics": dynamics}, (0, 0)
    if kind == "exit" or (not rests and rng.random() < 0.25):
        radius = rng.uniform(0.2, 0.35)
        parts["target"] = (
            centre if free and rng.random() < 0.3 else lambda x: distance(x, centre) - radius
        )
    if kind == "horizon" or ("target" in parts and rng.random() < 0.3):
        stiffness, goal = (
            10 ** rng.uniform(-1, 3 if kind == "horizon" and not smooth else 0),
            rng.uniform(-0.5, 0.5, d),
        )
        parts["terminal_cost"] = lambda x: 1 + stiffness * squares(x, goal)
        ending = 1, 1 + stiffness * 2.25 * d
    if d == 2 and rng.random() < 0.25:
        corner = -0.7 * np.where(centre < 0, -1, 1) + rng.uniform(-0.05, 0.05, 2)
        parts["obstacle"] = lambda x: distance(x, corner) - 0.17
    elif not rests and callable(parts.get("target", len)) and rng.random() < 0.25:
        parts["noise"] = rng.uniform(0.05, 0.5, d)
    if kind == "discounted" or (kind == "horizon" and rng.random() < 0.5):
        parts["discount"] = 10 ** rng.uniform(-2, 0.5)
    if kind == "horizon":
        parts["horizon"] = rng.uniform(0.3, 4)
    nodes = _nodes(rng, d)
    running = base, base + 4.5 * d + price.sum() * len(controls)
    return Drawn(bm.Problem(**parts, cost=cost), nodes, running, ending)


@dataclass(frozen=True)
class Units:
    """State i of the new problem is stretch[i] * (the old state order[i]) + shift[i]."""

    order: tuple
    stretch: tuple
    shift: tuple
    time: float = 1.0
    cost: float = 1.0
    added: float = 0.0  # to the running cost

    @classmethod
    def same(cls, d):
        return cls(tuple(range(d)), (1.0,) * d, (0.0,) * d)

    def problem(self, old):
        new_axes = list(zip(self.order, self.stretch, self.shift, strict=True))

        def back(y):
            x = {k: (y[i] - shift) / stretch for i, (k, stretch, shift) in enumerate(new_axes)}
            return [x[k] for k in sorted(x)]

        def flow(y, u, **more):
            found = old.dynamics(back(y), u, **more)
            return [stretch / self.time * found[k] for k, stretch, _ in new_axes]

        dynamics = {
            "u": lambda y, u: flow(y, u),
            "d": lambda y, u, d: flow(y, u, d=d),
            "t": lambda y, u, t: flow(y, u, t=t / self.time),
        }[list(signature(old.dynamics).parameters)[-1]]

        def moved(axis, stretch, shift):
            if isinstance(axis, bm.Markov):
                rates = np.array(axis.rates) / self.time
                return bm.Markov(stretch * np.array(axis.values) + shift, rates)
            return type(axis)(*sorted(stretch * end + shift for end in axis))

        axes = list(old.states.items())
        states = {axes[k][0]: moved(axes[k][1], *change) for k, *change in new_axes}
        parts = {"states": states, "dynamics": dynamics}
        parts["horizon"] = old.horizon and old.horizon * self.time
        if isinstance(old, bm.Reachability):
            for key in (key for key in ("reach", "avoid", "start") if getattr(old, key)):
                parts[key] = lambda y, key=key: self.cost * getattr(old, key)(back(y))
            return replace(old, **parts)
        if old.stopping_cost is not None:
            added = self.added / old.discount
            parts["stopping_cost"] = lambda y: self.cost * old.stopping_cost(back(y)) + added
        for key in ("target", "obstacle"):
            if callable(region := getattr(old, key)):
                parts[key] = lambda y, region=region: region(back(y))
            elif region is not None:
                parts[key] = [stretch * region[k] + shift for k, stretch, shift in new_axes]
        if old.noise is not None:
            parts["noise"] = [abs(s) * old.noise[k] / self.time**0.5 for k, s, _ in new_axes]
        if self.added and old.target is not None:  # what the constant would have cost from then on
            paid = old.terminal_cost or (lambda x: 0.0)
            parts["terminal_cost"] = lambda y: paid(back(y)) + self.added / old.discount
        elif old.terminal_cost is not None:
            parts["terminal_cost"] = lambda y: self.cost * old.terminal_cost(back(y))
        return replace(
            old,
            cost=lambda y, u: self.cost / self.time * old.cost(back(y), u) + self.added,
            discount=old.discount / self.time,
            **parts,
        )

    def values_back(self, solution):
        """The new problem's nodal values, as the old one's."""
        values, problem = solution.values, solution.problem
        for i, (stretch, axis) in enumerate(
            zip(self.stretch, problem.states.values(), strict=True)
        ):
            if stretch < 0 and axis.edge != "markov":
                values = np.roll(np.flip(values, i), int(axis.edge == "periodic"), i)
        added = self.added and self.added / problem.discount
        return (values.transpose(np.argsort(self.order)) - added) / self.cost


def changes_of_units(problem, rng):
    """Name -> Units."""
    d = len(problem.states)
    same, one, factor = (
        Units.same(d),
        np.arange(d) == rng.integers(d),
        lambda: rng.choice([1e-6, 1e6]),
    )
    changes = {
        "a state scaled": replace(same, stretch=tuple(np.where(one, factor(), 1.0))),
        "time scaled": replace(same, time=factor()),
        "the cost scaled": replace(same, cost=factor()),
        "a state shifted": replace(same, shift=tuple(one * rng.uniform(-1e3, 1e3))),
        "mirrored": replace(same, stretch=tuple(np.where(one | (rng.random(d) < 0.5), -1.0, 1.0))),
        "reordered": replace(same, order=tuple(np.roll(range(d), 1))),
    }
    if problem.horizon is None and problem.discount:
        changes["a constant added"] = replace(same, added=rng.uniform(-1e3, 1e3))
    return changes


def apart(values, others):
    """The largest difference, as a share of the range; inf if they differ in what is finite."""
    finite = np.isfinite(values)
    if not np.array_equal(finite, np.isfinite(others)):
        return np.inf
    return np.abs(values[finite] - others[finite]).max() / (np.ptp(values[finite]) or 1.0)


def wrapped(function, outer, inner):
    """outer(function(inner(x), ...)), which takes the same arguments."""
    if function is None:
        return None

    def found(x, *rest, **named):
        return outer(function(inner(x), *rest, **named))

    found.__signature__ = inspect.signature(function)
    return found
