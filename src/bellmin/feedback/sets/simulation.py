"""`simulate` and `achieved` for a `Reachability`: who chooses the inputs, from a user's options."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.feedback.sets.law import SetLaw
from bellmin.feedback.sets.runs import Inputs, plan_for, play
from bellmin.feedback.simulation import Rollout, noise_levels
from bellmin.model.arrays import Array, finite_array
from bellmin.model.controls import Ball, ControlSet
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.functions import named_point

_PICTURED = 1000  # steps
_HELD = 0.05  # of the crossing time: a random disturbance that changed every step would average out


@dataclass(frozen=True)
class Choices:
    """As the user gave them."""

    disturbance: Any
    policy: Any
    margin: Any
    rate: Any
    process_noise: Any
    measurement_noise: Any
    open_loop: bool


def _each(function: Callable[..., Any], what: str, inputs: ControlSet, x: Array, t: float) -> Array:
    found = [
        finite_array(function(state.copy(), t), f"What {what} returns").ravel() for state in x.T
    ]
    if (sizes := {len(each) for each in found}) != {len(inputs)}:
        raise ProblemError(
            f"{what} returned {max(sizes - {len(inputs)})} component(s); make it return "
            f"{len(inputs)}, for {', '.join(inputs.names)}."
        )
    return np.array(found).T.copy()


def _drawn(inputs: ControlSet, count: int, random: np.random.Generator) -> Array:
    if not isinstance(inputs, Ball):
        return inputs.from_cube(random.random((len(inputs), count)))
    normal = random.standard_normal((len(inputs) + 2, count))  # a sphere's shadow is an even ball
    return inputs.radius * normal[:-2] / np.linalg.norm(normal, axis=0)


def _opponent(
    law: SetLaw, given: Any, count: int, random: np.random.Generator
) -> Callable[..., list[Array]]:
    opposed, drawn = law.outline.disturbances, dict[int, Array]()
    if not (callable(given) or (isinstance(given, str) and given in ("worst", "random"))):
        raise unknown("disturbance", given, ["worst", "random", "a function of (x, t)"])
    if opposed is None and given != "worst":
        raise ProblemError("This problem has no disturbance; leave disturbance= out.")

    def choose(runs: Array, x: Array, t: float, u: Array) -> list[Array]:
        if opposed is None:
            return []
        if callable(given):
            return [_each(given, "disturbance", opposed, x, t)]
        if given == "worst":
            return [law.disturbance(x, t, u)]
        if (spell := int(t / (_HELD * law.crossing_time))) not in drawn:
            drawn.clear()
            drawn[spell] = _drawn(opposed, count, random)
        return [drawn[spell][:, runs]]

    return choose


def _chooser(
    law: SetLaw, given: Choices, count: int, seeds: list[Any], plans: list[Rollout] | None
) -> Inputs:
    if given.policy is not None and not callable(given.policy):
        raise ProblemError(f"policy must be a function of (x, t), not {given.policy!r:.60}.")
    sensor, d = np.random.default_rng(seeds[0]), law.grid.dimension
    blur = noise_levels(
        0 if given.measurement_noise is None else given.measurement_noise, "measurement_noise", d
    )
    opponent = _opponent(law, given.disturbance, count, np.random.default_rng(seeds[1]))

    def choose(runs: Array, x: Array, t: float) -> list[Array]:
        seen = x + blur[:, None] * sensor.standard_normal(x.shape) if blur.any() else x
        if plans is not None:
            u = np.transpose(
                [
                    plans[k].controls[:, plans[k].time.searchsorted(t * (1 + 1e-12), "right") - 1]
                    for k in runs
                ]
            )
        elif given.policy is None:
            u = law.control(seen, t)
        else:
            wanted = _each(given.policy, "policy", law.outline.controls, seen, t)
            u = law.filter(seen, wanted, t, given.margin, given.rate)
        return [u, *opponent(runs, x, t, u)]

    return choose


def simulate(
    law: SetLaw, x0: Any, timing: tuple[Any, Any, Any], given: Choices, seed: int | None
) -> Rollout | list[Rollout]:
    """`timing` is the time of the start, the duration and the step."""
    law.check_backward("simulate")
    (rows, shape), d = law.rows(finite_array(x0, "The start")), law.grid.dimension
    if len(shape) > 1:
        raise ProblemError(f"The starts have shape {(d, *shape)}; reshape them to ({d}, n).")
    if not (count := len(rows)):
        return []
    if (outside := np.isnan(law.value(rows.T))).any():
        where = named_point(law.grid.names, rows[outside.argmax()])
        raise ProblemError(f"The start ({where}) is outside the grid; widen the states' ranges.")
    plan, plans = plan_for(law, law.time(timing[0]), *timing[1:]), None
    seeds = law.grid.ranks.of_first(np.random.SeedSequence(seed)).spawn(3)
    sigma = noise_levels(
        0 if given.process_noise is None else given.process_noise, "process_noise", d
    )
    shaker = np.random.default_rng(seeds[2])

    def kick(runs: Array, dt: float) -> Array:
        return sigma[:, None] * math.sqrt(dt) * shaker.standard_normal((d, count))[:, runs]

    if given.open_loop:
        quiet = replace(given, measurement_noise=None)
        plans = play(law, rows.T, plan, _chooser(law, quiet, count, seeds, None), True)
    choose = _chooser(law, given, count, seeds, plans)
    found = play(law, rows.T, plan, choose, True, kick if sigma.any() else None)
    return found if shape else found[0]


def achieved(law: SetLaw, x: Any, t: Any) -> Any:
    """The score of the law against the worst disturbance, to the end or to a window's edge."""
    law.check_backward("run")
    (rows, shape), start = law.rows(x), law.time(t)
    found = np.atleast_1d(law.value(rows.T, start))
    if len(inside := np.flatnonzero(~np.isnan(found))):
        plan = plan_for(law, start, None, None)
        runs = play(law, rows[inside].T, plan, lambda _, x, t: law.inputs(x, t), False)
        found[inside] = [run.cost[-1] for run in runs]
    return found.reshape(shape) if shape else float(found[0])


def played_runs(law: SetLaw, x: Array) -> list[Rollout]:
    """The default runs, with longer steps where they would take long. For pictures."""
    plan = plan_for(law, 0.0, None, None)
    plan = replace(plan, dt=max(plan.dt, plan.duration / _PICTURED))
    return play(law, x, plan, lambda _, x, t: law.inputs(x, t), True)
