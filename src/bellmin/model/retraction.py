"""A constraint, for the methods that know only fixed sets of controls.

A control that breaks it stands for one that does not: the point at which the straight way from an
allowed control, the *anchor*, meets the constraint's boundary. An allowed control stands for
itself. So the controls that can be had are exactly the allowed ones, whatever their shape, and the
problem is the same. The anchor is the point of a lattice that has the most room.

A search is slow where many controls stand for one. So a box whose allowed controls can all be seen
from the anchor, as those of a convex set can, is shrunk onto them along each ray instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bellmin.model.controls import Box, ControlSet, Finite, Product
from bellmin.model.errors import ProblemError
from bellmin.model.statement import Statement

Level = Callable[[Sequence[Any]], Any]  # the greatest of the constraint's numbers, at a control
_BISECTIONS = 13  # After so many, one step of the secant leaves about 1e-8 of the way.
_ANCHORS = (17, 7, 5, 3)  # The lattice has so many points an axis, by the number of controls.
_MOST_LISTED = 64
_ON_A_RAY = 33  # The shape of the allowed controls is tried at so many points of each ray.
_TINY = 1e-100


def is_retracted(problem: Statement) -> bool:
    """Whether its constraint is met in this way. Long steps have their own."""
    controls = problem.controls
    is_long = isinstance(controls, Finite) and len(controls.points) > _MOST_LISTED
    is_possible = len(controls) > 0 and not (is_long or isinstance(controls, Product))
    return problem.constraint is not None and is_possible and not problem.may_take_long_steps


def no_control_at(place: str) -> ProblemError:
    return ProblemError(
        f"No control was found that keeps its bounds and meets the constraint at ({place}), and "
        "here every state needs one. Narrow the states' ranges, or loosen the limits there. If "
        "few controls are allowed, narrow their ranges too."
    )


def _candidates(controls: ControlSet) -> list[list[float]]:
    if isinstance(controls, Finite):
        return controls.points.tolist()
    count = _ANCHORS[min(len(controls), len(_ANCHORS)) - 1]
    ticks = np.linspace(controls.lower, controls.upper, count).T
    lattice = np.reshape(np.meshgrid(*ticks), (len(controls), -1))
    return np.unique(controls.project(np.c_[lattice, controls.idle]), axis=1).T.tolist()


def greatest(levels: Sequence[Any]) -> Any:
    """One that is undefined counts as broken."""
    found = functools.reduce(np.maximum, levels)
    return np.where(found < np.inf, found, 1e300)


def anchor_of(controls: ControlSet, level: Level) -> tuple[list[Any], Any]:
    """The anchor, and the constraint's level there."""
    best: list[Any]
    best, *others = _candidates(controls)
    least = level(best)
    for u in others:
        is_better = (own := level(u)) < least
        best = [np.where(is_better, a, b) for a, b in zip(u, best, strict=True)]
        least = np.where(is_better, own, least)
    return best, least


def _between(anchor: Sequence[Any], u: Sequence[Any], share: Any) -> list[Any]:
    return [a + share * (b - a) for a, b in zip(anchor, u, strict=True)]


def _gauge(box: ControlSet, anchor: Sequence[Any], u: Sequence[Any]) -> Any:
    """The share of the way from the anchor to the box's boundary at which u lies."""
    shares = (
        np.maximum((b - a) / (hi - a + _TINY), (a - b) / (a - lo + _TINY))
        for a, b, lo, hi in zip(anchor, u, box.lower, box.upper, strict=True)
    )
    return functools.reduce(np.maximum, shares, _TINY)


def is_star_shaped(controls: ControlSet, level: Level, u: Any) -> bool:
    """Whether no ray through these controls comes back to allowed ones, once it has left them."""
    if not isinstance(controls, Box):
        return False
    anchor = anchor_of(controls, level)[0]
    farthest = controls.project(np.array(_between(anchor, u, 1 / _gauge(controls, anchor, u))))
    ray = [_between(anchor, list(farthest), share) for share in np.linspace(0, 1, _ON_A_RAY)[:-1]]
    is_broken = np.array(np.broadcast_arrays(*(level(each) > 0 for each in [*ray, list(farthest)])))
    return not (is_broken[:-1] & ~is_broken[1:]).any()


def retracted(controls: ControlSet, level: Level, u: Sequence[Any], shrinks: bool) -> list[Any]:
    """The control that u stands for."""
    anchor, within = anchor_of(controls, level)
    if not shrinks:
        return _first_allowed(controls, level, anchor, within, u)
    gauge = _gauge(controls, anchor, u)
    farthest = _first_allowed(controls, level, anchor, within, _between(anchor, u, 1 / gauge))
    return _between(anchor, farthest, gauge)


def expanded(box: ControlSet, level: Level, u: Any) -> list[Any]:
    """The inverse, where the box is shrunk. A control that is not allowed goes to its boundary."""
    anchor, within = anchor_of(box, level)
    gauge = _gauge(box, anchor, u)
    farthest = _first_allowed(box, level, anchor, within, _between(anchor, u, 1 / gauge))
    return _between(anchor, u, 1 / np.maximum(_gauge(box, anchor, farthest), gauge))


def _first_allowed(
    controls: ControlSet, level: Level, anchor: list[Any], within: Any, u: Sequence[Any]
) -> list[Any]:
    """On the way from u to the anchor, whose level is `within`."""
    own, along = level(u), functools.partial(_between, anchor, u)

    if not isinstance(controls, Finite):
        share: Any = 0.0
        beyond = own
        for k in range(1, _BISECTIONS + 1):
            is_allowed = (middle := level(along(share + 0.5**k))) <= 0
            share = np.where(is_allowed, share + 0.5**k, share)
            within = np.where(is_allowed, middle, within)
            beyond = np.where(is_allowed, beyond, middle)
        rest = np.minimum(within, 0.0) / np.minimum(within - beyond, -1e-300)
        anchor = along(share + 0.5**_BISECTIONS * np.minimum(rest, 1.0))
    return [np.where(own <= 0, a, b) for a, b in zip(u, anchor, strict=True)]
