"""Read a function's form in the controls off its tape:

    f = g(x) + B(x) u,    l = c(x) + q(x).u + u'R(x)u / 2 + gamma(x).|u|.

Each step is rewritten as a polynomial in u and |u|, whose coefficients are steps in x alone. That
is algebra and no sampling, so a term counts however narrow the region in which it acts. A step
that is no such polynomial leaves the function to the search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Box, ControlSet
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, select
from bellmin.model.tapes.tape import Tape, operands
from bellmin.model.user_function import UserFunction

Term = tuple[str, int, int]  # its kind and its controls; ("product", j, j) stands for u_j^2 / 2
CONSTANT: Term = ("constant", 0, 0)
Polynomial = dict[Term, Symbol]


@dataclass(frozen=True, eq=False)
class _Root:
    """The square root of a polynomial, as in a norm that will be squared."""

    square: Polynomial


@dataclass(frozen=True, eq=False)
class _Test:
    """Whether a polynomial is positive."""

    of: Polynomial


class _NoForm(Exception):
    pass


def _sum(first: Polynomial, second: Polynomial, sign: int = 1) -> Polynomial:
    total = dict(first)
    for term, factor in second.items():
        if term in total:
            total[term] = total[term] + factor if sign > 0 else total[term] - factor
        else:
            total[term] = factor if sign > 0 else -factor
    return _tidy(total)


def _tidy(polynomial: Polynomial) -> Polynomial:
    return {term: factor for term, factor in polynomial.items() if factor.constant != 0}


def _scaled(polynomial: Polynomial, by: Any) -> Polynomial:
    return _tidy({term: factor * by for term, factor in polynomial.items()})


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for one, a in first.items():
        for other, b in second.items():
            (kind, j, _), (other_kind, k, _) = one, other
            if CONSTANT in (one, other):
                part = {other if one == CONSTANT else one: a * b}
            elif kind == other_kind == "linear" or (one == other and kind == "absolute"):
                part = {("product", min(j, k), max(j, k)): a * b * (2 if j == k else 1)}
            else:
                raise _NoForm
            total = _sum(total, part)
    return total


class _Algebra:
    def __init__(self, states: int, controls: ControlSet) -> None:
        self.recorder, self._controls = Recorder(states), controls
        self.zero = Symbol(self.recorder, self.recorder.constant(0))
        self._inputs = [{CONSTANT: Symbol(self.recorder, i)} for i in range(states)]
        for j, (lo, hi) in enumerate(zip(controls.lower, controls.upper, strict=True)):
            free = {("linear", j, j): self.zero + 1}
            self._inputs.append(free if lo < hi else _tidy({CONSTANT: self.zero + lo}))

    def forms(self, tape: Tape) -> list[Polynomial]:
        found: list[Any] = []
        for step in tape.steps:
            used = [found[k] for k in operands(step)]
            if step[0] == "input":
                found.append(self._inputs[step[1]])
            elif all(map(_is_fixed, used)):
                plain = [part.get(CONSTANT, self.zero).step for part in used]
                found.append(
                    _tidy({CONSTANT: Symbol(self.recorder, self.recorder.copy(step, plain, ()))})
                )
            else:
                found.append(self._step(step[0], *used))
        return [self._polynomial(found[k]) for k in tape.outputs]

    def _polynomial(self, form: Any) -> Polynomial:
        if isinstance(form, dict):
            return form
        if isinstance(form, _Root) and len(form.square) == 1:
            (((kind, j, k), factor),) = form.square.items()
            if kind == "product" and j == k:
                return _scaled(
                    self._absolute({("linear", j, j): self.zero + 1}), np.sqrt(factor / 2)
                )
        raise _NoForm

    def _step(self, name: str, *used: Any) -> Any:
        if name == "multiply" and used[0] is used[1] and isinstance(used[0], _Root):
            return used[0].square
        if name == "hypot":
            squares = [self._step("multiply", part, part) for part in used]
            return _Root(_sum(*squares))
        if name == "where":
            return self._where(used[0], *map(self._polynomial, used[1:]))
        a, b = self._polynomial(used[0]), self._polynomial(used[-1])
        match name:
            case "add" | "subtract":
                return _sum(a, b, 1 if name == "add" else -1)
            case "negative":
                return _sum({}, a, -1)
            case "multiply":
                return _product(a, b)
            case "divide" if _is_fixed(b):
                return {term: factor / b.get(CONSTANT, self.zero) for term, factor in a.items()}
            case "sqrt":
                return _Root(a)
            case "absolute":
                return self._absolute(a)
            case "less" | "less_equal":
                return _Test(_sum(b, a, -1))
            case "maximum" | "minimum":
                return self._where(
                    _Test(_sum(a, b, -1)), *((a, b) if name == "maximum" else (b, a))
                )
        raise _NoForm

    def _sign(self, polynomial: Polynomial) -> int:
        """1 if it is >= 0 all over the control set, -1 if <= 0, and 0 if that is not plain."""
        least = greatest = 0.0
        for (kind, j, k), factor in polynomial.items():
            if factor.constant is None or j != k:
                return 0
            lo, hi = self._controls.lower[j], self._controls.upper[j]
            size = max(-lo, hi)
            ends = {"constant": (1, 1), "linear": (lo, hi), "absolute": (0, size)}
            span = [factor.constant * end for end in ends.get(kind, (0, size * size / 2))]
            least, greatest = least + min(span), greatest + max(span)
        return 1 if least >= 0 else -1 if greatest <= 0 else 0

    def _absolute(self, polynomial: Polynomial) -> Polynomial:
        if sign := self._sign(polynomial):
            return _scaled(polynomial, sign)
        if len(polynomial) != 1:
            raise _NoForm
        (((kind, j, k), factor),) = polynomial.items()
        if j != k:
            raise _NoForm
        if kind == "linear" and not (sign := self._sign({(kind, j, j): self.zero + 1})):
            return {("absolute", j, j): abs(factor)}
        return {(kind, j, j): abs(factor) * (sign or 1)}

    def _where(self, test: Any, a: Polynomial, b: Polynomial) -> Polynomial:
        if _is_fixed(test):
            chosen, zero = test.get(CONSTANT, self.zero), self.zero
            return _tidy(
                {term: select(chosen, a.get(term, zero), b.get(term, zero)) for term in a | b}
            )
        if not isinstance(test, _Test):
            raise _NoForm
        # Only a continuous choice is a polynomial: the two must differ by a multiple of the test.
        height, (term, factor) = _sum(a, b, -1), next(iter(test.of.items()), (CONSTANT, self.zero))
        ratio: Any = 1 if _same(height, test.of) else -1 if _same(_sum(b, a, -1), test.of) else None
        if ratio is None and factor.constant and height.keys() == test.of.keys() == {term}:
            ratio = height[term] / factor
        if ratio is None:
            raise _NoForm
        if sign := self._sign(test.of):
            return a if sign > 0 else b
        return _scaled(_sum(_sum(a, b), _scaled(self._absolute(test.of), ratio)), 0.5)


def _is_fixed(form: Any) -> bool:
    return isinstance(form, dict) and len(form) == (CONSTANT in form)


def _same(first: Polynomial, second: Polynomial) -> bool:
    return {t: v.step for t, v in first.items()} == {t: v.step for t, v in second.items()}


class Form:
    """The coefficients of one traced function, as a tape of the states."""

    def __init__(
        self, function: UserFunction, terms: list[list[Term]], tape: Tape, u: Array
    ) -> None:
        self._function, self._terms, self._tape, self._u = function, terms, tape, list(u)

    def rows(self, x: Sequence[Array]) -> list[dict[Term, Array]] | None:
        """For each component, its coefficients at these states."""
        found = iter(self._function.checked(self._tape.evaluate(x), [list(x), self._u]))
        return [{term: next(found) for term in terms} for terms in self._terms]

    def recorded(self, recorder: Recorder) -> list[dict[Term, int]]:
        """The same as steps, where the recorder's inputs are the states."""
        found = iter(recorder.replay(self._tape, range(recorder.inputs)))
        return [{term: next(found) for term in terms} for terms in self._terms]


