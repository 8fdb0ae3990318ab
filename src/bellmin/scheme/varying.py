"""The minimisers of a problem with an opponent, controlled noise, a product of sets or time."""

import functools
from typing import Any

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.minimizers.alternatives import Alternatives
from bellmin.minimizers.curved import Curved
from bellmin.minimizers.evaluated import Evaluated, Padded
from bellmin.minimizers.finite import MOST_WRITTEN_OUT
from bellmin.minimizers.games.nested import NestedGame
from bellmin.minimizers.games.split import SplitGame
from bellmin.minimizers.local import Batch, Minimizer
from bellmin.minimizers.search.searches import Searches
from bellmin.minimizers.settings import Exact, Settings
from bellmin.model.arrays import Array
from bellmin.model.controls import Finite, Product, listed_inputs
from bellmin.model.errors import ProblemError
from bellmin.model.functions import Functions
from bellmin.model.sides import Sides, curved_side, listed_side, split_sides, timed_side
from bellmin.model.tapes.recorder import Recorder
from bellmin.model.user_function import general_points
from bellmin.scheme.form import Form, affine_parts
from bellmin.scheme.local_model import (
    LocalModel,
    in_slot_order,
    local_model,
    reading_model,
    recorded_points,
)
from bellmin.scheme.players import Player
from bellmin.scheme.scales import find_scales
from bellmin.scheme.structure import Structure, plain_structure

_FEWEST, _MOST = 8, 128  # A player with one input gets between so many samples of it.
_PER_INPUT = 3  # Each further input multiplies them by this.
_BRACKETS = 32  # A single control gets only so many, since the best one is then refined.


def _side_minimizer(side: Structure, states: int, settings: Settings, with_cost: bool) -> Minimizer:
    """One side's minimiser: exact if its coefficients have a tape, and else a search.

    With coefficients but no tape, tables are built for each batch.
    """
    functions, forms = side.functions, [fit for fit in side.fits or () if isinstance(fit, Form)]
    controls, recorder = functions.problem.controls, Recorder(len(functions.problem.states))

    def model_at(places: Any) -> LocalModel:
        model = local_model(side, list(places), settings)
        return model if with_cost else model.without_cost(side)

    def call_at(places: Array) -> None:
        for function in (functions.dynamics, functions.cost):
            function(places, (controls.lower + controls.upper) / 2)

    if len(forms) == 2:
        dynamics, (cost,) = (form.recorded(recorder) for form in forms)
        zero = recorder.constant(0)
        steps = in_slot_order(dynamics[:states], cost if with_cost else {}, len(controls), zero)
        return Evaluated(controls, recorder.tape(steps), settings, call_at)
    if not isinstance(controls, Finite):
        if side.fits is None:
            search = side.searches.minimizer(settings, with_cost)
            return Padded(search, search)
    elif (
        functions.dynamics.tape and functions.cost.tape and len(controls.points) <= MOST_WRITTEN_OUT
    ):
        steps = recorded_points(recorder, functions, controls.points, states, with_cost)
        return Evaluated(controls, recorder.tape(steps), settings, model_at)

    def solve(batch: Batch) -> None:
        n = batch.count
        found = model_at(batch.states[:, :n]).solve(batch.slopes[:, :n])
        batch.control[:, :n] = found.control
        batch.flow[:, :n] = found.flow
        batch.cost[:n] = found.cost

    padded = Padded(solve, model_at(general_points(functions.problem, 16)[0]).minimizer)
    padded.calls_functions = True
    return padded


def _minimizer_of(
    functions: Functions, settings: Settings, with_cost: bool, nodes: int
) -> Minimizer:
    """For a side, which may have sides of its own."""
    if (side := find_structure(functions, settings)).is_plain:
        return _side_minimizer(side, len(functions.problem.states), settings, with_cost)
    return side.searches.minimizer(settings, with_cost, nodes)


