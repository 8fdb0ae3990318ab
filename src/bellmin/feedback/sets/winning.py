"""What the law of every `Reachability` has: who wins, both players' local game, and the filter."""

import functools
from dataclasses import dataclass
from typing import Any

from bellmin.feedback.law import Law, needs_functions
from bellmin.feedback.sets.play import AffinePlay, ListedPlay
from bellmin.model.arrays import Array, finite_number, positive_number
from bellmin.model.errors import ProblemError
from bellmin.scheme.players import Players

# At this rate per crossing time, the filter lets a state close in at about its top speed.
_RATE = 8.0
CONFIDENCE = 0.95
Posed = tuple[Array, float, Array]  # states on the grid, the user's time, and W's gradient


@dataclass(frozen=True)
class Winning(Law):
    """W is the value, with the sign that the controls lower."""

    functions: Any

    @property
    def is_forward(self) -> bool:
        return "start" in self.outline.features

    @property
    def sign(self) -> float:
        """Times the data's values, this gives W."""
        return 1.0

    @property
    def border(self) -> float:
        """The value that parts those who win from those who lose, unless the user gives another."""
        return 0.0

    @functools.cached_property
    def players(self) -> Players:
        if self.functions is None:
            raise needs_functions("A game's control")
        return Players(self.functions)

    @functools.cached_property
    def play(self) -> AffinePlay | ListedPlay:
        if self.players.affine is not None:
            return AffinePlay(self.players)
        return ListedPlay(self.players, self.players.samples())

    @property
    def usual_rate(self) -> float:
        return _RATE / self.crossing_time

    def wins(self, x: Any, t: Any, confidence: float = CONFIDENCE) -> Any:
        raise NotImplementedError

    def _room(self, rows: Array, time: float, margin: float, rate: float) -> tuple[Posed, Array]:
        """The local game at these states, and the most that the filter lets p.f be."""
        raise NotImplementedError

    def filter(self, x: Any, u: Any, t: Any, margin: Any, rate: Any) -> Array:
        self.check_backward("filter")
        if not self.outline.control_names:
            raise ProblemError("This problem has no controls, and so none to filter.")
        rows, shape = self.rows(x)
        rate = self.usual_rate if rate is None else positive_number(rate, "The rate")
        posed, room = self._room(rows, self.time(t), finite_number(margin, "The margin"), rate)
        found = self.play.filter(*posed, room, self.checked_controls(u, shape))
        return found.reshape(len(found), *shape)

    def admitted(self, x: Array, wanted: Array, t: float, margin: Any, rate: Any) -> Array:
        return self.filter(x, wanted, t, margin, rate)
