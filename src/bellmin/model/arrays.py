"""The array type, and checks on the numbers that users pass."""

import math
import numbers
import sys
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bellmin.model.errors import ProblemError

Array = NDArray[Any]


def finite_number(value: Any, what: str) -> float:
    """`value` as a float, or an error that names `what`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ProblemError(f"{what} must be a number, not {value!r}.")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ProblemError(f"{what} is past the limit of {sys.float_info.max:.1e} for a number.")
    if not math.isfinite(value):
        raise ProblemError(f"{what} is {value}; give a finite number.")
    return float(value)


def positive_number(value: Any, what: str) -> float:
    number = finite_number(value, what)
    if number <= 0:
        raise ProblemError(f"{what} is {number:g}; give a positive number.")
    return number


def whole_number(value: Any, what: str, least: int = 1) -> int:
    number = finite_number(value, what)
    if number != int(number) or number < least:
        raise ProblemError(f"{what} is {value}; give a whole number, at least {least}.")
    return int(number)


def float_array(value: Any, what: str) -> Array:
    """A copy of `value` as floats, or an error that names `what`."""
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(f"{what} must be real numbers in a regular array.") from None


def finite_array(value: Any, what: str) -> Array:
    array = float_array(value, what)
    if not np.isfinite(array).all():
        raise ProblemError(f"{what} holds NaN or infinity; give finite numbers.")
    return array


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def read_only_arrays(state: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes, as a copy or a pickle should restore them."""
    return {k: read_only(v) if isinstance(v, np.ndarray) else v for k, v in state.items()}


def empty(shape: int | tuple[int, ...], dtype: type = float) -> Any:
    """The default of a dataclass's array that some problems do not need."""
    return field(default_factory=lambda: np.zeros(shape, dtype))
