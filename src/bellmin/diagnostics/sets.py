"""The error, the trust and the doubts of a reachable set.

The error comes from the largest difference from two grids of half the nodes, within one of
their cells. If that is r times less than the difference between the next two grids, the error is
about 1 / (r - 1) of it. Two things escape that: reading across a kink; and a plateau, whose height
is that of the kink from which it spread, and so depends on where the nodes happened to lie.

Nothing is known beyond a window's edge. So the coarse grid is solved again with another guess at
the values there. Where that changes the answer, or a set meets an edge, it is not trusted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bellmin.diagnostics.assessment import COVERED
from bellmin.diagnostics.doubts import MESSAGES, Doubt
from bellmin.diagnostics.estimate import carried
from bellmin.diagnostics.moments import through_time
from bellmin.diagnostics.roughness import within_cells
from bellmin.formulations.reachability import Front
from bellmin.formulations.task import Finding
from bellmin.grid.grid import Grid
from bellmin.grid.interpolation import resample
from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.user_function import UserFunction

_SAFETY, _LEAST, _MOST = 2.0, 0.35, 2.0  # times 1 / (r - 1); the bounds on that factor
_LEVEL = 0.1  # of the sharpest kink: a plateau varies less than this within a cell
_AT_A_KINK = 0.5  # of a sudden second difference: what reading across it may miss
_ROUNDING = 2e-6  # of the values' size and a cell's rise, in single precision
_HARMLESS = 1.0  # of a cell's rise: what an edge may change, if that is more than the error
_SAMPLES, _MOSTLY_UNTRUSTED = 20_000, 0.05
_FAR = 0.15  # of the values' range: a usual error that no finer reading helps
_FEWEST_NODES, _ROUGH_BELOW = 5, 9


@dataclass(frozen=True)
class SetAssessment:
    error_times: Array  # as in `SolutionData`, like the next two
    error: Array
    trusted: Array
    usual_error: float
    trusted_share: float
    widen: str | None
    doubts: list[Doubt]


def _near_edges(grid: Grid) -> list[Array]:
    """For each axis, its nodes within a cell of a window's edge, shaped like the mesh."""
    return [
        ((x <= axis[1]) | (x >= axis[-2])) & ~wraps
        for x, axis, wraps in zip(grid.mesh(), grid.axes, grid.periodic, strict=True)
    ]


@dataclass(frozen=True)
class Checks:
    """Marches on coarser grids, with a slice at each moment that is assessed."""

    coarse: Front
    shifted: Front  # with a node more along each axis, so that a kink falls elsewhere among them
    coarsest: Front
    level: Front | None = None  # the first again, with that other guess


def _difference(fine: Array, grid: Grid, coarse: Array, small: Grid, team: Team) -> Array:
    found = np.abs(resample(fine, grid, small, team) - coarse)
    small.exchange(found)
    return small.grown(found)


def _by_grids(fine: Array, grid: Grid, checks: Checks, j: int, team: Team) -> Array:
    """On the coarse grid."""
    (small, coarse), (least, coarsest) = (
        (f.grid, f.values[j]) for f in (checks.coarse, checks.coarsest)
    )
    last = _difference(fine, grid, coarse, small, team)
    other = checks.shifted.grid
    again = _difference(fine, grid, checks.shifted.values[j], other, team)
    np.maximum(last, carried(again, other, small, team), out=last)
    before = carried(_difference(coarse, small, coarsest, least, team), least, small, team)
    least_factor = 1.0 if checks.coarse.game.players.affine is None else _LEAST  # samples' luck
    gain = np.maximum(before - small.grown(last), 1e-300) / np.maximum(small.grown(last), 1e-300)
    return last * np.clip(_SAFETY / np.maximum(gain, 1e-9), least_factor, _MOST)


