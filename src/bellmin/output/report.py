"""The report: one HTML file, with Plotly and the data inside it."""

import base64
import html
import json
import math
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from bellmin.diagnostics.stats import Stats, summary
from bellmin.feedback.as_stated import signed, stated_run
from bellmin.feedback.law import Law
from bellmin.feedback.sets.winning import Winning
from bellmin.feedback.simulation import brief_runs
from bellmin.model.arrays import Array
from bellmin.model.controls import Ball, ControlSet, Finite
from bellmin.model.files import PathLike, write_text
from bellmin.model.user_function import named_point
from bellmin.output.backdrop import backdrop_of
from bellmin.output.sampling import density, picture_axis, sample

_NUMBERS = 1_400_000  # With so many in all, and Plotly's own 5 MB, the file stays under 15 MB.
_SLOW_POINTS = 40_000  # If each point needs a search, only so many are drawn.
_TIMES, _RUNS, _RUN_POINTS = 9, 3, 500
_TEXT_SHOWN, _POINTS_SHOWN = 100_000, 12


def _packed(array: Array) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.asarray(array, "<f4").tobytes()).decode()


def _order(law: Law) -> list[int]:
    """The order of the states on the page, where the Markov ones come last."""
    return np.argsort(law.grid.discrete, kind="stable").tolist()


def _axes(law: Law, points: int) -> list[Array]:
    """As many points as the budget allows, with more on the two axes that are drawn first."""
    d = law.grid.dimension
    counts, first = np.minimum(np.add(law.grid.nodes, 1), 301).tolist(), _order(law)[:2]
    for i, axis in law.outline.discrete.items():
        counts[i], points = 1, points // len(axis.values)
    while math.prod(counts) > points and max(counts) > 2:
        i = max(range(d), key=lambda i: (counts[i] > 2) * counts[i] * (1 if i in first else 2))
        counts[i] -= 1 if counts[i] <= 3 else 1 + counts[i] % 2  # odd counts keep the middle
    return [picture_axis(law, i, count) for i, count in enumerate(counts)]


