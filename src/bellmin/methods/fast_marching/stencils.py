"""A node's value from its settled neighbours, at order 2.

With V₁ one step away and V₂ ≤ V₁ two steps, the slope (3V − 4V₁ + V₂)/2 is the first-order one from
the value (4V₁ − V₂)/3 at 2/3 of a step. With no current the axes are the stencil, and

    sum over i of max(V − Uᵢ, 0)² / (armᵢ·sᵢ)² = 1    (Sethian).

In a current the front does not move along its normal, so the stencil is a ring of directions with
acute angles in the metric, and each pair of them is tried (Mirebeau).

Round a point source V = T·τ, where T is the cone of the metric at the point and τ is smooth. So the
differences are taken of τ, which only changes each arm's U and length (Fomel, Luo and Zhao). A
compact target counts as a source at its centre, with the cost from there added to V.
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin._jit import inline, wide
from bellmin.methods.fast_marching.medium import (
    LEVEL,
    POINT_SIZE,
    Counts,
    Medium,
    Metric,
    Vector,
    cost_gradient,
    cost_of,
    dot,
    length,
    metric_at,
    metric_in,
    minus,
    moved,
    place_in,
)
from bellmin.model.arrays import Array

Arm = tuple[float, float]  # the value U, and its distance in steps
# T, or 0 if none is factored out; the tip's metric, the move to it, the gradient of T, the depth.
Cone = tuple[float, Metric, Vector, Vector, float]
# Above these τ, in a medium that varies and in a uniform one, a path has made a detour and the cone
# is no longer factored out.
_DETOUR, _TIED = 1.3, 1.001
_NO_CONE = 0.0, (1.0, 1.0, 1.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0
# A tip's row has these columns too: its cost from the target's boundary, and the medium's relative
# change in a cell there.
DEPTH, TILT = LEVEL, POINT_SIZE
MOST_DIRECTIONS = 64  # A ring has at most so many.
_TIP = 0.02  # A neighbour whose T is below this share of the node's is at the tip, where τ is 0/0.


class Field(NamedTuple):
    values: Array  # of the vertices that are settled, else inf; 0 in the target
    room: Array  # of each node, or empty
    tips: Array  # points, as in `medium`
    tip_of: Array  # for each node, 1 + the tip that is factored out there, or 0; or empty


def ring_of(aspects: tuple[float, float], current: float) -> Array | None:
    """Directions in order round the node; None if too many are needed.

    `aspects` are the extremes of s₁/s₀. A current turns a path from its normal by asin|c| at most.
    """
    widest, ring, k = math.acos(current), [(1, 0), (1, 1), (0, 1)], 0
    while k + 1 < len(ring) <= MOST_DIRECTIONS // 4 + 1:
        (a, b), (c, d) = ring[k : k + 2]
        if max(math.atan2(r * d, c) - math.atan2(r * b, a) for r in aspects) > widest:
            ring.insert(k + 1, (a + c, b + d))
        else:
            k += 1
    half = ring[:-1] + [(-a, b) for a, b in ring[:0:-1]]
    return np.array(half + [(-a, -b) for a, b in half]) if k + 1 == len(ring) else None


@inline
def _cone_at(
    medium: Medium, field: Field, node: int, x: Counts, front: float, is_still: bool
) -> Cone:
    """The cone to factor out at a node; none if the `front`'s value shows a detour."""
    tip = wide(field.tip_of[node]) - 1 if len(field.tip_of) else -1
    if tip < 0:
        return _NO_CONE
    metric = metric_in(field.tips, tip)
    metric = (metric[0], metric[1], metric[2], 0.0, 0.0) if is_still else metric  # for the compiler
    to_tip = minus(place_in(field.tips, tip), (float(x[0]), float(x[1]), float(x[2])))
    gradient = cost_gradient(metric, to_tip)
    height, depth, most = dot(gradient, to_tip), field.tips[tip, DEPTH], _TIED
    if medium.slowness.shape[1] > 1 or medium.current.shape[1] > 1:
        most = _DETOUR * max(metric_at(medium, node)[0] / metric[0], 1.0)
    return (height, metric, to_tip, gradient, depth) if front + depth <= most * height else _NO_CONE


