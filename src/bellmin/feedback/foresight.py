"""How far a law of long steps looks ahead, which trial runs decide.

The law takes a control that is best if held for a whole step, and revises it at once. Where the
best control jumps, as it does in a race to a target, it therefore eases off too soon. A shorter
step does less of that, but is more easily misled by the error between the nodes.
"""

from dataclasses import replace

import numpy as np

from bellmin.feedback.brief import soon_paid
from bellmin.feedback.law import Law
from bellmin.feedback.small.loss import sizes_of
from bellmin.model.arrays import Array

_SHARES = (0.7, 0.5)  # of the solver's step; each is tried if the one before it has helped


def with_foresight(law: Law, share: float) -> Law:
    if (tuning := law.data.tuning) is None:
        return law
    return replace(law, data=replace(law.data, tuning=tuning._replace(foresight=share)))


def best_foresight(law: Law, x: Array) -> tuple[float, Array]:
    """The share of a step that serves best from these states, and what the runs then pay."""
    best, paid = 1.0, soon_paid(law, x)
    for share in _SHARES:
        now = soon_paid(with_foresight(law, share), x)
        both = np.maximum(now, paid) < np.inf
        if not both.any() or np.isinf(now).sum() > np.isinf(paid).sum():
            break
        if np.mean((now[both] - paid[both]) / sizes_of(paid[both])) >= 0:
            break
        best, paid = share, now
    return best, paid
