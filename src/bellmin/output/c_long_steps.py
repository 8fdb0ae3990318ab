"""The law of long steps in C, generated from the kernels that Python runs, for `lookahead.c`.

A node's record would take d + 1 numbers, so only the values are written, and `record` works it out.
"""

import functools
from typing import Any

import numpy as np

from bellmin.compiler.c_source import Place, body_of
from bellmin.compiler.kernel import Kernel
from bellmin.feedback.lookahead import LookaheadLaw
from bellmin.methods.semi_lagrangian.border import extended
from bellmin.methods.semi_lagrangian.kernels import steering
from bellmin.methods.semi_lagrangian.lookahead import numbers_of_law
from bellmin.output.c_parts import CLaw, common_parts
from bellmin.output.c_text import UNPACKED, Table, fixed_code, packed
from bellmin.scheme.records import table_kernel

_VARYING = (
    "time",
    "step",
    "is_last",
    "caution",
    "constrained_at",
    "is_over",
    "floor",
    "ceiling",
    "unknown",
)
_NOTE = "It takes one of Bellman's steps from the state itself, as bellmin's `control` does."


def _function(head: str, lines: list[str]) -> str:
    lines = ["const double infinity = op_infinity();", "(void)infinity;", *lines]
    return f"static void {head}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"


def _tables(arrays: dict[str, Any]) -> list[Table]:
    return [Table("double", name, packed(each)) for name, each in arrays.items()]


def _record(law: LookaheadLaw, slices: list[Any]) -> tuple[list[Table], str]:
    grid, (scheme, border, _) = law.grid, slices[0]
    kernel = table_kernel(grid.dimension, border.layout, False)
    nodal = [{**b.given, "values": extended(s, b, values)} for s, b, values in slices]
    places: dict[Any, Place] = {"table": lambda row, _: f"fields[{row}]"}
    tables = []
    for k, name in enumerate(name for name in kernel.names if name in nodal[0]):
        rows = np.array([each[name] for each in nodal])
        rows = rows[:1] if (rows == rows[0]).all() else rows
        is_mask, first = rows.dtype == bool, f"slice * {grid.total}L + " * (len(rows) > 1)
        tables.append(Table("unsigned char" if is_mask else "float", f"NODAL_{k}", packed(rows)))
        entry = f"NODAL_{k}[{first}{{1}}]"
        places[name] = (entry if is_mask else f"unpacked((double){entry})").format
    places["unknown"] = lambda *_: "LIMITS[3 * slice + 2]"
    lines, arrays = body_of(kernel, scheme.given, places, "RECORD_")
    start = [f"const int wraps = {grid.domain.wraps};"]
    for i, count in enumerate(grid.nodes):
        stride = np.prod(grid.nodes[i + 1 :], dtype=int)
        start += [f"const long n{i} = {count}, i{i} = node / {stride} % n{i};"]
    head = "record(long slice, long node, double *fields)"
    return tables + _tables(arrays), _function(head, start + lines)


def long_step_law(law: LookaheadLaw, single: bool) -> CLaw | None:
    """None if a wall is thin at some times and not at others, since its records then differ."""
    slices = [law.at_slice(k) for k in range(len(law.data.times))]
    if len({border.layout for _, border, _ in slices}) > 1:
        return None
    scheme, border, _ = slices[0]
    form = scheme.form(border.layout)._replace(single=single)
    kernel = Kernel(functools.partial(steering, form), 1, single=single, quick=True)
    places: dict[Any, Place] = {"states": "in[{}]".format, "out": "out[{}]".format}
    places |= {name: f"numbers[{k}]".format for k, name in enumerate(_VARYING)}
    lines, arrays = body_of(kernel, numbers_of_law(scheme, single), places, "STEP_")
    head = "best_step(long slice, const double *numbers, const double *in, double *out)"
    (macros, tables), (nodal, record) = common_parts(law, single, False), _record(law, slices)
    limits = [[each.given[name] for name in _VARYING[-3:]] for each, *_ in slices]
    steps = [law.tuning.step, law.tuning.foresight * law.tuning.step]
    tables += [*nodal, *_tables(arrays | {"LIMITS": limits, "STEP": steps})]
    tables += [Table("double", "TIMES", law.data.times)] * (len(slices) > 1)
    outputs = len(law.outline.controls) + len(law.outline.disturbance_names) + 1
    macros |= {"SLICE_COUNT": len(slices), "OUTPUTS": outputs}
    macros |= {
        "CAUTION": law.steering_numbers["caution"],
        "HAS_PERIOD": int(scheme.system.has_period),
    }
    parts = (
        fixed_code("common.c"),
        UNPACKED,
        record,
        _function(head, lines),
        fixed_code("lookahead.c"),
    )
    return CLaw(macros, tables, "\n".join(parts), [_NOTE], None)