@inline
def _settled(field: Field, node: int, step: int, steps: int, span: float) -> tuple[float, float]:
    """V₁ and V₂, or inf, in a direction with so many `steps` left, each of length `span`."""
    values, room = field.values, field.room
    near = values[node + step] if steps > 0 else np.inf
    if near == np.inf or (len(room) and room[node] + room[node + step] <= span):
        return np.inf, np.inf
    far = values[node + 2 * step] if steps > 1 else np.inf
    if 0 < far <= near and not (len(room) and room[node + step] + room[node + 2 * step] <= span):
        return near, far
    return near, np.inf


@inline
def _arm(cone: Cone, e: Vector, near: float, far: float) -> Arm:
    height, metric, to_tip, gradient, depth = cone
    arm = 2 / 3 if far < np.inf else 1.0
    if height > 0 and 0 < near < np.inf:
        first, second = cost_of(metric, minus(to_tip, e)), cost_of(metric, moved(to_tip, e, -2.0))
        shortened = height + arm * dot(gradient, e)
        if min(first, second, shortened) > _TIP * height:
            ratio = (near + depth) / first
            ratio = (4 * ratio - (far + depth) / second) / 3 if far < np.inf else ratio
            share = height / shortened
            return ratio * height * share - depth, arm * share
        return near, 1.0  # V is convex here, so this is never too low
    return (4 * near - far) / 3 if far < np.inf else near, arm


@inline
def _upwind(
    field: Field, cone: Cone, node: int, e: Vector, step: int, index: int, count: int, span: float
) -> Arm:
    """The arm on the lower side along an axis."""
    behind = _settled(field, node, -step, index, span)
    ahead = _settled(field, node, step, count - 1 - index, span)
    lower, side = (behind, -1.0) if behind[0] <= ahead[0] else (ahead, 1.0)
    return _arm(cone, moved((0.0, 0.0, 0.0), e, side), lower[0], lower[1])


@inline
def _root(a: Arm, b: Arm, c: Arm, right: float) -> float:
    """Solve Sethian's equation, with each arm's length as a cost. Only arms below V count."""
    a, b = (a, b) if a[0] <= b[0] else (b, a)
    b, c = (b, c) if b[0] <= c[0] else (c, b)
    a, b = (a, b) if a[0] <= b[0] else (b, a)
    difference, second, third = a[1] * math.sqrt(right), b[0] - a[0], c[0] - a[0]
    if difference > second:
        p, q = a[1] * a[1], b[1] * b[1]
        difference = (p * second + a[1] * b[1] * math.sqrt((p + q) * right - second**2)) / (p + q)
        if difference > third:
            p, q, r = 1 / p, 1 / q, 1 / (c[1] * c[1])
            mean = (q * second + r * third) / (p + q + r)
            spread = p * mean**2 + q * (second - mean) ** 2 + r * (third - mean) ** 2
            difference = mean + math.sqrt(max(right - spread, 0.0) / (p + q + r))
    return a[0] + difference


@inline
def _unseen(field: Field, cone: Cone, node: int, arm: Arm, axis: int) -> float:
    """At the bottom of a valley no neighbour is lower, and yet there is a slope.

    Returns its square, by the tilted cone. Up to half the cone's second difference can hide so.
    """
    if arm[0] < np.inf:
        return 0.0
    height, s, tilt = cone[0], cone[1][axis], field.tips[field.tip_of[node] - 1, TILT + axis]
    slope = cone[3][axis] - height * tilt / 2
    return (slope / s) ** 2 if abs(slope) * height <= 0.505 * s * s else 0.0


