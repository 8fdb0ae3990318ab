"""Put a law in C into the user's terms: discrete values in, and the true controls out."""

import re
from dataclasses import replace

import numpy as np

from bellmin.feedback.law import Law, needs_functions
from bellmin.model.errors import ProblemError
from bellmin.output.c_parts import CLaw
from bellmin.output.c_tapes import c_functions, whole_grid
from bellmin.output.c_text import Table, fixed_code

_NEAREST = "A Markov or Discrete state is taken at the nearest of its values."
_NO_STOPS = "It does not say when to stop."


def stating(law: Law) -> CLaw:
    """What `as_stated` adds; nothing if the terms are the same."""
    outline, code = law.outline, ""
    tables: list[Table] = []
    if not (outline.control_names or outline.may_jump):
        raise ProblemError("This problem has no controls, and so no law to write in C; save it.")
    if is_bounded := bool(outline.stated_controls):
        if law.functions is None or law.functions.user_controls is None:
            raise needs_functions("A control whose limits vary")
        if (tape := law.functions.user_controls.tape) is None:
            raise ProblemError(
                "A control's bound or constraint could not be traced, so it cannot be written in "
                "C. Use NumPy's functions of x[i] in it."
            )
        tables, code = c_functions({"true_controls": tape}, whole_grid(law.grid))
    if outline.discrete:
        values = [getattr(axis, "values", ()) for axis in outline.states.values()]
        tables += [
            Table("int", "FIRST_VALUE", np.cumsum([0, *map(len, values)])),
            Table("double", "DISCRETE_VALUES", np.concatenate(values)),
        ]
    notes = [_NEAREST] * bool(outline.discrete) + [_NO_STOPS] * law.may_stop
    macros = {"DISCRETE": int(bool(outline.discrete)), "BOUNDS_VARY": int(is_bounded)}
    if not any(macros.values()):
        return CLaw({}, [], "", notes, None)
    return CLaw(macros, tables, code + "\n" + fixed_code("stated.c"), notes, None)


def as_stated(own: CLaw, added: CLaw, horizon: float | None) -> CLaw:
    """The law's own functions become private, behind those of `stated.c`."""
    macros, code = own.macros | added.macros, own.code
    if added.code:
        private = re.sub(r"\bvoid law_control", "static void indexed_control", code)
        macros |= {"TAKES_TIME": int(bool(horizon))}
        added = replace(added, code=added.code.replace("LAST_TIME", repr(horizon or 0.0)))
        code = f"{private}\n{added.code}"
    return replace(
        own,
        macros=macros,
        tables=own.tables + added.tables,
        code=code,
        notes=own.notes + added.notes,
    )
