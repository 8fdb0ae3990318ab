"""Choices with no branch, for formulas that are traced, run on arrays, or inlined by Numba."""

from typing import Any

from numba import types
from numba.extending import lower_builtin, type_callable

from bellmin._jit import formula
from bellmin.model.tapes.symbols import select


def where(test: Any, a: Any, b: Any) -> Any:
    return select(test, a, b)


def lesser(a: Any, b: Any) -> Any:
    """As Python's `min`, it gives `a` if either is NaN. That is one instruction."""
    return select(b < a, b, a)


def greater(a: Any, b: Any) -> Any:
    return select(a < b, b, a)


@formula
def clipped(x: Any, lowest: Any, highest: Any) -> Any:
    return lesser(greater(x, lowest), highest)


def _teach_numba(function: Any, count: int, comparison: str) -> None:
    """Numba emits the instruction itself, which takes it no time to compile."""

    @type_callable(function)
    def _(context: Any) -> Any:
        if comparison:
            return lambda a, b: context.unify_types(a, b)
        return lambda test, a, b: context.unify_types(a, b)

    @lower_builtin(function, *[types.Any] * count)
    def _(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pairs = zip(given[-2:], signature.args[-2:], strict=True)
        a, b = (context.cast(builder, *pair, signature.return_type) for pair in pairs)
        if comparison:
            return builder.select(builder.fcmp_ordered(comparison, b, a), b, a)
        return builder.select(context.is_true(builder, signature.args[0], given[0]), a, b)


_teach_numba(where, 3, "")
_teach_numba(lesser, 2, "<")
_teach_numba(greater, 2, ">")