def _is_affine_in_disturbance(functions: Functions) -> bool:
    """Whether it is, so that the worst disturbance lies on its set's boundary."""
    count = len(functions.problem.disturbances or ())
    for function in (each for each in (functions.dynamics, functions.cost) if "d" in each.extras):
        if (tape := function.tape) is None:
            return False
        recorder, order = Recorder(tape.inputs), list(range(tape.inputs))
        if function.is_timed:  # the disturbance must come last
            order.append(order.pop(-count - 1))
        if affine_parts(recorder.tape(recorder.replay(tape, order)), count) is None:
            return False
    return True


class Varying:
    """A problem's minimisers, each of which is built when it is first asked for."""

    def __init__(self, functions: Functions) -> None:
        self._functions, self._built = functions, dict[tuple[Settings, bool, int], Minimizer]()

    def __reduce__(self) -> Any:
        return Varying, (self._functions,)

    @functools.cached_property
    def sides(self) -> Sides | None:
        return split_sides(self._functions) if self._functions.problem.is_game else None

    def minimizer(self, settings: Settings, with_cost: bool = True, nodes: int = 0) -> Minimizer:
        is_sampled = self._functions.problem.is_game and self.sides is None
        if (key := (settings, with_cost, nodes * is_sampled)) not in self._built:
            build = self._nested if is_sampled else self._build
            self._built[key] = (self._curved if self._functions.has_controlled_terms else build)(
                *key
            )
        return self._built[key]

    def _curved(self, settings: Settings, with_cost: bool, nodes: int) -> Minimizer:
        larger = _minimizer_of(curved_side(self._functions), settings, with_cost, nodes)
        functions = self._functions
        entries = np.array(functions.entries if functions.is_controlled else [], int).reshape(-1, 2)
        return Curved(larger, entries, len(functions.controlled_rates))

    def _build(self, settings: Settings, with_cost: bool, nodes: int) -> Minimizer:
        d, sides = len(self._functions.problem.states), self.sides
        if isinstance(controls := self._functions.problem.controls, Product):
            each = [
                _minimizer_of(listed_side(self._functions, point), settings, with_cost, nodes)
                for point in controls.listed_points.T.tolist()
            ]
            return Alternatives(each, controls.listed_points, listed_inputs(controls))
        if sides is None:
            side = plain_structure(timed_side(self._functions), settings)
            return _side_minimizer(side, d, settings, with_cost)
        own, rival = plain_structure(sides.own, settings), plain_structure(sides.rival, Exact())
        scales = find_scales(self._functions)
        players = [_side_minimizer(own, d, settings, with_cost)]
        players += [_side_minimizer(rival, d, Exact(), priced) for priced in (with_cost, False)]
        return SplitGame(sides, scales.barriers / (1.0 if with_cost else scales.value), *players)

    def _nested(self, settings: Settings, with_cost: bool, nodes: int) -> Minimizer:
        functions, problem = self._functions, self._functions.problem
        assert problem.disturbances is not None
        if not isinstance(settings, Exact):
            raise ProblemError(
                f'The minimizer "{settings.name}" needs a game in which the players\' parts add '
                'up, as in f(x, u) + g(x, d). Use "exact" instead.'
            )
        count = min(max(nodes / 2 or _MOST, _FEWEST), _MOST)
        counts = _BRACKETS if len(problem.controls) == 1 else count, count
        players = problem.controls, problem.disturbances
        extremes = False, _is_affine_in_disturbance(functions)
        samples = [
            Player(inputs, slice(0), 1).samples(n * _PER_INPUT ** (len(inputs) - 1), on_boundary)
            for inputs, n, on_boundary in zip(players, counts, extremes, strict=True)
        ]
        return NestedGame(functions, with_cost, samples)


def find_structure(functions: Functions, settings: Settings) -> Structure:
    varying = Structure(functions, None, Varying(functions))
    is_wanted = varying.is_plain and not functions.needs_long_steps
    return plain_structure(functions, settings) if is_wanted else varying


def model_without_tables(functions: Functions, grid: Grid, settings: Settings) -> LocalModel:
    """The local model of a solution that has stored no tables."""
    varying = Structure(functions, None, Varying(functions))
    structure = Structure(functions, None, Searches(functions)) if varying.is_plain else varying
    return reading_model(structure, grid.mesh(), settings, max(grid.nodes))
