"""Jumps in the equation of a set, where they cost nothing. After each step through time,

    W = min(W, W(to(x))) where the controller may jump,      W = W(to(x)) where it must,

and W is held within its limits again, since the state before a jump counts too. The first is of
order 1 in the step, and the second in the spacing.
"""

import functools

import numpy as np

from bellmin.grid.threads import Team
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.jump_functions import JumpFunctions
from bellmin.model.jumps import CHOSEN, FORCED, TIMED
from bellmin.model.user_function import named_point
from bellmin.scheme.game import Game
from bellmin.terms.jumps.instant import IN_A_ROW
from bellmin.terms.jumps.landings import NodalJumps, is_outside

_STILL = 1e-5  # Jumps in a row have ended once they change W by less than this share of `scale`.
# Beyond a window, another guess at W differs by at least so many times `scale`, which is noticed.
_ELSEWHERE = 2.0


class SetJumps:
    """With `varies_edges`, it makes another guess at what lies beyond a window."""

    def __init__(self, game: Game, team: Team, varies_edges: bool) -> None:
        self._game, self._team, self._varies_edges = game, team, varies_edges
        self._at_once = game.functions.jumps_that_are(FORCED, CHOSEN)
        self._nodal = functools.lru_cache(len(game.functions.jumps) + 1)(self._placed)

    def _placed(self, k: int, t: float) -> tuple[NodalJumps, Array]:
        """The k-th jump, and the nodes at which it must happen."""
        jump = self._game.functions.jumps[k]
        nodal = NodalJumps((jump,), self._game.grid, t, self._team, 0.0)
        must = jump.level(nodal.states, t) <= 0 if jump.when else np.array(jump.kind == TIMED)
        return nodal, must

    def _worth(self, jump: JumpFunctions, values: Array, t: float) -> tuple[Array, Array]:
        """W at each landing, or inf where the jump cannot be taken; and where it must be."""
        is_timed, grid = any(part.is_timed for part in jump.parts), self._game.grid
        k = [each is jump for each in self._game.functions.jumps].index(True)
        nodal, must = self._nodal(k, t * is_timed)
        (found,) = nodal.landings(values, self._game.order == 2)
        worth, leaves = found.worth(values), is_outside(grid, found)
        for node in np.flatnonzero(must & np.isinf(worth))[:1]:
            x = self._game.functions.stated.values(nodal.states[:, node])
            raise ProblemError(
                f"From ({named_point(grid.names, x)}), {jump.name} must happen, and is not "
                "defined. Guard its formula."
            )
        if not self._varies_edges:
            return np.where(leaves & (jump.kind == CHOSEN), np.inf, worth), must
        change = leaves * (nodal.unknown(found, values) + _ELSEWHERE)
        return worth + (-change if jump.kind == CHOSEN else change), must

    def at_once(self, values: Array, elapsed: float) -> None:
        """Take the chosen and the forced ones, in place."""
        t = self._game.time(elapsed)
        for _ in range(IN_A_ROW if self._at_once else 0):
            before = found = values.astype(float)
            options = [(jump, *self._worth(jump, before, t)) for jump in self._at_once]
            for _, worth, _ in (each for each in options if each[0].kind == CHOSEN):
                found = np.minimum(found, worth)
            for _, worth, must in reversed(options):  # Of several surfaces, the first counts.
                found = np.where(must, worth, found)
            values[:] = self._game.within_limits(found, elapsed)
            if np.abs(values - before).max() < _STILL * (1 + np.abs(before).max()):
                break

    def at_set_time(self, values: Array, elapsed: float, t: float) -> None:
        """Go back through the jumps of this time, in place."""
        for jump in reversed([jump for jump in self._game.functions.jumps if t in jump.at]):
            worth = self._worth(jump, values.astype(float), t)[0]
            values[:] = self._game.within_limits(worth, elapsed)
        self.at_once(values, elapsed)
