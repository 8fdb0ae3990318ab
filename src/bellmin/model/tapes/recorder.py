"""Build tapes. Equal steps are recorded once, and those on constants are worked out at once."""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from bellmin.model.tapes.operations import DATA, LEAVES, OPERATIONS
from bellmin.model.tapes.tape import MOST_STEPS, Step, Tape, operands

COMMUTING = ("add", "multiply", "equal", "hypot")
# Whole powers up to this become products, which are exact to rounding and vectorise.
_MULTIPLIED_OUT = 8


class Untraceable(Exception):
    """A function did something with a symbol that a tape cannot hold."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        REFUSALS.get([]).append(self)


# Those of the trace that is under way. The function might catch one and go on by another path.
REFUSALS: ContextVar[list[Untraceable]] = ContextVar("refusals")


class Recorder:
    """A growing list of steps. A value is the number of its step."""

    def __init__(self, inputs: int) -> None:
        self.steps: list[Step] = [("input", i) for i in range(inputs)]
        self.inputs = inputs
        self._numbers = {step: k for k, step in enumerate(self.steps)}
        self.constants: dict[int, float] = {}

    def record(self, step: Step) -> int:
        k = self._numbers.setdefault(step, len(self.steps))
        if k == len(self.steps):
            if k == MOST_STEPS:
                raise Untraceable(f"it takes more than {MOST_STEPS:,} operations")
            self.steps.append(step)
        return k

    def constant(self, value: Any) -> int:
        number = float(value) + 0.0 if value == value else np.nan  # one zero, and one NaN
        k = self.record(("constant", number))
        self.constants[k] = number
        return k

    def apply(self, name: str, *used: int) -> int:
        known = [self.constants.get(k) for k in used]
        if None not in known:
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[name].meaning(*known))
        if (shorter := self._shortcut(name, used, known)) is not None:
            return shorter
        return self.record((name, *(sorted(used) if name in COMMUTING else used)))

    def _shortcut(self, name: str, used: Sequence[int], known: list[float | None]) -> int | None:
        a, b = used[0], used[-1]
        if name == "multiply":
            if known[0] == 0 or known[1] == 1:
                return a
            return b if known[1] == 0 or known[0] == 1 else None
        if name == "add":
            return a if known[1] == 0 else b if known[0] == 0 else None
        if name == "subtract":
            return a if known[1] == 0 else self.constant(0) if a == b else None
        if name == "divide":
            return a if known[1] == 1 else None
        if name == "where":
            return b if known[0] == 0 or used[1] == b else None if known[0] is None else used[1]
        if name == "take" and known[0] is not None:
            with np.errstate(invalid="ignore"):
                return self.constant(OPERATIONS[name].meaning(known[0], self.steps[b][1].values))
        if name == "power" and known[1] is not None:
            return self._power(a, known[1])
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not (exponent.is_integer() and abs(exponent) <= _MULTIPLIED_OUT):
            return None
        if exponent <= 0:
            one = self.constant(1)
            return self.apply("divide", one, self._whole(base, -exponent)) if exponent else one
        return self._whole(base, exponent)

    def _whole(self, base: int, exponent: float) -> int:
        if exponent == 1:
            return base
        half = self._whole(base, exponent // 2)
        square = self.apply("multiply", half, half)
        return self.apply("multiply", square, base) if exponent % 2 else square

    def replay(self, tape: Tape, inputs: Sequence[int]) -> list[int]:
        """Record a tape's steps at these inputs. Returns its outputs."""
        values: list[int] = []
        for step in tape.steps:
            values.append(self.copy(step, [values[k] for k in operands(step)], inputs))
        return [values[k] for k in tape.outputs]

    def copy(self, step: Step, used: Sequence[int], inputs: Sequence[int]) -> int:
        """Record a step of another tape, whose operands here are `used`."""
        if step[0] not in LEAVES:
            return self.apply(step[0], *used)
        if step[0] in DATA:
            return self.record(step)
        return inputs[step[1]] if step[0] == "input" else self.constant(step[1])

    def needed_for(self, outputs: Iterable[int], given: Iterable[int] = ()) -> list[int]:
        """The steps that these outputs rest on, in order, without looking behind the `given`."""
        needed, pending, given = set(), list(outputs), set(given)
        while pending:
            if (k := pending.pop()) not in needed:
                needed.add(k)
                pending += () if k in given else operands(self.steps[k])
        return sorted(needed)

    def dependence(self, is_source: Callable[[int], Any]) -> list[int]:
        """For each step, the union of the bits that `is_source` gives the inputs that it uses."""
        bits = [int(is_source(i)) for i in range(self.inputs)]
        for step in self.steps[self.inputs :]:
            union = 0
            for k in operands(step):
                union |= bits[k]
            bits.append(union)
        return bits

    def tape(
        self, outputs: Sequence[int], inputs: Sequence[int] | None = None, boolean: bool = False
    ) -> Tape:
        """A tape of just the steps that the outputs need. Any steps may serve as its inputs."""
        place = {k: i for i, k in enumerate(range(self.inputs) if inputs is None else inputs)}
        kept = self.needed_for(outputs, place)
        number, steps = {k: new for new, k in enumerate(kept)}, []
        for k in kept:
            step = self.steps[k]
            if k in place:
                step = ("input", place[k])
            elif step[0] not in LEAVES:
                step = (step[0], *[number[j] for j in step[1:]])
            assert k in place or step[0] != "input"
            steps.append(step)
        count = self.inputs if inputs is None else len(inputs)
        return Tape(count, tuple(steps), tuple(number[k] for k in outputs), boolean)