def _runs(law: Law) -> list[dict[str, Any]]:
    """Closed loops from a few states that are costly, feasible and, if possible, trusted."""
    if law.functions is None or "start" in law.outline.features:
        return []
    grid = law.grid
    unit = np.random.default_rng(0).uniform(0.1, 0.9, (200, grid.dimension))
    x = (grid.lower + (grid.upper - grid.lower) * unit).T
    x[grid.discrete] = np.rint(x[grid.discrete])
    value, runs = law.value(x), []
    usable = np.isfinite(value) & law.trusted(x)
    usable &= ~law.stops(x) if law.may_stop else True
    usable = np.flatnonzero(usable if usable.any() else np.isfinite(value))
    # For a set, the states that only just win come first.
    rank = -value
    if isinstance(law, Winning):
        rank = np.abs(signed(law, value) - law.border) + np.ptp(value) * ~law.wins(x, 0.0)
    rank = -np.abs(value) if law.may_stop else rank  # far from where nothing is at stake
    ranked = usable[np.argsort(rank[usable])]
    chosen = ranked[:: max(1, len(ranked) // (2 * _RUNS))][:_RUNS]
    found = brief_runs(law, x[:, chosen])
    paid = "score" if law.outline.is_of_sets else "reward" if law.outline.maximizes else "cost"
    for k, run in zip(chosen, (stated_run(law, each) for each in found), strict=True):
        leaps = np.flatnonzero(run.jumps >= 0)[:_RUN_POINTS]
        kept = np.linspace(0, len(run.time) - 1, _RUN_POINTS).astype(int)
        kept = np.unique([*kept, *leaps, *(leaps + 1)])
        start = ", ".join(f"{part:.3g}" for part in law.outline.stated_state(x[:, k]))
        label = f"from ({start}): {run.status}, {paid} {run.cost[-1]:.4g}"
        label += f", value {signed(law, value[k]):.4g}"
        series = np.vstack([run.states[_order(law)], run.controls])[:, kept]
        runs.append({"label": label, "time": run.time[kept].tolist(), "series": series.tolist()})
    return runs


def _has_maps(law: Law) -> bool:
    functions = law.functions.each().values() if law.functions else ()
    return len(law.grid.ranged_nodes) > 1 and any(f.tape and f.tape.tables for f in functions)


def _data(law: Law) -> dict[str, Any]:
    grid, outline = law.grid, law.outline
    times = np.linspace(0, outline.horizon, _TIMES) if outline.horizon else np.zeros(1)
    clickable = grid.dimension == 2 and law.steers and "start" not in outline.features
    clickable, order = clickable and not (outline.discrete or outline.jumps), _order(law)
    points = _NUMBERS // (
        (
            4
            + law.may_stop
            + bool(outline.jumps)
            + bool(outline.discrete)
            + 2 * _has_maps(law)
            + len(outline.controls)
            + 2 * clickable
        )
        * len(times)
    )
    if law.is_slow:
        points = min(points, _SLOW_POINTS // len(times))
    axes = _axes(law, points)
    pictures = [sample(law, axes, float(t)) for t in times]

    mass = density(law, axes, None)
    field, obstacle = backdrop_of(law, axes) if _has_maps(law) else (None, None)

    def stacked(key: str) -> Array:
        return np.array([getattr(picture, key) for picture in pictures])

    def packed(array: Array) -> str:
        return _packed(array.transpose(0, *(i + 1 for i in order)))

    return {
        "states": [grid.names[i] for i in order],
        "ranged": max(len(grid.ranged_nodes), 1),
        "controls": outline.control_names,
        "periodic": grid.periodic[order].tolist(),
        "axes": [outline.stated_state(axes)[i].tolist() for i in order],
        "stops": packed(stacked("stops")) if law.may_stop else "",
        "jumps": packed(jumps) if (jumps := stacked("jumps")).any() else "",
        "density": "" if mass is None else packed(mass[None]),
        "map": "" if field is None else packed(field[None]),
        "obstacle": "" if obstacle is None else packed(obstacle[None]),
        "times": times.tolist(),
        "points": law.data.points[:200, :-1].tolist(),
        "runs": _runs(law),
        "isSet": outline.is_of_sets,
        "isForward": "start" in outline.features,
        **{key: packed(stacked(key)) for key in ("value", "error", "trusted", "arrived")},
        "control": [packed(part) for part in stacked("controls").swapaxes(0, 1)],
        "flow": [packed(part) for part in stacked("flow").swapaxes(0, 1)] if clickable else [],
    }


def _rows(lines: list[tuple[str, str]]) -> str:
    cells = ((html.escape(key), html.escape(text[:2000])) for key, text in lines)
    return "".join(f'<tr class="{k}"><th>{k}</th><td>{text}</td></tr>' for k, text in cells)


def _control_lines(controls: ControlSet, role: str) -> list[tuple[str, str]]:
    def listed(parts: Any) -> str:
        return f"({', '.join(parts)})" if len(controls) > 1 else "".join(parts)

    if len(controls.factors) > 1:
        return [line for part, _ in controls.factors for line in _control_lines(part, role)]
    if isinstance(controls, Finite):
        shown = [listed(f"{part:g}" for part in point) for point in controls.points[:_POINTS_SHOWN]]
        more = len(controls.points) - len(shown)
        choices = ", ".join(shown) + f" and {more:,} more" * bool(more)
        return [(f"{role}s", f"{listed(controls.names)} is one of {choices}")]
    if isinstance(controls, Ball) and len(controls) > 1:
        return [(f"{role}s", f"{listed(controls.names)} of length at most {controls.radius:g}")]
    bounds = zip(controls.names, controls.lower, controls.upper, strict=True)
    lines = [
        (name, *(f"{x:g}" if x == x else "a bound that varies" for x in ends))
        for name, *ends in bounds
    ]
    return [(role, f"{name} from {lo} to {hi}") for name, lo, hi in lines]


def _statement(law: Law) -> list[tuple[str, str]]:
    outline = law.outline
    lines = [
        ("state", f"{n} {'from' if a.has_range else 'is'} {a.in_words} ({a.edge})")
        for n, a in outline.states.items()
    ]
    stated = outline.controls if outline.stated_controls is None else outline.stated_controls
    lines += _control_lines(stated, "control")
    lines += _control_lines(outline.disturbances, "disturbance") if outline.disturbances else []
    discount = "a function" if "varying_discount" in outline.features else f"{outline.discount:g}"
    is_asked = isinstance(law, Winning)
    lines += [] if is_asked and "discount" not in outline.features else [("discount", discount)]
    for jump in outline.jumps:
        times = ", ".join(f"{t:g}" for t in jump.at or ())
        lines += [("jump", f"{jump.kind}, at t = {times}" if times else jump.kind)]
        lines += _control_lines(jump.choices, "its choice") if jump.choices else []
    lines += [("period", f"{outline.period:g}")] if outline.period else []
    lines += [("shocks", f"{len(outline.shocks.values)} outcomes")] if outline.shocks else []
    lines += [("horizon", f"{outline.horizon:g}")] if outline.horizon else []
    lines += (
        [
            (
                "asks about" if is_asked else "also has",
                ", ".join(outline.features).replace("_", " "),
            )
        ]
        if outline.features
        else []
    )
    if outline.parameters:
        lines += [("set to", named_point(list(outline.parameters), outline.parameters.values()))]
    if outline.text is None:
        lines += [("functions", "given in Python")]
    return lines


def write_report(law: Law, stats: Stats, path: PathLike) -> None:
    from plotly.offline import get_plotlyjs

    outline = law.outline
    ranks = law.grid.ranks
    files = resources.files("bellmin.output")
    with ranks.together():
        data = json.dumps(_data(law), allow_nan=False)
        page = Template(files.joinpath("report.html").read_text(encoding="utf-8")).substitute(
            title=html.escape(outline.name[:500] or "Solution"),
            problem=_rows(_statement(law)),
            text=html.escape((outline.text or "")[:_TEXT_SHOWN]),
            summary=_rows(summary(stats, outline, law.grid.nodes)),
            data=data.replace("<", r"\u003c"),  # so that no name can end the script
            plotly=get_plotlyjs(),
            script=files.joinpath("report.js").read_text(encoding="utf-8"),
        )
        if ranks.rank == 0:
            write_text(path, page)
