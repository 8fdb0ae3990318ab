"""Which problems one pass can solve, and their `Medium`.

The velocities must form an ellipse along the axes with 0 inside it, and the cost must be positive
and the same for all of them. The value then falls along every best path, and a node's value
follows from lower ones alone.

Under a discount λ the cost ℓ must be one number. With the terminal cost g, the quickest path is
then the best if ℓ > λg, and the pass takes ℓ − λg as its cost: see `scheme.travel.fading`.
"""

from collections.abc import Sequence

import numpy as np

from bellmin.formulations.task import Task
from bellmin.grid.grid import Grid
from bellmin.methods.one_pass.stencils import ring_of
from bellmin.minimizers.local import ZERO
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball
from bellmin.scheme.local_model import LocalModel, local_model
from bellmin.scheme.regions import level_at_nodes
from bellmin.scheme.travel.medium import METRIC, Medium, is_uniform
from bellmin.scheme.travel.sight import counts_of, padded

_MOST_UNEVEN = 50  # a cell's longest side over its shortest, in time
_SAMPLES, _TRIED = 1000, 33  # nodes: for a median; and along each axis of a trial


class NotCausal(Exception):
    """One pass cannot solve this problem. The message is what it lacks."""


def check_causal(task: Task) -> None:
    """What can be told with no grid."""
    problem, functions, options = task.problem, task.functions, task.options
    regions = [each for each in (functions.target, functions.obstacle) if each is not None]
    paid, edges = functions.terminal_cost.tape, {axis.edge for axis in problem.states.values()}
    needs = {
        "a target, and no horizon": problem.target is not None and not problem.horizon,
        "two or three states, none periodic or Markov": len(problem.states) in (2, 3)
        and edges <= {"window", "walls"},
        "controls in a Ball": isinstance(problem.controls, Ball),
        "no noise, disturbance or stopping": not (
            functions.is_random or problem.is_game or functions.stopping_cost
        ),
        "dynamics that are linear in the controls": task.structure.fits is not None,
        "a constant terminal cost": not functions.pays_to_end
        or (paid is not None and all(step[0] == "constant" for step in paid.steps)),
        "a target and an obstacle that are traced, and give numbers": all(
            each.tape and not each.returns_booleans for each in regions
        ),
        "an even grid, order 2, and no option of an iteration": options.may_march
        and not options.focus,
    }
    for need in (need for need, holds in needs.items() if not holds):
        raise NotCausal(need)


def paid_at_the_end(task: Task) -> float:
    anywhere = [[axis.lo] for axis in task.problem.states.values()]
    return float(task.functions.terminal_cost(anywhere)[0].item())


def cost_rate(task: Task, model: LocalModel) -> Array:
    cost, discount = model.tables.rows()[model.minimizer.slots[-1, -1]], task.problem.discount
    if discount and cost.size > 1:
        raise NotCausal("a cost that is the same everywhere, if there is a discount")
    return cost - discount * paid_at_the_end(task) if discount else cost


def _coefficients(task: Task, model: LocalModel) -> tuple[list[Array], list[Array]]:
    """s for each axis, but one array for all that share it; and c for each, or none."""
    slots, rows = model.minimizer.slots, model.tables.rows()
    d, controls = model.dimension, model.controls
    assert isinstance(controls, Ball)
    driven = slots[:d, :-1] != ZERO if not model.minimizer.reads_states else np.zeros((d, d), bool)
    if not (driven.sum(axis=0) <= 1).all() or not (driven.sum(axis=1) == 1).all():
        raise NotCausal("one control for each state")
    if (slots[d:].ravel()[:-1] != ZERO).any():
        raise NotCausal("a cost that does not depend on the controls")
    gains, flows = slots[:d, :-1][driven], slots[:d, -1]
    if flows.any() and d > 2:
        raise NotCausal("two states, if there is a current")
    cost = cost_rate(task, model)
    with np.errstate(all="ignore"):
        speeds = {slot: np.abs(rows[slot]) * controls.radius for slot in set(gains)}
        slowness = {slot: cost / speed for slot, speed in speeds.items()}
        current = [rows[flow] / speeds[gain] for flow, gain in zip(flows, gains, strict=True)]
    return [slowness[gain] for gain in gains], current if flows.any() else []


