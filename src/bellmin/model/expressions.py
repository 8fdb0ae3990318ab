"""Formulas in problem files.

A formula is parsed here, never by Python, into a list of steps for a stack. A step is a number, a
variable, or one of the functions in the tables below, so a file cannot run code.

From loosest to tightest: or, and, not, comparisons, + and -, * / and %, a sign, ^ and **.
"""

import functools
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.model.errors import ProblemError, unknown
from bellmin.model.maps.map import Map

MAX_LENGTH, MAX_DEPTH = 100_000, 60
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}


class Condition(NamedTuple):
    """A comparison's outcome, and a function that is <= 0 where it holds."""

    holds: Any
    level: Any


class _InCells(NamedTuple):
    """A call of a map of booleans. In a region its boundary is placed by the distance to it."""

    cells: Map

    def condition(self, x: Sequence[Any], as_region: bool) -> Condition:
        holds = self.cells(*x)
        return Condition(holds, self.cells.distance()(*x)) if as_region else _condition(holds)


def _number(value: Any) -> Any:
    return value.holds * 1.0 if isinstance(value, Condition) else value


def _condition(value: Any) -> Condition:
    return value if isinstance(value, Condition) else Condition(value != 0, 1 - 2.0 * (value != 0))


def _both(a: Any, b: Any) -> Condition:
    a, b = _condition(a), _condition(b)
    return Condition(a.holds & b.holds, np.maximum(a.level, b.level))


def _opposite(a: Any) -> Condition:
    return Condition(~_condition(a).holds, -_condition(a).level)


def _either(a: Any, b: Any) -> Condition:
    return _opposite(_both(_opposite(a), _opposite(b)))


def _folded(function: Any) -> Callable[..., Any]:
    return lambda *parts: functools.reduce(function, parts)


_ONE_ARGUMENT = (
    "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p sqrt cbrt abs sign floor ceil"
)
_INVERSES = "sin cos tan sinh cosh tanh"
# name -> (function, least and most arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(np, name), 1, 1) for name in _ONE_ARGUMENT.split()},
    **{a + f: (getattr(np, "arc" + f), 1, 1) for f in _INVERSES.split() for a in ("a", "arc")},
    "ln": (np.log, 1, 1),
    "atan2": (np.arctan2, 2, 2),
    "arctan2": (np.arctan2, 2, 2),
    "pow": (np.power, 2, 2),
    "mod": (np.mod, 2, 2),
    "hypot": (_folded(np.hypot), 2, math.inf),
    "min": (_folded(np.minimum), 2, math.inf),
    "max": (_folded(np.maximum), 2, math.inf),
    "clip": (np.clip, 3, 3),
    "where": (lambda test, a, b: np.where(test != 0, a, b), 3, 3),
}
_COMPARISONS: dict[str, Callable[[Any, Any], Condition]] = {
    "<": lambda a, b: Condition(a < b, a - b),
    "<=": lambda a, b: Condition(a <= b, a - b),
    ">": lambda a, b: Condition(a > b, b - a),
    ">=": lambda a, b: Condition(a >= b, b - a),
    "==": lambda a, b: Condition(a == b, abs(a - b)),
    "!=": lambda a, b: Condition(a != b, 1 - 2.0 * (a != b)),
}
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINARY: dict[str, tuple[int, Callable[..., Any]]] = {
    "or": (_OR, _either),
    "and": (_AND, _both),
    **{symbol: (_COMPARE, function) for symbol, function in _COMPARISONS.items()},
    "+": (_SUM, operator.add),
    "-": (_SUM, operator.sub),
    "*": (_PRODUCT, operator.mul),
    "/": (_PRODUCT, operator.truediv),
    "%": (_PRODUCT, operator.mod),
    "^": (_POWER, operator.pow),
}
KEYWORDS = ("and", "or", "not")
_SPELLINGS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or"}
_TYPED = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", ""),
        **{"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="},
    }
)
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|&&|\|\||[<>=!]=|\S))"
)
_HINTS = {
    ",": "For a decimal, write a point: 0.5, not 0,5.",
    "=": "To compare, write ==.",
    "[": "Use the states' and controls' own names, and round brackets.",
    ".": "Write functions by their bare names: sin, not np.sin.",
}


