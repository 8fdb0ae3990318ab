"""A `Reachability`'s functions, as the solver calls them.

Its state moves as that of a problem with no cost does. So the bounds that vary, the constraint, the
discrete states and the jumps come into the solver's terms just as they do there (see `stated`).
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bellmin.model.composition import Call, composed
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions, FunctionSet
from bellmin.model.jump_functions import JumpFunctions
from bellmin.model.linear_limits import with_limits_as_bounds
from bellmin.model.nested import seen_by
from bellmin.model.statement import REGIONS, CostStatement, SetStatement, restored
from bellmin.model.user_function import UserFunction, sample_points

# The parts that say how the state moves, and then the functions of the state alone.
MOVING = (
    "states",
    "controls",
    "disturbances",
    "dynamics",
    "horizon",
    "noise",
    "constraint",
    "jumps",
)
LEVELS = (*REGIONS, "terminal_value")


@dataclass(frozen=True, init=False, eq=False)
class _Motion(CostStatement):
    @property
    def is_game(self) -> bool:
        """A disturbance of one value stays an input, so that a run may be given another."""
        return self.disturbances is not None and (super().is_game or not self.is_random)

    @property
    def may_take_long_steps(self) -> bool:
        return False


def _check_free(motion: Functions, jump: JumpFunctions) -> None:
    x, u, (t,) = sample_points(seen_by(motion.problem, jump.cost.label), "t")
    if ((costs := jump.landing(x, u, t)[1]) != 0).any(where=costs < np.inf):
        raise ProblemError(
            f"{jump.name} has a cost, and a Reachability counts none. Leave it out, or make it 0 "
            "where the jump is allowed and inf where it is not."
        )


class StatedSets:
    """The user's own functions. `motion` has those by which the state moves."""

    def __init__(self, problem: SetStatement) -> None:
        parts = {entry.name: None for entry in fields(CostStatement)}
        own = {key: getattr(problem, key) for key in (*MOVING, "name")}
        motion = restored(_Motion, parts | own | {"discount": 0.0, "maximize": False})
        self.motion = Functions(motion := with_limits_as_bounds(motion))
        limits: Any = {"controls": motion.controls, "constraint": motion.constraint}
        is_same = motion.controls is problem.controls
        self.problem = problem if is_same else problem.with_functions(limits)
        self.levels = {
            key: UserFunction(given, key, motion, None, self.motion.stated.sample)
            for key in LEVELS
            if (given := getattr(problem, key)) is not None
        }
        for jump in self.motion.jumps:
            _check_free(self.motion, jump)
        if self.motion.constraint is not None:
            raise ProblemError(
                "A Reachability takes this constraint only on one Box or Ball, or on a Finite set "
                "of up to 64 points. With no controls, make it a part of avoid."
            )

    def given(self) -> dict[str, UserFunction]:
        return self.motion.given() | self.levels

    def portable(self) -> dict[str, Any]:
        found = self.motion.portable() | {key: f.portable for key, f in self.levels.items()}
        return {key: each for key, each in found.items() if key != "discount"}

    def indexed(self, key: str) -> UserFunction | None:
        """One of the `LEVELS`, which takes each discrete state by its index."""
        stated, given = self.motion.stated, self.levels.get(key)
        if given is None or all(axis.has_range for axis in self.problem.states.values()):
            return given

        def body(call: Call, x: Any, u: Any, d: Any, t: Any) -> list[Any]:
            return call(given, stated.values(x), (), (), t)

        problem, is_boolean = stated.as_solved, given.returns_booleans
        function = composed(problem, key, [given], body, given.extras, None, is_boolean)
        return UserFunction(function, key, problem)


class SetFunctions(FunctionSet):
    """Those of one with no chance, whose value is a level-set function."""

    LABELS = ("dynamics", *LEVELS, "user_controls", "room")
    # A run of it is that of a problem with no cost and no noise.
    cost = sources = noise = obstacle = excuse = constraint = discount = None
    pays_to_end = False

    def __init__(self, problem: SetStatement) -> None:
        self._sets = sets = StatedSets(problem)
        motion, self.stated = sets.motion, sets.motion.stated
        solved: Any = {key: getattr(motion.problem, key) for key in MOVING}
        self.problem: SetStatement = sets.problem.with_functions(solved)
        self.dynamics, self.jumps = motion.dynamics, motion.jumps
        self.user_controls, self.room = motion.user_controls, motion.room
        self.reach, self.avoid, self.start, self.terminal_value = map(sets.indexed, LEVELS)

    @property
    def original(self) -> SetStatement:
        return self._sets.problem

    def given(self) -> dict[str, UserFunction]:
        return self._sets.given()

    def portable(self) -> dict[str, Any]:
        return self._sets.portable()

    @property
    def regions(self) -> list[UserFunction]:
        return [each for each in (self.reach, self.avoid, self.start) if each is not None]

    @property
    def sign(self) -> float:
        """Times the value, this gives one that the controls minimise, and that wins at <= 0."""
        return -1.0 if self.reach is self.start is None else 1.0
