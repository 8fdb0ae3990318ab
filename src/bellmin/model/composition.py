"""A function that is made of others: as one tape if they all have tapes, or else on arrays."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.signatures import shape_of
from bellmin.model.statement import Statement
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.tapes.tape import TapedFunction
from bellmin.model.user_function import UserFunction

Call = Callable[..., list[Any]]  # a function's components, from it and x, u, d and t
Body = Callable[[Call, Any, Any, Any, Any], list[Any]]  # the same, from such a call


def _inputs(u: Any, d: Any) -> list[Any]:
    return [u, d] if len(d) else [u]


def _on_arrays(w: Any, function: UserFunction, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
    return function.unchecked(function.groups(x, *_inputs(u, d), t=t, w=w))


def composed(
    problem: Statement,
    label: str,
    parts: Sequence[UserFunction],
    body: Body,
    extras: tuple[str, ...],
    states: int | None = None,
    boolean: bool = False,
) -> Callable[..., Any]:
    """It takes the label's usual arguments and these extras, and calls only the `parts`.

    They get its shocks as they are.
    """
    usual, listed = shape_of(label)
    names, states = [*usual, *extras], states or len(problem.states)
    if any(part.tape is None for part in parts):

        def called(*groups: Any, **named: Any) -> Any:
            given = {"u": (), "d": (), "t": 0.0} | dict(zip(names, groups, strict=False)) | named
            with np.errstate(all="ignore"):
                found = body(
                    functools.partial(_on_arrays, given.get("w", ())),
                    *(given[name] for name in "xudt"),
                )
            return found if listed else found[0] != 0 if boolean else found[0]

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        vars(called)["__signature__"] = inspect.Signature(
            [inspect.Parameter(n, kind) for n in names]
        )
        return called
    sizes = {"x": states, "u": len(problem.controls), "d": len(problem.disturbances or ())}
    sizes |= {"w": len(problem.shocks or ()), "t": 1}
    ends = np.cumsum([0, *(size * (name in names) for name, size in sizes.items())]).tolist()
    recorder = Recorder(ends[-1])
    x, u, d, w, t = (symbols(recorder, range(*ends[k : k + 2])) for k in range(5))

    def replayed(function: UserFunction, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
        return function.recorded(recorder, x, *_inputs(u, d), t=t, w=w)

    steps = [step_of(recorder, each) for each in body(replayed, x, u, d, t[0] if t else 0.0)]
    return TapedFunction(recorder.tape(steps, boolean=boolean), states, listed, extras)
