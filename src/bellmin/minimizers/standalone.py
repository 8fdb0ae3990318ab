"""`minimize`: the local problem on its own, with no grid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.local import Batch
from bellmin.minimizers.settings import Settings, Splitting, checked_settings
from bellmin.model.arrays import Array, finite_array
from bellmin.model.controls import ControlSet, Finite, checked_controls
from bellmin.model.errors import ProblemError, unknown, warn


@dataclass(frozen=True)
class Minimum:
    """What `minimize` finds: the control `u`, its `value`, the `iterations`, and if it `converged`.

    For a batch, `u` has shape (m, n), and the other three have shape (n,).
    """

    u: Array
    value: Any
    iterations: Any
    converged: Any


def minimize(
    controls: ControlSet,
    *,
    quadratic: Any = 0,
    linear: Any = 0,
    l1: Any = 0,
    method: str | Settings = "exact",
    tol: float | None = None,
    start: Any = None,
    **others: Any,
) -> Minimum:
    """Minimise u'·quadratic·u / 2 + linear·u + sum_j l1_j |u_j| over a control set.

    `quadratic` is a number, a diagonal or a matrix. `linear` may be a batch of shape (m, n).
    `tol` and `start` are for the iterative methods; a direct one meets any tolerance.
    """
    for key in others:
        raise unknown("option", key, ["quadratic", "linear", "l1", "method", "tol", "start"])
    m = len(checked_controls(controls))
    settings = _with_tolerance(checked_settings(method), tol)
    square, weights = _matrix(quadratic, m), _columns(l1, m, "l1", 1)[:, 0]
    slopes = _columns(linear, m, "linear")
    count = slopes.shape[1]
    slots, rows = _coefficients(controls, square, slopes, weights)
    convexity = Convexity() if isinstance(controls, Finite) else Convexity.of(slots, rows)
    minimizer = structured_minimizer(settings, slots, controls, convexity)
    warm = _columns(0 if start is None else start, m, "start", count)
    u, iterations = np.empty((m, count)), np.empty(count, dtype=int)
    batch = Batch(0, m, len(rows), min(count, minimizer.batch_size))
    for first in range(0, count, minimizer.batch_size):
        part = slice(first, min(first + minimizer.batch_size, count))
        n = batch.count = part.stop - first
        for slot, row in enumerate(rows):
            batch.coefficients[slot, :n] = np.broadcast_to(row, count)[part]
        batch.control[:, :n] = warm[:, part]
        minimizer.minimize(batch)
        u[:, part], iterations[part] = batch.control[:, :n], batch.iterations[:n]
    value = ((0.5 * square @ u + slopes) * u).sum(axis=0) + weights @ np.abs(u)
    if (iterations < 0).any():
        warn(f'"{settings.name}" did not settle; raise its max_iterations, or use "exact".')
    if np.ndim(linear) == 2:
        return Minimum(u, value, np.abs(iterations), iterations >= 0)
    return Minimum(u[:, 0], float(value[0]), abs(int(iterations[0])), bool(iterations[0] >= 0))


def _with_tolerance(settings: Any, tol: float | None) -> Any:
    if isinstance(settings, Splitting):
        return Splitting(_with_tolerance(settings.smooth, tol))
    return replace(settings, tol=tol) if tol is not None and hasattr(settings, "tol") else settings


def _matrix(quadratic: Any, m: int) -> Array:
    given = finite_array(quadratic, "quadratic")
    if given.shape not in ((), (m,), (m, m)):
        raise ProblemError(
            f"quadratic has shape {given.shape}; give a number, {m} numbers or a {m}x{m} matrix."
        )
    return (given + given.T) / 2 if given.ndim == 2 else np.eye(m) * given


def _columns(given: Any, m: int, what: str, count: int | None = None) -> Array:
    array = finite_array(given, what)
    columns = array.shape[1] if array.ndim == 2 else 1
    if array.ndim > 2 or (array.ndim and len(array) != m) or columns not in (1, count or columns):
        raise ProblemError(f"{what} has shape {array.shape}; give one row a control, {m} in all.")
    return np.broadcast_to(array if array.ndim != 1 else array[:, None], (m, count or columns))


def _coefficients(
    controls: ControlSet, square: Array, slopes: Array, weights: Array
) -> tuple[Array, list[Array]]:
    """The slots and their rows, as the solver's tables would hold them."""
    if isinstance(controls, Finite):
        u = controls.points
        fixed = 0.5 * (u @ square * u).sum(axis=1) + np.abs(u) @ weights
        slots = np.array([[k + 1, 0] for k in range(len(u))])
        return slots, [np.zeros(1), *(u @ slopes + fixed[:, None])]
    m = len(controls)
    constants = {0.0: 0}
    slots = np.zeros((m + 1, m + 1), dtype=np.int64)
    for index, entry in np.ndenumerate(np.vstack([square, weights])):
        slots[index] = constants.setdefault(float(entry), len(constants))
    slots[:m, m] = len(constants) + np.arange(m)
    return slots, [*(np.array([entry]) for entry in constants), *slopes]
