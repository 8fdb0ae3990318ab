"""Call a function with symbols, and keep what it did as a tape.

Where it branches on a symbol, it is called again to go the other way, and the results are joined
by `where`. So the tape holds every path, however few states take one.
"""

import contextvars
import dis
import linecache
import math
import sysconfig
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model.tapes.recorder import REFUSALS, Recorder, Untraceable
from bellmin.model.tapes.stand_ins import PLAIN_NUMBERS, asks_for_types, traceable_copy
from bellmin.model.tapes.symbols import Symbol, is_boolean, select, step_of, symbol_array, symbols
from bellmin.model.tapes.tape import Tape

MOST_PATHS = 256  # This allows eight independent `if`s, or a long chain of `elif`s.
_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


class _Explorer(Recorder):
    """Leads a function down one path: by `decided`, and True at each new branch."""

    def __init__(self, inputs: int) -> None:
        super().__init__(inputs)
        self.decided: dict[int, bool] = {}

    def decide(self, test: int) -> bool:
        name, *used = self.steps[test]
        if name in ("less", "less_equal"):  # after `if a < b`, `elif a >= b` has one way to go
            opposite = self.apply("less_equal" if name == "less" else "less", *used[::-1])
            if opposite in self.decided:
                return not self.decided[opposite]
        if len(self.decided) == MOST_PATHS:
            raise Untraceable(f"it branches more than {MOST_PATHS} times")
        return self.decided.setdefault(test, True)


def _components(returned: Any, size: int) -> list[Any]:
    if returned is None:  # a path that falls off the end, and that no state may take
        return [math.nan] * size
    if isinstance(returned, np.ndarray):
        return list(np.asarray(returned).ravel())
    if isinstance(returned, list | tuple):
        return [part for each in returned for part in _components(each, 1)]
    return [returned]


def _record(function: Callable[..., Any], sizes: Sequence[int], size: int) -> Tape:
    explorer, paths = _Explorer(sum(sizes)), 0
    starts, context = np.cumsum([0, *sizes]).tolist(), contextvars.copy_context()
    context.run(REFUSALS.set, [])

    def from_here(decided: dict[int, bool]) -> list[Any]:
        nonlocal paths
        if (paths := paths + 1) > MOST_PATHS:
            raise Untraceable(f"it has more than {MOST_PATHS} paths")
        explorer.decided = path = dict(decided)
        groups = [symbols(explorer, range(a, a + n)) for a, n in zip(starts, sizes, strict=False)]
        parts = _components(context.run(function, *map(symbol_array, groups)), size)
        if context[REFUSALS]:
            raise context[REFUSALS][0]
        if len(parts) != size:
            raise Untraceable(f"it returns {len(parts)} component(s) on one of its paths")
        while len(path) > len(decided):
            test = path.popitem()[0]
            others = from_here(path | {test: False})
            parts = [
                select(Symbol(explorer, test), *pair) for pair in zip(parts, others, strict=True)
            ]
        return parts

    parts = from_here({})
    outputs = [step_of(explorer, part) for part in parts]
    return explorer.tape(outputs, boolean=all(map(is_boolean, parts)))


def trace(
    function: Callable[..., Any],
    sizes: Sequence[int],
    size: int,
    adapt: Callable[[Any], Any] = lambda same: same,
) -> Tape:
    """`sizes` counts the components of each argument of `adapt(function)`.

    `Untraceable` names the call that stopped it.
    """
    with np.errstate(all="ignore"):
        try:
            if not asks_for_types(function):
                return _record(adapt(function), sizes, size)
        except MemoryError:
            raise
        except Exception:
            pass
        try:
            return _record(adapt(traceable_copy(function)), sizes, size)
        except MemoryError:
            raise
        except Exception as error:
            raise Untraceable(_cause(error)) from None


def trace_with_plain_numbers(*given: Any) -> Tape:
    """`trace`, and if that fails, once more with the stand-ins of `plain_numbers`."""
    try:
        return trace(*given)
    except Untraceable:
        token = PLAIN_NUMBERS.set(True)
    try:
        return trace(*given)
    finally:
        PLAIN_NUMBERS.reset(token)


def _cause(error: Exception) -> str:
    """The last of the user's own calls before the error, and what was wrong with it."""
    reason = str(error) if isinstance(error, Untraceable) else "it needs plain numbers"
    places, link = [], error.__traceback__
    while link is not None:
        places.append(link)
        link = link.tb_next
    files = [place.tb_frame.f_code.co_filename for place in places]
    own = [p for p, file in zip(places, files, strict=True) if not file.startswith(_LIBRARIES)]
    outside = [
        p for p, file in zip(places, files, strict=True) if not file.startswith(_LIBRARIES[0])
    ]
    if not outside:
        return reason
    place = own[-1] if own else outside[0]
    return f"at `{_call_text(place)}` on line {place.tb_lineno}, {reason}"


def _call_text(place: Any) -> str:
    """The failing expression; where there is no source, as at a prompt, the names that begin it."""
    code = place.tb_frame.f_code
    steps = list(dis.get_instructions(code))
    failed: Any = [step for step in steps if step.offset <= place.tb_lasti][-1].positions
    if line := linecache.getline(code.co_filename, place.tb_lineno):
        end = failed.end_col_offset if failed.end_lineno == failed.lineno else None
        return line.encode()[failed.col_offset : end].decode(errors="replace").strip()[:100]
    return ".".join(
        step.argval
        for step in steps
        if step.opname.startswith("LOAD_")
        and isinstance(step.argval, str)
        and (step.positions or failed)[::2] == failed[::2]
    )
