"""What the kinds of problem share: the scheme on a grid, and the parts of an outcome."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.placing import Placed
from bellmin.formulations.task import Feasible, Task
from bellmin.grid.grid import WALLS
from bellmin.methods.semi_lagrangian.border import Regions, regions_of
from bellmin.methods.semi_lagrangian.policy import AT_THE_PRICE, Policy
from bellmin.methods.semi_lagrangian.scheme import STAND_IN, Scheme, Tuning
from bellmin.methods.semi_lagrangian.search import lattice_of
from bellmin.methods.semi_lagrangian.tuning import check_density, scales_of_regions, tuning_for
from bellmin.model.arrays import Array
from bellmin.model.controls import extreme_controls
from bellmin.model.user_function import general_points

_PROBES = 200  # A system is tried at so many states, to see if it can always stand still.
_ON_A_BOUND = 1e-6  # Single precision leaves a control within this share of its range of a bound.


class Posed(NamedTuple):
    placed: Placed
    scheme: Scheme  # not yet tuned
    regions: Regions  # at time 0
    density: float  # see `check_density`


def posed_on(task: Task, placed: Placed) -> Posed:
    grid, is_moving = placed.operator.grid, task.functions.target and task.functions.target.is_timed
    points = placed.points[: 0 if is_moving else None]
    scheme = Scheme.of(task.functions, grid, points[:, :-1], task.team, task.options.device)
    scheme = scheme.using(scales_of_regions(scheme))
    regions = regions_of(scheme)
    return Posed(replace(placed, points=points), scheme, regions, check_density(scheme, regions))


def tuning_of(task: Task, posed: Posed, step: float) -> Tuning:
    found = tuning_for(posed.scheme, step, posed.density, task.scales)
    return found._replace(may_be_doomed=_may_be_doomed(task))


def _may_be_doomed(task: Task) -> bool:
    """Whether a state outside the obstacle might be unable to avoid failing."""
    functions, problem = task.functions, task.problem
    has_walls = any(axis.edge == "walls" for axis in problem.states.values())
    if task.has_escape or not (functions.excuse or has_walls or functions.terminal_set):
        return False
    if functions.terminal_set or functions.is_timed:
        return True
    x, u = general_points(problem, _PROBES)[0], lattice_of(problem.controls, 3).T
    opposed = (
        [extreme_controls(problem.disturbances)[:, :, None, None]] if problem.disturbances else []
    )
    flow = functions.dynamics.unchecked(
        functions.dynamics.groups(x, u[:, :, None], *opposed, t=0.0)
    )
    moves = np.abs(np.broadcast_arrays(*flow, np.zeros((1, u.shape[1], _PROBES)))).max(axis=(0, 1))
    return bool((moves > 0).all(axis=0).any())


def controls_of(scheme: Scheme, policy: Policy) -> Array:
    """The nodal controls, with the bounds and the points that rounding has blurred."""
    controls = scheme.functions.problem.controls
    found, slack = (
        on_host(policy.choices)[:-1].astype(float),
        _ON_A_BOUND * (controls.upper - controls.lower),
    )
    for row, lo, hi, near in zip(found, controls.lower, controls.upper, slack, strict=True):
        row[row < lo + near], row[row > hi - near] = lo, hi
    return np.hstack([controls.project(found[:, span]) for span in scheme.batches])


def true_values(scheme: Scheme, regions: Regions, values: Array) -> Array:
    """On the host and from 0, with the terminal cost in the target."""
    found = on_host(values).astype(float) + scheme.given["base"]
    if "stopping_cost" in regions.levels:  # Where it is best to stop, the price is met exactly.
        price = regions.levels["stopping_cost"]
        is_met = (found < np.inf) & (
            on_host(values) >= (price - scheme.given["base"]) - AT_THE_PRICE * np.abs(price)
        )
        found[is_met] = price[is_met]
    return np.where(regions.reached, regions.levels["terminal_cost"], found)


def parts_of_outcome(posed: Posed, values: Array, margins: Array) -> dict[str, Any]:
    """`values` and `margins` have a row for each slice."""
    placed, grid = posed.placed, posed.scheme.grid
    may_fail = margins.size or WALLS in grid.edges or np.isinf(values).any()
    # The margin is read as a chance of failure, which is in doubt within a cell of the border.
    risks = (0.5 + 0.5 * margins).clip(0, 1) if margins.size else np.isinf(values)
    return {
        "scheme": placed.operator,
        "values": values,
        "feasible": Feasible(np.isinf(values[0]), np.zeros(0)),
        "risks": risks[:, : None if may_fail else 0].astype(np.float32),
        "points": placed.points,
        "stand_in": (STAND_IN,) * grid.dimension * bool(len(placed.points)),
        "obstacle": placed.within_obstacle,
    }
