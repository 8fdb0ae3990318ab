"""The few numbers by which files of format 1 know their problem."""

from typing import Any

import numpy as np

from bellmin.feedback.outline import Outline
from bellmin.model.axes import axis_entry
from bellmin.model.functions import Functions
from bellmin.model.problem import Problem
from bellmin.model.statement import LATER_LABELS, Statement

_POINTS = 1024


def plain_data(problem: Statement) -> str:
    """All but the functions."""
    plain: dict[str, Any] = {
        "states": [axis_entry(*pair) for pair in problem.states.items()],
        "controls": problem.controls.describe(),
    }
    if isinstance(problem, Problem):
        plain["numbers"] = [
            "function" if callable(problem.discount) else problem.discount,
            problem.horizon,
        ]
        plain["point"] = problem.target.tolist() if isinstance(problem.target, np.ndarray) else None
        plain["has"] = [
            getattr(problem, key) is not None for key in ("target", "obstacle", "noise")
        ]
        plain |= {key: True for key in (*LATER_LABELS, "maximize") if getattr(problem, key)}
    else:
        plain |= {"horizon": problem.horizon, "sets": Outline.of(problem).features}
        plain |= {"discount": discount} if (discount := vars(problem)["discount"]) else {}
    if problem.period is not None:
        plain |= {"period": problem.period, "shocks": problem.shocks and problem.shocks.describe()}
    if problem.jumps:
        plain["jumps"] = [jump.describe() for jump in problem.jumps]
    if problem.disturbances is not None:
        plain["disturbances"] = problem.disturbances.describe()
    return repr(plain)


def signature(functions: Functions) -> dict[str, Any]:
    """The problem's plain data, and weighted sums of its functions at fixed points."""
    problem = functions.problem
    lower, upper = np.array([tuple(axis) for axis in problem.states.values()]).T
    controls, d = problem.controls, len(lower)
    # A formula and not a random generator, whose stream a later NumPy might change.
    steps = np.sqrt([p for p in range(2, 60 * len(controls)) if int(p**0.5) ** 2 != p])
    unit = np.outer(steps[: d + len(controls) + 1] * np.pi, np.arange(1, _POINTS + 1)) % 1
    x = (lower + (upper - lower) * unit[:d].T).T
    u = controls.project((controls.lower + (controls.upper - controls.lower) * unit[d:-1].T).T)
    parts = [*functions.dynamics(x, u), *functions.cost(x, u), *functions.terminal_cost(x)]
    for function in (functions.target, functions.obstacle, functions.noise):
        parts += [] if function is None else function(x)
    sums = [[float((p * unit[-1]).sum()), float((np.abs(p) * unit[-1]).sum())] for p in parts]
    return {"plain": plain_data(functions.original), "sums": sums}


def same_signature(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Equal, but for the rounding of another machine."""
    if first["plain"] != second["plain"]:
        return False
    one, other = np.array(first["sums"]), np.array(second["sums"])
    return bool((np.abs(one - other) <= 1e-11 * one[:, 1:]).all())
