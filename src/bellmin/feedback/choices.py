"""Who chooses each player's input in a simulation, from a user's options."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.feedback.law import Law
from bellmin.model.arrays import Array, finite_array
from bellmin.model.controls import Ball, ControlSet
from bellmin.model.errors import ProblemError, unknown

# Of the going runs, their states, the time and their controls. With no opponent it gives no rows.
Opponent = Callable[[Array, Array, float, Array], Array]
# A random disturbance is held for this share of the crossing time, or it would average out.
_HELD = 0.05


@dataclass(frozen=True)
class Choices:
    """The options of a simulation, as the user gave them."""

    disturbance: Any = "worst"
    policy: Any = None
    process_noise: Any = None
    measurement_noise: Any = None
    open_loop: bool = False
    margin: Any = 0.0  # of a filter, as is the next
    rate: Any = None

    def __post_init__(self) -> None:
        given = self.disturbance
        if not (callable(given) or (isinstance(given, str) and given in ("worst", "random"))):
            raise unknown("disturbance", given, ["worst", "random", "a function of (x, t)"])
        if self.policy is not None and not callable(self.policy):
            raise ProblemError(f"policy must be a function of (x, t), not {self.policy!r:.60}.")


def noise_levels(given: Any, what: str, d: int) -> Array:
    sigma = finite_array(0 if given is None else given, what)
    if sigma.shape not in ((), (d,)) or (sigma < 0).any():
        raise ProblemError(f"{what} must be one number >= 0, or one for each of the {d} states.")
    return np.broadcast_to(sigma, d)


def at_each(
    function: Callable[..., Any], what: str, inputs: ControlSet, x: Array, t: float
) -> Array:
    """A user's function of (x, t), at columns of states."""
    found = [
        finite_array(function(state.copy(), t), f"What {what} returns").ravel() for state in x.T
    ]
    if (sizes := {len(each) for each in found}) != {len(inputs)}:
        raise ProblemError(
            f"{what} returned {max(sizes - {len(inputs)})} component(s); make it return "
            f"{len(inputs)}, for {', '.join(inputs.names)}."
        )
    return np.array(found).T.copy()


def _drawn(inputs: ControlSet, count: int, random: np.random.Generator) -> Array:
    if not isinstance(inputs, Ball):
        return inputs.from_cube(random.random((len(inputs), count)))
    normal = random.standard_normal((len(inputs) + 2, count))  # a sphere's shadow is an even ball
    return inputs.radius * normal[:-2] / np.linalg.norm(normal, axis=0)


def opponent_of(law: Law, given: Any, count: int, seed: Any) -> Opponent:
    opposed = law.outline.disturbances
    drawn = dict[int, Array]()
    random = np.random.default_rng(seed)
    if given == "worst":
        worst = law.opposing(count)
        return lambda runs, x, t, u: worst(x, t, u)
    if opposed is None:
        raise ProblemError("This problem has no disturbance; leave the disturbance option out.")

    def at_random(runs: Array, x: Array, t: float, u: Array) -> Array:
        if (spell := int(t / (_HELD * law.crossing_time))) not in drawn:
            drawn.clear()
            drawn[spell] = _drawn(opposed, count, random)
        return drawn[spell][:, runs]

    def the_users(runs: Array, x: Array, t: float, u: Array) -> Array:
        found = at_each(given, "disturbance", opposed, x, t)
        if (
            not (law.outline.is_of_sets or (opposed.lower < opposed.upper).any())
            and (opposed.lower != found.T).any()
        ):
            raise ProblemError(
                "The problem was solved as if its disturbance had one value, and cannot be run "
                "with another. Give the disturbances a range."
            )
        return found

    return the_users if callable(given) else at_random
