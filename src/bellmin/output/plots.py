"""Matplotlib figures of solutions and trajectories."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from bellmin.feedback.law import Law
from bellmin.feedback.simulation import Rollout
from bellmin.model.arrays import Array, finite_number
from bellmin.model.errors import ProblemError, unknown
from bellmin.output.backdrop import Backdrop, backdrop_of
from bellmin.output.sampling import Picture, density, home, picture_axis, sample

# Names are the user's text: a $ in one must not start a formula.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
POINTS, _FINE = 201, 601  # Along an axis, a solution and a map are drawn with so many points.
_FORBIDDEN, _STOPS, _JUMPS = "0.25", (1.0, 0.5, 0.05, 0.35), (0.8, 0.3, 0.75, 0.3)
_MOST_LABELS = 8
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
        if i in law.outline.discrete:
            state[i] = law.outline.discrete[i].index_of(state[i], name)
        elif not grid.periodic[i] and not grid.lower[i] <= value <= grid.upper[i]:
            raise ProblemError(f"The slice {name} = {value:g} is off the grid; stay in its range.")
    left = [i for i, name in enumerate(grid.names) if name not in at]
    shown = [i for i in left if not grid.discrete[i]][:2] or left[:1]
    if not shown:
        raise ProblemError("`at` fixes every state; leave one or two out, to plot over them.")
    return shown, state


def plot_law(law: Law, at: Mapping[str, float] | None, t: float, distribution: bool | None) -> Any:
    grid, outline = law.grid, law.outline
    shown, state = slice_at(law, at or {})
    lined = [i for i in outline.discrete if grid.names[i] not in (at or {}) and i not in shown]
    lined = lined[: 2 - len(shown)]
    most = POINTS if len(shown) == 2 else 4 * POINTS
    axes = [
        picture_axis(law, i, most) if i in shown + lined else state[i : i + 1]
        for i in range(len(state))
    ]
    if len(shown) == 1 and grid.stretches[shown[0]] and grid.nodes[shown[0]] <= most:
        axes[shown[0]] = grid.axes[shown[0]]
    picture, mass = sample(law, axes, t), density(law, axes, distribution)
    named = enumerate(zip(grid.names, outline.stated_state(state), strict=True))
    fixed = [f"{name} = {x:g}" for i, (name, x) in named if i not in shown + lined]
    fixed += [f"t = {t:g}"] * (outline.horizon is not None)
    title = " at ".join(filter(None, [outline.name, ", ".join(fixed)]))
    titles = ["value", *(f"control {name}" for name in outline.control_names), "closed-loop flow"]
    if len(shown) == 2:
        fine = [np.linspace(x[0], x[-1], _FINE if i in shown else 1) for i, x in enumerate(axes)]
        backdrop = backdrop_of(law, fine, t)
        titles[-1] += " over the map" * (backdrop.field is not None)
    titles += ["stationary density"] * (mass is not None)
    with plt.rc_context(STYLE):
        figure, panels = new_panels(len(titles), title)
        labels = [f"{grid.names[i]} = {z:g}" for i in lined for z in outline.discrete[i].values]
        if len(shown) == 2:
            _draw_maps(panels, [axes[i] for i in shown], shown, picture, mass)
            _draw_backdrop(panels, 1 + len(picture.controls), [fine[i] for i in shown], backdrop)
        else:
            _draw_curves(panels, outline.stated_state(axes)[shown[0]], shown[0], picture, mass)
        for panel, name in zip(panels, titles, strict=True):
            panel.set(title=name, xlabel=grid.names[shown[0]])
            panel.set_ylabel(grid.names[shown[1]] if len(shown) == 2 else "")
        keys = [Patch(label="not trusted: an edge affects it", **DOUBT)] * (
            not picture.trusted.all()
        )
        keys += [Patch(label="infinite value", color=_FORBIDDEN)] * bool(
            np.isinf(picture.value).any()
        )
        keys += [Patch(label="stop here", color=_STOPS)] * bool(picture.stops.any())
        keys += [Patch(label="jump from here", color=_JUMPS)] * bool(picture.jumps.any())
        if labels:
            every = -(-len(labels) // _MOST_LABELS)
            _legend(panels[0], panels[0].lines[::every], labels[::every])
        if keys:
            figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_curves(
    panels: list[Any], x: Array, axis: int, picture: Picture, mass: Array | None
) -> None:
    """A line for each Markov value. Each has a strip of the height, for what marks its states."""

    def lines(array: Array) -> Array:
        return np.moveaxis(array, axis, -1).reshape(-1, len(x))

    value, count = picture.value, picture.value.size // len(x)
    curves = [np.where(np.isinf(value), np.nan, value), *picture.controls, picture.flow[axis]]
    marks = [
        (~picture.trusted, DOUBT),
        (np.isinf(value), {"color": _FORBIDDEN}),
        (picture.stops, {"color": _STOPS}),
        (picture.jumps, {"color": _JUMPS}),
    ]
    for panel, curve in zip(panels, curves + ([] if mass is None else [mass]), strict=True):
        if count > _MOST_LABELS:
            panel.set_prop_cycle(color=plt.get_cmap("viridis")(np.linspace(0, 0.95, count)))
        panel.plot(x, lines(curve).T)
        band = {"x": x, "transform": panel.get_xaxis_transform(), "linewidth": 0}
        for (mask, style), k in itertools.product(marks, range(count)):
            panel.fill_between(
                y1=k / count, y2=(k + 1) / count, where=lines(mask)[k], **band, **style
            )
        panel.grid(alpha=0.3)
    if mass is not None:  # it may fill little of the range, and a point mass has no height
        shares = (lines(mass).sum(axis=0) * np.gradient(x)).cumsum()
        first, last = np.searchsorted(shares, shares[-1] * np.array([1e-4, 1 - 1e-4]))
        left, right = x[max(first - 2, 0)], x[min(last + 2, len(x) - 1)]
        typical = (lines(mass).max(axis=0) * np.diff(shares, prepend=0)).sum() / (shares[-1] or 1)
        panels[-1].set_xlim(left - (right - left) / 30, right)
        panels[-1].set_ylim(0, min(1.05 * mass.max(), 3 * typical) or 1)


def _draw_maps(
    panels: list[Any], axes: list[Array], shown: list[int], picture: Picture, mass: Array | None
) -> None:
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
        panels[1 + len(picture.controls)].streamplot(x, y, *flow, linewidth=0.7, arrowsize=0.8)
    if mass is not None:
        shading = {"cmap": "Blues", "rasterized": True, "vmax": np.quantile(mass, 0.999) or None}
        panels[-1].figure.colorbar(panels[-1].pcolormesh(x, y, flat(mass), **shading))
    for panel in panels:
        for mask, colour in [
            (np.isinf(picture.value), _FORBIDDEN),
            (picture.arrived, "tab:green"),
            (picture.stops, _STOPS),
            (picture.jumps, _JUMPS),
        ]:
            if mask.any():
                panel.contourf(x, y, flat(mask) * 1.0, [0.5, 1.5], colors=[colour], zorder=3)
        if not picture.trusted.all():
            doubt = flat(~picture.trusted) * 1.0
            fill = {"colors": [DOUBT["facecolor"]], "hatches": [DOUBT["hatch"]], "zorder": 2.5}
            panel.contourf(x, y, doubt, [0.5, 1.5], **fill).set_edgecolor(DOUBT["edgecolor"])
        panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def _draw_backdrop(panels: list[Any], flow: int, axes: list[Array], backdrop: Backdrop) -> None:
    """The map under the panel of the flow, and the obstacle over them all."""
    (x, y), (field, obstacle) = axes, backdrop
    sheet = {"origin": "lower", "extent": (x[0], x[-1], y[0], y[-1]), "aspect": "auto"}
    if field is not None:
        image = panels[flow].imshow(field.reshape(len(x), -1).T, "YlOrBr", alpha=0.75, **sheet)
        panels[flow].figure.colorbar(image)
    if obstacle is not None:
        shade = np.multiply.outer(obstacle.reshape(len(x), -1).T, to_rgba(_FORBIDDEN))
        for panel in panels:
            panel.imshow(shade, zorder=3, **sheet)


def unbroken(values: Array, period: float) -> Array:
    """A periodic state with a gap where it wraps, so that no line crosses the whole plot."""
    return np.where(np.abs(np.diff(values, append=values[-1])) > period / 2, np.nan, values)


def _legend(panel: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Matplotlib before 3.10 would drop a name that starts with an underscore."""
    for text, name in zip(panel.legend(lines, ["name"] * len(names)).texts, names, strict=True):
        text.set_text(name)


