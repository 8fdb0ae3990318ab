"""The mean of a function over the closed loop's distribution, and its error.

The law errs as well as the distribution does. So the problem is solved again on two grids of about
half the nodes, which a kink or a border cuts at different places, and the mean is taken on each.
The greater difference counts as Richardson's rule has it for order 1. To that is added what the
mass on a window's edges could have changed, had it gone on.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.diagnostics.stats import Stats
from bellmin.diagnostics.variants import shifted_grid
from bellmin.feedback.building import law_of
from bellmin.feedback.law import Law, needs_functions
from bellmin.feedback.populations.distribution import (
    Answer,
    answer_of,
    question_of,
    warned_answer,
)
from bellmin.feedback.populations.ground import Lattice
from bellmin.formulations.kinds import task_of
from bellmin.formulations.options import LONG_STEPS, checked_options
from bellmin.grid.grid import Grid
from bellmin.grid.ranks import ALONE
from bellmin.grid.threads import Team
from bellmin.methods.coarse_to_fine import coarser_grids
from bellmin.methods.records import Monitor
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.jump_functions import columns_of
from bellmin.model.signatures import checked_function
from bellmin.model.user_function import UserFunction, named_point
from bellmin.model.weights import LASTING
from bellmin.planning.sequence import solved_quickly

_ROUNDING = 1e-8  # Masses below this share are not resolved.
_BEYOND = 2.0  # Beyond an edge, a function is taken to go on over so many times its range within.


def coarser_laws(law: Law, stats: Stats) -> list[Law]:
    """None of them is there if its grid is too coarse for the problem."""
    if law.functions is None:
        raise needs_functions("The error of a mean")
    grid, problem = law.grid, law.functions.original.with_functions({"source": None})
    widths = (grid.upper - grid.lower) / (np.array(grid.nodes) - ~grid.periodic)
    axes = zip(grid.names, grid.stretches, widths, strict=True)
    given: dict[str, Any] = dict.fromkeys(["nodes", "accuracy"]) | {"order": stats.order}
    given["focus"] = {name: (s.centre, max(width / s.cell - 1, 0)) for name, s, width in axes if s}
    given["method"] = LONG_STEPS if stats.method == LONG_STEPS else "policy"
    options = checked_options(problem, given, ALONE)
    with contextlib.closing(Team(options.threads)) as team:
        task = task_of(problem, options, team, None)  # type: ignore[arg-type]
        halved = coarser_grids(Grid(grid.states, grid.nodes), options.focus, False)[-1:]
        grids = [*halved, *(shifted_grid(task, each) for each in halved)]
        outcomes = (solved_quickly(task, each, Monitor()) for each in grids)
        return [law_of(task, each) for each in outcomes if each is not None]


def _at_nodes(law: Law, f: UserFunction, answer: Answer) -> Array:
    """0 where there is no mass, since it need not be defined there."""
    has_mass, found = answer.masses.max(axis=1) > 0, np.zeros(len(answer.masses))
    x = np.array(law.outline.stated_state(Lattice(law.grid).x[:, has_mass]))
    found[has_mass] = columns_of(f, x, (), 0.0)[0] if x.size else 0.0
    for k in np.flatnonzero(~np.isfinite(found) & (answer.masses.max(axis=1) > _ROUNDING))[:1]:
        place = named_point(law.grid.names, x[:, has_mass[:k].sum()])
        raise ProblemError(f"f is not finite at ({place}), where there is mass. Guard its formula.")
    return np.where(np.isfinite(found), found, 0.0)


def expectation(
    law: Law, coarser: Callable[[], Sequence[Law]], f: Any, asked: Sequence[Any]
) -> tuple[Any, Any]:
    """`asked` has the time, the start and the entry."""
    question, others = question_of(law, *asked), coarser()
    assert law.functions is not None
    if checked_function(f, "f") is None:
        raise ProblemError("f must be a function of the state, as in lambda x: x[0].")
    stated = law.functions.stated
    function = UserFunction(f, "f", stated.problem, None, stated.sample)
    answer = warned_answer(law, question)
    mean = (nodal := _at_nodes(law, function, answer)) @ answer.masses
    differences = []
    for other in others:
        with contextlib.suppress(ProblemError):  # That grid may be too coarse to hold the question.
            theirs = answer_of(other, question)
            differences.append(np.abs(_at_nodes(other, function, theirs) @ theirs.masses - mean))
    unknown = np.inf if law.grid.ranged_nodes else 0.0
    error = np.max(differences, axis=0) / (2**LASTING - 1) if differences else unknown
    error = error + _BEYOND * np.ptp(nodal) * answer.on_edges.sum(axis=0)
    error = error + _ROUNDING * (np.abs(nodal) @ answer.masses)
    if question.times is None or not question.times.ndim:
        return float(mean[0]), float(error[0])
    return mean, error
