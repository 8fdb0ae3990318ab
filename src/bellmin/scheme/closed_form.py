"""A problem's Hamiltonian as one formula, where each player's minimiser is in closed form.

The coefficients come from the tables, or else from their tape. A game is split as in
`minimizers.games.split`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bellmin.compiler.choices import where
from bellmin.compiler.coefficients import FREE, TIME, Coefficients, Hoisted, Layout
from bellmin.compiler.node import Node
from bellmin.grid.grid import Grid
from bellmin.minimizers.closed import Choice, ClosedForm
from bellmin.minimizers.evaluated import Evaluated
from bellmin.minimizers.games.split import SplitGame, viscosity_of
from bellmin.minimizers.local import Minimizer
from bellmin.scheme.chain import Motion
from bellmin.scheme.local_model import LocalModel


class Side(NamedTuple):
    """One player's problem."""

    layout: Layout
    slots: tuple[int, ...]  # the slot of each of the layout's outputs
    form: ClosedForm
    finite: tuple[int, ...] = ()  # the slots that have yet to prove finite
    convex: tuple[int, ...] = ()  # those of R and gamma that have yet to prove 0 or more

    def solved(
        self, node: Node, name: str, slopes: Sequence[Any], drifts: Sequence[Any]
    ) -> tuple[Choice, Any]:
        """The choice, and whether the closed form holds at this node."""
        rows = dict(zip(self.slots, self.layout.traced(node, name, drifts), strict=True))
        holds = abs(sum(rows[slot] for slot in self.finite)) < np.inf
        for slot in self.convex:
            holds &= rows[slot] >= 0
        limit = functools.partial(node.item, (name, "limits"))
        return self.form.solved(rows.__getitem__, slopes, limit), holds


_NAMES = "own", "rival", "pushing"


class Players(NamedTuple):
    """In a game there are three sides: the controller, the opponent, and that one with no cost."""

    sides: tuple[Side, ...]
    pushed: tuple[int, ...] = ()  # the axes that the opponent moves

    def motion(self, node: Node, slopes: Sequence[Any]) -> tuple[Motion, Any]:
        """The best play, and whether the closed form holds at this node."""
        if len(self.sides) == 1:
            choice, holds = self.sides[0].solved(node, "own", slopes, ())
            return Motion(choice.flow, choice.cost, [], []), holds
        opposed, drifts = [-slope for slope in slopes], []
        for axis in self.pushed:
            barred = [slopes[2 * axis + side] > node.item("steep", axis) for side in range(2)]
            both = barred[0] & barred[1]
            threats = sum(
                where(barred[side], self._threat(node, 2 * axis + side), 0.0) for side in range(2)
            )
            drifts += node.seldom(barred[0] | barred[1], [where(both, threats / 2, threats)], [0.0])
            for side in (2 * axis, 2 * axis + 1):  # Pushing against a wall changes nothing.
                opposed[side] = where(both, 0.0, opposed[side])
        own, holds = self.sides[0].solved(node, "own", slopes, drifts)
        rival, also = self.sides[1].solved(node, "rival", opposed, [-w for w in drifts])
        pairs = list(zip(own.flow, rival.flow, strict=True))
        viscosity = [viscosity_of(*pair) for pair in pairs]
        return Motion([a + b for a, b in pairs], own.cost - rival.cost, viscosity, []), holds & also

    def _threat(self, node: Node, side: int) -> Any:
        """The opponent's fastest flow towards a side."""
        slopes = [0.0] * (2 * node.dimension)
        slopes[side], slopes[side ^ 1] = -1.0, 1.0
        drifts = [0.0] * len(self.pushed)
        return self.sides[2].solved(node, "pushing", slopes, drifts)[0].flow[side // 2]


def _sides_of(minimizer: Minimizer) -> Sequence[Minimizer]:
    return minimizer.sides if isinstance(minimizer, SplitGame) else [minimizer]


def _usual(minimizer: Minimizer) -> Minimizer:
    return minimizer.usual if isinstance(minimizer, Evaluated) else minimizer


def has_closed_form(minimizer: Minimizer) -> bool:
    return all(_usual(side).closed_form is not None for side in _sides_of(minimizer))


class ClosedHamiltonian:
    """A local model that `has_closed_form`, on its grid."""

    def __init__(self, model: LocalModel, grid: Grid) -> None:
        game = model.minimizer if isinstance(model.minimizer, SplitGame) else None
        pushed = tuple(game.pushed.tolist()) if game else ()
        places = [*grid.mesh(), *[TIME] * (model.time is not None), *[FREE] * len(pushed)]
        self._constant: dict[Any, Any] = {"steep": game.steep} if game else {}
        self._hoisted: dict[str, Hoisted] = {}
        sides = []
        for name, side in zip(_NAMES, _sides_of(model.minimizer), strict=False):
            self._constant[name, "limits"], form = _usual(side).limits, _usual(side).closed_form
            assert form is not None
            if isinstance(side, Evaluated):
                self._hoisted[name] = hoisted = Hoisted(side.tape, places, grid.nodes)
                sides.append(
                    Side(hoisted.layout, tuple(side.slots.ravel().tolist()), form, *side.unproven)
                )
            else:
                tables: Coefficients = model.tables.coefficients
                self._constant |= tables.given(name)
                sides.append(Side(tables.layout, tuple(range(len(model.tables))), form))
        self.players = Players(tuple(sides), pushed)

    def given(self, t: float | None) -> dict[Any, Any]:
        """What a call must give for `Players.motion`."""
        found = self._constant
        for name, hoisted in self._hoisted.items():
            found = found | hoisted.at(t or 0.0).given(name)
        return found
