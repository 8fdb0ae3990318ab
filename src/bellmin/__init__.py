"""Globally optimal feedback laws from the Hamilton-Jacobi-Bellman equation."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from bellmin.model.version import VERSION

if TYPE_CHECKING:
    from bellmin.diagnostics.stats import Stats
    from bellmin.load import load
    from bellmin.minimizers.settings import ChambollePock, Comparison, Newton, Sphere, Splitting
    from bellmin.minimizers.standalone import Minimum, minimize
    from bellmin.model.axes import Discrete, Markov, Periodic, Walls
    from bellmin.model.controls import Ball, Box, Finite
    from bellmin.model.errors import AccuracyWarning, NotConverged, PerformanceWarning, ProblemError
    from bellmin.model.jumps import Jump
    from bellmin.model.maps.map import Map
    from bellmin.model.problem import Problem
    from bellmin.model.problem_file import read_problem
    from bellmin.model.reachability import Reachability
    from bellmin.model.shocks import Shocks
    from bellmin.set_solution import SetSolution
    from bellmin.solution import Solution, Trajectory
    from bellmin.solve import solve

__version__ = VERSION
__all__ = [
    "AccuracyWarning",
    "Ball",
    "Box",
    "ChambollePock",
    "Comparison",
    "Discrete",
    "Finite",
    "Jump",
    "Map",
    "Markov",
    "Minimum",
    "Newton",
    "NotConverged",
    "PerformanceWarning",
    "Periodic",
    "Problem",
    "ProblemError",
    "Reachability",
    "SetSolution",
    "Shocks",
    "Solution",
    "Sphere",
    "Splitting",
    "Stats",
    "Trajectory",
    "Walls",
    "load",
    "minimize",
    "read_problem",
    "solve",
]

# Names load on first use, so that `bellmin --help` does not wait for Numba.
_HOMES = {
    "minimizers.settings": "ChambollePock Comparison Newton Sphere Splitting",
    "minimizers.standalone": "Minimum minimize",
    "model.axes": "Discrete Markov Periodic Walls",
    "model.controls": "Ball Box Finite",
    "model.errors": "AccuracyWarning NotConverged PerformanceWarning ProblemError",
    "model.jumps": "Jump",
    "model.maps.map": "Map",
    "model.problem": "Problem",
    "model.problem_file": "read_problem",
    "diagnostics.stats": "Stats",
    "model.reachability": "Reachability",
    "solution": "Solution Trajectory",
    "model.shocks": "Shocks",
    "set_solution": "SetSolution",
    "load": "load",
    "solve": "solve",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"bellmin.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'bellmin' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        """Importing the module `solve` or `load` would put it in the place of the function."""
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
