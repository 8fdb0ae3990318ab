"""The local game at given states: each player's best input, and the nearest control that is safe.

States and inputs are columns. p is the gradient of W, which the controller lowers. A control is
*safe* if p.f <= `room` for every disturbance.
"""

import functools
import threading
from collections.abc import Callable

import numpy as np

from bellmin._jit import kernel
from bellmin.compiler.program import FIRST_INPUT, new_registers, program_of, runner
from bellmin.grid.threads import spans
from bellmin.minimizers.zoom import least_input
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite
from bellmin.scheme.players import Player, Players

_HALVINGS = 60  # So many narrow a multiplier's bracket to rounding.
_RESOLUTION = 2e-5  # A listed player's best input is refined to this share of half its range.
_BISECTIONS = 20  # The way from a safe control to the one that is wanted is halved so many times.
_AT_ONCE = 2**19  # So many pairs of inputs, over all states, are compared at a time.


@kernel
def _nearest_safe(
    u: Array, gain: Array, room: Array, ends: Array, radius: float, out: Array
) -> None:
    """The nearest to u with gain.out <= room is the projection of u - multiplier * gain.

    `ends` holds the box; `radius` is a ball's, or 0. Where none is safe, `out` is left alone.
    """
    m, trial = len(u), np.empty(len(u))
    for n in range(u.shape[1]):
        low, high, multiplier, size = 0.0, np.inf, 0.0, 1e-300
        for j in range(m):
            size = max(size, abs(gain[j, n]))
        for _ in range(2 * _HALVINGS):
            square = used = 0.0
            for j in range(m):
                trial[j] = u[j, n] - multiplier * (gain[j, n] / size)
                trial[j] = trial[j] if radius else min(max(trial[j], ends[0, j]), ends[1, j])
                square += trial[j] ** 2
            for j in range(m):
                trial[j] *= radius / np.sqrt(square) if 0 < radius * radius < square else 1.0
                used += gain[j, n] * trial[j]
            if used <= room[n]:
                high = multiplier
                for j in range(m):
                    out[j, n] = trial[j]
            else:
                low = multiplier
            if high - low <= 1e-15 * high < np.inf:
                break
            multiplier = (
                (low + high) / 2 if high < np.inf else max(4 * low, ends[1, 0] - ends[0, 0], 1e-9)
            )


class AffinePlay:
    """Both players' inputs are in closed form."""

    def __init__(self, players: Players) -> None:
        assert players.affine is not None
        self._players, self._program = players, program_of(players.affine)
        self._direction, self._threads = -1.0 if players.is_forward else 1.0, threading.local()

    def _pulls(self, x: Array, t: float, p: Array) -> Array:
        """p.f as a row for the drift, and one for each scaled input."""
        (d, count), program = x.shape, self._program
        registers = getattr(self._threads, "registers", None)
        if registers is None or not count <= registers.shape[1] < 2 * count + 8:
            registers = self._threads.registers = new_registers(program, count)
            self._threads.run = runner(program, registers)
        registers[FIRST_INPUT : FIRST_INPUT + d, :count], registers[FIRST_INPUT + d] = x, t
        self._threads.run(count)
        return self._direction * (registers[program.outputs, :count].reshape(-1, d, count) * p).sum(
            axis=1
        )

    @staticmethod
    def _best(player: Player, pulls: Array) -> Array:
        return np.array(player.best(list(pulls[player.rows])))

    def control(self, x: Array, t: float, p: Array) -> Array:
        return self._best(self._players.both[0], self._pulls(x, t, p))

    def disturbance(self, x: Array, t: float, p: Array, u: Array) -> Array:
        return self._best(self._players.both[1], self._pulls(x, t, p))

    def least_rise(self, x: Array, t: float, p: Array) -> Array:
        """p.f at best play."""
        pulls, players = self._pulls(x, t, p), self._players.both
        return sum((each.sign * each.gain(list(pulls[each.rows])) for each in players), pulls[0])

    def filter(self, x: Array, t: float, p: Array, room: Array, u: Array) -> Array:
        (own, *others), pulls = self._players.both, self._pulls(x, t, p)
        for other in others:
            room = room - other.gain(list(pulls[other.rows]))
        gain, found = pulls[own.rows] * self._per_unit, self._best(own, pulls)
        room = room - pulls[0] + own.centre[:, 0] @ gain
        _nearest_safe(u, gain, room, self._ends, own.half[0, 0] * own.is_round, found)
        return found

    @functools.cached_property
    def _per_unit(self) -> Array:
        half = self._players.both[0].half
        return 1 / np.where(half > 0, half, np.inf)

    @functools.cached_property
    def _ends(self) -> Array:
        controls = self._players.both[0].inputs
        return np.array([controls.lower, controls.upper])


