"""What stays fixed while the rounds of a solve with no horizon go on, and its checkpoint."""

from dataclasses import dataclass, replace

import numpy as np

from bellmin.formulations.long_steps.posing import Posed
from bellmin.formulations.long_steps.resting import Rests
from bellmin.methods.records import LongStepState
from bellmin.methods.semi_lagrangian.border import border_of
from bellmin.methods.semi_lagrangian.doomed import must_jump
from bellmin.methods.semi_lagrangian.iteration import Progress
from bellmin.methods.semi_lagrangian.jumps import JumpPass
from bellmin.methods.semi_lagrangian.policy import Policy, Sweeps
from bellmin.methods.semi_lagrangian.scheme import Scheme, Tuning
from bellmin.model.arrays import Array, empty

_COUNTS = Progress._fields[2:]


@dataclass(frozen=True)
class Stage:
    untried: Tuning  # with no rests
    rests: Rests
    floor: float
    ceiling: float  # with no discount, the price of giving up
    margin: Array = empty(0)
    has_settled_margin: bool = True
    exclusions: int = 0  # how often the states that give up were taken out
    gave_up: Array = empty(0)  # 1 at those states, on the host
    confirmed: int = 0  # a bit for each possible rest at which the law was seen to stay

    @property
    def tuning(self) -> Tuning:
        kept = (rest for k, rest in enumerate(self.rests.possible) if self.confirmed >> k & 1)
        return self.untried._replace(rests=(*self.rests.sure, *kept))

    def sweeps(self, posed: Posed) -> Sweeps:
        scheme = posed.scheme.tuned(self.tuning, self.floor, self.ceiling)
        margin = self.margin[: None if self.untried.may_be_doomed else 0]
        jumps = JumpPass.of(scheme, posed.regions, must_jump(scheme, posed.regions, margin))
        return Sweeps(scheme, border_of(scheme, posed.regions, self.margin), jumps)


_STORED = ("ceiling", "has_settled_margin", "exclusions", "confirmed")


def state_of(stage: Stage, progress: Progress, policy: Policy, is_done: bool) -> LongStepState:
    numbers = dict(zip(_COUNTS, progress[2:], strict=True)) | {"is_done": is_done}
    numbers |= {key: getattr(stage, key) for key in _STORED}
    arrays = {"values": progress.values, "move": progress.move, "choices": policy.choices}
    return LongStepState(numbers, arrays | {"margin": stage.margin, "gave_up": stage.gave_up})


def taken_up(
    state: LongStepState, stage: Stage, scheme: Scheme, policy: Policy
) -> tuple[Stage, Progress, Policy]:
    """The inverse of `state_of`. The policy's steps are still to be found."""
    values, move, choices = (scheme.moved(state.arrays[k]) for k in ("values", "move", "choices"))
    margin = state.arrays["margin"].astype(np.dtype(scheme.real))
    stored = {key: state.numbers[key] for key in _STORED}
    stage = replace(stage, margin=margin, gave_up=state.arrays["gave_up"], **stored)
    progress = Progress(values, move, *(state.numbers[key] for key in _COUNTS))
    return stage, progress, policy._replace(choices=choices)
