"""The tables of a `Reachability`'s law and filter, for the fixed code of `sets.c`."""

from typing import TypeGuard, cast

import numpy as np

from bellmin.feedback.law import Law
from bellmin.feedback.sets.chances import ChanceLaw
from bellmin.feedback.sets.law import SetLaw
from bellmin.feedback.sets.winning import Winning
from bellmin.model.errors import ProblemError
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import step_of, symbols
from bellmin.model.tapes.tape import Tape
from bellmin.output.c_full import THINNED, grid_parts, thinned
from bellmin.output.c_parts import CLaw, common_parts
from bellmin.output.c_tapes import c_functions, whole_grid
from bellmin.output.c_text import Table, fixed_code
from bellmin.scheme.players import Players

_NOTE = (
    "The filter gives the admissible control nearest to `wanted` that keeps winning, as bellmin's "
    "`filter` does; its rate is the table RATE."
)


def _play(players: Players) -> dict[str, Tape]:
    """From each row's p.f: the best control; and the worst rise, before and after that."""
    own, *others = players.both
    recorder = Recorder(players.both[-1].rows.stop)
    pulls = symbols(recorder, range(recorder.inputs))
    rise = sum((other.gain(pulls[other.rows]) for other in others), pulls[0])
    rises = [rise, rise - own.gain(pulls[own.rows])]
    found = {"best_control": own.best(pulls[own.rows]), "worst_rise": rises}
    return {name: recorder.tape([step_of(recorder, v) for v in own]) for name, own in found.items()}


def _lack(law: Winning) -> str:
    if law.players.affine is None:
        return "traced dynamics that are affine in both players' inputs, on a Box or a Ball"
    if law.outline.discrete or law.outline.may_jump:
        return "a problem with no Discrete state and no chosen jump"
    return "" if law.outline.control_names else "controls"


def has_filter(law: Law) -> TypeGuard[Winning]:
    """Under chance, a law with no filter is still written, as that of any problem with rewards."""
    is_fit = isinstance(law, ChanceLaw) and law.can_filter and not _lack(law)
    return is_fit or isinstance(law, SetLaw)


def set_law(whole: Winning, limit: int | None, single: bool) -> CLaw:
    whole.check_backward("export")
    if (lack := _lack(whole)) or (tape := whole.players.affine) is None:
        raise ProblemError(
            f"A game's law in C needs {lack}. Restate it so, or use the solution from Python."
        )
    if isinstance(whole, SetLaw) and whole.is_level:
        raise ProblemError("A law in C that reaches a set needs a horizon; solve again with one.")
    law, opposed = cast(Winning, thinned(whole)), whole.players.both[1:]
    (macros, tables), (placing, places) = common_parts(law, single, False), grid_parts(law)
    slices = [
        Table(
            "double",
            f"NODES_{k}",
            law.sign * np.column_stack([law.data.nodal_slopes(k)[0], values]),
        )
        for k, values in enumerate(law.data.values)
    ]
    convert = law.functions.user_controls
    bounds = {"true_controls": convert.tape} if convert else {}
    names = [table.name for table in slices]
    macros |= placing | {
        "DISTURBANCES": sum(len(player.inputs) for player in opposed),
        "OF_CHANCES": int(law.outline.is_of_chances),
        "LAST_TIME": repr(law.outline.horizon or 0.0),
        "BOUNDS_VARY": int(bool(bounds)),
        "FIRST_SLICES": "{" + ", ".join(names[:2]) + "}",
        "ALL_SLICES": "{" + ", \\\n    ".join(names) + "}",
    }
    data, function = c_functions(
        {"affine_pieces": tape, **bounds, **_play(whole.players)}, whole_grid(law.grid)
    )
    tables += [*places, Table("double", "RATE", [law.usual_rate]), *data, *slices]
    own = function + "\n" + fixed_code("sets.c")
    code = "\n".join([*map(fixed_code, ("common.c", "place.c")), own])
    notes = [_NOTE] + [THINNED.format(len(slices), len(whole.data.times))] * (law is not whole)
    found = CLaw(macros, tables, code, notes, None if law is whole else law.control)
    if limit is not None and (size := found.bytes(single)) > limit:
        nodes = (int(n * (limit / size) ** (1 / law.grid.dimension)) for n in law.grid.nodes)
        raise ProblemError(
            f"The filter needs the values on the whole grid, which take {size:,} bytes. Solve on "
            f"about {'×'.join(map(str, nodes))} nodes, where `error` then gives the margin."
        )
    return found
