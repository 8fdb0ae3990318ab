"""Matplotlib figures of solutions and trajectories."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Patch

from bellmin.feedback.law import Law
from bellmin.feedback.simulation import Rollout
from bellmin.model.arrays import Array, finite_number
from bellmin.model.errors import ProblemError, unknown
from bellmin.output.sampling import Picture, home, picture_axis, sample

# Names are the user's text: a $ in one must not start a formula.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
POINTS = 201
_FORBIDDEN = "0.25"
DOUBT: Any = {"facecolor": (1, 1, 1, 0.45), "edgecolor": "0.45", "hatch": "///"}


def new_panels(count: int, title: str) -> tuple[Any, list[Any]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(4.4 * columns, 3.6 * rows + 0.5), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def slice_at(law: Law, at: Mapping[str, float]) -> tuple[list[int], Array]:
    """The axes to draw, and a state whose other components fix the slice."""
    grid, state = law.grid, home(law)
    for name, value in at.items():
        if name not in grid.names:
            raise unknown("state", name, grid.names)
        i = grid.names.index(name)
        state[i] = finite_number(value, f"The slice at {name}")
        if not grid.periodic[i] and not grid.lower[i] <= value <= grid.upper[i]:
            raise ProblemError(f"The slice {name} = {value:g} is off the grid; stay in its range.")
    shown = [i for i, name in enumerate(grid.names) if name not in at][:2]
    if not shown:
        raise ProblemError("`at` fixes every state; leave one or two out, to plot over them.")
    return shown, state


def plot_law(law: Law, at: Mapping[str, float] | None, t: float) -> Any:
    grid, outline = law.grid, law.outline
    shown, state = slice_at(law, at or {})
    most = POINTS if len(shown) == 2 else 4 * POINTS
    axes = [
        picture_axis(law, i, most) if i in shown else state[i : i + 1] for i in range(len(state))
    ]
    picture = sample(law, axes, t)
    fixed = [f"{name} = {state[i]:g}" for i, name in enumerate(grid.names) if i not in shown]
    fixed += [f"t = {t:g}"] * (outline.horizon is not None)
    title = " at ".join(filter(None, [outline.name, ", ".join(fixed)]))
    titles = ["value", *(f"control {name}" for name in outline.controls.names), "closed-loop flow"]
    with plt.rc_context(STYLE):
        figure, panels = new_panels(len(titles), title)
        draw = _draw_maps if len(shown) == 2 else _draw_curves
        draw(panels, [axes[i] for i in shown], shown, picture)
        for panel, name in zip(panels, titles, strict=True):
            panel.set(title=name, xlabel=grid.names[shown[0]])
            panel.set_ylabel(grid.names[shown[1]] if len(shown) == 2 else "")
        keys = [Patch(label="not trusted: an edge affects it", **DOUBT)] * (
            not picture.trusted.all()
        )
        keys += [Patch(label="infinite value", color=_FORBIDDEN)] * bool(
            np.isinf(picture.value).any()
        )
        if keys:
            figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_curves(panels: list[Any], axes: list[Array], shown: list[int], picture: Picture) -> None:
    (x,), value = axes, picture.value.ravel()
    curves = [np.where(np.isinf(value), np.nan, value), *picture.controls, picture.flow[shown[0]]]
    for panel, curve in zip(panels, curves, strict=True):
        panel.plot(x, curve.ravel())
        band = {"x": x, "y1": 0, "y2": 1, "transform": panel.get_xaxis_transform(), "linewidth": 0}
        panel.fill_between(where=~picture.trusted.ravel(), **band, **DOUBT)
        panel.fill_between(where=np.isinf(value), **band, color=_FORBIDDEN)
        panel.grid(alpha=0.3)


def _draw_maps(panels: list[Any], axes: list[Array], shown: list[int], picture: Picture) -> None:
    x, y = axes

    def flat(array: Array) -> Array:
        return array.reshape(len(x), len(y)).T

    value = np.ma.masked_invalid(flat(picture.value))
    panels[0].figure.colorbar(panels[0].pcolormesh(x, y, value, rasterized=True))
    if value.count() and value.max() > value.min():
        panels[0].contour(x, y, value, 10, colors="white", linewidths=0.6, linestyles="solid")
    for panel, control in zip(panels[1:], picture.controls, strict=False):
        size = np.abs(np.nan_to_num(control)).max() or 1.0
        limits = {"vmin": -size, "vmax": size, "cmap": "RdBu_r", "rasterized": True}
        panel.figure.colorbar(panel.pcolormesh(x, y, flat(control), **limits))
    flow = [np.ma.masked_invalid(flat(picture.flow[i])) for i in shown]
    if any(part.filled(0).any() for part in flow):
        panels[-1].streamplot(x, y, *flow, linewidth=0.7, arrowsize=0.8)
    for panel in panels:
        for mask, colour in [(np.isinf(picture.value), _FORBIDDEN), (picture.arrived, "tab:green")]:
            if mask.any():
                panel.contourf(x, y, flat(mask) * 1.0, [0.5, 1.5], colors=[colour], zorder=3)
        if not picture.trusted.all():
            doubt = flat(~picture.trusted) * 1.0
            fill = {"colors": [DOUBT["facecolor"]], "hatches": [DOUBT["hatch"]], "zorder": 2.5}
            panel.contourf(x, y, doubt, [0.5, 1.5], **fill).set_edgecolor(DOUBT["edgecolor"])
        panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def unbroken(values: Array, period: float) -> Array:
    """A periodic state with a gap where it wraps, so that no line crosses the whole plot."""
    return np.where(np.abs(np.diff(values, append=values[-1])) > period / 2, np.nan, values)


def _legend(panel: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Matplotlib before 3.10 would drop a name that starts with an underscore."""
    for text, name in zip(panel.legend(lines, ["name"] * len(names)).texts, names, strict=True):
        text.set_text(name)


def plot_rollout(run: Rollout) -> Any:
    with plt.rc_context(STYLE):
        figure, (states, controls, cost) = plt.subplots(
            3, sharex=True, figsize=(7, 6.5), layout="constrained", height_ratios=[3, 2, 1.5]
        )
        pairs = zip(run.states, run.periods, strict=True)
        lines = [states.plot(run.time, unbroken(*pair))[0] for pair in pairs]
        inputs = np.vstack([run.controls, *run.disturbances])
        _legend(states, lines, run.state_names)
        _legend(
            controls,
            controls.step(run.time, inputs.T, where="post"),
            run.control_names + run.disturbance_names,
        )
        cost.plot(run.time, run.cost, color="0.3")
        for panel, label in [(states, "states"), (controls, "controls"), (cost, "cost so far")]:
            panel.set_ylabel(label)
            panel.grid(alpha=0.3)
        cost.set_xlabel("time")
        figure.suptitle(f"{run.status} at t = {run.time[-1]:.4g}, at a cost of {run.cost[-1]:.4g}")
    return figure
