"""What lies under the paths in a picture: the problem's map, and its obstacle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bellmin.feedback.law import Law
from bellmin.model.arrays import Array
from bellmin.model.maps.in_functions import maps_of_states
from bellmin.model.user_function import level


class Backdrop(NamedTuple):
    """What is drawn behind a solution. Each part is None if the problem has none."""

    field: Array | None  # the first map in the dynamics or the cost that varies in the picture
    obstacle: Array | None  # where one is, or passes between the points


def backdrop_of(law: Law, axes: Sequence[Array], t: float = 0.0) -> Backdrop:
    functions = law.functions.each() if law.functions else {}
    x, shape = np.meshgrid(*axes, indexing="ij", sparse=True), tuple(map(len, axes))
    tapes = (functions[key].tape for key in ("dynamics", "cost") if key in functions)
    fields = (each.evaluate(x)[0] for tape in tapes for each in maps_of_states(tape, len(x)))
    field = next((np.broadcast_to(each, shape) for each in fields if np.ptp(each) > 0), None)
    region = functions.get("obstacle") or functions.get("avoid")
    if region is None or region.tape is None:
        return Backdrop(field, None)
    phi = np.broadcast_to(level(region, x, t), shape)
    steps = (np.abs(np.gradient(phi, axis=i)) for i, n in enumerate(shape) if n > 1)
    return Backdrop(field, phi <= (0 if region.returns_booleans else sum(steps)) / 2)