def plot_rollout(run: Rollout) -> Any:
    with plt.rc_context(STYLE):
        inputs = np.vstack([run.controls, *run.disturbances])
        paid = "reward" if run.maximizes else "cost"
        heights = {"states": 3, **({"controls": 2} if len(inputs) else {}), f"{paid} so far": 1.5}
        figure, panels = plt.subplots(
            len(heights),
            sharex=True,
            figsize=(7, sum(heights.values())),
            layout="constrained",
            height_ratios=list(heights.values()),
        )
        states, cost, pairs = panels[0], panels[-1], zip(run.states, run.periods, strict=True)
        lines = [states.plot(run.time, unbroken(*pair))[0] for pair in pairs]
        _legend(states, lines, run.state_names)
        if len(inputs):
            held = panels[1].step(run.time, inputs.T, where="post")
            _legend(panels[1], held, run.control_names + run.disturbance_names)
        cost.plot(run.time, run.cost, color="0.3")
        for panel, label in zip(panels, heights, strict=True):
            panel.set_ylabel(label)
            panel.grid(alpha=0.3)
        cost.set_xlabel("time")
        figure.suptitle(
            f"{run.status} at t = {run.time[-1]:.4g}, at a {paid} of {run.cost[-1]:.4g}"
        )
    return figure