def _flat(parts: Sequence[Array], shape: tuple[int, ...]) -> Array:
    if all(part.size == 1 for part in parts):
        return np.reshape(parts, (-1, 1))
    if len(parts) == 1 and parts[0].shape == shape:
        return parts[0].reshape(1, -1)
    return np.stack([np.broadcast_to(part, shape) for part in parts]).reshape(len(parts), -1)


def _check_defined(is_defined: Array, is_used: Array | bool) -> None:
    if not is_defined.all() and (is_used & ~is_defined).any():
        raise NotCausal("a positive cost and speed, and a current weaker than the vehicle")


def medium_of(task: Task, model: LocalModel, grid: Grid, is_used: Array) -> tuple[Medium, Array]:
    """And its ring of directions. It may be undefined at the nodes that are not used."""
    parts, flows = _coefficients(task, model)
    is_shared = all(part is parts[0] for part in parts)
    slowness = _flat(parts[: 1 if is_shared else None], grid.shape)
    current = _flat(flows, grid.shape) if flows else np.zeros((2, 1))
    strength = np.hypot(*current)
    is_defined = ((slowness > 0) & (slowness < np.inf)).all(axis=0) & (strength < 1)
    _check_defined(is_defined, is_used)
    if not is_defined.all():
        slowness = np.where(is_defined, slowness, np.inf)
        current, strength = (
            np.where(strength < 1, current, 0.0),
            np.where(strength < 1, strength, 0),
        )
    ratios = np.ones((len(parts), 1))
    if not is_shared:
        kept = slowness[:, slowness[0] < np.inf]
        ratios = kept / kept[0]
    usual = np.median(ratios[:, :: ratios.shape[1] // _SAMPLES + 1], axis=1)
    sides = usual * grid.spacing
    if sides.max() > _MOST_UNEVEN * sides.min():
        raise NotCausal(f"cells that take at most {_MOST_UNEVEN} times as long one way as another")
    slowness *= sides.max() / usual[: len(slowness), None]
    medium = Medium(counts_of(grid), padded(sides / sides.max(), 1), slowness, current)
    if not flows:
        return medium, np.zeros((0, 2), np.int64)
    aspects = ratios[1] * grid.spacing[1] / grid.spacing[0]
    strongest = np.where(is_used, strength, 0).max()
    if (ring := ring_of((aspects.min(), aspects.max()), strongest)) is None:
        raise NotCausal("a current that is clearly weaker than the vehicle")
    return medium, ring


def with_metrics(task: Task, grid: Grid, medium: Medium, points: Array) -> Array:
    """A table of points, now with the metrics that the functions have at their places."""
    found, d = points.copy(), grid.dimension
    if not len(points) or is_uniform(medium):
        found[:, METRIC : METRIC + 3] = (
            medium.slowness[[0, min(1, len(medium.slowness) - 1), -1], 0] * medium.size
        )
        found[:, METRIC + 3 : METRIC + 5] = medium.current[:, 0]
        return found
    model = local_model(task.structure, list(grid.states_at(points[:, :d].T)), Exact())
    parts, flows = _coefficients(task, model)
    found[:, METRIC : METRIC + 5] = 1, 1, 1, 0, 0
    for axis, part in enumerate(parts):
        found[:, METRIC + axis] = part * grid.spacing[axis]
    for axis, part in enumerate(flows):
        found[:, METRIC + 3 + axis] = part
    slowness, current = found[:, METRIC : METRIC + 3], found[:, METRIC + 3 : METRIC + 5]
    _check_defined(((slowness > 0) & (slowness < np.inf)).all(1) & (np.hypot(*current.T) < 1), True)
    return found


def seems_causal(task: Task) -> bool:
    """As far as a small grid shows. Under a discount only the pass itself can tell."""
    if task.problem.discount:
        return False
    try:
        check_causal(task)
        grid = Grid(task.problem.states, [_TRIED] * len(task.problem.states))
        is_used = np.ones(grid.size, bool)
        for region in filter(None, (task.functions.target, task.functions.obstacle)):
            is_used &= level_at_nodes(grid, region) > 0
        if is_used.any():
            medium_of(task, local_model(task.structure, grid.mesh(), Exact()), grid, is_used)
    except NotCausal:
        return False
    return True