def form_of(function: UserFunction, controls: ControlSet, curved: bool) -> Form | None:
    """`curved`: it is the cost, which may have squares and absolute values."""
    assert function.tape is not None
    algebra = _Algebra(function.tape.inputs - len(controls), controls)
    try:
        forms = [{CONSTANT: algebra.zero} | form for form in algebra.forms(function.tape)]
    except _NoForm:
        return None
    if not curved and any(term[0] not in ("constant", "linear") for form in forms for term in form):
        return None
    tape = algebra.recorder.tape([factor.step for form in forms for factor in form.values()])
    middle = (controls.lower + controls.upper) / 2  # for the message about a coefficient's NaN
    return Form(function, [list(form) for form in forms], tape, middle)


def affine_parts(tape: Tape, inputs: int) -> Tape | None:
    """If a tape is affine in its last inputs, each from -1 to 1: a tape of the others.

    That gives every output's constant, then every output's factor of the first input, and so on.
    """
    algebra = _Algebra(tape.inputs - inputs, Box({str(j): (-1, 1) for j in range(inputs)}))
    try:
        forms = algebra.forms(tape)
    except _NoForm:
        return None
    terms = [CONSTANT, *(("linear", j, j) for j in range(inputs))]
    if any(term not in terms for form in forms for term in form):
        return None
    return algebra.recorder.tape([f.get(term, algebra.zero).step for term in terms for f in forms])
