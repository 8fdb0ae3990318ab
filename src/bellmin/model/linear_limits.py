"""A constraint that is linear in one control at a time, as bounds that vary.

Where a u + b <= 0, the control is at most -b/a if a is positive, and at least that if a is
negative. Every method takes such bounds, with noise too, and keeps its exact minimiser.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.model.composition import Call, composed
from bellmin.model.controls import Box
from bellmin.model.errors import ProblemError
from bellmin.model.stated import Stated
from bellmin.model.statement import CostStatement
from bellmin.model.tapes.tape import Tape, operands
from bellmin.model.user_function import UserFunction, sample_points

_CURVED = 2  # This degree stands for anything that is not linear.
_PROBES = 4096  # So many states are tried for a control that meets the constraint.
NO_CONTROL = (
    "No control meets the constraint anywhere. Check its signs: each of its numbers must be at "
    "most 0, and the cost must be finite."
)


def _degrees(tape: Tape, of_input: int) -> list[int]:
    """Those of its outputs, as polynomials in one input."""
    found: list[int] = []
    for step in tape.steps:
        name, used = step[0], [found[k] for k in operands(step)]
        if name in ("add", "subtract", "negative") or (name == "where" and not used[0]):
            found.append(max(used))
        elif name == "multiply" or (name == "divide" and not used[1]):
            found.append(min(sum(used), _CURVED))
        else:
            found.append(_CURVED if any(used) else int(step == ("input", of_input)))
    return [found[k] for k in tape.outputs]


def with_limits_as_bounds(problem: CostStatement) -> CostStatement:
    """The same problem with no constraint, if bounds can say it all; or else the problem itself."""
    box, d = problem.controls, len(problem.states)
    if problem.constraint is None or problem.period is not None or not isinstance(box, Box):
        return problem
    constraint = UserFunction(problem.constraint, "constraint", problem)
    if constraint.tape is None or constraint.returns_booleans or not len(box):
        return problem
    degrees = np.array([_degrees(constraint.tape, d + j) for j in range(len(box))])
    given = {key: UserFunction(f, box.bound_label(*key), problem) for key, f in box.varying.items()}
    if degrees.sum(axis=0).max() > 1 or not all(each.tape for each in given.values()):
        return problem
    owners = degrees.argmax(axis=0)  # A component that holds no control goes to the first.

    def narrowed(j: int, side: int) -> Callable[..., Any]:
        def body(call: Call, x: Any, u: Any, w: Any, t: Any) -> list[Any]:
            lo, hi = (
                call(given[j, k], x, (), (), t)[0] if (j, k) in given else fixed[j]
                for k, fixed in enumerate((box.lower, box.upper))
            )
            at_0, at_1 = (call(constraint, x, [each] * len(box), (), t) for each in (0.0, 1.0))
            ends = [(lo, hi)[side]]
            for b, a in ((at_0[k], at_1[k] - at_0[k]) for k in np.flatnonzero(owners == j)):
                ends.append(np.where(a > 0 if side else a < 0, -b / a, ends[0]))
                if side:  # What no control can mend leaves no room between the bounds.
                    ends.append(np.where((a == 0) & (b > 0), lo - b, hi))
            return [functools.reduce(np.minimum if side else np.maximum, ends)]

        parts = [constraint, *given.values()]
        extras = ("t",) * any(part.is_timed for part in parts)
        return composed(problem, box.bound_label(j, side), parts, body, extras)

    bounds = box.bounds | {box.names[j]: (narrowed(j, 0), narrowed(j, 1)) for j in {*owners}}
    changed: Any = {"controls": Box(bounds), "constraint": None}
    found = problem.with_functions(changed)
    x, _, t = sample_points(problem, "t", _PROBES)
    room = UserFunction(Stated(found, False).room(), "the room between the bounds", found)
    if (room.unchecked(room.groups(x, t=t[0]))[0] <= 0).all():
        raise ProblemError(NO_CONTROL)
    return found