def plain(text: str) -> str:
    """Text with what word processors put in (minus signs, superscripts) spelled out."""
    text = re.sub("[⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"^({power[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_TYPED).strip()


def _tokens(text: str) -> Iterator[tuple[str, str, bool]]:
    """(kind, text, whether a space comes before it)."""
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        word = _SPELLINGS.get(match[kind], match[kind])
        yield "symbol" if word in KEYWORDS else kind, word, match.start(kind) > match.start()


class Formula:
    """A parsed formula. `names` lists its variables, in the order that `evaluate` takes them.

    It may call the `maps`. With None for them any name may be called, but it cannot be evaluated.
    """

    def __init__(self, text: str, maps: Mapping[str, Map] | None = None) -> None:
        self._maps = maps
        if len(text) > MAX_LENGTH:
            raise ProblemError(
                f"The formula is longer than the limit of {MAX_LENGTH:,} characters."
            )
        self._names: dict[str, int] = {}
        self._steps: list[tuple[Any, int]] = []  # (function, arguments), or (operand, -1 or -2)
        self._pending = [("end", "", True), *reversed(list(_tokens(plain(text))))]
        self._last = ""
        self.kind = self._expression(0, 0)  # "number", "condition", or "count" of conditions
        self._expect("")
        self.names = list(self._names)

    def evaluate(self, variables: Sequence[Any], as_region: bool = False) -> Any:
        """`as_region` turns a condition into a function that is <= 0 where it holds."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step, count in self._steps:
                if count < 0:
                    stack.append(step if count == -1 else variables[step])
                    continue
                arguments = stack[-count:]
                logical = step in (_both, _either, _opposite)
                if isinstance(step, _InCells):
                    stack[-count:] = [step.condition(list(map(_number, arguments)), as_region)]
                    continue
                stack[-count:] = [step(*(arguments if logical else map(_number, arguments)))]
        return stack[0].level if as_region and self.kind == "condition" else _number(stack[0])

    def _take(self) -> tuple[str, str, bool]:
        token = self._pending.pop() if len(self._pending) > 1 else self._pending[0]
        self._last = token[1] or self._last
        return token

    def _unexpected(self, wanted: str) -> ProblemError:
        (kind, word, _), before = self._pending[-1], self._last[:40]
        if kind == "end":
            return ProblemError(f"The formula ends where {wanted} should follow.")
        if wanted != "a value" and (kind != "symbol" or word == "("):
            return ProblemError(
                f"An operator is missing; for a product write {before}*{word[:40]}."
            )
        place = f"after {before!r}" if before else "at the start"
        hint = "For an absolute value write abs(...)." if word == "or" else _HINTS.get(word, "")
        return ProblemError(
            f"Unexpected {word[:40]!r} {place}, in place of {wanted}. {hint}".strip()
        )

    def _expect(self, symbol: str) -> None:
        if self._pending[-1][1] != symbol:
            raise self._unexpected(repr(symbol) if symbol else "an operator")
        self._take()

    def _expression(self, least: int, depth: int) -> str:
        if depth > 3 * MAX_DEPTH:
            raise ProblemError(f"The formula is nested past the limit of {MAX_DEPTH} levels.")
        kind = self._operand(depth + 1)
        middle: list[tuple[Any, int]] = []
        while self._pending[-1][0] == "symbol" and self._pending[-1][1] in _BINARY:
            symbol = self._pending[-1][1]
            strength, function = _BINARY[symbol]
            if strength < least:
                break
            self._take()
            chained = strength == _COMPARE and bool(middle)
            self._steps += middle if chained else []  # a < b < c is a < b and b < c
            if len(self._steps) > 4 * MAX_LENGTH:
                raise ProblemError("The formula is past the limit on size; split it up.")
            start = len(self._steps)
            other = self._expression(_SIGN if strength == _POWER else strength + 1, depth + 1)
            middle = self._steps[start:] if strength == _COMPARE else []
            if symbol == "*" and kind == other == "condition":
                strength, function = _AND, _both
            self._steps += [(function, 2), (_both, 2)] if chained else [(function, 2)]
            counts = symbol == "+" and "number" not in (kind, other)
            kind = "condition" if strength <= _COMPARE else "count" if counts else "number"
        return kind

    def _operand(self, depth: int) -> str:
        kind, word, _ = self._pending[-1]
        if kind not in ("number", "name") and word not in ("(", "-", "+", "not"):
            raise self._unexpected("a value")
        self._take()
        if kind == "number":
            self._steps.append((np.float64(word), -1))
        elif kind == "name" and self._pending[-1][1] == "(":
            return self._call(word, depth)
        elif kind == "name" and [t[1].lower() for t in self._pending[-3:]] == ["(", "missing", "."]:
            del self._pending[-2:]
            return self._call(word, depth, of_missing=True)
        elif kind == "name":
            if self._pending[-1][1] in ("[", "."):
                raise self._unexpected("an operator")
            self._steps.append((self._names.setdefault(word, len(self._names)), -2))
        elif word == "(":
            inner = self._expression(0, depth)
            self._expect(")")
            return inner
        else:
            self._expression(_NOT if word == "not" else _SIGN, depth)
            self._steps.append(({"not": _opposite, "-": operator.neg, "+": operator.pos}[word], 1))
        return "condition" if word == "not" else "number"

    def _callee(self, name: str, of_missing: bool) -> tuple[Any, int, float]:
        if name.lower() in FUNCTIONS and not of_missing:
            return FUNCTIONS[name.lower()]
        if self._maps is None:
            return None, 1, math.inf
        alike = [key for key in self._maps if key.casefold() == name.casefold()]
        if name not in self._maps and len(alike) != 1:
            if of_missing:
                raise unknown("map", name[:40], self._maps)
            error = unknown("function", name[:40], [*self._maps, *FUNCTIONS])
            raise ProblemError(f"{error} For a product write {name[:40]}*(...).")
        found = self._maps[name if name in self._maps else alike[0]]
        found, dimension = found.missing if of_missing else found, found.values.ndim
        return _InCells(found) if found.values.dtype == bool else found, dimension, dimension

    def _call(self, name: str, depth: int, of_missing: bool = False) -> str:
        """`of_missing`: the call is of a map's missing samples, as in current.missing(x, y)."""
        function, least, most = self._callee(name, of_missing)
        count, decimal = 0, False
        while count == 0 or self._pending[-1][1] == ",":
            after_digits = self._last.isdigit()
            self._take()
            kind, word, spaced = self._pending[-1]
            decimal |= (
                count > 0 and after_digits and kind == "number" and word.isdigit() and not spaced
            )
            self._expression(0, depth)
            count += 1
        self._expect(")")
        if not least <= count <= most:
            wanted = f"{least}" if least == most else f"at least {least}"
            hint = f" {_HINTS[',']}" if decimal else ""
            raise ProblemError(f"{name} takes {wanted} argument(s), not {count}.{hint}")
        if decimal and count > least and function is not None:
            raise ProblemError(
                f"A comma between digits in {name}(...) is ambiguous. {_HINTS[',']} "
                "Between two arguments, put a space after the comma."
            )
        self._steps.append((function, count))
        return "condition" if isinstance(function, _InCells) else "number"
