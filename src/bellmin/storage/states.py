"""What a checkpoint holds, key by key, in each format version. A stored key never changes."""

import math
from typing import Any

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.formulations.options import LONG_STEPS, Options
from bellmin.formulations.slices import intervals_for, spaced_moments
from bellmin.formulations.task import Task
from bellmin.methods.records import HorizonState, IterationState, LongStepState, SetState, State
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.model.functions import Functions
from bellmin.scheme.probing import Fit, trial_points
from bellmin.storage.header import Header

VERSION = 3


def options_entry(options: Options) -> Header:
    """The options that a resumed solve must share, as the user would write them."""
    return {
        "nodes": repr(options.nodes),
        "accuracy": repr(options.accuracy),
        "focus": repr({name: (f.point, f.strength) for name, f in options.focus.items()}),
        "order": repr(options.order),
        "method": repr(options.method),
        "minimizer": repr(options.minimizer),
        "step": repr(options.step),
        "edges": repr(options.edges),
    }


def state_entry(state: State) -> tuple[str, Header, dict[str, Array]]:
    """The stage's name, its numbers, and its nodal arrays."""
    if isinstance(state, IterationState):
        numbers = {
            "iterations": state.iterations,
            "passes": state.passes,
            "first_move": state.first_move,
            "last_move": state.last_move,
            "last_change": state.last_change,
        }
        reference = {} if state.reference is None else {"reference": state.reference}
        return "stationary", numbers, {"values": state.values, **reference}
    if isinstance(state, LongStepState):
        return LONG_STEPS, dict(state.numbers), {k: on_host(a) for k, a in state.arrays.items()}
    if isinstance(state, SetState):
        counts = {"looks": state.looks, "steps": state.steps, "changes": state.changes}
        return (
            "front",
            counts,
            {
                "values": on_host(state.values),
                "other": on_host(state.other),
                "slices": on_host(state.slices).astype(float),
            },
        )
    timing = {
        "moments": state.moments.tolist(),
        "intervals": state.intervals,
        "steps": state.steps,
        "step": float(state.step),
    }
    arrays = {
        "values": on_host(state.values),
        "slices": state.slices,
        "risk": state.risk,
        "risks": state.risks,
    }
    return (
        "horizon",
        timing,
        arrays | ({"level": state.level, "missed": state.missed} if state.level.size else {}),
    )


def stored_state(header: Header, arrays: dict[str, Array], task: Task, size: int) -> State | None:
    """The state to go on from, or None if the file has none. `size` is this rank's nodes."""
    if task.is_of_sets:
        return _set_state(header["state"], arrays, size)
    if task.takes_long_steps:
        return _long_step_state(header["state"], arrays)
    state = (_from_version_1 if header["version"] == 1 else _from_version_2)(header, arrays, task)
    if isinstance(state, IterationState):
        _check_iteration(state, size)
    elif isinstance(state, HorizonState):
        _check_horizon(state, size, task.problem.horizon or 0.0)
    return state


def _long_step_state(numbers: Header, arrays: dict[str, Array]) -> LongStepState:
    """Its kernels check the lengths of their arguments themselves."""
    if any(np.isnan(np.array(each, float)).any() for each in (*numbers.values(), *arrays.values())):
        raise ValueError("its values hold NaN")
    return LongStepState(numbers, arrays)


def _set_state(numbers: Header, arrays: dict[str, Array], size: int) -> SetState:
    slices, single = arrays["slices"], [arrays["values"], arrays["other"]]
    changes = np.array(numbers["changes"], float).reshape(len(numbers["changes"]), 3)
    _check([numbers["looks"], numbers["steps"]], changes.ravel().tolist(), [*slices], size)
    if any(a.shape != (size,) or a.dtype != np.float32 or not np.isfinite(a).all() for a in single):
        raise ValueError("an array does not fit the grid")
    return SetState(
        single[0], single[1], slices, numbers["looks"], numbers["steps"], changes.tolist()
    )


