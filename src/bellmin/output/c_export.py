"""The feedback law as one C99 file: its tables, then the fixed code of `law.c`.

The one-sided slopes and the guards are worked out here, node by node, so the C code only
interpolates and minimises. For a search, the objective's tape and `search.c` follow.
"""

import json
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.feedback.law import Law
from bellmin.minimizers.ball import IsotropicBall
from bellmin.minimizers.box import SeparableBox
from bellmin.minimizers.search.compiled import CompiledSearch
from bellmin.minimizers.search.ellipsoid import CUTS, MOST_MOVES
from bellmin.model.controls import Ball, Finite
from bellmin.model.files import PathLike, write_text
from bellmin.output.c_text import c_array, c_function, fixed_code, with_operations

_EXACT = "It minimises at the state itself, and agrees with bellmin's `control` to rounding."
_SEARCHED = "It searches at the state itself, and agrees with bellmin's `control` to about 1e-6."
_INTERPOLATED = (
    "It INTERPOLATES the nodal controls, and stays admissible. This problem's minimiser has no C "
    "version, so between nodes the law only approximates bellmin's `control`: it blurs switches "
    "and exact zeros."
)
_NEAREST = "It takes the nearest node's control, so it interpolates by steps and stays admissible."


def _quoted(text: str) -> str:
    """The user's text, unable to end a comment or to form a trigraph."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")


def _slope_tables(law: Law) -> tuple[dict[str, Any], list[str]]:
    data = law.data
    slopes, usable, guards = data.nodal_slopes()
    guards, guard_of = np.unique(guards.reshape(len(guards), -1), axis=0, return_inverse=True)
    arrays = [
        c_array("double", "SLOPES", slopes),
        c_array("unsigned char", "USABLE", usable),
        c_array("double", "GUARDS", guards),
        c_array("unsigned char" if len(guards) < 256 else "long", "GUARD_OF", guard_of),
    ]
    if len(data.tips):
        finite = np.isfinite(data.values[0])
        arrays += [
            c_array("double", "TIPS", data.tips),
            c_array("double", "SLOWNESS", data.barriers),
        ]
        arrays += [c_array("double", "VALUES", np.where(finite, data.values[0], 1e300))]
    return {"TIP_COUNT": len(data.tips)}, arrays


def _exact_tables(law: Law) -> tuple[dict[str, Any], list[str]]:
    (macros, arrays), model = _slope_tables(law), law.controller.model
    arrays += [
        c_array("int", "SLOTS", model.minimizer.slots),
        c_array("long", "LAYOUT", model.tables.layout),
        c_array("double", "TABLES", model.tables.flat),
    ]
    return macros | {"EXACT": 1, "SLOT_COUNT": len(model.tables)}, arrays


def _search_tables(law: Law, search: CompiledSearch) -> tuple[dict[str, Any], list[str]]:
    (macros, arrays), samples = _slope_tables(law), search.samples
    macros |= {"SEARCH": 1, "SAMPLE_COUNT": samples.points.shape[1], "REST": samples.rest}
    macros |= {"REFINES": int(search.refines), "CUTS": CUTS, "MOST_MOVES": MOST_MOVES}
    arrays += [
        c_array("double", "SAMPLES", samples.points.T),
        c_array("double", "REACH", samples.reach.T),
        c_array("long", "NEIGHBOURS", samples.neighbours),
        c_array("double", "LEVERAGE", samples.leverage),
    ]
    return macros | {"LANDMARK_COUNT": len(search.tapes["landmarks"].outputs)}, arrays


def _search_code(search: CompiledSearch) -> str:
    functions = [c_function(name, tape) for name, tape in search.tapes.items() if tape.outputs]
    return with_operations("\n".join([*functions, fixed_code("search.c")]))


def write_c(law: Law, path: PathLike) -> None:
    grid, outline, model = law.grid, law.outline, law.model
    controls, minimizer = outline.controls, model and model.minimizer
    function = (
        re.sub(r"^(?=\d)", "law_", re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII)) + "_control"
    )
    is_ball = isinstance(controls, Ball) and not isinstance(minimizer, SeparableBox)
    macros = {
        "STATES": grid.dimension,
        "CONTROLS": len(controls),
        "EXACT": 0,
        "SEARCH": 0,
        "TIP_COUNT": 0,
        "EVEN": int(grid.is_even),
    }
    macros |= {"BALL": int(is_ball), "NEAREST": int(isinstance(controls, Finite))}
    arrays = [c_array("long", "NODES", grid.nodes), c_array("int", "PERIODIC", grid.periodic)]
    arrays += [c_array("double", "LOWER", grid.lower), c_array("double", "UPPER", grid.upper)]
    if grid.is_even:
        arrays += [c_array("double", "SPACING", grid.spacing)]
    else:  # a periodic axis ends with its first node again
        ends = [grid.state_along(i, np.array([n])) for i, n in enumerate(grid.nodes)]
        pieces = [np.append(*pair) for pair in zip(grid.axes, ends, strict=True)]
        arrays += [c_array("double", "AXES", np.concatenate(pieces))]
    arrays += [c_array("double", "BOUNDS", [controls.lower, controls.upper])]
    code = fixed_code("law.c").replace("law_control", function)
    if isinstance(minimizer, SeparableBox | IsotropicBall):
        (counts, tables), notes = _exact_tables(law), [_EXACT]
    elif isinstance(minimizer, CompiledSearch):
        (counts, tables), notes = _search_tables(law, minimizer), [_SEARCHED]
        code += "\n" + _search_code(minimizer)
    else:
        counts, tables = {}, [c_array("double", "NODAL_CONTROLS", law.data.controls.T)]
        notes = [_NEAREST if isinstance(controls, Finite) else _INTERPOLATED]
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
    defines = "".join(f"#define {key} {value}\n" for key, value in (macros | counts).items())
    write_text(path, "\n".join([comment, defines, *arrays, *tables, code]))
