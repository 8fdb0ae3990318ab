"""Stand-ins for what takes plain numbers alone: `math`, `int`, and an index into an array.

A model in discrete time is often written so, as in `speed[int(t)]`, and long steps cannot call it
from Python.
"""

import math
import types
from typing import Any

import numpy as np

from bellmin.model.tapes.symbols import Symbol

_SAME = "sqrt exp expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor ceil trunc hypot cbrt"
_OF_MATH = {name: getattr(np, name) for name in _SAME.split()} | {"pow": np.power, "fabs": np.abs}
_OF_MATH |= {name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")}
_OF_MATH["log"] = lambda x, base=math.e: np.log(x) / math.log(base)


def _on_symbols(original: Any, traced: Any) -> Any:
    return lambda *given: (traced if any(type(a) is Symbol for a in given) else original)(*given)


_FUNCTIONS = {
    id(original): _on_symbols(original, traced)
    for original, traced in (
        *((getattr(math, name), traced) for name, traced in _OF_MATH.items()),
        *((int, np.trunc), (round, np.rint), (float, lambda x: x)),
    )
}


class _Listed(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        plain = self.view(np.ndarray)
        if type(index) is not Symbol:
            return plain[index]
        counted = np.where(index < 0, index + len(plain), index)
        return np.interp(counted, np.arange(len(plain)), plain, np.nan, np.nan)


def for_plain_numbers(value: Any) -> Any:
    """What a function sees in place of `value`; None if this has no stand-in for it."""
    if value is math:
        return types.SimpleNamespace(**{k: _FUNCTIONS.get(id(v), v) for k, v in vars(math).items()})
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "fiu":
        return value.view(_Listed)
    return _FUNCTIONS.get(id(value))
