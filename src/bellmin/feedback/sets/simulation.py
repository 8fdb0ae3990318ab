"""`simulate` and `achieved` for a `Reachability`: who chooses the inputs, from a user's options."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.feedback.choices import Choices, at_each, noise_levels, opponent_of
from bellmin.feedback.sets.law import SetLaw
from bellmin.feedback.sets.runs import Inputs, plan_for, play
from bellmin.feedback.simulation import Rollout
from bellmin.model.arrays import Array, finite_array
from bellmin.model.errors import ProblemError
from bellmin.model.user_function import named_point

_PICTURED = 1000  # steps


def _chooser(
    law: SetLaw, given: Choices, count: int, seeds: list[Any], plans: list[Rollout] | None
) -> Inputs:
    sensor, d = np.random.default_rng(seeds[0]), law.grid.dimension
    blur = noise_levels(given.measurement_noise, "measurement_noise", d)
    opponent = opponent_of(law, given.disturbance, count, seeds[1])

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
            wanted = at_each(given.policy, "policy", law.outline.controls, seen, t)
            u = law.filter(seen, wanted, t, given.margin, given.rate)
        return [u, opponent(runs, x, t, u)]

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
    sigma = noise_levels(given.process_noise, "process_noise", d)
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
