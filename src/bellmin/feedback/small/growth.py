"""Grow a `Tree` to a given number of leaves, halving those whose regret adds most to the cost.

A leaf counts by its share of the closed loop's visits. Its plane is fitted to fresh points, half of
them near those visits and half anywhere in it, so that it also holds off the beaten path.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import Policy
from bellmin.feedback.small.planes import fit_planes
from bellmin.feedback.small.teacher import finest_halvings, hamiltonian, lesson
from bellmin.feedback.small.tree import Tree, quantised
from bellmin.feedback.small.visits import visits
from bellmin.model.arrays import Array
from bellmin.model.tolerances import NEGLIGIBLE

_VISITS = 200_000  # So many states are drawn from the closed loop's runs.
_POINTS = 32  # A leaf's plane is fitted to so many points for each of its coefficients.
# A half takes this much of its share from its parent, since other runs pass elsewhere.
_INHERITED = 0.2
# A point lies about this share of the leaf's width from the visit that it is drawn near.
_JITTER = 0.1
_OFF_THE_PATH = 0.25  # A point that is drawn anywhere in the leaf has this weight.
_OUT_OF_PLAY = 0.01  # A point in a target or an obstacle has this one.
# A regret counts up to so many times the usual size of H's terms. Otherwise a barrier's would take
# every leaf.
_MOST_REGRET = 30
_GROWTH, _AT_ONCE = 0.15, 400  # A round halves this share of the leaves, and at most so many.
# Each time that an axis was halved counts against it by this share of the leaf's regret. One
# halving may gain nothing where two would, as across a dead zone.
_SQUARER = 0.08


@dataclass(frozen=True)
class _Cells:
    """The forks and the leaves, one a row, in the order in which they were made."""

    corner: Array
    halvings: Array
    share: Array
    plane: Array
    worth: Array  # of halving it: its share times its mean regret
    axis: Array  # the best to halve
    lower_half: Array  # 0 for a leaf; the upper half comes next

    def joined(self, more: "_Cells") -> "_Cells":
        parts = ((getattr(self, each.name), getattr(more, each.name)) for each in fields(self))
        return _Cells(*map(np.concatenate, parts))


class _Gardener:
    def __init__(self, law: Law, policy: Policy) -> None:
        self._law, self._policy, self._random = law, policy, np.random.default_rng(1)
        self.visits = visits(law, policy, _VISITS, self._random).T
        self._finest = finest_halvings(law)
        spread = (
            self.visits[:2000] if len(self.visits) else self._random.random((9, len(self._finest)))
        )
        taught = lesson(law, policy, spread.T)
        sizes = hamiltonian(law, taught, taught.u)[1]
        self.usual = float(max(np.quantile(sizes, 0.9), np.finfo(float).tiny))

    def _points(self, corner: Array, width: Array, owners: Array) -> tuple[Array, Array]:
        """Draw weighted points of the unit cube in each cell. `owners` has each visit's cell."""
        count, axes = corner.shape
        each = _POINTS * (axes + 1)
        local = self._random.random((count, each, axes))
        weights = np.full((count, each), _OFF_THE_PATH)
        mine = np.flatnonzero(owners >= 0)
        mine, counts = (
            mine[np.argsort(owners[mine], kind="stable")],
            np.bincount(owners[mine], minlength=count),
        )
        seen = np.flatnonzero(counts)
        picks = (self._random.random((len(seen), each // 2)) * counts[seen, None]).astype(int)
        near = self.visits[mine[picks + (counts.cumsum() - counts)[seen, None]]]
        near = (near - corner[seen, None]) / width[seen, None]
        near += _JITTER * self._random.standard_normal(near.shape)
        local[seen, : each // 2] = (1 - np.abs(1 - np.abs(near))).clip(0, 1)
        weights[seen, : each // 2] = 1
        return corner[:, None] + width[:, None] * local, weights

    def cells(self, corner: Array, halvings: Array, share: Array, owners: Array) -> _Cells:
        controls, width = self._law.outline.controls, 0.5**halvings
        unit, weights = self._points(corner, width, owners)
        shape, axes = weights.shape, corner.shape[1]
        taught = lesson(self._law, self._policy, unit.reshape(-1, axes).T)
        local = 2 * (taught.unit.T.reshape(unit.shape) - corner[:, None]) / width[:, None] - 1
        features = np.concatenate([np.ones((*shape, 1)), local], axis=-1)
        u, playing = taught.u.T.reshape(*shape, -1), taught.in_play.reshape(shape)
        weights = weights * np.where(playing, 1.0, _OUT_OF_PLAY)
        least = hamiltonian(self._law, taught, taught.u)[0]

        def regret(heights: Array) -> Array:
            tried = controls.project(heights.reshape(-1, len(controls)).T)
            rises = (hamiltonian(self._law, taught, tried)[0] - least).reshape(shape)
            rises = np.nan_to_num(rises).clip(0, _MOST_REGRET * self.usual) * playing
            return (rises * weights).sum(axis=1) / weights.sum(axis=1)

        def halved(axis: int) -> Array:
            upper = local[..., axis] > 0
            low, high = (
                features @ fit_planes(controls, features, u, weights * (side + 1e-9))
                for side in (~upper, upper)
            )
            return regret(np.where(upper[..., None], high, low))

        plane = fit_planes(controls, features, u, weights)
        whole = regret(features @ plane)
        scores = np.transpose([halved(axis) for axis in range(axes)])
        scores = np.minimum(scores, whole[:, None]) + _SQUARER * halvings * whole[:, None]
        scores[halvings >= self._finest] = np.inf
        worth = share * whole * (halvings < self._finest).any(axis=1)
        return _Cells(
            corner, halvings, share, plane, worth, scores.argmin(axis=1), np.zeros(len(corner), int)
        )


def _halve(
    gardener: _Gardener, cells: _Cells, chosen: Array, owners: Array
) -> tuple[_Cells, Array]:
    """`owners` holds each visit's leaf, and comes back with the new ones."""
    first, rows = len(cells.share), np.arange(2 * len(chosen))
    parents, lower_half = chosen.repeat(2), cells.lower_half.copy()
    lower_half[chosen] = first + rows[::2]
    corner, halvings, axis = cells.corner[parents], cells.halvings[parents], cells.axis[parents]
    halvings[rows, axis] += 1
    corner[rows, axis] += rows % 2 * 0.5 ** halvings[rows, axis]
    moved, owners = np.flatnonzero(lower_half[owners]), owners.copy()
    upper = lower_half[owners[moved]] - first + 1
    owners[moved] = (
        first + upper - (gardener.visits[moved, axis[upper]] < corner[upper, axis[upper]])
    )
    counts = np.bincount(owners[moved] - first, minlength=len(rows)) / max(len(owners), 1)
    share = (1 - _INHERITED) * counts + _INHERITED * cells.share[parents] / 2
    halves = gardener.cells(corner, halvings, share, owners - first)
    return replace(cells, lower_half=lower_half).joined(halves), owners


def _listed(cells: _Cells) -> Tree:
    halves = cells.lower_half.tolist()
    sizes = [1] * len(halves)
    for k in reversed(range(len(halves))):
        sizes[k] = sizes[halves[k]] + sizes[halves[k] + 1] if halves[k] else 1
    forks, leaves, waiting = [], [], [0]
    while waiting:
        k = waiting.pop()
        forks += [k] * bool(halves[k])
        leaves += [k] * (not halves[k])
        waiting += [halves[k] + 1, halves[k]] if halves[k] else []
    lefts = np.array(sizes)[cells.lower_half[forks]]
    return Tree(cells.axis[forks], lefts, *quantised(cells.plane[leaves].swapaxes(1, 2)))


def grow_tree(law: Law, policy: Policy, most_leaves: int) -> Tree:
    """`policy` is the law's control, or something close that is quicker to ask."""
    gardener = _Gardener(law, policy)
    owners, root = np.zeros(len(gardener.visits), int), np.zeros((1, gardener.visits.shape[1]))
    cells, leaves = gardener.cells(root, root.astype(int), np.ones(1), owners), 1
    while leaves < most_leaves:
        worth = np.where(cells.lower_half, 0.0, cells.worth)
        count = min(math.ceil(_GROWTH * leaves), _AT_ONCE, most_leaves - leaves)
        chosen = np.argsort(-worth, kind="stable")[:count]
        if not len(chosen := chosen[worth[chosen] > NEGLIGIBLE * gardener.usual / most_leaves]):
            break
        (cells, owners), leaves = _halve(gardener, cells, chosen, owners), leaves + len(chosen)
    return _listed(cells)
