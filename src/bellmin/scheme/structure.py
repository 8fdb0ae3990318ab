"""A problem's functions, with what is known of their form in the controls."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from bellmin.minimizers.search.searches import Searches
from bellmin.minimizers.settings import Comparison, Exact, Settings
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.model.functions import Functions, UserFunction
from bellmin.scheme.form import Term, form_of
from bellmin.scheme.probing import Fit, trial_points
from bellmin.scheme.sticking import sticking_points


class Coefficients(Protocol):
    def rows(self, x: Sequence[Array]) -> list[dict[Term, Array]] | None:
        """Each component's coefficients at these states, or None if it has another form there."""


@dataclass(frozen=True)
class Structure:
    functions: Functions
    fits: tuple[Coefficients, Coefficients] | None  # of the dynamics and the cost, for the tables

    @functools.cached_property
    def sticking_points(self) -> list[list[float]]:
        return sticking_points(self.functions)

    @functools.cached_property
    def searches(self) -> Searches:
        """For where the tables cannot hold the problem. All grids share them."""
        return Searches(self.functions)


def find_structure(functions: Functions, settings: Settings) -> Structure:
    problem, controls = functions.problem, functions.problem.controls
    if isinstance(controls, Finite):
        return Structure(functions, None)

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
    return Structure(functions, (dynamics, cost) if dynamics and cost else None)
