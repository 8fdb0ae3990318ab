"""How a solve went, and what a solution remembers of its problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bellmin.model.axes import Axis
from bellmin.model.controls import ControlSet
from bellmin.model.problem import Problem


@dataclass(frozen=True)
class Stats:
    """Counts are those of the finest grid; for a horizon, `iterations` counts time steps."""

    iterations: int
    residual: float  # the largest change of a value in the last iteration
    seconds: float
    inner_iterations: list[float]  # the minimiser's mean per node, in each outer iteration
    minimizer: str  # the path taken
    method: str
    order: int
    sweeps: int  # rounds over the grid, in all the linear solves
    fallback_share: float  # of the nodes, where order 2 fell back to order 1
    frozen_share: float  # where its correction was frozen instead
    error: float  # the estimated error is below this at 95% of the trusted nodes
    trusted_share: float
    widen: str | None  # the state whose range most affects the answer
    warnings: list[str]
    converged: bool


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
    signature: dict[str, Any] | None = None  # as read from a solution file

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
