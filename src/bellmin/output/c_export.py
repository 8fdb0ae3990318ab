"""The feedback law as one C99 file: a header, its tables, and then fixed code."""

import functools
import json
import math
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bellmin.feedback.law import Law, needs_functions
from bellmin.feedback.small.loss import Loss, loss_of
from bellmin.model.arrays import Array, whole_number
from bellmin.model.errors import ProblemError, unknown, warn
from bellmin.model.files import PathLike, check_writable, write_text
from bellmin.output.c_full import full_law, numbers_a_slice
from bellmin.output.c_jumps import jump_law, without_controls
from bellmin.output.c_parts import CLaw, check_interpolation
from bellmin.output.c_sets import has_filter, set_law
from bellmin.output.c_small import small_law
from bellmin.output.c_stated import as_stated, stating
from bellmin.output.c_text import in_single_precision, with_operations
from bellmin.output.c_value import value_table, with_value

PRECISIONS = ("double", "single")
_MUCH = 0.1  # A mean rise in cost above this share is warned of.
_LARGE = 10_000_000  # A source of more characters takes a compiler seconds, and much memory.


class ExportedLaw:
    """What a law in C takes, and what it loses in closed loop against the solution's own.

    bytes: of its tables.
    excess_cost: the mean relative rise in `achieved`, over trusted states; inf if a run fails.
    failures: the share of those runs that fail with the exported law alone.

    Without `max_bytes`, the last two are measured when they are first read.
    """

    def __init__(self, size: int, measure: Callable[[], Loss]) -> None:
        self.bytes, self._loss = size, functools.cache(measure)

    @property
    def excess_cost(self) -> float:
        return math.inf if self.failures else self._loss().mean_rise

    @property
    def failures(self) -> float:
        return self._loss().failures

    def __str__(self) -> str:
        size = f"{self.bytes:,} bytes of tables"
        if not self._loss.cache_info().currsize:
            return size
        rise = f"{self._loss().mean_rise:+z.2%} in cost"
        rise = (
            f"{self.failures:.1%} of runs FAIL, with {rise} in the rest" if self.failures else rise
        )
        return f"{size}; in closed loop, {rise}"

    def __repr__(self) -> str:
        return f"ExportedLaw({self})"


def _measured(law: Law, written: CLaw, single: bool) -> Loss:
    """In single precision the states and the controls are rounded; the arithmetic is not."""
    if written.policy is None and not single:
        return Loss(0.0, 0.0)
    if has_filter(law):  # It has no cost.
        return Loss(math.nan, 0.0)
    policy, controls = written.policy or law.control, law.outline.controls

    def rounded(x: Array, t: float) -> Array:
        u = policy(x.astype(np.float32).astype(float), t)
        return controls.project(u.astype(np.float32).astype(float))

    return loss_of(law.intact(), rounded if single else policy)


