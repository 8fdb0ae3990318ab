"""The limited second difference, which slopes and interpolation share.

Given the second differences C at a node and A at its neighbour, L = (2 C + A) / 3 makes a slope
third-order where the values are smooth. L is limited to a multiple of the smaller of the two, and
is 0 where they differ in sign, so a kink or a jump on one side never enters. At the bottom of a
local minimum the multiple of C is 1: with more, both slopes would lead down.
"""

from typing import Any

import numpy as np

from bellmin._jit import formula
from bellmin.compiler.choices import lesser, where

# That multiple. Minmod's 1 clips smooth values too: the saturated problem's error at 101^2 is then
# some 70 times larger. 2 is the most that keeps a slope's sign. Stored solutions are read with it.
HEADROOM = 1.5


@formula
def limited(centre: Any, onward: Any, tilt: Any) -> Any:
    """L, or 0 next to an infinite value. `tilt` is |V[+1] - V[-1]|, or inf to leave that out."""
    blend = (2 * centre + onward) * (1 / 3)
    near = abs(centre) + (HEADROOM - 1) * lesser(abs(centre), tilt)
    size = lesser(lesser(near, HEADROOM * abs(onward)), abs(blend))
    return where((centre * onward > 0) & (abs(blend) < np.inf), where(blend < 0, -size, size), 0.0)
