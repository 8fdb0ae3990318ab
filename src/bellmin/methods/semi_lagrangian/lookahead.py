"""Bellman's step from any state, which gives both the law's control and the value there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.compiler.devices import on_host
from bellmin.compiler.kernel import Domain, Kernel
from bellmin.compiler.machine_code import VECTOR_BYTES
from bellmin.methods.semi_lagrangian.bellman import Form
from bellmin.methods.semi_lagrangian.border import Border, tabulated
from bellmin.methods.semi_lagrangian.kernels import steering_kernel
from bellmin.methods.semi_lagrangian.scheme import SLACK, STEERING, UNCHANGED, Scheme
from bellmin.model.arrays import Array

_LANES = VECTOR_BYTES // 8
# It checks its path so many times as often as the solve did, since it must not touch what it
# passes.
_CLOSER = 2


def numbers_of_law(scheme: Scheme, single: bool = False) -> dict[Any, Any]:
    given = scheme.trying(STEERING).given
    return {**given, "checks": _CLOSER * given["checks"], "slack": SLACK[single]}


@dataclass(frozen=True)
class Lookahead:
    """It computes in double precision, on the host."""

    form: Form
    kernel: Kernel
    given: dict[Any, Any]
    idle: Array

    @classmethod
    def over(cls, scheme: Scheme, border: Border, values: Array) -> "Lookahead":
        """`values` are those at the step's end, as the scheme holds them."""
        form = scheme.form(border.layout)._replace(single=False)
        controls = scheme.functions.problem.controls
        given = numbers_of_law(scheme) | {"table": on_host(tabulated(scheme, border, values))}
        given["unchanged"] = scheme.numbers(UNCHANGED)
        return cls(form, steering_kernel(form), given, controls.idle)

    def __call__(self, x: Array, u: Array | None, numbers: dict[str, float]) -> Array:
        """Rows of the control, the worst reply and the value. A given `u` is the control."""
        d, count = x.shape
        states = np.empty((d + len(self.idle), max(count, _LANES)))
        states[:d, :count], states[d:, :count] = x, self.idle[:, None] if u is None else u
        states[:, count:] = states[:, :1] if count else 0.0
        out = np.empty((len(self.idle) + self.form.system.replies + 1, states.shape[1]))
        given = self.given | numbers | ({} if u is None else self.given["unchanged"])
        self.kernel(Domain(states.shape[1:]), given | {"states": states, "out": out})
        return out[:, :count]
