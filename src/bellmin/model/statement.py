"""What every kind of problem shares: its states, its source, and how it is copied."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

from bellmin.model.arrays import read_only_arrays
from bellmin.model.axes import Axis, checked_axis
from bellmin.model.controls import ControlSet, checked_controls, checked_names
from bellmin.model.errors import ProblemError

if TYPE_CHECKING:
    from bellmin.model.functions import FunctionSet

MAX_STATES = 6


@dataclass(frozen=True)
class Source:
    """The problem file that a problem was read from."""

    text: str
    parameters: Mapping[str, float]  # those that were set from outside the file
    options: Mapping[str, Any]  # its [solve] section


class Statement:
    states: Mapping[str, Axis]
    controls: ControlSet
    disturbances: ControlSet | None = None
    horizon: float | None
    name: str
    source: Source | None

    def traced(self) -> "FunctionSet":
        """Its functions, as the solver calls them."""
        raise NotImplementedError

    def with_functions(self, functions: Mapping[str, Any]) -> Self:
        """The same problem, source included, with its functions in another form."""
        found: Self = _restored(type(self), {**vars(self), **functions})
        return found

    def __reduce__(self) -> Any:
        """Functions travel as their tapes, so a lambda can; one with no tape goes as it is."""
        parts = {**vars(self), **self.traced().portable(), "states": dict(self.states)}
        return _restored, (type(self), parts)

    def __copy__(self) -> Self:
        return self.with_functions({})

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        parts = {**vars(self), "states": dict(self.states)}
        return _restored(type(self), copy.deepcopy(parts, memo))


def _restored(kind: type, state: dict[str, Any]) -> Any:
    problem: Any = object.__new__(kind)
    vars(problem).update(read_only_arrays(state), states=MappingProxyType(dict(state["states"])))
    return problem


def checked_players(
    states: Mapping[str, Axis], controls: Any, disturbances: Any, may_vary: bool = False
) -> dict[str, ControlSet | None]:
    names = [*states, *checked_controls(controls, may_vary=may_vary).names]
    if disturbances is None:
        checked_names(names, "state and control")
    else:
        opposed = checked_controls(disturbances, "disturbances").names
        checked_names([*names, *opposed], "state, control and disturbance")
    return {"controls": controls, "disturbances": disturbances}


def checked_states(states: Any) -> dict[str, Axis]:
    if not isinstance(states, Mapping):
        raise ProblemError('Give states as names and ranges, as in states={"x": (-1, 1)}.')
    names = checked_names(states, "state")
    if len(names) > MAX_STATES:
        raise ProblemError(
            f"There are {len(names)} states, and a grid holds 1 to {MAX_STATES}; reduce the model."
        )
    return {name: checked_axis(name, states[name]) for name in names}
