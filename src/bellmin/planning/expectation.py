"""The mean of a function over the closed loop's distribution, and its error.

The law errs as well as the distribution does. So the problem is solved again on three grids of
about half the nodes, which a kink or a border cuts at different places, and the mean is taken on
each. The greatest difference counts as Richardson's rule has it for order 1.

Four things are added that those grids may share: what the mass on a window's edges could have
changed, had it gone on; what it took to keep the masses above 0; half a cell's mass wherever the
function has a step; and what the steps through time may have misplaced.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.diagnostics.reading import fourth_differences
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
from bellmin.feedback.populations.evolution import tolerance_on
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

_GRIDS = 3
_ROUNDING = 1e-8  # Masses below this share are not resolved.
_AT_A_STEP = 1 / 16  # The fourth differences round a step sum to 8 times its height.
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
        grids = coarser_grids(Grid(grid.states, grid.nodes), options.focus, False)[-1:]
        while 0 < len(grids) < _GRIDS:
            grids.append(shifted_grid(task, grids[-1]))
        outcomes = (solved_quickly(task, each, Monitor()) for each in grids)
        return [law_of(task, each) for each in outcomes if each is not None]


def _at_nodes(law: Law, f: UserFunction, answer: Answer) -> Array:
    """Infinite where no mass has been, since it need not be defined there."""
    has_mass = (answer.masses + np.abs(answer.moved)).max(axis=1) > 0
    found = np.full(len(has_mass), np.inf)
    x = np.array(law.outline.stated_state(Lattice(law.grid).x[:, has_mass]))
    found[has_mass] = columns_of(f, x, (), 0.0)[0] if x.size else 0.0
    for k in np.flatnonzero(~np.isfinite(found) & (answer.masses.max(axis=1) > _ROUNDING))[:1]:
        place = named_point(law.grid.names, x[:, has_mass[:k].sum()])
        raise ProblemError(f"f is not finite at ({place}), where there is mass. Guard its formula.")
    return np.where(np.isfinite(found), found, np.inf)


def _summed(nodal: Array, masses: Array) -> Array:
    return np.nan_to_num(nodal, posinf=0.0) @ masses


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
    mean = _summed(nodal := _at_nodes(law, function, answer), answer.masses)
    differences = []
    for other in others:
        with contextlib.suppress(ProblemError):  # That grid may be too coarse to hold the question.
            theirs = answer_of(other, question)
            differences.append(
                np.abs(_summed(_at_nodes(other, function, theirs), theirs.masses) - mean)
            )
    unknown = np.inf if law.grid.ranged_nodes else 0.0
    error = np.max(differences, axis=0) / (2**LASTING - 1) if differences else unknown
    spread = np.ptp(np.nan_to_num(nodal, posinf=mean[0]))
    error = error + _BEYOND * spread * answer.on_edges.sum(axis=0)
    error += np.abs(_summed(nodal, answer.moved))
    steps = _AT_A_STEP * fourth_differences(Lattice(law.grid).grid, nodal)
    error += _summed(steps + _ROUNDING * np.abs(nodal), answer.masses)
    if question.times is not None and law.outline.period is None:
        deviations = np.abs(np.nan_to_num(nodal, posinf=0.0)[:, None] - mean) * answer.masses
        error += tolerance_on(law.grid) * deviations.sum(axis=0)
    if question.times is None or not question.times.ndim:
        return float(mean[0]), float(error[0])
    return mean, error