def _at_one_time(
    fine: Front, k: int, checks: Checks, j: int, first: tuple[float, float, float], team: Team
) -> tuple[Array, Array]:
    """`first` has the least and the greatest of the first values, and their sharpest kink."""
    grid, values, small, level = fine.grid, fine.values[k], checks.coarse.grid, checks.level
    error = _by_grids(values, grid, checks, j, team)
    moved = (
        np.zeros(small.size) if level is None else np.abs(level.values[j] - checks.coarse.values[j])
    )
    spoilt = moved > np.maximum(error, _HARMLESS * fine.game.scale)
    found, kinks = carried(np.maximum(error, moved), small, grid, team), within_cells(grid, values)
    np.maximum(found, _AT_A_KINK * kinks, out=found)
    if first_kink := first[2]:
        sharpest = max(first_kink, grid.finite_range(kinks)[1])
        worn = np.minimum(*(np.abs(values - end) for end in first[:2]))
        height = np.minimum(worn + first_kink, sharpest) * (
            grid.variation(values) < _LEVEL * sharpest
        )
        grid.exchange(height)
        np.maximum(found, grid.grown(height), out=found, casting="same_kind")  # its rim is smeared
    found += _ROUNDING * (np.abs(values) + fine.game.scale) + fine.remaining
    touches = (sum(_near_edges(grid)) > 0) & (values <= 0).reshape(grid.shape)
    trusted = ~touches.ravel()
    if small.count(spoilt):
        trusted &= carried(1.0 * spoilt, small, grid, team) < 0.5
    grid.exchange(found)
    grid.exchange(trusted)
    return found, trusted


def _is_seen(fine: Front, region: UserFunction) -> bool:
    """At any of a few times."""
    times = np.linspace(0, fine.duration, 9 if region.extras else 1)
    return fine.grid.ranks.any(any((fine.game.level(region, s) <= 0).any() for s in times))


def _findings(fine: Front, usual: float, share: float, widen: str | None) -> Iterator[Finding]:
    grid, functions = fine.grid, fine.game.functions
    for region in functions.regions:
        if region.returns_booleans:
            yield Finding("boolean-region", {"region": f"{region.label} set"})
        if not _is_seen(fine, region):
            yield Finding("set-unseen", {"region": region.label})
    lowest, highest = grid.finite_range(fine.values[0])
    if not (lowest <= 0 if functions.sign > 0 else highest > 0):
        yield Finding("nobody-wins", {"kind": "safe" if functions.sign < 0 else "reachable"})
    if min(grid.nodes) < _FEWEST_NODES:
        yield Finding(
            "too-coarse",
            {"grid": grid.label, "reason": "there is no coarser grid to compare it with"},
        )
    elif usual > _FAR * max(highest - lowest, abs(lowest), fine.game.scale):
        yield Finding(
            "too-coarse",
            {"grid": grid.label, "reason": "its values are far from the next coarser grid's"},
        )
    if share < _MOSTLY_UNTRUSTED and widen is not None:
        yield Finding("set-edges", {"state": widen})
    if 1 < len(fine.times) < _ROUGH_BELOW:
        yield Finding("few-slices", {"count": len(fine.times)})


def assess_sets(fine: Front, checks: Checks, team: Team) -> SetAssessment:
    grid, count = fine.grid, len(checks.coarse.values) if fine.game.functions.problem.horizon else 1
    moments = np.linspace(0, len(fine.times) - 1, count).round().astype(int).tolist()
    start = fine.game.first_values() * np.float64(fine.game.functions.sign * fine.game.scale)
    first = *grid.finite_range(start), grid.finite_range(within_cells(grid, start))[1]
    found = [_at_one_time(fine, k, checks, j, first, team) for j, k in enumerate(moments)]
    error, trusted = found[0]
    share = grid.count(trusted) / grid.total
    spoilt = [
        grid.count((~trusted.reshape(grid.shape) & near).ravel()) * n
        for near, n in zip(_near_edges(grid), grid.nodes, strict=True)
    ]
    widen = grid.names[int(np.argmax(spoilt))] if any(spoilt) else None
    errors, counted = (grid.sample(each, _SAMPLES) for each in (error, trusted))
    usual = float(np.quantile(errors[counted] if counted.any() else errors, COVERED))
    doubts = [
        Doubt(f.code, MESSAGES[f.code].format(**f.facts))
        for f in _findings(fine, usual, share, widen)
    ]
    return SetAssessment(
        fine.times[moments], *through_time(fine, moments, found), usual, share, widen, doubts
    )
