"""The law of one grid's outcome. Its controls, error and trust are added after the assessment."""

from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.feedback.data import SolutionData
from bellmin.feedback.law import Law
from bellmin.feedback.lookahead import LookaheadLaw
from bellmin.feedback.outline import Outline
from bellmin.feedback.sets.chances import ChanceLaw
from bellmin.feedback.sets.law import SetLaw
from bellmin.formulations.placing import cut_cells_through_time
from bellmin.formulations.task import Outcome, Task
from bellmin.model.arrays import Array, read_only


def _marks(task: Task, outcome: Outcome) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for term in task.terms:
        operators = map(outcome.operator_at, range(len(outcome.times)))
        found |= term.marks(operators, outcome.times, outcome.values, task.setting)
    return {name: read_only(each) for name, each in found.items()}


def kind_of_law(outline: Outline, takes_long_steps: bool) -> type[Law]:
    if outline.is_of_sets or outline.is_of_chances:
        return SetLaw if outline.is_of_sets else ChanceLaw
    return LookaheadLaw if takes_long_steps else Law


def law_of(task: Task, outcome: Outcome) -> Law:
    grid, options = outcome.grid, task.options
    outline = Outline.of(task.functions.original, task.problem.discount)
    values, risk, missed = outcome.steering
    data = SolutionData(
        grid=grid,
        order=options.order,
        barriers=np.zeros(grid.dimension),
        edge_slopes=np.zeros(grid.dimension),
        points=outcome.points.reshape(-1, grid.dimension + 1),
        times=outcome.times,
        bounds=outcome.bounds,
        values=on_host(values),
        kinds=outcome.marched.kinds if outcome.marched else np.zeros(grid.size, np.uint8),
    )
    if task.is_of_sets:
        return SetLaw(data, outline, task.functions, None, options.minimizer)
    cuts = cut_cells_through_time(task, outcome)
    data = replace(
        data,
        caution=outcome.feasible.caution,
        conical=outcome.conical,
        stand_in=np.array(outcome.stand_in),
        missed=missed,
        waypoints=outcome.marched.waypoints if outcome.marched else None,
        level=np.array([each.level for each in cuts] or [np.zeros(0)]),
        terminal=np.array([each.terminal for each in cuts] or [np.zeros(0)]),
    )
    if (own := outcome.long_steps) is not None:
        slopes: Any = dict.fromkeys(["barriers", "edge_slopes"], task.scales.barriers)
        data = replace(data, **slopes, tuning=own.tuning, margins=own.margins)
        return LookaheadLaw(data, outline, task.functions, None, options.minimizer).with_marks()
    stencil = outcome.operator.stencil
    data = replace(
        data, beta=stencil.beta, barriers=stencil.barriers, edge_slopes=stencil.edge_slopes
    )
    data = replace(data, risk=risk, marks=_marks(task, outcome))
    if outline.is_of_chances:  # Order 2 may overshoot by a little.
        bounds = np.broadcast_to([-1.0, 0.0], data.bounds.shape).copy()
        data = replace(data, values=data.values.clip(-1.0, 0.0), bounds=bounds)
    kind, model = kind_of_law(outline, False), outcome.operator.hamiltonian
    return kind(data, outline, task.functions, model, options.minimizer)