@inline
def _along_axes(medium: Medium, field: Field, cone: Cone, node: int, x: Counts) -> float:
    (n, size), s = medium[:2], metric_at(medium, node)
    a = _upwind(field, cone, node, (1.0, 0.0, 0.0), n[1] * n[2], x[0], n[0], size[0])
    b = _upwind(field, cone, node, (0.0, 1.0, 0.0), n[2], x[1], n[1], size[1])
    c, right = (np.inf, 1.0), 1.0
    if n[2] > 1:
        c = _upwind(field, cone, node, (0.0, 0.0, 1.0), 1, x[2], n[2], size[2])
    if cone[0] > 0:
        right -= _unseen(field, cone, node, a, 0) + _unseen(field, cone, node, b, 1)
        right = max(right - _unseen(field, cone, node, c, 2), 0.5)
    return _root((a[0], a[1] * s[0]), (b[0], b[1] * s[1]), (c[0], c[1] * s[2]), right)


@inline
def along_axes(medium: Medium, field: Field, node: int, x: Counts, front: float) -> float:
    """Compiled twice over, so that a node with no cone pays nothing for those with one."""
    if len(field.tip_of) and field.tip_of[node]:
        return _along_axes(medium, field, _cone_at(medium, field, node, x, front, True), node, x)
    return _along_axes(medium, field, _NO_CONE, node, x)


@inline
def _ring_arm(
    medium: Medium, field: Field, cone: Cone, node: int, x: Counts, i: int, j: int
) -> tuple[float, Vector]:
    """U, and the move to it."""
    n, e, steps = medium.counts, (float(i), float(j), 0.0), 0
    for k in (1, 2):
        steps += 0 <= x[0] + k * i < n[0] and 0 <= x[1] + k * j < n[1]
    span = length(e, medium.size) if len(field.room) else 0.0
    near, far = _settled(field, node, i * n[1] + j, steps, span)
    value, arm = _arm(cone, e, near, far)
    return value, (arm * i, arm * j, 0.0)


@inline
def _between(m: Metric, a: tuple[float, Vector], b: tuple[float, Vector]) -> float:
    """The plane through V and both U with |p| − p·c = 1, if its path leaves between the arms."""
    ax, ay, bx, by = m[0] * a[1][0], m[1] * a[1][1], m[0] * b[1][0], m[1] * b[1][1]
    inverse = 1 / (ax * by - ay * bx)
    spread = (b[0] - a[0]) * inverse
    # The gradient is p + (V − U)·q, with U that of the first arm.
    px, py = -ay * spread, ax * spread
    qx, qy = (ay - by) * inverse, (bx - ax) * inverse
    pc, qc = 1 + px * m[3] + py * m[4], qx * m[3] + qy * m[4]
    square, half = qx * qx + qy * qy - qc * qc, px * qx + py * qy - pc * qc
    difference = (math.sqrt(half * half - square * (px * px + py * py - pc * pc)) - half) / square
    px, py, size = px + difference * qx, py + difference * qy, pc + difference * qc
    vx, vy = m[3] * size - px, m[4] * size - py
    inside = (vx * by - vy * bx) * inverse >= 0 and (ax * vy - ay * vx) * inverse >= 0
    return a[0] + difference if inside else np.inf


@inline
def round_the_ring(
    medium: Medium, field: Field, ring: Array, k: int, node: int, x: Counts, front: float
) -> float:
    """A node's value from its neighbour in direction k, which has just been settled."""
    m, cone = metric_at(medium, node), _cone_at(medium, field, node, x, front, False)
    arm = _ring_arm(medium, field, cone, node, x, ring[k, 0], ring[k, 1])
    found = arm[0] + cost_of(m, arm[1])
    for beside in (k - 1 if k else len(ring) - 1, k + 1 if k + 1 < len(ring) else 0):
        other = _ring_arm(medium, field, cone, node, x, ring[beside, 0], ring[beside, 1])
        if max(arm[0], other[0]) < np.inf:
            found = min(found, _between(m, arm, other))
    return found
