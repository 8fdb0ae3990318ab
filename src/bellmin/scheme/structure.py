"""A problem's functions, with what is known of their form in the controls."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from bellmin.minimizers.local import Minimizer
from bellmin.minimizers.search.searches import Searches
from bellmin.minimizers.settings import Comparison, Exact, Settings
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite, Product
from bellmin.model.functions import Functions
from bellmin.model.user_function import UserFunction
from bellmin.scheme.form import Term, form_of
from bellmin.scheme.probing import Fit, trial_points
from bellmin.scheme.sticking import sticking_points


class Coefficients(Protocol):
    def rows(self, x: Sequence[Array]) -> list[dict[Term, Array]] | None:
        """Each component's coefficients at these states, or None if it has another form there."""


class Readers(Protocol):
    def minimizer(self, settings: Settings, with_cost: bool = True, nodes: int = 0) -> Minimizer:
        """One that reads the states, for a grid of so many nodes along its longest axis."""


@dataclass(frozen=True)
class Structure:
    functions: Functions
    fits: tuple[Coefficients, Coefficients] | None  # of the dynamics and the cost, for the tables
    searches: Readers  # for where the tables cannot hold the problem; all grids share them
    time: float = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether the local problem has one player, one set and no noise, and never changes."""
        functions = self.functions
        return not (
            functions.has_timed_motion
            or functions.problem.is_game
            or functions.has_controlled_terms
            or isinstance(functions.problem.controls, Product)
        )

    @functools.cached_property
    def sticking_points(self) -> list[list[float]]:
        return sticking_points(self.functions)

    def when(self, t: float) -> "Structure":
        found = Structure(self.functions.when(t), self.fits, self.searches, t)
        vars(found)["sticking_points"] = self.sticking_points
        return found


def plain_structure(functions: Functions, settings: Settings) -> Structure:
    problem, controls = functions.problem, functions.problem.controls
    if isinstance(controls, Finite):
        return Structure(functions, None, Searches(functions))

    def coefficients(function: UserFunction, curved: bool) -> Coefficients | None:
        if function.tape is not None:
            form = form_of(function, controls, curved)
            # To name one of the paper's minimisers is to claim a form, which algebra may not see.
            if form is not None or isinstance(settings, Exact | Comparison):
                return form
        fit = Fit(function, controls, curved, *trial_points(problem))
        return fit if fit.holds else None

    dynamics = coefficients(functions.dynamics, False)
    cost = dynamics and coefficients(functions.cost, True)
    fits = (dynamics, cost) if dynamics and cost else None
    return Structure(functions, fits, Searches(functions))