def _quoted(text: str) -> str:
    """The user's text, unable to end a comment or to form a trigraph."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")


def _header(law: Law, function: str, real: str, macros: dict[str, Any], notes: list[str]) -> str:
    outline = law.outline
    timed = len(law.data.times) > 1 and law.steers and bool(law.outline.control_names)
    calls = [f"    void {function}(const {real} *x, {real} *u);"]
    calls += [f"    void {function}_at(const {real} *x, {real} t, {real} *u);"] * timed
    value = f"    {real} {function.removesuffix('control')}value"
    calls += [f"{value}(const {real} *x);"] * ("VALUE_SIGN" in macros)
    calls += [f"{value}_at(const {real} *x, {real} t);"] * ("VALUE_HORIZON" in macros)
    for at, t in [("", ""), ("_at", f"{real} t, ")][
        : outline.may_jump * (1 + bool(outline.horizon))
    ]:
        calls += [
            f"    int {function.removesuffix('control')}jump{at}(const {real} *x, {t}{real} *y);"
        ]
    if has_filter(law):
        for at, t in [("", ""), ("_at", f"{real} t, ")][: 1 + timed]:
            wanted = f"const {real} *x, {t}const {real} *wanted, {real} margin, {real} *u"
            calls += [f"    void {function.removesuffix('control')}filter{at}({wanted});"]
    notes = [
        *notes,
        "Outside the grid it gives the control of the nearest state inside; for a state that holds "
        "NaN, the smallest admissible control.",
    ]
    if outline.period is not None:
        notes += [f"Call it once in each period of {outline.period:g}, and hold its control."]
    if outline.horizon is not None:
        notes += [f"The horizon is {outline.horizon:g}, and {function} is the law at time 0."]
    lines = [
        f"The feedback law of {_quoted(outline.name or 'a problem')}, written by bellmin.",
        "C99, with no headers, no libraries and no allocation.\n",
        "\n".join(calls) + "\n",
        *(f"x[{i}]: {_quoted(n)}, {a.in_words}" for i, (n, a) in enumerate(outline.states.items())),
        *(f"u[{j}]: {_quoted(name)}" for j, name in enumerate(outline.controls.names)),
        "\n" + textwrap.fill(" ".join(notes), 92, break_on_hyphens=False),
    ]
    return "/*\n" + textwrap.indent("\n".join(lines), " * ", lambda line: True) + "\n */\n"


def _source(law: Law, written: CLaw, stem: str, single: bool, notes: list[str]) -> str:
    function = re.sub(r"^(?=\d)", "law_", re.sub(r"\W", "_", stem, flags=re.ASCII)) + "_control"
    defines = "".join(f"#define {key} {value}\n" for key, value in written.macros.items())
    if any(table.qualifier for table in written.tables):
        defines += "#ifndef LAW_MEMORY\n#define LAW_MEMORY\n#endif\n"
    code = with_operations(written.code, defines)
    defines, code = (in_single_precision(each) if single else each for each in (defines, code))
    header = _header(law, function, "float" if single else "double", written.macros, notes)
    tables = (table.text(single) for table in written.tables)
    return "\n".join(
        [
            header,
            defines,
            *tables,
            re.sub(r"\blaw_(?=control|filter|value|jump)", function.removesuffix("control"), code),
        ]
    )


class COptions(NamedTuple):
    limit: int | None
    single: bool
    has_value: bool


def checked_c_options(max_bytes: Any, precision: Any, value: Any) -> COptions:
    if not isinstance(precision, str) or precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    if value not in (None, True, False):
        raise ProblemError(f"value says whether to write law_value: True or False, not {value!r}.")
    limit = None if max_bytes is None else whole_number(max_bytes, "max_bytes")
    return COptions(limit, precision == "single", limit is None if value is None else bool(value))


def _controls(law: Law, limit: int | None, single: bool) -> CLaw:
    if has_filter(law):
        return set_law(law, limit, single)
    added = stating(law)
    limit = limit and limit - added.bytes(single)
    if not law.outline.control_names:
        return as_stated(without_controls(law, single), added, None)
    return as_stated(_own(law, limit, single), added, law.outline.horizon if law.steers else None)


def _within(law: Law, options: COptions) -> CLaw:
    """A table of the value gets up to half of the bytes. A law that jumps always has one."""
    limit, single, has_value = options
    jumps = CLaw({}, [], "", [], None) if has_filter(law) else jump_law(law)
    if not (has_value or jumps.code):
        return _controls(law, limit, single)
    limit = limit and limit - jumps.bytes(single)
    table = None if limit is None else value_table(law, limit // 2, single)
    own = _controls(law, limit - table.bytes(single) if limit and table else limit, single)
    # A law of long steps finds the value along with the control, but only that of going on.
    is_found = "OUTPUTS" in own.macros and not jumps.code
    table = None if is_found else table or value_table(law, None, single)
    return with_value(law, own, table).then(jumps)


def _own(law: Law, limit: int | None, single: bool) -> CLaw:
    if limit is None or numbers_a_slice(law) * (4 if single else 8) < limit:
        whole = full_law(law, single)
        if limit is None or whole.bytes(single) <= limit:
            return whole
    if law.functions is None:
        raise needs_functions("A smaller law")
    check_interpolation(law, "the full one is larger than max_bytes")
    return small_law(law, limit, single)


def write_c(law: Law, path: PathLike, options: COptions) -> ExportedLaw:
    check_writable(path)
    written, (limit, single, _) = _within(law, options), options
    found = ExportedLaw(written.bytes(single), functools.partial(_measured, law, written, single))
    loses_much = (
        limit is not None
        and not has_filter(law)
        and law.functions is not None
        and found.excess_cost > _MUCH
    )
    notes = [*written.notes, f"It has {found}."]
    write_text(path, source := _source(law, written, Path(path).stem, single, notes))
    if len(source) > _LARGE:
        warn(
            f"The law in {path} is large: {len(source) / 1e6:.0f} MB of text, for {found}. For "
            'less, give max_bytes or precision="single", or use fewer nodes or a coarser map.',
            UserWarning,
        )
    if loses_much:
        warn(f"The law in {path} loses much: it has {found}. Raise max_bytes.")
    return found
