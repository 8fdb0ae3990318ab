"""A cost that is infinite for some controls, as a finite cost and a constraint.

A search can follow a constraint to its boundary, but learns nothing from an infinite cost. So the
conditions under which the tape picks an infinite constant are turned into one level function, which
is at most 0 where none of them holds.
"""

import functools
import math

import numpy as np

from bellmin.model.statement import CostStatement
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.tape import Tape, TapedFunction, operands
from bellmin.model.user_function import UserFunction, inside, sample_points

_CARRYING = ("add", "subtract", "negative", "multiply", "divide")  # an infinite operand through
_STRICTLY = 1e-9  # A strict inequality holds by this share of its sides.
_PROBES = 4096  # A cost is tried at so many points, to see where it is infinite.
_FAR = 1e30  # This is the level of what never holds.


def split_barred(tape: Tape) -> tuple[Tape, Tape]:
    """The cost where it is finite, and the level."""
    recorder = Recorder(tape.inputs)
    (cost,) = recorder.replay(tape, range(tape.inputs))
    apply, never, always = recorder.apply, recorder.constant(_FAR), recorder.constant(-_FAR)

    def both(a: int, b: int) -> int:
        return b if a == always else a if b == always else apply("maximum", a, b)

    def either(a: int, b: int) -> int:
        return b if a == never else a if b == never else apply("minimum", a, b)

    @functools.cache
    def level(k: int, holds: bool) -> int:
        """It is at most 0 where the condition k holds, or where it does not."""
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        if name in ("less", "less_equal"):
            a, b = used if holds else used[::-1]
            if (name == "less") != holds:
                return apply("subtract", a, b)
            size = apply("add", apply("absolute", a), apply("absolute", b))
            gap = apply("add", size, recorder.constant(1))
            gap = apply("multiply", gap, recorder.constant(_STRICTLY))
            return apply("add", apply("subtract", a, b), gap)
        if name == "equal" and 0 in map(recorder.constants.get, used):
            other = next(j for j in used if recorder.constants.get(j) != 0)
            if is_condition(other):
                return level(other, not holds)
        if name in ("multiply", "minimum", "maximum") and all(map(is_condition, used)):
            join = both if (name != "maximum") == holds else either
            return join(*(level(j, holds) for j in used))
        if name == "where" and all(map(is_condition, used[1:])):
            return by_cases(used[0], *(level(j, holds) for j in used[1:]))
        if k in recorder.constants:
            return always if bool(recorder.constants[k]) == holds else never
        signs = (-1, 1) if holds else (1, -1)
        return apply("where", k, *map(recorder.constant, signs))

    def is_condition(k: int) -> bool:
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        if name in ("multiply", "minimum", "maximum", "where"):
            return all(map(is_condition, used[name == "where" :]))
        return name in ("less", "less_equal", "equal") or recorder.constants.get(k) in (0, 1)

    def by_cases(test: int, then: int, otherwise: int) -> int:
        if then == otherwise:
            return then
        if never in (then, otherwise):
            return both(level(test, otherwise == never), then if otherwise == never else otherwise)
        if always in (then, otherwise):
            return either(level(test, then == always), otherwise if then == always else then)
        return apply("where", test, then, otherwise)

    finite: dict[int, int] = {}
    allowed: dict[int, int] = {}
    for k in recorder.needed_for([cost]):
        name, used = recorder.steps[k][0], operands(recorder.steps[k])
        finite[k], allowed[k] = k, always
        if math.isinf(recorder.constants.get(k, 0.0)):
            finite[k], allowed[k] = recorder.constant(0), never
        elif name == "where":
            test, *cases = used
            kept = [finite[j] for j in cases if allowed[j] != never] or [finite[cases[0]]]
            finite[k] = kept[0] if len(kept) == 1 else apply("where", test, *kept)
            allowed[k] = by_cases(test, *(allowed[j] for j in cases))
        elif name in _CARRYING:
            carried = used[:1] if name == "divide" else used
            finite[k] = apply(name, *(finite[j] if j in carried else j for j in used))
            allowed[k] = functools.reduce(both, (allowed[j] for j in carried))
    return recorder.tape([finite[cost]]), recorder.tape([allowed[cost]])


def cost_and_level(
    cost: UserFunction, problem: CostStatement
) -> tuple[UserFunction, UserFunction] | None:
    """Those of `split_barred`, where a constraint is needed.

    In continuous time it is not if the cost is infinite only in an obstacle or on the boundary of
    the control set, which every method allows.
    """
    tape, extras = cost.tape, cost.extras
    if tape is None or not any(s[0] == "constant" and math.isinf(s[1]) for s in tape.steps):
        return None
    points, (finite, level) = sample_points(problem, extras, _PROBES), split_barred(tape)
    levels, truly = (
        np.broadcast_to(f.evaluate(np.vstack(points))[0], _PROBES) for f in (level, tape)
    )
    is_barred = levels > 0
    if problem.period is None:
        is_barred &= np.logical_not(problem.controls.on_boundary(points[1]))
        is_barred &= ~inside(cost.excused, points[0], points[-1][0]) if cost.excused else True
    if not is_barred.any() or (truly[is_barred] < np.inf).any():
        return None
    d = len(problem.states)
    found = UserFunction(TapedFunction(finite, d, False, extras), "cost", problem)
    found.excused, found.shown = cost.excused, cost.shown
    return found, UserFunction(TapedFunction(level, d, True, extras), "constraint", problem)
