"""A cost that is infinite for some controls, as a finite cost and a constraint.

A search can follow a constraint to its boundary, but learns nothing from an infinite cost. So the
conditions under which the tape picks an infinite constant are turned into one level function, which
is at most 0 where none of them holds.
"""

import functools
import math

from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.tape import Tape, operands

_CARRYING = ("add", "subtract", "negative", "multiply", "divide")  # an infinite operand through
_STRICTLY = 1e-9  # A strict inequality holds by this share of its sides.
_FAR = 1e30  # This is the level of what never holds.


def is_ever_barred(tape: Tape | None) -> bool:
    return tape is not None and any(s[0] == "constant" and math.isinf(s[1]) for s in tape.steps)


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
