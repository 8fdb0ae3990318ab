"""Arrays and tapes as C99 that needs no header and no library."""

import math
import re
from importlib import resources
from typing import Any

import numpy as np

from bellmin.model.tapes.operations import ON_CURVES
from bellmin.model.tapes.tape import Tape

_OPERATORS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "equal": "{} == {}",
    "where": "{} != 0 ? {} : {}",
}


def fixed_code(name: str) -> str:
    return resources.files("bellmin.output").joinpath(name).read_text(encoding="utf-8")


def c_array(kind: str, name: str, values: Any) -> str:
    entries = [
        repr(entry)
        for entry in np.ravel(values).astype(float if kind == "double" else int).tolist()
    ]
    lines = (", ".join(entries[k : k + 8]) for k in range(0, len(entries), 8))
    return f"static const {kind} {name}[] = {{\n    " + ",\n    ".join(lines) + "\n};\n"


def _number(value: float) -> str:
    if math.isnan(value):
        return "op_undefined()"
    return repr(value) if math.isfinite(value) else "-" * (value < 0) + "op_infinity()"


def c_function(name: str, tape: Tape) -> str:
    """`static void name(const double *in, double *out)`, a line a step."""
    curves, lines = [], ["(void)in;"]
    for k, (operation, *rest) in enumerate(tape.steps):
        used = [f"v{j}" for j in rest] if operation != "curve" else []
        if operation == "curve":
            curves.append(c_array("double", f"{name.upper()}_CURVE_{k}", rest))
            continue
        if operation in ON_CURVES:
            used[1] = f"{name.upper()}_CURVE_{rest[1]}, {len(tape.steps[rest[1]][1])}"
        if operation == "input":
            value = f"in[{rest[0]}]"
        elif operation == "constant":
            value = _number(rest[0])
        elif operation in _OPERATORS:
            value = _OPERATORS[operation].format(*used)
        else:
            value = f"op_{operation}({', '.join(used)})"
        lines.append(f"const double v{k} = {value};")
    lines += [f"out[{i}] = v{k};" for i, k in enumerate(tape.outputs)]
    body = "".join(f"    {line}\n" for line in lines)
    return "\n".join(
        [*curves, f"static void {name}(const double *in, double *out)\n{{\n{body}}}\n"]
    )


def with_operations(code: str) -> str:
    """The code, after those functions of `maths.c` that it needs. Each uses only earlier ones."""
    for block in reversed(fixed_code("maths.c").strip().split("\n\n")):
        if re.findall(r"op_\w+\(", block)[0] in code:
            code = f"{block}\n\n{code}"
    return code
