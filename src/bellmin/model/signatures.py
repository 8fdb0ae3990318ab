"""Which arguments a user's function takes: its usual ones, and the `EXTRAS` that it asks for."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

from bellmin.model.errors import ProblemError
from bellmin.model.tapes.tape import TapedFunction

# Each function's usual arguments, and whether it has a component for each state.
SHAPES = {
    "dynamics": ("x, u", True),
    "transition": ("x, u", True),
    "cost": ("x, u", False),
    "constraint": ("x, u", True),  # It has as many components as it likes.
    "noise": ("x", True),
    "controls": ("x, u", True),  # what the solver's own stand for, if their bounds vary
    **dict.fromkeys(
        ["terminal_cost", "stopping_cost", "target", "obstacle", "terminal_set"], ("x", False)
    ),
    **dict.fromkeys(["reach", "avoid", "start", "terminal_value"], ("x", False)),
    **dict.fromkeys(["jump to", "rates"], ("x", True)),
}
EXTRAS = ("u", "d", "w", "t")  # in the order of a tape's inputs
# The extras that a `Problem` offers each function. Any other may take the time.
OFFERED = {"dynamics": "dwt", "transition": "dwt", "cost": "dwt", "noise": "ut"}
OFFERED |= dict.fromkeys(["jump to", "jump cost", "jump rate", "rates", "discount"], "ut")
RATES_OF = "the rates of "  # and then a Markov state's name
_NEEDS = {
    "u": "a jump's own choice, which needs choices=",
    "d": "the disturbance, which needs disturbances=",
    "w": "the shocks, which needs shocks=",
    "t": "the time, which needs a horizon",
}
_GATHERING = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def jump_label(k: int, key: str = "") -> str:
    """That of the k-th jump, or of one of its functions."""
    return f"jumps[{k}]{'.' * bool(key)}{key}"


def role_of(label: str) -> str:
    """A label without the number of its jump, or the name of its Markov state."""
    return "rates" if label.startswith(RATES_OF) else re.sub(r"^jumps\[\d+]\.", "jump ", label)


def offered_to(label: str) -> str:
    return OFFERED.get(role_of(label), "t")


def shape_of(label: str) -> tuple[list[str], bool]:
    """Any other function, such as a control's bound, gives one number for a state."""
    arguments, listed = SHAPES.get(role_of(label), ("x", False))
    return arguments.split(", "), listed


def usual_arguments(label: str) -> list[str]:
    return shape_of(label)[0]


def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may not tell
        return None


def _required_after_usual(takes: inspect.Signature, label: str) -> list[str]:
    """Raises a TypeError if the usual arguments do not fit."""
    bound = takes.bind_partial(*usual_arguments(label)).arguments
    rest = (each for each in takes.parameters.values() if each.name not in bound)
    return [p.name for p in rest if p.default is p.empty and p.kind not in _GATHERING]


def extras_of(function: Any, label: str) -> tuple[str, ...]:
    """The further arguments that a function takes, once it has been checked."""
    if isinstance(function, TapedFunction):
        return function.extras
    required = _required_after_usual(takes, label) if (takes := _signature(function)) else ()
    return tuple(name for name in EXTRAS if name in required)


def optional_extras(function: Any, label: str) -> list[str]:
    """The arguments that it would be given, had they no default.

    A `partial` has set its own on purpose, so they do not count.
    """
    if isinstance(function, TapedFunction) or (takes := _signature(function)) is None:
        return []
    offered = offered_to(label)
    taken = {*takes.bind_partial(*usual_arguments(label)).arguments, *extras_of(function, label)}
    taken |= {*getattr(function, "keywords", ())}
    return [name for name in offered if name in takes.parameters.keys() - taken]


def with_u_named(function: Any) -> Any:
    """The function of x whose second parameter, whatever the user has called it, is named u."""
    takes = None if isinstance(function, TapedFunction) else _signature(function)
    _, second, *rest = [*takes.parameters.values(), None, None] if takes else (None, None)
    if second is None or second.name in EXTRAS or second.default is not second.empty:
        return function
    if second.kind not in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD):
        return function
    found = functools.partial(_by_position, function)
    own = [inspect.Parameter(name, second.POSITIONAL_OR_KEYWORD) for name in "xu"]
    vars(found)["__signature__"] = inspect.Signature([*own, *filter(None, rest)])
    return found


def _by_position(function: Callable[..., Any], x: Any, u: Any, *rest: Any, **named: Any) -> Any:
    return function(x, u, *rest, **named)


def checked_function(
    function: Any, label: str, allowed: Sequence[str] = (), offered: Sequence[str] = ()
) -> Any:
    """It may ask for the `allowed` extras. A problem of this kind could have the `offered` ones."""
    usual = ", ".join(usual_arguments(label))
    if function is not None and not callable(function):
        raise ProblemError(
            f"{label} must be a function, not {function!r}; write {label}=lambda {usual}: ..."
        )
    if (takes := _signature(function)) is None:
        return function
    try:
        required = {*_required_after_usual(takes, label), *extras_of(function, label)}
    except TypeError:
        required = {""}
    if required <= set(allowed):
        return function
    written = f"{label}({', '.join(takes.parameters)})"
    if required <= set(offered):
        name = min(required - set(allowed))
        raise ProblemError(
            f"{written} asks for {name}, {_NEEDS[name]}. Give that, or remove {name}."
        )
    offered = [name for name in offered if name != "w" or name in allowed]
    forms = [[], *([name] for name in offered), *[list(offered)] * (len(offered) > 1)]
    raise ProblemError(
        f"{written} has the wrong arguments: it is called as "
        + " or ".join(f"{label}({', '.join([usual, *form])})" for form in forms)
        + f", where x holds all the states{' and u all the controls' * ('u' in usual)}. "
        "Give any other parameter a default."
    )


def on_groups(function: Callable[..., Any], label: str) -> Callable[..., Any]:
    """The function of one list of components for each argument; that of `t` has one."""
    extras, count = extras_of(function, label), len(usual_arguments(label))
    if not extras:
        return function
    takes = None if isinstance(function, TapedFunction) else _signature(function)
    parameters = takes.parameters.values() if takes else ()
    unnamed = [p.name for p in parameters if p.kind == p.POSITIONAL_ONLY][count:]

    def called(*groups: Any) -> Any:
        named = {k: g[0] if k == "t" else g for k, g in zip(extras, groups[count:], strict=True)}
        return function(*groups[:count], *[named.pop(k) for k in unnamed if k in named], **named)

    return called