class ListedPlay:
    """Samples are compared; in a box or a ball, ever closer ones round the best."""

    def __init__(self, players: Players, samples: list[Array]) -> None:
        self._players, self._samples = players, samples

    def _gains(self, x: Array, t: float, p: Array, u: Array, d: Array | None) -> Array:
        """p.f by state, control and disturbance. Inputs are (components, states or 1, count)."""
        inputs = [u[..., None]] if d is None else [u[..., None], d[:, :, None]]
        shape = x.shape[1], u.shape[2], 1 if d is None else d.shape[2]
        found = np.empty(shape)
        for part in spans(0, shape[0], max(1, _AT_ONCE // (shape[1] * shape[2]))):
            own = [each[:, part] if each.shape[1] > 1 else each for each in inputs]
            flow = self._players.flow(x[:, part, None, None], t, *own)
            found[part] = sum(f * slope[part, None, None] for f, slope in zip(flow, p, strict=True))
        return -found if self._players.is_forward else found

    def _against_worst(self, x: Array, t: float, p: Array, u: Array) -> Array:
        both, opposed = self._players.both, self._samples[1][:, None] if self._samples[1:] else None
        return both[-1].sign * (both[-1].sign * self._gains(x, t, p, u, opposed)).max(axis=2)

    def _least(self, k: int, score: Callable[[Array], Array]) -> Array:
        """Player k's input of the least score at each state."""
        inputs, samples = self._players.both[k].inputs, self._samples[k]
        return least_input(inputs, samples, lambda u: score(u.swapaxes(1, 2)).T, _RESOLUTION)

    def control(self, x: Array, t: float, p: Array) -> Array:
        return self._least(0, lambda u: self._against_worst(x, t, p, u))

    def disturbance(self, x: Array, t: float, p: Array, u: Array) -> Array:
        sign = self._players.both[1].sign
        return self._least(1, lambda d: -sign * self._gains(x, t, p, u[..., None], d)[:, 0])

    def least_rise(self, x: Array, t: float, p: Array) -> Array:
        return self._against_worst(x, t, p, self.control(x, t, p)[..., None])[:, 0]

    def filter(self, x: Array, t: float, p: Array, room: Array, u: Array) -> Array:
        """The nearest safe sample, or the law's control; then as far towards u as stays safe."""
        controls, samples, count = self._players.both[0].inputs, self._samples[0], x.shape[1]

        def is_safe(tried: Array) -> Array:
            return self._against_worst(x, t, p, tried) <= room[:, None]

        wanted = controls.project(u)
        if (fine := is_safe(wanted[..., None])[:, 0]).all():
            return wanted
        law = self.control(x, t, p)
        tried = np.concatenate([law[..., None], samples[:, None].repeat(count, 1)], axis=2)
        distances = np.where(
            safe := is_safe(tried), ((tried - u[..., None]) ** 2).sum(axis=0), np.inf
        )
        found, unsafe = tried[:, np.arange(count), distances.argmin(axis=1)], wanted
        for _ in range(0 if isinstance(controls, Finite) else _BISECTIONS):
            middle = (found + unsafe) / 2
            works = is_safe(middle[..., None])[:, 0] & safe.any(axis=1)
            found, unsafe = np.where(works, middle, found), np.where(works, unsafe, middle)
        return np.where(fine, wanted, found)
