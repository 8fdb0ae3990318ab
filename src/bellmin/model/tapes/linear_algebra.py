"""Norms and small linear systems without a branch, so that they can be recorded."""

from typing import Any

import numpy as np

from bellmin.model.tapes.recorder import Untraceable

_LARGEST = 12  # A matrix may have so many rows, since an elimination records n^3 steps.


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    along = {"axis": axis, "keepdims": keepdims}
    of_vectors = isinstance(axis, int) or (axis is None and x.ndim == 1)
    if ord is None or ord == (2 if of_vectors else "fro"):
        return np.sqrt(np.sum(x * x, **along))
    if not of_vectors or ord == 0:
        raise Untraceable(f"a norm of order {ord} is not among a tape's operations")
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), **along)
    return np.sum(abs(x) ** ord, **along) ** (1 / ord)


def _eliminated(matrix: Any, right: Any) -> tuple[Any, Any]:
    """[matrix, right] made upper triangular, by partial pivoting; and the sign of its swaps."""
    n, sign = len(matrix), np.ones(())
    if matrix.shape != (n, n) or n > _LARGEST:
        raise Untraceable(f"only one square matrix of at most {_LARGEST} rows is traced")
    rows = np.concatenate([matrix, right], axis=1)
    for k in range(n):
        for i in range(k + 1, n):
            swaps = abs(rows[i, k]) > abs(rows[k, k])
            pair = rows[[k, i], k:]
            rows[[k, i], k:], sign = np.where(swaps, pair[::-1], pair), np.where(swaps, -sign, sign)
        for i in range(k + 1, n):
            factor = np.where(rows[i, k] == 0, 0.0, np.divide(rows[i, k], rows[k, k]))
            rows[i, k:] = rows[i, k:] - factor * rows[k, k:]
    return rows, sign


def solve(a: Any, b: Any) -> Any:
    n = len(a)
    rows = _eliminated(a, b.reshape(n, -1))[0]
    x = rows[:, n:]
    for k in reversed(range(n)):
        for i in range(k + 1, n):
            x[k] = x[k] - rows[k, i] * x[i]
        x[k] = x[k] / rows[k, k]
    return x.reshape(b.shape)


def inverse(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


def determinant(a: Any) -> Any:
    rows, sign = _eliminated(a, a[:, :0])
    return sign * np.prod(rows.diagonal())
