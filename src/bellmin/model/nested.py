"""The functions that lie within a problem's other parts: its jumps, Markov states and discount.

Each has a label, as any other function does, under which it is traced, stored and compared.
"""

from collections.abc import Callable, Mapping
from typing import Any

from bellmin.model.axes import Markov
from bellmin.model.controls import ControlSet
from bellmin.model.signatures import RATES_OF, jump_label, role_of

Labelled = Mapping[str, Callable[..., Any]]


def nested_functions(problem: Any) -> dict[str, Callable[..., Any]]:
    found = {
        jump_label(k, key): function
        for k, jump in enumerate(problem.jumps)
        for key, function in jump.functions.items()
    }
    for name, axis in problem.states.items():
        if isinstance(axis, Markov) and callable(axis.rates):
            found[RATES_OF + name] = axis.rates
    discount = vars(problem).get("discount")
    return found | ({"discount": discount} if callable(discount) else {})


def is_nested(label: str) -> bool:
    return label == "discount" or role_of(label) != label


def with_nested(problem: Any, functions: Labelled) -> dict[str, Any]:
    """Those of its parts that hold functions, with these in their places. It may be an outline."""
    jumps = tuple(
        jump.with_functions({key: functions[jump_label(k, key)] for key in jump.functions})
        for k, jump in enumerate(problem.jumps)
    )
    states = {
        name: Markov(axis.values, functions[RATES_OF + name])
        if RATES_OF + name in functions
        else axis
        for name, axis in problem.states.items()
    }
    discount = functions.get("discount", vars(problem).get("discount"))
    return {"jumps": jumps, "states": states, "discount": discount}


def without_nested(problem: Any) -> dict[str, Any]:
    """Its jumps and its states as plain data. `float` holds the place of each function."""
    found = with_nested(problem, dict.fromkeys(nested_functions(problem), float))
    return {key: found[key] for key in ("jumps", "states")}


def choices_for(problem: Any, label: str) -> ControlSet | None:
    """The set from which a function's u comes, if that is a jump's choice and not the control."""
    if role_of(label) in ("jump to", "jump cost"):
        for k, jump in enumerate(problem.jumps):
            if label in (jump_label(k, "to"), jump_label(k, "cost")):
                return jump.choices
    return None


def seen_by(problem: Any, label: str) -> Any:
    """The problem as one function sees it."""
    choices = choices_for(problem, label)
    return problem if choices is None else problem.with_functions({"controls": choices})
