"""What a solution remembers of its problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bellmin.model.axes import Axis
from bellmin.model.controls import ControlSet
from bellmin.model.problem import Problem


@dataclass(frozen=True)
class Outline:
    """A problem without its functions."""

    name: str
    states: Mapping[str, Axis]
    controls: ControlSet
    discount: float
    horizon: float | None
    features: list[str]  # which of target, obstacle, terminal_cost and noise it has
    text: str | None  # its problem file, if it came from one
    parameters: dict[str, Any]  # what was set from outside that file
    identity: dict[str, Any] | None = None  # as read from a solution file

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        optional, source = ("target", "obstacle", "terminal_cost", "noise"), problem.source
        return cls(
            problem.name,
            dict(problem.states),
            problem.controls,
            problem.discount,
            problem.horizon,
            [key for key in optional if getattr(problem, key) is not None],
            source.text if source else None,
            dict(source.parameters) if source else {},
        )
