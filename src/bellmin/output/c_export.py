"""The feedback law as one C99 file: its tables, then the fixed code of `law.c`.

The one-sided slopes and the guards are worked out here, node by node, so the C code only
interpolates and minimises.
"""

import json
import re
import textwrap
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.feedback.law import Law
from bellmin.minimizers.ball import IsotropicBall
from bellmin.minimizers.box import SeparableBox
from bellmin.model.controls import Ball, Finite
from bellmin.model.files import PathLike, write_text

_EXACT = "It minimises at the state itself, and agrees with bellmin's `control` to rounding."
_INTERPOLATED = (
    "It INTERPOLATES the nodal controls, and stays admissible. This problem's minimiser has no C "
    "version, so between nodes the law only approximates bellmin's `control`: it blurs switches "
    "and exact zeros."
)
_NEAREST = "It takes the nearest node's control, so it interpolates by steps and stays admissible."


def _quoted(text: str) -> str:
    """The user's text, unable to end a comment or to form a trigraph."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")


def _array(kind: str, name: str, values: Any) -> str:
    entries = [
        repr(entry)
        for entry in np.ravel(values).astype(float if kind == "double" else int).tolist()
    ]
    lines = (", ".join(entries[k : k + 8]) for k in range(0, len(entries), 8))
    return f"static const {kind} {name}[] = {{\n    " + ",\n    ".join(lines) + "\n};\n"


def _exact_tables(law: Law) -> tuple[dict[str, Any], list[str]]:
    data, model = law.data, law.controller.model
    slopes, usable, guards = data.nodal_slopes()
    guards, guard_of = np.unique(guards.reshape(len(guards), -1), axis=0, return_inverse=True)
    arrays = [
        _array("double", "SLOPES", slopes),
        _array("unsigned char", "USABLE", usable),
        _array("double", "GUARDS", guards),
        _array("unsigned char" if len(guards) < 256 else "long", "GUARD_OF", guard_of),
        _array("int", "SLOTS", model.minimizer.slots),
        _array("long", "LAYOUT", model.tables.layout),
        _array("double", "TABLES", model.tables.flat),
    ]
    if len(data.tips):
        finite = np.isfinite(data.values[0])
        arrays += [
            _array("double", "TIPS", data.tips),
            _array("double", "SLOWNESS", data.barriers),
        ]
        arrays += [_array("double", "VALUES", np.where(finite, data.values[0], 1e300))]
    return {"SLOT_COUNT": len(model.tables), "TIP_COUNT": len(data.tips)}, arrays


def write_c(law: Law, path: PathLike) -> None:
    grid, outline, model = law.grid, law.outline, law.model
    controls, minimizer = outline.controls, model and model.minimizer
    function = (
        re.sub(r"^(?=\d)", "law_", re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII)) + "_control"
    )
    exact = isinstance(minimizer, SeparableBox | IsotropicBall)
    is_ball = isinstance(controls, Ball) and not isinstance(minimizer, SeparableBox)
    macros = {"STATES": grid.dimension, "CONTROLS": len(controls), "EXACT": int(exact)}
    macros |= {"BALL": int(is_ball), "NEAREST": int(isinstance(controls, Finite))}
    arrays = [_array("long", "NODES", grid.nodes), _array("int", "PERIODIC", grid.periodic)]
    arrays += [_array("double", "LOWER", grid.lower), _array("double", "SPACING", grid.spacing)]
    arrays += [_array("double", "BOUNDS", [controls.lower, controls.upper])]
    if exact:
        counts, tables = _exact_tables(law)
        macros, arrays = macros | counts, arrays + tables
    else:
        arrays.append(_array("double", "NODAL_CONTROLS", law.data.controls.T))
    notes = [_EXACT if exact else _NEAREST if isinstance(controls, Finite) else _INTERPOLATED]
    notes += ["Outside the grid it gives the control of the nearest state inside."]
    notes += ["The problem has a horizon: this is the law at time 0."] * (
        outline.horizon is not None
    )
    header = [
        f"The feedback law of {_quoted(outline.name or 'a problem')}, written by bellmin.",
        "C99, with no headers, no libraries and no allocation.\n",
        f"    void {function}(const double *x, double *u);\n",
        *(
            f"x[{i}]: {_quoted(n)}, {a.lo:g} to {a.hi:g}"
            for i, (n, a) in enumerate(outline.states.items())
        ),
        *(f"u[{j}]: {_quoted(name)}" for j, name in enumerate(controls.names)),
        "\n" + textwrap.fill(" ".join(notes), 92),
    ]
    comment = "/*\n" + textwrap.indent("\n".join(header), " * ", lambda line: True) + "\n */\n"
    defines = "".join(f"#define {key} {value}\n" for key, value in macros.items())
    code = resources.files("bellmin.output").joinpath("law.c").read_text(encoding="utf-8")
    write_text(path, "\n".join([comment, defines, *arrays, code.replace("law_control", function)]))
