"""Splitting: an l1 cost without its kink, by u = u+ - u- and |u| = u+ + u-, both parts >= 0.

Since u+ u- = 0, each control has one part at zero. That leaves 2^m smooth problems, one for each
choice of parts, in which gamma.|u| is the linear term gamma.(u+ + u-) and the parts' signs are
constraints. As in the paper they are solved by a smooth method, Algorithm 3 or Algorithm 2, and
compared. No regularisation enters, so the answer has no bias.

The choices of parts are the sign bits of the l1 kinks in `sectors.enter`.
"""

from bellmin.minimizers.local import Minimizer
from bellmin.minimizers.paper.chambolle_pock import PrimalDual
from bellmin.minimizers.paper.newton import SemismoothNewton
from bellmin.minimizers.settings import Newton, Splitting
from bellmin.model.arrays import Array
from bellmin.model.controls import ControlSet


def splitting(slots: Array, controls: ControlSet, settings: Splitting) -> Minimizer:
    smooth: Minimizer
    if isinstance(settings.smooth, Newton):
        smooth = SemismoothNewton(slots, controls, settings.smooth, ramps=False)
    else:
        smooth = PrimalDual(slots, controls, settings.smooth)
    smooth.name = f"splitting ({smooth.name})"
    return smooth