def _check(counts: list[Any], numbers: list[Any], arrays: list[Array], size: int) -> None:
    """Kernels trust their arguments, and version 1 has no checksum."""
    if not all(type(n) is int and 0 <= n < 2**53 for n in counts):
        raise ValueError("a count is not a whole number")
    if not all(type(x) in (int, float) and 0 <= x < np.inf for x in numbers):
        raise ValueError("a step is not a number")
    if any(array.shape != (size,) or array.dtype != np.float64 for array in arrays):
        raise ValueError("an array does not fit the grid")


def _check_iteration(state: IterationState, size: int) -> None:
    moves = [
        state.first_move,
        state.last_move,
        0 if state.last_change is None else state.last_change,
    ]
    arrays = [state.values] + ([] if state.reference is None else [state.reference])
    _check([state.iterations, state.passes], moves, arrays, size)


def _check_horizon(state: HorizonState, size: int, horizon: float) -> None:
    moments, risk = state.moments, [each for each in (state.risk, state.level) if each.size]
    _check([state.intervals, state.steps], [state.step], [state.values, *state.slices, *risk], size)
    rising = moments.ndim == 1 and moments[0] == 0 and (np.diff(moments) > 0).all()
    if not (rising and math.isclose(moments[-1], horizon) and state.step > 1e-30 * horizon):
        raise ValueError("its times do not fit the horizon")
    if state.level.size and state.missed.shape != state.slices.shape:
        raise ValueError("an array does not fit the grid")
    if not (1 < len(state.slices) <= len(moments) > state.intervals):
        raise ValueError("its slices do not fit its times")
    if not all((array > -np.inf).all() for array in (state.values, state.slices, *risk)):
        raise ValueError("its values hold NaN")


def _from_version_2(header: Header, arrays: dict[str, Array], task: Task) -> State:
    """Version 3 only adds the state of long steps."""
    numbers = header["state"]
    if header["stage"][0] == "stationary":
        finished = numbers["last_change"] if header["tol"] == task.options.tol else None
        passes = (
            arrays.get("reference"),
            numbers["passes"],
            numbers["first_move"],
            numbers["last_move"],
            finished,
        )
        return IterationState(arrays["values"], numbers["iterations"], *passes)
    nodal = arrays["values"], arrays["slices"], arrays["risk"], arrays["risks"]
    aims: Any = {key: arrays[key] for key in ("level", "missed") if key in arrays}
    counts = numbers["intervals"], numbers["steps"], numbers["step"]
    return HorizonState(np.array(numbers["moments"], float), *nodal, *counts, **aims)


def _from_version_1(header: Header, arrays: dict[str, Array], task: Task) -> State | None:
    """Version 1 had no passes, so at order 2 its iterate is where the first one starts."""
    (stage, nodes), numbers, values = header["stage"], header["state"], arrays["values"]
    if stage != "horizon":
        reference = values if task.options.order == 2 else None
        # A "policy" stage also came before the paper's iteration, which must start from 0.
        return (
            IterationState(values, numbers["iterations"], reference)
            if stage == task.options.method
            else None
        )
    if task.problem.horizon is None:
        return None
    spaces = len(arrays["slices"]) - 1
    intervals = -(-intervals_for(tuple(nodes)) // spaces) * spaces
    moments = spaced_moments(
        intervals, task.problem.horizon, _sampled_crossing_time(task.functions)
    )
    nodal = values, arrays["slices"], arrays["risk"], arrays["risks"]
    return HorizonState(
        moments, *nodal, numbers["position"] - 1, numbers["iterations"], numbers["cap"]
    )


def _sampled_crossing_time(functions: Functions) -> float:
    """The one by which version 1 spaced its slices, whose times it did not store."""
    problem, (x, u) = functions.problem, trial_points(functions.problem)
    if isinstance(problem.controls, Finite):
        speeds = np.array([np.abs(f).max() for f in functions.dynamics(x[:, None], u[:, :, None])])
    else:
        speeds = Fit(functions.dynamics, problem.controls, False, x, u).sizes
    lengths = np.array([axis.hi - axis.lo for axis in problem.states.values()])
    rates = speeds / lengths
    if functions.noise is not None:
        rates += [np.max(sigma * sigma) for sigma in functions.noise(x)] / lengths**2
    moving = rates[rates > 1e-12 * rates.max()]
    return 1 / float(moving.min() if len(moving) else problem.discount or 1.0)
