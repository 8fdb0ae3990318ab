"""The law's jumps in C, for the fixed code of `jump.c`. They read the table of the value."""

import numpy as np

from bellmin.feedback.law import Law, needs_functions
from bellmin.minimizers.lattice.search import lattice_of
from bellmin.model.controls import Ball, listed_inputs
from bellmin.model.errors import ProblemError
from bellmin.model.jump_functions import JumpFunctions
from bellmin.model.jumps import CHOSEN
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.tapes.tape import Tape
from bellmin.output.c_parts import CLaw, common_parts
from bellmin.output.c_tapes import c_functions, whole_grid
from bellmin.output.c_text import Table, fixed_code

_LATTICES = (33, 9, 5, 3)  # The points an axis, for one choice and more.
_NOTE = (
    "Before each control, call the jump: it returns 1 if the law jumps, and y is the next state."
)
_NO_CONTROL = """
void law_control(const double *x, double *u);

void law_control(const double *x, double *u)
{
    u[0] = 0;
    make_admissible(x, u);
}
"""


def without_controls(law: Law, single: bool) -> CLaw:
    """What is left of a law whose only choice is to jump."""
    macros, tables = common_parts(law, single, False)
    return CLaw(macros, tables, fixed_code("common.c") + _NO_CONTROL, [], None)


def _tape(jump: JumpFunctions, choices: int) -> Tape:
    """From the state, the time and a choice, which is first drawn into any ball."""
    d = len(jump.to.states)
    recorder = Recorder(d + 1 + choices)
    z = symbols(recorder, range(recorder.inputs))
    u = z[d + 1 :][: len(jump.choices or ())]
    for part, rows in jump.choices.factors if jump.choices else ():
        if isinstance(part, Ball):
            length = np.maximum(np.sqrt(sum(each * each for each in u[rows])), part.radius)
            u[rows] = [each * part.radius / length for each in u[rows]]
    found = (row for f in (jump.to, jump.cost) for row in f.recorded(recorder, z[:d], u, t=z[d]))
    return recorder.tape([step_of(recorder, row) for row in found])


def jump_law(law: Law) -> CLaw:
    """Nothing, if it has no jump to choose."""
    if not law.outline.may_jump:
        return CLaw({}, [], "", [], None)
    if law.functions is None:
        raise needs_functions("A law with jumps")
    jumps = law.functions.jumps_that_are(CHOSEN)
    for part in (part for jump in jumps for part in jump.parts if part.tape is None):
        raise ProblemError(
            f"{part.label} could not be traced, so it cannot be written in C. Use NumPy's "
            "functions of x[i] in it."
        )
    most = max(1, *(len(jump.choices or ()) for jump in jumps))
    lattices, limits = [], np.zeros((len(jumps), 3, most))
    for jump, own in zip(jumps, limits, strict=True):
        points = np.zeros((1, 0))
        if (choices := jump.choices) is not None:
            count, (lo, hi) = _LATTICES[min(len(choices), 4) - 1], (choices.lower, choices.upper)
            own[:, : len(lo)] = lo, hi, (hi - lo) / count * ~listed_inputs(choices)
            points = lattice_of(choices, count)
        lattices.append(np.pad(points, [(0, 0), (0, most - points.shape[1])]))
    tapes = {f"landing_{k}": _tape(jump, most) for k, jump in enumerate(jumps)}
    tables, code = c_functions(tapes, whole_grid(law.grid))
    calls = "".join(f"    if (jump == {k}) {name}(in, out);\n" for k, name in enumerate(tapes))
    code += f"\nstatic void landing(int jump, const double *in, double *out)\n{{\n{calls}}}\n\n"
    tables += [
        Table("long", "FIRST_CHOICE", np.cumsum([0, *map(len, lattices)])),
        Table("double", "LATTICE", np.vstack(lattices)),
        Table("double", "CHOICE_LIMITS", limits),
    ]
    macros = {"JUMP_COUNT": len(jumps), "CHOICES": most}
    return CLaw(macros, tables, code + fixed_code("jump.c"), [_NOTE], None)
