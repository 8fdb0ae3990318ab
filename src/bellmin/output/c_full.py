"""The tables of the law on the solution's own grid, for the fixed code of `law.c`.

The one-sided slopes and the guards are worked out here, node by node, so the C code only
interpolates. A minimiser in closed form is traced, and follows as a tape. For a search, the
objective's tape and `search.c` follow.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.lookahead import LookaheadLaw
from bellmin.feedback.small.nodal import nodal_controls, nodal_policy
from bellmin.minimizers.ball import IsotropicBall
from bellmin.minimizers.box import SeparableBox
from bellmin.minimizers.search.compiled import CompiledSearch
from bellmin.minimizers.search.ellipsoid import CUTS, MOST_MOVES
from bellmin.model.controls import Ball, listed_inputs
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.tapes.tape import Tape
from bellmin.output.c_long_steps import long_step_law
from bellmin.output.c_parts import CLaw, bounds_in_c, check_interpolation, common_parts, joined_axes
from bellmin.output.c_tapes import c_functions, whole_grid
from bellmin.output.c_text import Table, fixed_code
from bellmin.output.c_waypoints import with_waypoints
from bellmin.scheme.local_model import LocalModel

# So many, in all slices of time, are 50 MB of source, which a compiler still takes.
MOST_NUMBERS = 2_500_000
_BOOST = 1000
_INFINITE = 4  # This is added to a node's use where its value is infinite.
_EXACT = "It minimises at the state itself, and agrees with bellmin's `control` to rounding."
_SEARCHED = "It searches at the state itself, and agrees with bellmin's `control` to about {}."
_INTERPOLATED = (
    "It INTERPOLATES the nodal controls, and stays admissible. This problem's minimiser has no C "
    "version, so between nodes the law only approximates bellmin's `control`: it blurs switches "
    "and exact zeros."
)
_NEAREST = "It takes the nearest node's control, so it interpolates by steps and stays admissible."
THINNED = "After time 0 it is coarser: it keeps {} of the solution's {} slices of time."
Parts = tuple[dict[str, Any], list[Table]]


def grid_parts(law: Law) -> Parts:
    grid = law.grid
    if grid.is_even:
        places = Table("double", "SPACING", grid.spacing)
    else:
        places = Table("double", "AXES", joined_axes(grid))
    times = [Table("double", "TIMES", law.data.times)] * (len(law.data.times) > 1)
    macros = {"EVEN": int(grid.is_even), "SLICE_COUNT": len(law.data.times)}
    return macros, [Table("long", "NODES", grid.nodes), places, *times]


def _sliced(slices: list[list[Table]], guard_number: str = "unsigned char") -> Parts:
    """Each slice has arrays of its own, so that a linker can drop those that are never read."""
    named = [[replace(t, name=f"{t.name}_{k}") for t in each] for k, each in enumerate(slices)]
    fields = ([table.name for table in each] + ["0"] * (4 - len(each)) for each in named)
    first, *later = ("{" + ", ".join(names) + "}" for names in fields)
    macros = {"GuardNumber": guard_number, "FIRST_SLICE": first}
    macros |= {"LATER_SLICES": ", \\\n    ".join(later)} if later else {}
    return macros, [table for each in named for table in each]


def _slope_parts(law: Law) -> Parts:
    data = law.data
    slopes, usable, nodal = zip(*map(data.nodal_slopes, range(len(data.times))), strict=True)
    guards, guard_of = np.unique(
        np.reshape(nodal, (-1, nodal[0][0].size)), axis=0, return_inverse=True
    )
    kind, slices = "unsigned char" if len(guards) < 256 else "long", []
    for k, (values, numbers) in enumerate(
        zip(data.values, guard_of.reshape(len(slopes), -1), strict=True)
    ):
        each = [
            Table("double", "SLOPES", slopes[k]),
            Table("unsigned char", "USABLE", usable[k] + _INFINITE * np.isinf(values)),
            Table(kind, "GUARD_OF", numbers),
            Table("double", "VALUES", np.nan_to_num(values, posinf=0.0)),
        ]
        slices.append(each[: 3 + bool(len(data.tips))])
    macros, tables = _sliced(slices, kind)
    tables += [Table("double", "GUARDS", guards)]
    if len(data.tips):
        tables += [Table("double", "TIPS", data.tips), Table("double", "SLOWNESS", data.barriers)]
    return macros | {"TIP_COUNT": len(data.tips)}, tables


def _least(model: LocalModel, single: bool) -> Tape:
    """The minimiser's own formula, from the slopes and then the coefficients to the control."""
    sides, form = 2 * model.dimension, model.minimizer.closed_form
    assert form is not None
    recorder = Recorder(sides + len(model.tables))
    inputs, bounds = symbols(recorder, range(recorder.inputs)), bounds_in_c(model.controls, single)
    limits = bounds[1] if isinstance(model.minimizer, IsotropicBall) else np.ravel(bounds)
    found = form.solved(inputs[sides:].__getitem__, inputs[:sides], limits.__getitem__)
    return recorder.tape([step_of(recorder, each) for each in found.control])


