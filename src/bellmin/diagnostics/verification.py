"""The error as it is measured at some states, with no use of the grid's estimate."""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.achieved import achieved, with_standard_error
from bellmin.feedback.as_stated import indexed, signed
from bellmin.feedback.law import Law
from bellmin.feedback.plans import plan
from bellmin.feedback.sets.law import SetLaw
from bellmin.feedback.small.loss import starts
from bellmin.model.arrays import Array, finite_array, whole_number
from bellmin.model.errors import AccuracyWarning, ProblemError

_ROUNDING = 1e-7  # A measurement is itself good to no more than this share of its size.
_DEVIATIONS = 3  # A mean over random runs is good to so many of its standard errors.


@dataclass(frozen=True, repr=False)
class Verification:
    """What `Solution.verify` has measured.

    states: as columns.
    errors: `value` less what was measured, at each; infinite where a run failed.
    covered: the share of those that are within `error`, and what chance leaves unsure.
    margin: for a set, the least distance of the value from 0 beyond which no run lost.
    """

    states: Array
    errors: Array
    covered: float
    margin: float | None
    _estimates: Array
    _how: str

    def __repr__(self) -> str:
        sizes = np.abs(self.errors[np.isfinite(self.errors)])
        usual, failed = np.median(self._estimates), len(self.errors) - len(sizes)
        lines = [f"Measured at {len(self.errors)} states, by {self._how}"]
        if len(sizes):
            lines += [
                f"  error     {np.median(sizes):.2g} in the median, {sizes.max():.2g} at most"
            ]
        lines += [f"  estimate  {usual:.2g} in the median; it covers {self.covered:.0%}"]
        if failed:
            lines += [f"  failed    {failed} of the runs"]
        if self.margin is not None:
            lines += [f"  margin    no run lost from beyond {self.margin:.2g}"]
        return "\n".join(lines)


def _states(law: Law, states: Any, seed: Any) -> Array:
    if isinstance(states, numbers.Integral):
        seed = law.grid.ranks.of_first(np.random.SeedSequence(seed))
        x = starts(law, whole_number(states, "states"), np.random.default_rng(seed))
    else:
        x = law.rows(finite_array(indexed(law, states), "The states"))[0].T
    if not x.size or np.isnan(law.value(x, 0.0)).any():
        raise ProblemError("verify needs one state or more, and all of them within the grid.")
    return x


def _by_plans(law: Law, x: Array) -> tuple[Array, str]:
    """Where the value is infinite there is no plan, but the law may still get through."""
    is_finite = np.isfinite(law.value(x, 0.0))
    found = np.empty(x.shape[1])
    plans = plan.plans_from(law, x[:, is_finite], 0.0) if is_finite.any() else []
    found[is_finite] = [plan.total(each.run) for each in plans]
    found[~is_finite] = achieved(law, x[:, ~is_finite], 0.0) if not is_finite.all() else 0.0
    failed = sum(not each.is_polished for each in plans)
    return found, "plans" + f" ({failed} could not be polished, and are runs of the law)" * bool(
        failed
    )


def verify(law: Law, states: Any, seed: Any) -> Verification:
    law.check_backward("verify")
    x = _states(law, states, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # A run that fails shows in the errors.
        if plan.lack(law):
            (measured, chance), how = with_standard_error(law, x, 0.0), "runs of the law"
        else:
            (measured, how), chance = _by_plans(law, x), np.zeros(x.shape[1])
    values, estimates, margin = law.value(x, 0.0), law.error(x, 0.0), None
    with np.errstate(invalid="ignore"):
        errors = np.where(values == measured, 0.0, values - measured)
    if isinstance(law, SetLaw):
        has_lost = measured > 0 if law.sign > 0 else measured <= 0
        margin = float(np.abs(values[law.wins(x, 0.0) & has_lost]).max(initial=0.0))
    unsure = _DEVIATIONS * chance + _ROUNDING * np.abs(np.nan_to_num(values, posinf=0.0))
    covered = np.abs(errors) <= estimates + unsure
    how += f", whose means are unsure by {np.median(chance):.2g}" * bool(chance.any())
    stated = np.array(law.outline.stated_state(x))
    return Verification(stated, signed(law, errors), float(covered.mean()), margin, estimates, how)
