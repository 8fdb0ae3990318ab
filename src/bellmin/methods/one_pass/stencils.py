"""A node's value from its settled neighbours, at order 2.

With V₁ one step away and V₂ ≤ V₁ two steps, the slope (3V − 4V₁ + V₂)/2 is the first-order one from
the value (4V₁ − V₂)/3 at 2/3 of a step. With no current the axes are the stencil, and

    sum over i of max(V − Uᵢ, 0)² / (armᵢ·sᵢ)² = 1    (Sethian).

In a current the front does not move along its normal, so the stencil is a ring of directions with
acute angles in the metric, and each pair of them is tried (Mirebeau).

Round a point source V is T plus something smooth, where T is the cone of the metric at the point.
T's departure from its tangent at the node is taken off each neighbour, which makes the formulas
exact for the cone (additive factoring: Luo and Qian).
"""

import math
from typing import NamedTuple

import numpy as np

from bellmin._jit import inline, wide
from bellmin.model.arrays import Array
from bellmin.scheme.travel.medium import (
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

Arm = tuple[float, float]  # the value U, and its distance in steps
MOST_DIRECTIONS = 64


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
def _tip_at(field: Field, node: int) -> int:
    return wide(field.tip_of[node]) - 1 if len(field.tip_of) else -1


@inline
def _cone_at(field: Field, tip: int, x: Counts) -> tuple[Metric, Vector, Vector]:
    """The tip's metric, the move to it, and the gradient of that move's cost."""
    metric = metric_in(field.tips, tip)
    to_tip = minus(place_in(field.tips, tip), (float(x[0]), float(x[1]), float(x[2])))
    return metric, to_tip, cost_gradient(metric, to_tip)


@inline
def _bulge(cone: tuple[Metric, Vector, Vector], e: Vector, arm: float) -> float:
    """How far the cone raises an arm's U above its tangent."""
    metric, to_tip, gradient = cone
    one = minus(to_tip, e)
    near = cost_of(metric, one) - dot(gradient, one)
    if arm == 1:
        return near
    two = minus(one, e)
    return (4 * near - cost_of(metric, two) + dot(gradient, two)) / 3


@inline
def _arm(field: Field, node: int, step: int, steps: int, span: float) -> Arm:
    """Along a direction in which the grid has so many `steps` left, each of length `span`."""
    values, room = field.values, field.room
    near = values[node + step] if steps > 0 else np.inf
    if near == np.inf or (len(room) and room[node] + room[node + step] <= span):
        return np.inf, 1.0
    far = values[node + 2 * step] if steps > 1 else np.inf
    if 0 < far <= near and not (len(room) and room[node + step] + room[node + 2 * step] <= span):
        return (4 * near - far) / 3, 2 / 3
    return near, 1.0


@inline
def _upwind(
    field: Field, node: int, step: int, index: int, count: int, span: float
) -> tuple[float, float, float]:
    """The lower arm along an axis, and its side."""
    behind = _arm(field, node, -step, index, span)
    ahead = _arm(field, node, step, count - 1 - index, span)
    return (*behind, -1.0) if behind[0] <= ahead[0] else (*ahead, 1.0)


@inline
def _root(a: Arm, b: Arm, c: Arm, right: float) -> float:
    """Each arm's length is now its cost. Only those below the answer count."""
    a, b = (a, b) if a[0] <= b[0] else (b, a)
    b, c = (b, c) if b[0] <= c[0] else (c, b)
    a, b = (a, b) if a[0] <= b[0] else (b, a)
    rise, second, third = a[1] * math.sqrt(right), b[0] - a[0], c[0] - a[0]
    if rise > second:
        p, q = a[1] * a[1], b[1] * b[1]
        rise = (p * second + a[1] * b[1] * math.sqrt((p + q) * right - second**2)) / (p + q)
        if rise > third:
            p, q, r = 1 / p, 1 / q, 1 / (c[1] * c[1])
            mean = (q * second + r * third) / (p + q + r)
            spread = p * mean**2 + q * (second - mean) ** 2 + r * (third - mean) ** 2
            rise = mean + math.sqrt(max(right - spread, 0.0) / (p + q + r))
    return a[0] + rise


@inline
def _factored(
    cone: tuple[Metric, Vector, Vector], arm: tuple[float, float, float], e: Vector, axis: int
) -> tuple[float, float]:
    """The arm's U, and the part of the equation that a missing arm takes.

    In the line of nodes nearest to the tip no neighbour is lower, and yet there is a slope.
    """
    if arm[0] < np.inf:
        return arm[0] - _bulge(cone, moved((0.0, 0.0, 0.0), e, arm[2]), arm[1]), 0.0
    return arm[0], (cone[2][axis] / cone[0][axis]) ** 2 * (abs(cone[1][axis]) <= 0.5 + 1e-9)


@inline
def along_axes(medium: Medium, field: Field, node: int, x: Counts) -> float:
    (n, size), s, tip = medium[:2], metric_at(medium, node), _tip_at(field, node)
    a = _upwind(field, node, n[1] * n[2], x[0], n[0], size[0])
    b = _upwind(field, node, n[2], x[1], n[1], size[1])
    c = _upwind(field, node, 1, x[2], n[2], size[2]) if n[2] > 1 else (np.inf, 1.0, 1.0)
    first, second, third = (a[0], 0.0), (b[0], 0.0), (c[0], 0.0)
    if tip >= 0:
        cone = _cone_at(field, tip, x)
        first = _factored(cone, a, (1.0, 0.0, 0.0), 0)
        second = _factored(cone, b, (0.0, 1.0, 0.0), 1)
        third = _factored(cone, c, (0.0, 0.0, 1.0), 2)
    right = max(1 - first[1] - second[1] - third[1], 0.5)
    return _root((first[0], a[1] * s[0]), (second[0], b[1] * s[1]), (third[0], c[1] * s[2]), right)


@inline
def _ring_arm(
    medium: Medium, field: Field, node: int, x: Counts, i: int, j: int
) -> tuple[float, Vector]:
    """U, and the move to it."""
    n, e = medium.counts, (float(i), float(j), 0.0)
    steps = 0
    for k in (1, 2):
        steps += 0 <= x[0] + k * i < n[0] and 0 <= x[1] + k * j < n[1]
    value, arm = _arm(field, node, i * n[1] + j, steps, length(e, medium.size))
    if value < np.inf and _tip_at(field, node) >= 0:
        value -= _bulge(_cone_at(field, _tip_at(field, node), x), e, arm)
    return value, (arm * i, arm * j, 0.0)


@inline
def _between(m: Metric, a: tuple[float, Vector], b: tuple[float, Vector]) -> float:
    """The plane through V and both U with |p| − p·c = 1, if its path leaves between the arms."""
    ax, ay, bx, by = m[0] * a[1][0], m[1] * a[1][1], m[0] * b[1][0], m[1] * b[1][1]
    inverse = 1 / (ax * by - ay * bx)
    gap = (b[0] - a[0]) * inverse
    px, py, qx, qy = -ay * gap, ax * gap, (ay - by) * inverse, (bx - ax) * inverse  # p + rise·q
    pc, qc = 1 + px * m[3] + py * m[4], qx * m[3] + qy * m[4]
    square, half = qx * qx + qy * qy - qc * qc, px * qx + py * qy - pc * qc
    rise = (math.sqrt(half * half - square * (px * px + py * py - pc * pc)) - half) / square
    px, py, size = px + rise * qx, py + rise * qy, pc + rise * qc
    vx, vy = m[3] * size - px, m[4] * size - py
    inside = (vx * by - vy * bx) * inverse >= 0 and (ax * vy - ay * vx) * inverse >= 0
    return a[0] + rise if inside else np.inf


@inline
def round_the_ring(
    medium: Medium, field: Field, ring: Array, k: int, node: int, x: Counts
) -> float:
    """Now that the neighbour in direction k is settled."""
    m, arm = metric_at(medium, node), _ring_arm(medium, field, node, x, ring[k, 0], ring[k, 1])
    found = arm[0] + cost_of(m, arm[1])
    for beside in (k - 1 if k else len(ring) - 1, k + 1 if k + 1 < len(ring) else 0):
        other = _ring_arm(medium, field, node, x, ring[beside, 0], ring[beside, 1])
        if max(arm[0], other[0]) < np.inf:
            found = min(found, _between(m, arm, other))
    return found
