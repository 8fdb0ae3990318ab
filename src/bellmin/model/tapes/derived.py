"""NumPy's functions that are no operations of a tape, written with those that are."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _log_of_sum(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


def _choice(test: Any, a: Any, b: Any) -> Any:
    """Choose by a symbol. Given plain numbers, NumPy would make an array of them."""
    found = np.where(test, a, b)
    return found[()] if isinstance(found, np.ndarray) else found


def _floor_divide(a: Any, b: Any) -> Any:
    return _choice(b == 0, np.divide(a, b), np.rint((a - np.remainder(a, b)) / b))


def _sign_bit(a: Any) -> Any:
    """Whether the sign bit is set, as it is in −0 too, whose reciprocal is −∞."""
    return (a < 0) | (np.divide(1, a) < 0)


# What these ufuncs do to one entry.
ON_ENTRIES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "fabs": lambda a: abs(1.0 * a),
    "square": lambda a: a * a,
    "reciprocal": lambda a: np.divide(1, a),
    "float_power": lambda a, b: np.power(1.0 * a, b),
    "exp2": lambda a: np.power(2.0, a),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.sign(a) * np.floor(abs(a)),
    "fmod": lambda a, b: np.sign(a) * np.remainder(abs(a), abs(b)),
    "signbit": _sign_bit,
    "logaddexp": _log_of_sum,
    "logaddexp2": lambda a, b: _log_of_sum(a * math.log(2), b * math.log(2)) / math.log(2),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "floor_divide": _floor_divide,
    "copysign": lambda a, b: _choice(_sign_bit(b), -abs(a), abs(a)),
    "heaviside": lambda a, at_zero: _choice(a == 0, at_zero, 1.0 * (a > 0)),
    "fmin": lambda a, b: _choice((a < b) | (b != b), a, b),
    "fmax": lambda a, b: _choice((a > b) | (b != b), a, b),
}


def _dot(a: Any, b: Any) -> Any:
    """The dot product along the last axis, with the others broadcast."""
    return np.matmul(a[..., None, :], b[..., None])[..., 0, 0][()]


# Ufuncs that return two arrays, or that work on whole vectors.
ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "divmod": lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)),
    "modf": lambda a: (np.fmod(a, 1.0), np.trunc(a)),
    "vecdot": lambda a, b, axis=-1: _dot(np.moveaxis(a, axis, -1), np.moveaxis(b, axis, -1)),
    "matvec": lambda a, b: _dot(a, b[..., None, :]),
    "vecmat": lambda a, b: _dot(a[..., None, :], b.swapaxes(-1, -2)),
}


def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    limits = (a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)
    for bound, limit in limits:
        a = a if bound is None else limit(a, bound)
    return a


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.clip: clip,
    np.sinc: lambda x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.polyval: lambda p, x: functools.reduce(lambda total, c: total * x + c, p, 0.0),
}
# These only move entries about, or come down to ufuncs.
AS_THEY_ARE = {
    getattr(np, name)
    for names in (
        "sum prod max min amax amin any all ptp cumsum cumprod diff trace",
        "dot vdot inner outer cross kron einsum tensordot",
        "concatenate stack hstack vstack column_stack block append delete insert split",
        "reshape ravel squeeze transpose moveaxis expand_dims flip roll take tile repeat diag",
        "atleast_1d atleast_2d broadcast_to broadcast_arrays copy real shape ndim size",
        "zeros_like ones_like empty_like full_like copyto",
    )
    for name in names.split()
}
