"""A solution file's JSON header. A key here is stored, and never changes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bellmin.diagnostics.doubts import code_of
from bellmin.diagnostics.stats import Stats
from bellmin.feedback.law import Law
from bellmin.feedback.outline import Outline
from bellmin.grid.grid import Grid
from bellmin.grid.stretch import Stretch
from bellmin.methods.semi_lagrangian.rests import Rest
from bellmin.methods.semi_lagrangian.scheme import Tuning
from bellmin.minimizers.settings import BY_NAME, Settings
from bellmin.model.axes import axis_entry, stored_axis
from bellmin.model.controls import control_set
from bellmin.model.jumps import described_jump
from bellmin.model.shocks import Shocks
from bellmin.storage.identity import identity

Header = dict[str, Any]

# The stored key, which is also the attribute's name, and how it is read.
_STATS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["iterations", "order", "sweeps"], int),
    **dict.fromkeys(["residual", "seconds", "fallback_share", "frozen_share"], float),
    **dict.fromkeys(["error", "trusted_share"], float),
    **dict.fromkeys(["minimizer", "method"], str),
    "inner_iterations": lambda means: list(map(float, means)),
    "widen": lambda name: name and str(name),
    "warnings": lambda texts: list(map(str, texts)),
    "converged": bool,
}
_STRETCH = ("centre", "index", "cell", "up", "down")
_TUNING: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["step", "toll", "per_obstacle", "per_terminal_set", "foresight"], float),
    **dict.fromkeys(["substeps", "checks"], int),
    "may_be_doomed": bool,
}
# Each of a rest's keys, with the axes of its array: one for the states, or for the controls.
_REST = {
    **dict.fromkeys(["value", "level", "error"], ""),
    **{"point": "x", "slope": "x", "metric": "xx", "control": "u", "gain": "ux", "per_room": "u"},
}
_MOST_IN_A_STEP = 10**6
# A minimiser's keys are its public arguments.
_SETTINGS = {
    "exact": (),
    "comparison": ("points",),
    "chambolle-pock": ("tau", "sigma", "theta", "tol", "max_iterations"),
    "newton": ("theta", "epsilon", "tol", "max_iterations"),
    "sphere": ("tol", "max_iterations"),
    "splitting": ("smooth",),
}


def settings_entry(settings: Settings) -> Header:
    parts = {key: getattr(settings, key) for key in _SETTINGS[settings.name]}
    nested = {k: settings_entry(v) if isinstance(v, Settings) else v for k, v in parts.items()}
    return {"name": settings.name, **nested}


def stored_settings(entry: Header) -> Settings:
    parts = {key: entry[key] for key in _SETTINGS[entry["name"]]}
    nested: Any = {k: stored_settings(v) if isinstance(v, dict) else v for k, v in parts.items()}
    return BY_NAME[entry["name"]](**nested)


def _problem_entry(law: Law) -> Header:
    outline, signed = law.outline, law.outline.identity
    if law.functions is not None:
        signed = identity(law.functions, law.grid.nodes, law.grid.ranks)
    return {
        "name": outline.name,
        "states": [axis_entry(*pair) for pair in outline.states.items()],
        "controls": outline.controls.describe(),
        "disturbances": outline.disturbances and outline.disturbances.describe(),
        "stated_controls": None
        if outline.stated_controls is None
        else outline.stated_controls.describe(),
        "discount": outline.discount,
        "horizon": outline.horizon,
        "period": outline.period,
        "shocks": outline.shocks and outline.shocks.describe(),
        "jumps": [jump.describe() for jump in outline.jumps],
        "features": outline.features,
        "text": outline.text,
        "parameters": outline.parameters,
        "signature": signed,
    }


def stored_outline(header: Header) -> Outline:
    entry = header["problem"]
    return Outline(
        name=entry["name"],
        states={name: stored_axis(*rest) for name, *rest in entry["states"]},
        controls=control_set(entry["controls"]),
        discount=entry["discount"],
        horizon=entry["horizon"],
        features=entry["features"],
        text=entry["text"],
        parameters=entry["parameters"],
        identity=entry["signature"],
        period=entry.get("period"),
        jumps=tuple(map(described_jump, entry.get("jumps", ()))),
        shocks=Shocks(**entry["shocks"]) if entry.get("shocks") else None,
        disturbances=control_set(entry["disturbances"]) if entry.get("disturbances") else None,
        stated_controls=control_set(entry["stated_controls"])
        if entry.get("stated_controls")
        else None,
    )


def stored_grid(header: Header, outline: Outline) -> Grid:
    stretches = {
        name: Stretch(*(entry[key] for key in _STRETCH))
        for name, entry in header.get("stretches", {}).items()
    }
    grid = Grid(outline.states, header["nodes"], focus=stretches)
    rates = [rate for each in stretches.values() for rate in (each.up, each.down)]
    if not all((np.diff(axis) > 0).all() for axis in grid.axes) or min(rates, default=1) <= 0:
        raise ValueError("its nodes are out of order")
    return grid


def _model_entry(law: Law) -> Header | None:
    if law.model is None or law.model.minimizer.reads_states:
        return None
    return {
        "slots": law.model.minimizer.slots,
        "shapes": np.where(law.model.tables.shapes > 1, law.grid.nodes, 1),
        "quadratic": law.model.convexity.quadratic,
        "l1": law.model.convexity.l1,
    }


def _tuning_entry(tuning: Tuning) -> Header:
    rests = [{key: getattr(rest, key) for key in _REST} for rest in tuning.rests]
    return {key: getattr(tuning, key) for key in _TUNING} | {"rests": rests}


def stored_tuning(header: Header, outline: Outline) -> Tuning | None:
    """None unless it was solved by long steps. Its counts bound loops, so they are checked."""
    if not (entry := header.get("long_steps")):
        return None
    sizes = {"x": len(outline.states), "u": len(outline.controls)}
    rests: Any = [
        {
            key: np.array(rest[key], float).reshape([sizes[k] for k in axes])[()]
            for key, axes in _REST.items()
        }
        for rest in entry["rests"]
    ]
    numbers: Any = {key: read(entry[key]) for key, read in _TUNING.items()}
    tuning = Tuning(**numbers, rests=tuple(Rest(**each) for each in rests))
    parts = [*numbers.values(), *(part for rest in rests for part in rest.values())]
    counts = tuning.substeps, tuning.checks, len(rests) + 1
    if not (
        all(np.isfinite(a).all() for a in parts)
        and min(tuning.step, tuning.foresight, *counts) > 0
        and math.prod(counts) < _MOST_IN_A_STEP
    ):
        raise ValueError("its steps are not valid")
    return tuning


def header_of(law: Law, stats: Stats) -> Header:
    data = law.data
    return {
        "problem": _problem_entry(law),
        "nodes": law.grid.nodes,
        "stretches": {
            name: {key: getattr(stretch, key) for key in _STRETCH}
            for name, stretch in zip(law.grid.names, law.grid.stretches, strict=True)
            if stretch is not None
        },
        "field": {
            "order": data.order,
            "beta": data.beta,
            "floor": data.bounds[:, 0].min(),
            "caution": data.caution,
            "barriers": data.barriers,
            "edge_slopes": data.edge_slopes,
            "points": data.points,
            "conical": data.conical,
            "stand_in": data.stand_in,
            "times": data.times,
            "error_times": data.error_times,
            "cell_shape": data.waypoints and data.waypoints.size,
        },
        "model": _model_entry(law),
        "long_steps": data.tuning and _tuning_entry(data.tuning),
        "minimizer": settings_entry(law.settings),
        "stats": {key: getattr(stats, key) for key in _STATS},
        # Optional: a reader may ignore them, and a file may lack them.
        "bounds": data.bounds,
        "finest_seconds": stats.finest_seconds,
        "doubts": stats.doubts,
        "undecided_share": stats.undecided_share,
        "stand_in": stats.stand_in,
        "device": stats.device,
    }


def stored_stats(header: Header) -> Stats:
    parts = {key: read(header["stats"][key]) for key, read in _STATS.items()}
    return Stats(
        **parts,
        finest_seconds=float(header.get("finest_seconds", 0.0)),
        doubts=header.get("doubts") or list(map(code_of, parts["warnings"])),
        undecided_share=float(header.get("undecided_share", 0.0)),
        stand_in={name: float(radius) for name, radius in header.get("stand_in", {}).items()},
        device=str(header.get("device", "cpu")),
    )
