"""Where to crowd the nodes, if the user leaves the grid open.

Round a small target that the system cannot approach from every side. Any other has a cone, which
needs no help. A point is left alone if the system cannot rest there: a path that misses it must go
all the way round, and a smaller stand-in would only be missed more often.
"""

from collections.abc import Mapping

import numpy as np

from bellmin.formulations.task import Outcome, Task
from bellmin.grid.grid import Grid
from bellmin.grid.stretch import Focus
from bellmin.methods.coarse_to_fine import Nodes
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction, inside
from bellmin.scheme.local_model import local_model
from bellmin.scheme.point_targets import moves_every_way
from bellmin.scheme.regions import hidden_points, level_at_nodes

_ACROSS = 6  # A target so many cells wide still catches a path that the scheme has diffused.
_ACROSS_FOR_LONG_STEPS = 4  # Their paths find it between the nodes, and need cells elsewhere.
_STRONGEST = 30.0  # At this strength the widest cells are five times the even ones.
_SAMPLES = 64  # A line through a target has so many in each cell.
_STILL = 1e-4  # A state rests if its flow is below this share of each top speed.
_MILD = 1.0  # This strength puts a node on a point, and changes little else.


def _can_rest(task: Task, point: Array) -> bool:
    model = local_model(task.structure, list(point[:, None]), Exact())
    flow = model.solve(np.repeat(task.scales.barriers, 2)[:, None]).flow[:, 0]
    return bool((np.abs(flow) <= _STILL * task.scales.speeds).all())


def _round_a_set(task: Task, grid: Grid, target: UserFunction) -> dict[str, Focus]:
    level = level_at_nodes(grid, target)
    points = np.hstack(
        [grid.positions(np.flatnonzero(level <= 0)), hidden_points(grid, target, level)]
    )
    if not points.size:
        return {}
    offsets = grid.offset(points, points[:, 0])
    across = _ACROSS_FOR_LONG_STEPS if task.takes_long_steps else _ACROSS
    is_thin = np.ptp(offsets, axis=1) < (across - 1.5) * grid.spacing
    thin = np.flatnonzero(is_thin & ~grid.discrete)
    centre = points[
        :, np.linalg.norm((offsets.T - offsets.mean(axis=1)) / grid.spacing, axis=1).argmin()
    ]
    if not len(thin) or moves_every_way(task.structure, task.scales, centre[:, None]):
        return {}
    found = {}
    for i in thin:
        line = np.repeat(centre[:, None], 2 * _ACROSS * _SAMPLES + 1, axis=1)
        line[i] += grid.spacing[i] * np.linspace(-_ACROSS, _ACROSS, line.shape[1])
        line = grid.nearest_inside(line)
        within = grid.offset(line, centre)[i, np.broadcast_to(inside(target, line), line.shape[1])]
        lo, hi = within.min(initial=0.0), within.max(initial=0.0)
        strength = across * grid.spacing[i] / max(hi - lo, 1e-300) - 1
        if strength > 0:
            found[grid.names[i]] = Focus(centre[i] + (lo + hi) / 2, min(strength, _STRONGEST))
    return found


def usual_focus(task: Task, nodes: Nodes) -> Mapping[str, Focus]:
    if task.is_of_sets:
        return {}
    problem, target = task.problem, task.functions.target
    if problem.target is None or len(nodes) == 1 or task.functions.is_random:
        return {}
    if task.functions.needs_long_steps or (target is not None and target.is_timed):
        return {}
    if target is not None:
        return _round_a_set(task, Grid(problem.states, nodes), target)
    point = np.array(problem.target, float)
    if moves_every_way(task.structure, task.scales, point[:, None]) or not _can_rest(task, point):
        return {}
    at = zip(problem.states.items(), point.tolist(), strict=True)
    return {name: Focus(x) for (name, axis), x in at if axis.has_range}


def on_the_rest(outcome: Outcome) -> dict[str, Focus]:
    """A focus that puts a node on a resting point that this grid missed; empty if there is none."""
    for finding in outcome.findings:
        if (point := finding.facts.get("point")) is not None:
            return {
                name: Focus(float(x), _MILD)
                for name, x in zip(outcome.grid.names, point, strict=True)
                if outcome.grid.states[name].has_range
            }
    return {}
