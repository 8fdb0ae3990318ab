"""What a solution remembers of its problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bellmin.model.axes import Axis
from bellmin.model.controls import ControlSet
from bellmin.model.reachability import REGIONS
from bellmin.model.statement import Statement

_OPTIONAL = ("target", "obstacle", "terminal_cost", "noise", "terminal_set", *REGIONS, "at_end")


@dataclass(frozen=True)
class Outline:
    """A problem without its functions."""

    name: str
    states: Mapping[str, Axis]
    controls: ControlSet
    discount: float
    horizon: float | None
    features: list[str]  # which of `_OPTIONAL` it has
    text: str | None  # its problem file, if it came from one
    parameters: dict[str, Any]  # what was set from outside that file
    identity: dict[str, Any] | None = None  # as read from a solution file
    disturbances: ControlSet | None = None

    @property
    def is_of_sets(self) -> bool:
        return bool(set(REGIONS) & set(self.features))

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return self.disturbances.names if self.disturbances else ()

    @classmethod
    def of(cls, problem: Statement) -> "Outline":
        source, parts = problem.source, vars(problem)
        return cls(
            problem.name,
            dict(problem.states),
            problem.controls,
            parts.get("discount", 0.0),
            problem.horizon,
            [key for key in _OPTIONAL if parts.get(key) is not None and parts[key] is not False],
            source.text if source else None,
            dict(source.parameters) if source else {},
            disturbances=problem.disturbances,
        )
