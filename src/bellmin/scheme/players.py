"""How a game's two players move the state: in affine pieces, or under each pair from two lists."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite
from bellmin.model.set_functions import SetFunctions
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.tapes.symbols import Symbol, step_of, symbols
from bellmin.model.tapes.tape import Tape
from bellmin.model.user_function import Components, UserFunction
from bellmin.scheme.form import affine_parts
from bellmin.scheme.game_rates import Group

Rows = list[list[Array | None]]  # a column an axis; None stands for 0
_FEWEST, _MOST = 48, 96  # A player with one input gets between so many samples of it.
_PER_INPUT = 3  # Each further input multiplies them by this.


@dataclass(frozen=True)
class Player:
    """A player's inputs. An affine row gives each one's gain, once it is scaled to -1..1."""

    inputs: ControlSet
    rows: slice
    sign: int  # 1 if it raises the value

    @functools.cached_property
    def centre(self) -> Array:
        return (self.inputs.lower + self.inputs.upper)[:, None] / 2

    @functools.cached_property
    def half(self) -> Array:
        return (self.inputs.upper - self.inputs.lower)[:, None] / 2

    @functools.cached_property
    def is_round(self) -> bool:
        return isinstance(self.inputs, Ball) and len(self.inputs) > 1

    def groups(self) -> list[Group]:
        rows = range(self.rows.start, self.rows.stop)
        if self.is_round:
            return [Group(rows, self.sign)]
        return [Group(rows[j : j + 1], self.sign) for j in np.flatnonzero(self.half).tolist()]

    def gain(self, pulls: Sequence[Any]) -> Any:
        """The most that it can add to p.f, given what each scaled input adds."""
        return (
            np.sqrt(sum(pull * pull for pull in pulls)) if self.is_round else sum(map(abs, pulls))
        )

    def best(self, pulls: Sequence[Any]) -> list[Any]:
        """The input that adds or takes away that much. This runs on arrays, and is traced for C."""
        pulls = [self.sign * pull for pull in pulls]
        if self.is_round:
            length = self.gain(pulls)
            return [self.half[0, 0] * (pull / np.where(length > 0, length, 1.0)) for pull in pulls]
        ends = zip(pulls, self.inputs.lower, self.inputs.upper, strict=True)
        return [np.where(p > 0, hi, np.where(p < 0, lo, (lo + hi) / 2)) for p, lo, hi in ends]

    def samples(self, count: float, extremes: bool) -> Array:
        """About so many, as columns. `extremes`: the best one is known to lie on the boundary."""
        if isinstance(self.inputs, Finite):
            return self.inputs.points.T
        m, free = len(self.inputs), max(int(np.count_nonzero(self.half)), 1)
        each = 2 if extremes and not self.is_round else 2 * round(count ** (1 / free) / 2) + 1
        ticks = [np.linspace(-1, 1, max(each, 2)) if half else [0.0] for half in self.half.ravel()]
        cube = np.array(list(itertools.product(*ticks))).T
        if self.is_round:  # each shell of the cube becomes a sphere
            shells = np.abs(cube).max(axis=0)
            cube = cube * shells / np.maximum(np.linalg.norm(cube, axis=0), 1e-300)
            cube = cube[:, shells == 1] if extremes else cube
            if extremes and m == 2:
                angles = np.linspace(0, 2 * np.pi, 4 * max(round(count / 8), 1), endpoint=False)
                cube = np.array([np.cos(angles), np.sin(angles)])
        return self.inputs.project(self.centre + self.half * cube)


def _affine_tape(dynamics: UserFunction, players: Sequence[Player], d: int) -> Tape | None:
    """A tape from the state and the time to each axis's drift, then each input's gains.

    Inputs of the players that are left out count as further states.
    """
    if dynamics.tape is None:
        return None
    total = dynamics.tape.inputs - d - ("t" in dynamics.extras)
    recorder = Recorder(d + 1 + total)
    inputs = [Symbol(recorder, d + 1 + j) for j in range(total)]
    for player in players:
        scaled = zip(player.centre.ravel(), player.half.ravel(), strict=True)
        for j, (centre, half) in enumerate(scaled, player.rows.start - 1):
            inputs[j] = centre + half * inputs[j]
    steps = [*range(d), *(step_of(recorder, each) for each in inputs), d]
    whole = recorder.tape(recorder.replay(dynamics.tape, steps))
    return affine_parts(whole, sum(len(player.inputs) for player in players))


class Players:
    """`both` is the controller, then any disturbance. With no `affine` tape, they are listed."""

    def __init__(self, functions: SetFunctions) -> None:
        problem, self.functions, self.dynamics = functions.problem, functions, functions.dynamics
        m, self.dimension = len(problem.controls), len(problem.states)
        self.is_forward = vars(problem).get("start") is not None
        self.both = [Player(problem.controls, slice(1, 1 + m), -1)]
        if (opposed := problem.disturbances) is not None and "d" in self.dynamics.extras:
            rows = slice(1 + m, 1 + m + len(opposed))
            self.both += [Player(opposed, rows, -1 if self.is_forward else 1)]
        tape = _affine_tape(self.dynamics, self.both, self.dimension)
        self.affine = None if any(isinstance(p.inputs, Finite) for p in self.both) else tape
        alone = self.both[1:] and _affine_tape(self.dynamics, self.both[1:], self.dimension)
        self._at_extremes = [tape is not None, bool(alone)][: len(self.both)]

    @property
    def name(self) -> str:
        if self.affine is not None:
            return "exact (affine players)"
        lists = all(isinstance(player.inputs, Finite) for player in self.both)
        return "exact (finite sets)" if lists else "searched (sampled players)"

    def _needs_many(self, k: int) -> bool:
        player = self.both[k]
        return not isinstance(player.inputs, Finite) and (
            player.is_round or not self._at_extremes[k]
        )

    def samples(self, nodes: int = 2 * _MOST, halvings: int = 0) -> list[Array]:
        """Each player's samples. A coarse grid gets half as many, so that their error shows."""
        count = min(max(nodes / 2, _FEWEST), _MOST) / max(
            sum(map(self._needs_many, range(len(self.both)))), 1
        )
        return [
            player.samples(count * _PER_INPUT ** (m - 1) / 2 ** (m * halvings), extremes)
            for player, extremes in zip(self.both, self._at_extremes, strict=True)
            for m in [max(int(np.count_nonzero(player.half)), 1)]
        ]

    def flow(self, x: Components, t: float, *inputs: Components) -> list[Array]:
        return self.dynamics.given(x, *inputs, t=t)

    def rows(self, x: Sequence[Array], t: float, samples: list[Array]) -> Rows:
        """The flow's affine pieces, or else the flow under each pair, at states that broadcast."""
        d = self.dimension
        if self.affine is None:
            return [
                [*self.flow(x, t, *pair)] for pair in itertools.product(*(s.T for s in samples))
            ]
        middle = [list(player.centre[:, 0]) for player in self.both]
        groups = self.dynamics.groups(x, *middle, t=t)
        parts = self.dynamics.checked(self.affine.evaluate([*x, np.float64(t)]), groups)
        kept = [p if k < d or p.size > 1 or p.item() else None for k, p in enumerate(parts)]
        return [kept[k : k + d] for k in range(0, len(kept), d)]

    @functools.cached_property
    def groups(self) -> tuple[Group, ...] | None:
        found = tuple(group for player in self.both for group in player.groups())
        return None if self.affine is None else found

    @functools.cached_property
    def in_cells(self) -> Tape | None:
        """`rows` as a tape, each part times a factor for its axis, if the dynamics have one.

        It takes the state, the factors, the time, and then any listed inputs.
        """
        if self.dynamics.tape is None:
            return None
        d, sizes = self.dimension, [len(player.inputs) for player in self.both]
        recorder = Recorder(2 * d + 1 + sum(sizes) * (self.affine is None))
        given = symbols(recorder, range(recorder.inputs))
        if self.affine is None:
            inputs = given[2 * d + 1 :][: sizes[0]], given[2 * d + 1 :][sizes[0] :]
            parts = self.dynamics.recorded(
                recorder, given[:d], *inputs[: len(sizes)], t=given[2 * d]
            )
        else:
            parts = symbols(recorder, recorder.replay(self.affine, [*range(d), 2 * d]))
        return recorder.tape([(part * given[d + k % d]).step for k, part in enumerate(parts)])

    def top_speeds(self, rows: Rows) -> list[Array]:
        """Along each axis, the fastest that the players can make the state move."""
        sizes = [[np.zeros(()) if part is None else np.abs(part) for part in row] for row in rows]
        columns = list(zip(*sizes, strict=True))
        if self.groups is None:
            return [functools.reduce(np.maximum, column) for column in columns]
        groups = [slice(group.rows.start, group.rows.stop) for group in self.groups]
        return [
            sum((functools.reduce(np.hypot, col[g]) for g in groups), col[0]) for col in columns
        ]
