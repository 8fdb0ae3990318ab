"""What the stepping of a set starts from, and what it leaves."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bellmin.compiler.devices import library_of
from bellmin.formulations.task import Outcome, Task
from bellmin.methods.records import Record, SetState
from bellmin.model.arrays import Array
from bellmin.scheme.game import Game
from bellmin.terms.jumps.in_sets import SetJumps

_USUAL_SIZE = 1e12  # First differences between this and its reciprocal suit single precision.


def jumps_of(task: Task, game: Game) -> SetJumps | None:
    return SetJumps(game, task.team, task.varies_edges) if game.functions.jumps else None


def for_the_user(game: Game, values: Array) -> Array:
    """Single precision holds all their digits, and their size too unless the units are extreme."""
    real: Any = np.float32 if 1 / _USUAL_SIZE < game.scale < _USUAL_SIZE else np.float64
    return values.astype(real, copy=False) * real(game.functions.sign * game.scale)


def on_device(game: Game, state: SetState) -> SetState:
    """A state from a checkpoint, as the stepping keeps it."""
    library, real = library_of(game.device), for_the_user(game, state.values[:0]).dtype
    values, other, slices = map(
        library.asarray, (state.values, state.other, state.slices.astype(real))
    )
    return replace(state, values=values, other=other, slices=slices)


def first_state(game: Game, count: int, jumps: SetJumps | None) -> SetState:
    first = game.first_values()
    if jumps is not None:
        jumps.at_once(first, 0.0)
    stated = for_the_user(game, first)
    slices = library_of(game.device).zeros((count, len(first)), stated.dtype)
    slices[-1:] = stated
    return SetState(first, first.copy() if game.keeps_least or not count else first, slices)


def outcome_of(game: Game, values: Array, elapsed: Array, record: Record) -> Outcome:
    """`elapsed` has each slice's time in the stepping, the longest first."""
    times, bounds = elapsed[0] - elapsed, np.array([[-math.inf, math.inf]] * len(values))
    return Outcome(game, times, values, bounds, record, duration=float(elapsed[0]))
