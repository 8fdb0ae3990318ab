"""What a solution remembers of its problem."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bellmin.model.axes import Axis, Discrete, discrete_axes
from bellmin.model.controls import ControlSet, control_set
from bellmin.model.jumps import CHOSEN, Jump
from bellmin.model.nested import without_nested
from bellmin.model.retraction import is_retracted
from bellmin.model.shocks import Shocks
from bellmin.model.stated import solver_controls
from bellmin.model.statement import LATER_LABELS, REGIONS, SetStatement, Statement
from bellmin.model.tapes.table import Table

_OPTIONAL = (
    "target",
    "obstacle",
    "terminal_cost",
    "noise",
    *LATER_LABELS,
    "maximize",
    *REGIONS,
    "at_end",
    "terminal_value",
)


@dataclass(frozen=True)
class Outline:
    """A problem without its functions."""

    name: str
    states: Mapping[str, Axis]
    controls: ControlSet  # the solver's
    discount: float
    horizon: float | None
    features: list[str]  # which of `_OPTIONAL` it has
    text: str | None  # its problem file, if it came from one
    parameters: dict[str, Any]  # what was set from outside that file
    identity: dict[str, Any] | None = None  # as read from a solution file
    disturbances: ControlSet | None = None
    stated_controls: ControlSet | None = None  # if they are others; without their bounds' functions
    tables: tuple[Table, ...] = ()  # of its maps, as read from a solution file
    period: float | None = None
    shocks: Shocks | None = None
    jumps: tuple[Jump, ...] = ()  # without their functions

    @property
    def control_names(self) -> tuple[str, ...]:
        return (self.controls if self.stated_controls is None else self.stated_controls).names

    @functools.cached_property
    def discrete(self) -> dict[int, Discrete]:
        return discrete_axes(self.states)

    @functools.cached_property
    def maximizes(self) -> bool:
        return "maximize" in self.features or self.is_of_chances

    @property
    def may_jump(self) -> bool:
        """Whether the controller has a jump to choose."""
        return any(jump.kind == CHOSEN for jump in self.jumps)

    def stated_state(self, x: Iterable[Any]) -> list[Any]:
        """Its components, with each discrete value in the place of its index."""
        return [
            self.discrete[i].value_at(part) if i in self.discrete else part
            for i, part in enumerate(x)
        ]

    @property
    def is_of_sets(self) -> bool:
        """Whether the value is a level-set function."""
        return bool(set(REGIONS) & set(self.features)) and not self.is_of_chances

    @property
    def is_of_chances(self) -> bool:
        """Whether the value is the probability of winning a `Reachability`."""
        return "chance" in self.features

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return self.disturbances.names if self.disturbances else ()

    @classmethod
    def of(cls, problem: Statement, discount: float = 0.0) -> "Outline":
        """`discount` is the solver's, which may differ from the problem's own."""
        source, parts, controls = problem.source, vars(problem), solver_controls(problem.controls)
        varies, plain = callable(parts.get("discount")), without_nested(problem)
        features = [
            key for key in _OPTIONAL if parts.get(key) is not None and parts[key] is not False
        ]
        if isinstance(problem, SetStatement):
            features += ["chance"] * problem.is_random + ["discount"] * bool(problem.discount)
        is_same = controls is problem.controls and not is_retracted(problem)
        return cls(
            problem.name,
            plain["states"],
            controls,
            discount if varies or "chance" in features else parts["discount"],
            problem.horizon,
            features + ["varying_discount"] * varies,
            source.text if source else None,
            dict(source.parameters) if source else {},
            disturbances=problem.disturbances,
            period=problem.period,
            shocks=problem.shocks,
            jumps=plain["jumps"],
            stated_controls=None if is_same else control_set(problem.controls.describe()),
        )
