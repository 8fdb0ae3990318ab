"""The tables of a law that fits a given size, for the fixed code of `tree.c`."""

from bellmin.feedback.law import Law
from bellmin.feedback.small.growth import grow_tree
from bellmin.feedback.small.nodal import nodal_controls, nodal_policy
from bellmin.feedback.small.tree import MOST_SCALES, to_unit
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.output.c_parts import CLaw, common_parts
from bellmin.output.c_text import Table, fixed_code

_MOST_LEAVES = 20_000  # More gain nothing that a closed loop can measure, and take minutes to fit.
# The less of these bytes and this share is left for the code, of about 1 kB.
_FOR_CODE, _SHARE_FOR_CODE = 1536, 1 / 16
_NOTE = (
    "It APPROXIMATES bellmin's `control` by {} affine pieces, which are smallest where the closed "
    "loop goes, and stays admissible. On AVR, compile with -std=gnu99 -DLAW_MEMORY=__flash to keep "
    "the tables out of RAM."
)
_IN_FLASH = "LAW_MEMORY "


def small_law(law: Law, max_bytes: int, single: bool) -> CLaw:
    controls, horizon = law.outline.controls, law.outline.horizon
    macros, tables = common_parts(law, single, True)
    tables += [Table("double", "HORIZON", [horizon])] * bool(horizon)
    scales = Table("double", "SCALES", [0.0] * MOST_SCALES)
    fixed = sum(table.bytes(single) for table in (*tables, scales))
    a_leaf = 3 + len(controls) * (2 * (law.grid.dimension + bool(horizon) + 1) + 1)
    if max_bytes < fixed + a_leaf:
        raise ProblemError(
            f"max_bytes is {max_bytes}, and the smallest law for this problem takes "
            f"{fixed + a_leaf}. Give at least that; a useful one takes a few thousand."
        )
    room = max_bytes - fixed - int(min(_FOR_CODE, _SHARE_FOR_CODE * max_bytes))
    slow = law.is_slow
    teacher = nodal_policy(law, nodal_controls(law)) if slow else law.control
    tree = grow_tree(law, teacher, min(room // a_leaf, _MOST_LEAVES))
    tables += [
        Table("unsigned char", "HALVED", [*tree.axes, 0], _IN_FLASH),  # C has no empty array
        Table("unsigned short", "LEFTS", [*tree.lefts, 0], _IN_FLASH),
        Table("short", "PLANES", tree.planes, _IN_FLASH),
        Table("unsigned char", "SCALE_OF", tree.scale_of, _IN_FLASH),
        Table("double", "SCALES", tree.scales, _IN_FLASH),
    ]

    def policy(x: Array, t: float) -> Array:
        return controls.project(tree.at(to_unit(law, x, t)))

    macros |= {"TIMED": int(bool(horizon)), "LEAF_COUNT": len(tree.planes)}
    code = "\n".join(map(fixed_code, ("common.c", "tree.c")))
    return CLaw(macros, tables, code, [_NOTE.format(len(tree.planes))], policy)
