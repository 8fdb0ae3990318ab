"""A law in the user's terms: rewards, Markov values and the true controls (see `model.stated`)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.feedback.choices import Choices, at_each
from bellmin.feedback.law import Law, needs_functions
from bellmin.feedback.sets.winning import Winning
from bellmin.feedback.simulation import Rollout, simulate
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError


def indexed(law: Law, x: Any) -> Any:
    """States with each Markov value's index in its place."""
    if not law.outline.discrete:
        return x
    rows, shape = law.rows(x)
    found = rows.T.copy()
    for i, axis in law.outline.discrete.items():
        found[i] = axis.index_of(found[i], law.grid.names[i])
    return found.reshape(len(found), *shape)


def signed(law: Law, cost: Any) -> Any:
    return 0.0 - cost if law.outline.maximizes else cost


def true_controls(law: Law, x: Any, u: Array, t: Any) -> Array:
    """The user's controls that the solver's stand for, at indexed states."""
    if (stated := law.outline.stated_controls) is None or not len(stated):
        return u if stated is None else u[:0]
    if law.functions is None or (convert := law.functions.user_controls) is None:
        raise needs_functions("A control whose limits vary")
    grid, x = law.grid, law.rows(x)[0].T
    x, columns = grid.nearest_inside(x), u.reshape(len(u), -1)
    found = convert.unchecked(convert.groups(x, columns, t=t))
    return np.array(np.broadcast_arrays(*found, x[0])[:-1]).reshape(u.shape)


def solver_controls(law: Law, x: Array, u: Array, t: float) -> Array:
    """The inverse, for columns."""
    if (stated := law.outline.stated_controls) is None:
        return u
    if not len(stated):
        return np.zeros((1, x.shape[1]))
    if law.functions is None:
        raise needs_functions("A control whose limits vary")
    return law.functions.stated.shares_of(law.grid.nearest_inside(x), u, t)


def control(law: Law, x: Any, t: Any) -> Array:
    u = law.control(x := indexed(law, x), t)
    if law.outline.stated_controls is None:
        return u
    return true_controls(law, x, u, law.users_time(law.time(t)))


def _given_controls(law: Law, x: Any, u: Any, t: Any) -> Any:
    """A user's controls at indexed states, in the solver's terms."""
    if u is None or (stated := law.outline.stated_controls) is None:
        return u
    rows, shape = law.rows(x)
    given = law.checked_controls(u, shape) if len(stated) else rows.T[:0]
    return solver_controls(law, rows.T, given, law.users_time(law.time(t))).reshape(-1, *shape)


def filtered(law: Winning, x: Any, u: Any, t: Any, margin: Any, rate: Any) -> Array:
    found = law.filter(x := indexed(law, x), _given_controls(law, x, u, t), t, margin, rate)
    return true_controls(law, x, found, law.time(t))


def jump(law: Law, x: Any, t: Any) -> Array:
    return np.array(law.outline.stated_state(law.jump(indexed(law, x), t)))


def disturbance(law: Law, x: Any, t: Any, u: Any) -> Array:
    x = indexed(law, x)
    return law.disturbance(x, t, _given_controls(law, x, u, t))


def nodal_arrays(law: Law) -> tuple[Array, Array]:
    """The values and the controls at time 0, flat."""
    data = law.data
    is_same = law.outline.stated_controls is None
    return signed(law, data.first_values), law.nodal_controls if is_same else data.stated_controls


def stated_run(law: Law, run: Rollout) -> Rollout:
    return replace(
        run,
        states=np.array(law.outline.stated_state(run.states)),
        controls=true_controls(law, run.states, run.controls, run.time),
        cost=signed(law, run.cost),
        control_names=law.outline.control_names,
        maximizes=law.outline.maximizes,
    )


def _stated_choices(law: Law, given: Choices) -> Choices:
    def at_values(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, t: function(np.array(law.outline.stated_state(x)), t)

    def policy(x: Array, t: float) -> Array:
        u = at_each(at_values(given.policy), "policy", law.outline.controls, x[:, None], t)
        return solver_controls(law, x[:, None], u, t)

    if given.policy is not None and not law.outline.control_names:
        raise ProblemError("This problem has no controls; leave the policy out.")
    opponent = at_values(given.disturbance) if callable(given.disturbance) else given.disturbance
    return replace(given, policy=given.policy and policy, disturbance=opponent)


def stated_runs(
    law: Law, x0: Any, timed: tuple[Any, Any, Any], given: Choices, seed: int | None
) -> Rollout | list[Rollout]:
    if law.outline.discrete or law.outline.stated_controls is not None:
        given = _stated_choices(law, given)
    found = simulate(law, indexed(law, x0), timed, given, seed)
    if isinstance(found, list):
        return [stated_run(law, run) for run in found]
    return stated_run(law, found)
