"""The searches of one problem, each built when it is first asked for."""

import contextlib
from typing import Any

from bellmin.minimizers.local import Minimizer
from bellmin.minimizers.search.compiled import CompiledSearch
from bellmin.minimizers.search.sampled import Sampled
from bellmin.minimizers.settings import Comparison, Exact, Settings
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.tapes.recorder import Untraceable


class Searches:
    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self._built: dict[tuple[int | None, bool], Minimizer] = {}

    def __reduce__(self) -> Any:
        return Searches, (self.functions,)

    def minimizer(self, settings: Settings, with_cost: bool = True, nodes: int = 0) -> Minimizer:
        if not isinstance(settings, Exact | Comparison):
            raise ProblemError(
                f'The minimizer "{settings.name}" needs dynamics that are linear in the controls '
                'and a quadratic or l1 cost in them. Use "exact" or "comparison" instead.'
            )
        key = settings.points if isinstance(settings, Comparison) else None, with_cost
        if key not in self._built:
            self._built[key] = self._build(*key)
        return self._built[key]

    def _build(self, points: int | None, with_cost: bool) -> Minimizer:
        """With `points`, only compare that many controls."""
        functions, controls = self.functions, self.functions.problem.controls
        dynamics, cost = functions.dynamics, functions.cost if with_cost else None
        if dynamics.tape is not None and (cost is None or cost.tape is not None):
            with contextlib.suppress(Untraceable):  # its derivatives pass the limit on a tape
                return CompiledSearch(functions, with_cost, points)
        return Sampled(controls, dynamics, cost, points)
