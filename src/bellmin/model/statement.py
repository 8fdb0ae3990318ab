"""What every kind of problem shares: its states, its source, and how it is copied."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self

from bellmin.model.arrays import Array, read_only_arrays
from bellmin.model.axes import Axis, Markov, checked_axis
from bellmin.model.controls import ControlSet, checked_controls, checked_names
from bellmin.model.errors import ProblemError
from bellmin.model.jumps import CHOSEN, RANDOM, Jump
from bellmin.model.shocks import Shocks

MAX_STATES = 6
# A `Problem`'s functions. A file names each of the later ones only if the problem has it.
LATER_LABELS = ("terminal_set", "stopping_cost", "transition", "constraint")
# The first two come first, since where they forbid a state or a control the others need no value.
EXCUSING = ("obstacle", "constraint")
_FIRST_LABELS = ("dynamics", "cost", "terminal_cost", "target", "noise")
STATED = tuple(dict.fromkeys((*EXCUSING, *_FIRST_LABELS, *LATER_LABELS)))
MOTION = ("dynamics", "transition", "cost")  # They take the control, and any other input.
REGIONS = ("reach", "avoid", "start")  # A `Reachability` has these.
PRICES = tuple(label for label in LATER_LABELS if label.endswith("cost"))  # of ending a run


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
    period: float | None = None
    shocks: Shocks | None = None
    jumps: tuple[Jump, ...] = ()
    constraint: Callable[..., Any] | None = None
    noise: Callable[..., Any] | Array | None
    name: str
    source: Source | None

    @property
    def is_random(self) -> bool:
        """Whether chance plays a part in continuous time."""
        has_chain = any(isinstance(axis, Markov) for axis in self.states.values())
        leaps = has_chain or any(jump.kind == RANDOM for jump in self.jumps)
        return leaps or self.noise is not None

    @property
    def may_take_long_steps(self) -> bool:
        return False

    def traced(self) -> Any:
        """Its functions as the solver calls them, in a `FunctionSet`."""
        raise NotImplementedError

    def with_functions(self, functions: Mapping[str, Any]) -> Self:
        """The same problem, source included, with its functions in another form."""
        found: Self = restored(type(self), {**vars(self), **functions})
        return found

    def __reduce__(self) -> Any:
        """Functions travel as their tapes, so a lambda can; one with no tape goes as it is."""
        functions = self.traced()
        parts = {**vars(functions.original), "states": dict(self.states), **functions.portable()}
        return restored, (type(self), parts)

    def __copy__(self) -> Self:
        return self.with_functions({})

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        parts = {**vars(self), "states": dict(self.states)}
        return restored(type(self), copy.deepcopy(parts, memo))


@dataclass(frozen=True, init=False, eq=False)
class CostStatement(Statement):
    """The parts of a `Problem`, which checks them and says what they mean."""

    states: Mapping[str, Axis]
    controls: ControlSet
    dynamics: Callable[..., Any] | None
    cost: Callable[..., Any] | None
    discount: Any  # a number, unless the user has given a function; see `jump_functions`
    target: Callable[..., Any] | Array | None
    obstacle: Callable[..., Any] | None
    horizon: float | None
    terminal_cost: Callable[..., Any] | None
    noise: Callable[..., Any] | Array | None
    name: str
    disturbances: ControlSet | None = None
    terminal_set: Callable[..., Any] | None = None
    stopping_cost: Callable[..., Any] | None = None
    maximize: bool = False
    transition: Callable[..., Any] | None = None
    period: float | None = None
    shocks: Shocks | None = None
    constraint: Callable[..., Any] | None = None
    jumps: tuple[Jump, ...] = ()
    source: Source | None = field(default=None, init=False, repr=False)

    @property
    def is_game(self) -> bool:
        """Whether there is an opponent who has a choice."""
        opposed = self.disturbances
        return opposed is not None and bool((opposed.lower < opposed.upper).any())

    @property
    def may_take_long_steps(self) -> bool:
        """As far as its plain data tell. In continuous time they take no chance and no surface."""
        is_chosen = all(jump.kind == CHOSEN for jump in self.jumps)
        return self.period is not None or (is_chosen and not self.is_random)


@dataclass(frozen=True, init=False, eq=False)
class SetStatement(Statement):
    """The parts of a `Reachability`, which checks them and says what they mean."""

    states: Mapping[str, Axis]
    controls: ControlSet
    disturbances: ControlSet | None
    dynamics: Callable[..., Any]
    avoid: Callable[..., Any] | None
    reach: Callable[..., Any] | None
    start: Callable[..., Any] | None
    horizon: float | None
    at_end: bool
    name: str
    noise: Callable[..., Any] | Array | None = None
    discount: float = 0.0
    terminal_value: Callable[..., Any] | None = None
    constraint: Callable[..., Any] | None = None
    jumps: tuple[Jump, ...] = ()
    source: Source | None = field(default=None, init=False, repr=False)


def restored(kind: type, state: dict[str, Any]) -> Any:
    problem: Any = object.__new__(kind)
    vars(problem).update(read_only_arrays(state), states=MappingProxyType(dict(state["states"])))
    return problem


def checked_players(
    states: Mapping[str, Axis], controls: Any, disturbances: Any, may_vary: bool = False
) -> dict[str, ControlSet | None]:
    controls = checked_controls(controls, may_vary=may_vary)
    if disturbances is None:
        checked_names([*states, *controls.names], "state and control")
    else:
        disturbances = checked_controls(disturbances, "disturbances")
        names = [*states, *controls.names, *disturbances.names]
        checked_names(names, "state, control and disturbance")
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
