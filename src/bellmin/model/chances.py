"""A `Reachability` under chance, as a problem with rewards.

The probability of winning is the mean of a reward that is 1 for a run that wins. A run ends in
either set, so those are the problem's target, and the reward is its terminal one. Under a discount
λ, a run that only has to avoid a set also earns the rate λ. It then gets 1 - exp(-λ s) if it fails
at the time s, and 1 if it never does.

With no horizon, a run may never end. A discount that is too slight to matter gives it its value.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.model.composition import Call, composed
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.jumps import CHOSEN, Jump
from bellmin.model.set_functions import LEVELS, StatedSets
from bellmin.model.signatures import jump_label
from bellmin.model.stated import constant
from bellmin.model.statement import REGIONS, SetStatement
from bellmin.model.user_function import UserFunction, sample_points

_SLIGHT = 1e-9  # That discount is this share of the rate at which the state crosses the grid.
# A chosen jump loses so much probability, since no circle of them may be free.
_FEE = 1e-7
_BEYOND = 1e-6  # Rounding may leave a probability so far outside 0 to 1.


def _crossing_rate(motion: Functions) -> float:
    """To the nearest power of 10, so that every machine finds the same."""
    problem, rate = motion.problem, 0.0
    x, u = sample_points(problem, "")
    lengths = [axis.hi - axis.lo for axis in problem.states.values()]
    for power, rows in ((1, motion.dynamics(x, u)), (2, motion.noise(x) if motion.noise else ())):
        rate += sum(np.mean(np.abs(a / b) ** power) for a, b in zip(rows, lengths, strict=False))
    return 10.0 ** round(np.log10(rate or 1.0))


def _signed(function: UserFunction, found: Any) -> Any:
    """A set's function is at most 0 inside, whether or not it returns booleans."""
    return 1 - 2 * found if function.returns_booleans and function.label in REGIONS else found


def _of_levels(sets: StatedSets, label: str, keys: list[str], body: Any) -> Callable[..., Any]:
    """A function of the state. `body` gets those of these `LEVELS` that are given, by name."""
    parts = {key: sets.levels[key] for key in keys if key in sets.levels}

    is_boolean = label == "target" and any(each.returns_booleans for each in parts.values())

    def levels(call: Call, *at: Any) -> list[Any]:
        found = body(**{key: _signed(each, call(each, *at)[0]) for key, each in parts.items()})
        return [found <= 0 if is_boolean else found]

    extras = ("t",) * any(part.is_timed for part in parts.values())
    return composed(
        sets.motion.original, label, [*parts.values()], levels, extras, None, is_boolean
    )


def _nearest(**levels: Any) -> Any:
    return functools.reduce(np.minimum, levels.values())


def _won(avoid: Any = 1.0, reach: Any = None, terminal_value: Any = None) -> Any:
    undecided = float(reach is None) if terminal_value is None else terminal_value
    found = undecided if reach is None else np.where(reach <= 0, 1.0, undecided)
    return np.where(avoid <= 0, 0.0, found)


def _with_fee(sets: StatedSets, k: int, jump: Jump) -> Jump:
    """Under rewards, it is -inf that forbids a jump."""
    fee, given = _FEE * (jump.kind == CHOSEN), sets.motion.given().get(jump_label(k, "cost"))
    found = jump.with_functions({})
    if given is None:
        vars(found)["cost"] = -fee
        return found

    def body(call: Call, *at: Any) -> list[Any]:
        return [-call(given, *at)[0] - fee]

    problem = sets.motion.original
    problem = problem.with_functions({"controls": jump.choices}) if jump.choices else problem
    return jump.with_functions(
        {"cost": composed(problem, given.label, [given], body, given.extras)}
    )


def _check_probability(sets: StatedSets) -> None:
    if (given := sets.levels.get("terminal_value")) is None:
        return
    x = sets.motion.stated.values(sample_points(sets.motion.problem, "")[0])
    (found,) = given.given(x, t=sets.problem.horizon)
    if found.min() < -_BEYOND or found.max() > 1 + _BEYOND:
        raise ProblemError(
            f"Under chance, terminal_value is a probability, and it goes from {found.min():.3g} "
            f"to {found.max():.3g}. Keep it between 0 and 1."
        )


class ChanceFunctions(Functions):
    """Those of that problem. `avoid` and `reach` tell in which set a run has ended."""

    def __init__(self, problem: SetStatement) -> None:
        self._sets = sets = StatedSets(problem)
        _check_probability(sets)
        motion, discount = sets.motion.original, problem.discount
        if problem.horizon is None and not discount:
            discount = _SLIGHT * _crossing_rate(sets.motion)
        parts: dict[str, Any] = {
            "maximize": True,
            "discount": discount,
            "cost": constant("cost", np.array(discount * (problem.reach is None)), motion),
            "terminal_cost": _of_levels(sets, "terminal_cost", [*LEVELS], _won),
            "jumps": tuple(_with_fee(sets, *each) for each in enumerate(motion.jumps)),
        }
        if not problem.at_end:
            parts["target"] = _of_levels(sets, "target", ["avoid", "reach"], _nearest)
        super().__init__(motion.with_functions(parts))
        self.avoid, self.reach = sets.indexed("avoid"), sets.indexed("reach")
        sets_in = [*filter(None, (self.avoid, self.reach))]
        self._arrival = self._derived("terminal_cost", sets_in, self._paid_on_arrival, 1)

    def _paid_on_arrival(self, call: Call, *at: Any) -> list[Any]:
        """It goes by the nearer set, so that it does not change across a boundary."""
        if self.avoid is None or self.reach is None:
            return [-float(self.avoid is None)]
        avoid, reach = (_signed(each, call(each, *at)[0]) for each in (self.avoid, self.reach))
        return [np.where((avoid > 0) & (reach < avoid), -1.0, 0.0)]

    @property
    def arrival_cost(self) -> UserFunction:
        return self._arrival

    @property
    def original(self) -> Any:
        return self._sets.problem

    def given(self) -> dict[str, UserFunction]:
        return self._sets.given()

    def portable(self) -> dict[str, Any]:
        return self._sets.portable()

    @property
    def is_of_chances(self) -> bool:
        return True
