"""The intervals into which a horizon is cut, and the ends of those at which the values are kept.

Such a *moment* is given as the time that is left, so they rise from 0 to the horizon.
"""

import itertools
import math

import numpy as np

from bellmin.formulations.task import Finding, Task
from bellmin.formulations.timetable import with_changes
from bellmin.grid.grid import Grid
from bellmin.methods.time_stepping.costs import CFL
from bellmin.model.arrays import Array
from bellmin.terms.jumps.timed import TimedJumps

SLICE_BYTES = 2**28  # A process spends no more on stored slices, beyond the first and the last.
# Time is cut into at least so many, or else half as many as an axis has nodes. Reading between them
# is then of order 2.
_FEWEST_INTERVALS = 32
# A slow flow needs fewer steps than that. It still gets so many intervals, and one for so many
# nodes of an axis.
_FEWEST_WHEN_SLOW, _MOST_NODES_AN_INTERVAL = 16, 8
# A terminal cost is steep if it varies by so many times all that the running cost can add.
_STEEP = 8
# The last interval is then halved up to so often. Beyond that, the grid is the limit.
_MOST_HALVINGS = 16
_MORE_WHEN_TIMED = 4  # Functions that take the time have about so many times as many slices.
_TRIED, _SAMPLES = 9, 500  # The bend in time is judged at so many slices and nodes.
_ROUGH_BELOW = 9  # With fewer slices, reading between them is off by about 1%.


def stored_slices(nodes: tuple[int, ...], ranks: int, is_timed: bool = False) -> int:
    """How many there usually are. A problem that changes with time has more moments."""
    wanted = (intervals_for(nodes) + _MOST_HALVINGS + 1) * (_MORE_WHEN_TIMED if is_timed else 1)
    return min(wanted, room_for_slices(nodes, ranks, is_timed))


def room_for_slices(nodes: tuple[int, ...], ranks: int, is_timed: bool) -> int:
    """A problem that changes with time has more arrays at each."""
    return max(2, SLICE_BYTES * ranks // (8 * math.prod(nodes) * (1 + is_timed)))


def if_few_slices(count: int) -> list[Finding]:
    return [Finding("few-slices", {"count": count})] * (1 < count < _ROUGH_BELOW)


def intervals_for(nodes: tuple[int, ...], final: bool = True) -> int:
    """A coarser grid must take longer steps, or no comparison would show their error."""
    return max(_FEWEST_INTERVALS if final else 1, max(nodes) // 2)


def even_intervals(task: Task, nodes: tuple[int, ...], final: bool) -> int:
    """No more than the steps that the flow needs, since each takes at least one."""
    lengths = np.array([axis.hi - axis.lo for axis in task.problem.states.values()])
    cells = (task.problem.horizon or 0.0) * (task.scales.speeds * nodes / lengths).sum()
    is_slow = not (task.functions.is_random or task.functions.jumps or task.options.focus)
    fewest = max(math.ceil(max(nodes) / _MOST_NODES_AN_INTERVAL), _FEWEST_WHEN_SLOW * final)
    steps = math.ceil(cells / CFL[2]) if is_slow else math.inf
    return int(min(intervals_for(nodes, final), max(steps, fewest)))


def spaced_moments(intervals: int, horizon: float, crossing_time: float) -> Array:
    """The times left at which intervals end. They crowd near 0, since the rest settles."""
    share, even = np.linspace(0, 1, intervals + 1), min(1, crossing_time / horizon)
    return horizon * share * (even + (1 - even) * share)


def steep_above(task: Task) -> float:
    """A range of the values that dwarfs the running cost; inf if there is none to dwarf."""
    assert task.problem.horizon is not None
    return _STEEP * task.scales.running_cost * task.problem.horizon or math.inf


def _halvings(task: Task, terminal_range: float) -> int:
    """How often to halve the last interval, in which a steep terminal cost is paid off."""
    excess = terminal_range / steep_above(task)
    return min(math.ceil(math.log2(_STEEP * excess)), _MOST_HALVINGS) if excess > 1 else 0


def bend_in_time(grid: Grid, slices: Array) -> float:
    """How far a slice usually lies from between its neighbours, as a share of its own spread.

    A constant does not count, since the law does not see it.
    """
    found = []
    for k in np.linspace(1, len(slices) - 2, _TRIED * (len(slices) > 2)).astype(int):
        before, here, after = (grid.sample(each, _SAMPLES) for each in slices[k - 1 : k + 2])
        if (known := before + here + after < np.inf).any() and (spread := here[known].std()):
            found.append((before[known] - 2 * here[known] + after[known]).std() / spread)
    return float(np.median(found)) if found else 0.0


def kept_moments(times: Array, count: int, timed: TimedJumps | None) -> list[int]:
    """The moments that get a slice, the last first. Both sides of a timed jump are among them."""
    if timed is None:
        return np.rint(np.linspace(len(times) - 1, 0, count)).astype(int).tolist()
    pairs = enumerate(itertools.pairwise(times.tolist()))
    jumps = (k for k, (late, early) in pairs if timed.time_within(early, late) is not None)
    needed = {0, len(times) - 1, *(j for k in jumps for j in (k, k + 1))}
    others = np.setdiff1d(range(len(times)), [*needed])
    spread = np.linspace(0, len(others) - 1, count - len(needed)).round().astype(int)
    return sorted([*needed, *others[spread].tolist()], reverse=True)


def moments_for(task: Task, grid: Grid, terminal: Array, final: bool, denser: int) -> Array:
    assert task.problem.horizon is not None
    lowest, highest = grid.finite_range(terminal)
    intervals = denser * even_intervals(task, grid.nodes, final)
    moments = spaced_moments(intervals, task.problem.horizon, task.scales.crossing_time)
    halved = moments[1] * 0.5 ** np.arange(_halvings(task, highest - lowest), 0, -1)
    moments = np.insert(moments, 1, halved)
    moments = with_changes(task.functions, grid, moments) if task.functions.is_timed else moments
    return timed.with_intervals(moments) if (timed := TimedJumps.of(task.functions)) else moments
