"""Whether fast marching can solve a problem on a grid, and if so the form in which it takes it.

The velocities must form an ellipse along the axes with 0 inside it, and the cost must be positive
and the same for all of them. The value then falls along every optimal path, so a node's value
follows from lower ones alone. Such a problem is called causal.

Under a discount λ the cost ℓ must be one number. With the terminal cost g, the quickest path is
then the best if ℓ > λg, and the march takes ℓ − λg as its cost: see `discounting`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.methods.fast_marching.goal import goal_of, points_outside
from bellmin.methods.fast_marching.medium import METRIC, Medium, is_uniform
from bellmin.methods.fast_marching.passage import Goal, Passage
from bellmin.methods.fast_marching.rim import NO_RIM, NO_SURROUNDINGS, rim_of, surroundings_of
from bellmin.methods.fast_marching.sight import counts_of, padded, region_of
from bellmin.methods.fast_marching.stencils import ring_of
from bellmin.minimizers.closed import ZERO
from bellmin.minimizers.settings import Exact
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball
from bellmin.scheme.local_model import LocalModel, local_model
from bellmin.scheme.regions import hidden_points, level_at_nodes
from bellmin.scheme.structure import Structure
from bellmin.terms.every import terms_of

_MOST_UNEVEN = 50  # A cell may take at most so many times as long to cross one way as another.
_SAMPLES = 1000  # So many nodes give a median.
_DEFINED = "a positive cost and speed, and a current weaker than the vehicle"


class CausalForm(NamedTuple):
    model: LocalModel
    passage: Passage
    goal: Goal
    points: Array  # the parts of the target that hold no node, as columns of states
    sees_target: bool  # whether any part of it was found, even one inside the obstacle
    blocked: Array  # the nodes inside the obstacle
    reached: Array  # and those inside the target
    terminal_cost: float
    cost_rate: Array


def causal_form(structure: Structure, grid: Grid) -> CausalForm | str:
    """The form that fast marching takes; or else, in words, the first thing that is lacking."""
    if lack := _lack_in_statement(structure):
        return lack
    model = local_model(structure, grid.mesh(), Exact())
    if lack := _lack_in_hamiltonian(structure, model):
        return lack
    target, obstacle = structure.functions.target, structure.functions.obstacle
    levels = [np.zeros(0) if f is None else level_at_nodes(grid, f) for f in (target, obstacle)]
    reached, blocked = (a <= 0 if len(a) else np.zeros(grid.size, bool) for a in levels)
    if (blocked | reached).all():
        return "nodes outside the target and the obstacle"
    if isinstance(found := _medium_of(structure, model, grid, ~(blocked | reached)), str):
        return found
    medium, ring = found
    region = region_of(obstacle.tape if obstacle else None, grid, medium.size)
    around = surroundings_of(region, levels[1]) if obstacle else NO_SURROUNDINGS
    rim = rim_of(region, around) if obstacle else NO_RIM
    if rim.jumps:
        return "an obstacle whose function does not jump at its boundary"
    if target is None:
        hidden = np.array(structure.functions.problem.target, float)[:, None]
    else:
        hidden = hidden_points(grid, target, levels[0])
    points = points_outside(obstacle, hidden)
    goal = goal_of(target, grid, medium, levels[0], points)
    on_rim, tips = (
        _with_metrics(structure, grid, medium, each) for each in (rim.points, goal.tips)
    )
    if on_rim is None or tips is None:
        return _DEFINED
    return CausalForm(
        model=model,
        passage=Passage(medium, ring, region, around, rim._replace(points=on_rim)),
        goal=goal._replace(tips=tips),
        points=points,
        sees_target=bool(hidden.size or reached.any()),
        blocked=blocked,
        reached=reached,
        terminal_cost=_terminal_cost(structure),
        cost_rate=_cost_rate(structure, model),
    )


def _first_unmet(needs: dict[str, object]) -> str | None:
    return next((need for need, holds in needs.items() if not holds), None)


def _lack_in_statement(structure: Structure) -> str | None:
    functions, problem = structure.functions, structure.functions.problem
    regions = [each for each in (functions.target, functions.obstacle) if each is not None]
    paid, edges = functions.terminal_cost.tape, {axis.edge for axis in problem.states.values()}
    return _first_unmet(
        {
            "a target, and no horizon": problem.target is not None and not problem.horizon,
            "two or three states, none periodic or Markov": len(problem.states) in (2, 3)
            and edges <= {"window", "walls"},
            "controls in a Ball": isinstance(problem.controls, Ball),
            "no noise, disturbance, jump or stopping": not (terms_of(functions) or problem.is_game),
            "dynamics that are linear in the controls": structure.fits is not None,
            "a constant terminal cost": not functions.pays_to_end
            or (paid is not None and all(step[0] == "constant" for step in paid.steps)),
            "a target and an obstacle that are traced, and give numbers": all(
                each.tape and not each.returns_booleans for each in regions
            ),
        }
    )


def _lack_in_hamiltonian(structure: Structure, model: LocalModel) -> str | None:
    if model.minimizer.reads_states:
        return "one control for each state"
    slots, d = model.minimizer.slots, model.dimension
    driven = slots[:d, :-1] != ZERO
    return _first_unmet(
        {
            "one control for each state": (driven.sum(axis=0) <= 1).all()
            and (driven.sum(axis=1) == 1).all(),
            "a cost that does not depend on the controls": (slots[d:].ravel()[:-1] == ZERO).all(),
            "two states, if there is a current": d == 2 or not slots[:d, -1].any(),
            "a cost that is the same everywhere, if there is a discount": (
                not structure.functions.problem.discount or _cost_rate(structure, model).size == 1
            ),
        }
    )


def _terminal_cost(structure: Structure) -> float:
    anywhere = [[axis.lo] for axis in structure.functions.problem.states.values()]
    return float(structure.functions.terminal_cost(anywhere)[0].item())


def _cost_rate(structure: Structure, model: LocalModel) -> Array:
    cost = model.tables.rows()[model.minimizer.slots[-1, -1]]
    discount = structure.functions.problem.discount
    return cost - discount * _terminal_cost(structure) if discount else cost


def _coefficients(structure: Structure, model: LocalModel) -> tuple[list[Array], list[Array]]:
    """The slowness along each axis, and the current over the speed along each, if there is one.

    Axes that have the same slowness share one array.
    """
    slots, rows, d = model.minimizer.slots, model.tables.rows(), model.dimension
    assert isinstance(model.controls, Ball)
    gains, flows = slots[:d, :-1][slots[:d, :-1] != ZERO], slots[:d, -1]
    cost = _cost_rate(structure, model)
    with np.errstate(all="ignore"):
        speeds = {slot: np.abs(rows[slot]) * model.controls.radius for slot in set(gains)}
        slowness = {slot: cost / speed for slot, speed in speeds.items()}
        current = [rows[flow] / speeds[gain] for flow, gain in zip(flows, gains, strict=True)]
    return [slowness[gain] for gain in gains], current if flows.any() else []


def _flat(parts: Sequence[Array], shape: tuple[int, ...]) -> Array:
    if all(part.size == 1 for part in parts):
        return np.reshape(parts, (-1, 1))
    if len(parts) == 1 and parts[0].shape == shape:
        return parts[0].reshape(1, -1)
    return np.stack([np.broadcast_to(part, shape) for part in parts]).reshape(len(parts), -1)


def _medium_of(
    structure: Structure, model: LocalModel, grid: Grid, is_used: Array
) -> tuple[Medium, Array] | str:
    """The medium and its ring of directions. It may be undefined at nodes that are not used."""
    parts, flows = _coefficients(structure, model)
    is_shared = all(part is parts[0] for part in parts)
    slowness = _flat(parts[: 1 if is_shared else None], grid.shape)
    current = _flat(flows, grid.shape) if flows else np.zeros((2, 1))
    strength = np.hypot(*current)
    is_defined = ((slowness > 0) & (slowness < np.inf)).all(axis=0) & (strength < 1)
    if not is_defined.all():
        if (is_used & ~is_defined).any():
            return _DEFINED
        slowness = np.where(is_defined, slowness, np.inf)
        current = np.where(strength < 1, current, 0.0)
        strength = np.where(strength < 1, strength, 0)
    ratios = np.ones((len(parts), 1))
    if not is_shared:
        kept = slowness[:, slowness[0] < np.inf]
        ratios = kept / kept[0]
    usual = np.median(ratios[:, :: ratios.shape[1] // _SAMPLES + 1], axis=1)
    sides = usual * grid.spacing
    if sides.max() > _MOST_UNEVEN * sides.min():
        return f"cells that take at most {_MOST_UNEVEN} times as long one way as another"
    slowness *= sides.max() / usual[: len(slowness), None]
    medium = Medium(counts_of(grid), padded(sides / sides.max(), 1), slowness, current)
    if not flows:
        return medium, np.zeros((0, 2), np.int64)
    aspects = ratios[1] * grid.spacing[1] / grid.spacing[0]
    ring = ring_of((aspects.min(), aspects.max()), np.where(is_used, strength, 0).max())
    return "a current that is clearly weaker than the vehicle" if ring is None else (medium, ring)


def _with_metrics(structure: Structure, grid: Grid, medium: Medium, points: Array) -> Array | None:
    """A table of points, with the metric at each one's place; None if one of those is undefined."""
    found, d = points.copy(), grid.dimension
    slowness, current = found[:, METRIC : METRIC + 3], found[:, METRIC + 3 : METRIC + 5]
    if not len(points) or is_uniform(medium):
        slowness[:] = medium.slowness[[0, min(1, len(medium.slowness) - 1), -1], 0] * medium.size
        current[:] = medium.current[:, 0]
        return found
    model = local_model(structure, list(grid.states_at(points[:, :d].T)), Exact())
    if _lack_in_hamiltonian(structure, model):
        return None
    parts, flows = _coefficients(structure, model)
    slowness[:], current[:] = 1, 0
    for axis, part in enumerate(parts):
        slowness[:, axis] = part * grid.spacing[axis]
    for axis, part in enumerate(flows):
        current[:, axis] = part
    is_defined = ((slowness > 0) & (slowness < np.inf)).all() and (np.hypot(*current.T) < 1).all()
    return found if is_defined else None
