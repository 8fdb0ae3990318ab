"""The one place that asks what kind a problem is."""

from bellmin.formulations import discounted, exit, horizon, undiscounted
from bellmin.formulations.task import Formulation
from bellmin.model.problem import Problem


def formulation_of(problem: Problem) -> Formulation:
    if problem.horizon is not None:
        return horizon
    if problem.discount > 0:
        return discounted
    return exit if problem.target is not None else undiscounted
