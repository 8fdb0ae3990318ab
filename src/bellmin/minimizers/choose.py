"""Pick the fastest exact minimiser for a structure, or check that a named one fits it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bellmin.grid.threads import spans
from bellmin.minimizers import settings as named
from bellmin.minimizers.ball import IsotropicBall
from bellmin.minimizers.box import SeparableBox
from bellmin.minimizers.closed import ZERO
from bellmin.minimizers.coupled import Coupled, DriftingBall
from bellmin.minimizers.finite import FiniteSet
from bellmin.minimizers.local import Minimizer
from bellmin.minimizers.nonconvex import NonConvex
from bellmin.minimizers.paper.chambolle_pock import PrimalDual
from bellmin.minimizers.paper.comparison import PointComparison
from bellmin.minimizers.paper.newton import SemismoothNewton
from bellmin.minimizers.paper.sphere import SphereNewton
from bellmin.minimizers.paper.splitting import splitting
from bellmin.minimizers.points import spread_points
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite
from bellmin.model.errors import ProblemError

_AT_ONCE = 2**14  # So many matrices are checked at a time.
_MOST_DRIFTING = 3  # The closed form of a ball with drift has 3^m cases.


def _is_convex(matrices: Array) -> bool:
    root = np.sqrt(np.maximum(matrices.diagonal(axis1=1, axis2=2), 1e-150))
    return bool(np.linalg.eigvalsh(matrices / root[:, None] / root[:, :, None]).min() >= -1e-12)


@dataclass(frozen=True)
class Convexity:
    quadratic: bool = True  # R >= 0 at every state
    l1: bool = True  # gamma >= 0 at every state

    @classmethod
    def of(cls, slots: Array, rows: Sequence[Array]) -> "Convexity":
        """Judge it from the values that each slot takes, as arrays that broadcast."""
        m = slots.shape[1] - 1
        square, weights = slots[-m - 1 : -1, :m], slots[-1, :m]
        convex = all(np.min(rows[slot]) >= 0 for slot in square.diagonal())
        if convex and np.count_nonzero(square) > np.count_nonzero(square.diagonal()):
            entries = np.broadcast_arrays(*(rows[slot] for slot in square.ravel()))
            convex = all(
                _is_convex(np.stack([entry.flat[part] for entry in entries], -1).reshape(-1, m, m))
                for part in spans(0, entries[0].size, _AT_ONCE)
            )
        return cls(convex, all(np.min(rows[slot]) >= 0 for slot in weights))


def _exact(slots: Array, controls: ControlSet, convexity: Convexity) -> Minimizer:
    if not convexity.quadratic:
        return NonConvex(slots, controls)
    m = len(controls)
    gains, drift, square = slots[: -m - 1, :m], slots[: -m - 1, m], slots[-m - 1 : -1, :m]
    drivers = np.count_nonzero(gains, axis=1)
    diagonal = np.count_nonzero(square) == np.count_nonzero(square.diagonal())
    if diagonal and drivers.max(initial=0) <= 1:
        is_round = len(set(square.diagonal())) == 1
        if isinstance(controls, Ball) and is_round and not drift[drivers > 0].any():
            return IsotropicBall(slots, controls.radius)
        if convexity.l1 and (m == 1 or not isinstance(controls, Ball)):
            return SeparableBox(slots, controls)
        is_plain = (np.count_nonzero(gains, axis=0) == 1).all() and not slots[-1, :m].any()
        if isinstance(controls, Ball) and is_round and is_plain and m <= _MOST_DRIFTING:
            return DriftingBall(slots, controls)
    return Coupled(slots, controls)


def _misfit(settings: named.Settings, reason: str, instead: str) -> ProblemError:
    return ProblemError(f'The minimizer "{settings.name}" {reason}. Use {instead} instead.')


def structured_minimizer(
    settings: named.Settings, slots: Array, controls: ControlSet, convexity: Convexity
) -> Minimizer:
    """The minimiser for tabulated coefficients."""
    if isinstance(controls, Finite):
        if not isinstance(settings, named.Exact | named.Comparison):
            raise _misfit(settings, "needs a Box or a Ball, not a Finite set", '"exact"')
        return FiniteSet(slots, controls.points)
    m = len(controls)
    smooth = settings.smooth if isinstance(settings, named.Splitting) else settings
    if isinstance(smooth, named.ChambollePock) and not convexity.quadratic:
        raise _misfit(smooth, "needs a cost that is convex in the controls", '"newton" or "exact"')
    if isinstance(settings, named.Comparison):
        return PointComparison(slots, spread_points(controls, settings.points))
    if isinstance(settings, named.ChambollePock):
        return PrimalDual(slots, controls, settings)
    if isinstance(settings, named.Newton):
        return SemismoothNewton(slots, controls, settings, ramps=bool(slots[-1, :m].any()))
    if isinstance(settings, named.Splitting):
        return splitting(slots, controls, settings)
    if isinstance(settings, named.Sphere):
        if not isinstance(controls, Ball):
            raise _misfit(settings, "needs a Ball of controls", '"newton" or "exact"')
        if (slots[-m - 1 : -1, :m].diagonal() != ZERO).any():
            reason = "is for least-time costs, and this one has a squared control"
            raise _misfit(settings, reason, '"newton" or "exact"')
        return SphereNewton(slots, controls, settings)
    return _exact(slots, controls, convexity)