def _exact(law: Law, single: bool) -> CLaw:
    (macros, tables), model = _slope_parts(law), law.controller.model
    tables += [
        Table("long", "LAYOUT", model.tables.layout),
        Table("double", "TABLES", model.tables.flat),
    ]
    macros |= {"EXACT": 1, "SLOT_COUNT": len(model.tables)}
    code = c_functions({"least": _least(model, single)}, whole_grid(law.grid))[1]
    return CLaw(macros, tables, "\n" + (code), [_EXACT], None)


def _searched(law: Law, search: CompiledSearch, single: bool) -> CLaw:
    (macros, tables), samples = _slope_parts(law), search.samples
    macros |= {"SEARCH": 1, "SAMPLE_COUNT": samples.points.shape[1], "REST": samples.rest}
    macros |= {"REFINES": int(search.refines), "CUTS": CUTS, "MOST_MOVES": MOST_MOVES}
    macros |= {"LANDMARK_COUNT": len(search.tapes["landmarks"].outputs)}
    tapes = {name: tape for name, tape in search.tapes.items() if tape.outputs}
    data, functions = c_functions(tapes, whole_grid(law.grid))
    tables += [
        Table("double", "SAMPLES", samples.points.T),
        Table("double", "REACH", samples.reach.T),
        Table("long", "NEIGHBOURS", samples.neighbours),
        Table("double", "LEVERAGE", samples.leverage),
        *data,
    ]
    code = "\n".join([functions, fixed_code("search.c")])
    return CLaw(macros, tables, "\n" + code, [_SEARCHED.format("1e-3" if single else "1e-6")], None)


def _interpolated(law: Law) -> CLaw:
    controls, nearest = nodal_controls(law), listed_inputs(law.outline.controls).any()
    macros, tables = _sliced([[Table("double", "NODAL_CONTROLS", each.T)] for each in controls])
    note = _NEAREST if nearest else _INTERPOLATED
    boost = _BOOST if _is_at_full_speed(law) else 1
    macros |= {"NEAREST": int(nearest)} | ({"FULL_SPEED_ONLY": boost} if boost > 1 else {})
    return CLaw(macros, tables, "", [note], nodal_policy(law, boost * controls))


def _is_at_full_speed(law: Law) -> bool:
    """Whether the control is free of cost on the way to a target, and so at full speed.

    A blend of such a control with 0 would never arrive.
    """
    model, outline = law.model, law.outline
    if model is None or model.minimizer.reads_states or not isinstance(outline.controls, Ball):
        return False
    is_free = not model.minimizer.slots[model.dimension :].ravel()[:-1].any()
    return is_free and "target" in outline.features and not (outline.discount or outline.horizon)


def _minimizes(law: Law) -> bool:
    return isinstance(
        law.model and law.model.minimizer, SeparableBox | IsotropicBall | CompiledSearch
    )


def numbers_a_slice(law: Law) -> int:
    if isinstance(law, LookaheadLaw):
        return law.grid.total * (1 + bool(law.data.margins.size))
    sloped = _minimizes(law) or law.outline.is_of_sets or law.outline.is_of_chances
    each = 2 * law.grid.dimension if sloped else len(law.outline.controls)
    return each * law.grid.total


def thinned(law: Law) -> Law:
    data, count = law.data, max(2, MOST_NUMBERS // numbers_a_slice(law))
    if not law.steers:  # a file without its functions has the controls of time 0 alone
        count = 1
    if count >= len(data.times) or law.outline.period:  # Each period has a law of its own.
        return law
    kept = np.linspace(0, len(data.times) - 1, count).round().astype(int)
    return replace(law, data=data.of_slices(kept))


def full_law(whole: Law, single: bool) -> CLaw:
    law = thinned(whole)
    own = long_step_law(law, single) if isinstance(law, LookaheadLaw) else None
    if own is None and isinstance(law, LookaheadLaw):
        check_interpolation(law, "a wall is thin at some times only")
    own = own or _at_nodes(law, single)
    if law is whole:
        return own
    note = THINNED.format(len(law.data.times), len(whole.data.times))
    return replace(own, notes=[*own.notes, note], policy=own.policy or law.control)


def _at_nodes(law: Law, single: bool) -> CLaw:
    minimizer = law.model and law.model.minimizer
    if isinstance(minimizer, CompiledSearch):
        own = _searched(law, minimizer, single)
    else:
        own = _exact(law, single) if _minimizes(law) else _interpolated(law)
        own = with_waypoints(law, own)
    (common, ranges), (placing, places) = common_parts(law, single, False), grid_parts(law)
    macros = common | placing | {"EXACT": 0, "SEARCH": 0, "NEAREST": 0} | own.macros
    code = "\n".join(map(fixed_code, ("common.c", "place.c", "law.c"))) + own.code
    return CLaw(macros, [*ranges, *places, *own.tables], code, own.notes, own.policy)
