"""Matplotlib figures of a reachable set: its value, its boundary over time, and its surface."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.patches import Patch

from bellmin.feedback.as_stated import signed
from bellmin.feedback.sets.winning import Winning
from bellmin.model.arrays import Array
from bellmin.output.plots import DOUBT, POINTS, STYLE, new_panels, slice_at
from bellmin.output.sampling import Picture, picture_axis, sample

_UNSURE: Any = {"color": "tab:orange", "alpha": 0.7, "linewidth": 0}
_TIMES, _SURFACE_POINTS = 7, 45


def _grid_of(law: Winning, shown: list[int], state: Array, most: int) -> list[Array]:
    return [
        picture_axis(law, i, most) if i in shown else state[i : i + 1] for i in range(len(state))
    ]


def _values(law: Winning, axes: list[Array], t: float | None) -> Array:
    """Less the border's."""
    x = np.array(np.meshgrid(*axes, indexing="ij"))
    return np.squeeze(signed(law, law.value(x, t))) - law.border


def _boundary(panel: Any, x: Array, y: Array, value: Array, colour: Any) -> None:
    if value.min() <= 0 < value.max():
        panel.contour(x, y, value.T, [0], colors=[colour], linewidths=1.3)


def _curves(panels: list[Any], x: Array, picture: Picture, border: float) -> None:
    value, error = picture.value.ravel(), picture.error.ravel()
    panels[0].axhline(border, color="k", linewidth=0.8)
    for panel, curve in zip(panels, [value, *picture.controls], strict=False):
        panel.plot(x, curve.ravel())
        band = {"x": x, "y1": 0, "y2": 1, "transform": panel.get_xaxis_transform()}
        panel.fill_between(where=~picture.trusted.ravel(), **band, **DOUBT, linewidth=0)
        panel.fill_between(where=np.abs(value - border) <= error, **band, **_UNSURE)


def _maps(panels: list[Any], x: Array, y: Array, picture: Picture, border: float) -> None:
    value, error, trusted = map(np.squeeze, (picture.value, picture.error, picture.trusted))
    for panel, part in zip(panels, [value, *map(np.squeeze, picture.controls)], strict=False):
        style: Any = {"norm": CenteredNorm(), "cmap": "PuOr_r" if part is not value else "RdBu"}
        style |= {"norm": Normalize(0, 1)} if border and part is value else {}
        panel.figure.colorbar(panel.pcolormesh(x, y, part.T, rasterized=True, **style))
        _boundary(panel, x, y, value - border, "k")
        if not trusted.all():
            fill = {"colors": [DOUBT["facecolor"]], "hatches": [DOUBT["hatch"]]}
            panel.contourf(x, y, 1.0 * ~trusted.T, [0.5, 1.5], **fill).set_edgecolor(
                DOUBT["edgecolor"]
            )
    ratio = (value - border) / np.maximum(error, 1e-300)
    panels[0].contourf(x, y, ratio.T.clip(-1e3, 1e3), [-1, 1], colors=[_UNSURE["color"]], alpha=0.7)


def _over_time(
    panel: Any, law: Winning, axes: list[Array], shown: list[int], horizon: float
) -> None:
    if len(shown) == 1:
        times = np.linspace(0, horizon, 65)
        value = np.transpose([_values(law, axes, t) for t in times])
        panel.contourf(axes[shown[0]], times, value.T, [-np.inf, 0], colors=["0.8"])
        _boundary(panel, axes[shown[0]], times, value, "k")
        return panel.set_ylabel("time")
    scale = plt.cm.ScalarMappable(Normalize(0, horizon), "viridis")
    for t in np.linspace(0, horizon, _TIMES).tolist():
        _boundary(
            panel, axes[shown[0]], axes[shown[1]], _values(law, axes, t), scale.to_rgba(np.array(t))
        )
    panel.figure.colorbar(scale, ax=panel, label="time")
    return None


def _surface(flat: Any, law: Winning, shown: list[int], state: Array, t: float | None) -> None:
    from skimage.measure import marching_cubes

    panel = flat.figure.add_subplot(flat.get_subplotspec(), projection="3d")
    flat.remove()
    axes = _grid_of(law, shown, state, _SURFACE_POINTS)
    value, own = _values(law, axes, t), [axes[i] for i in shown]
    if value.min() < 0 < value.max():
        corners, faces = marching_cubes(value, 0.0)[:2]
        x, y, z = (
            axis[0] + cells * (axis[1] - axis[0])
            for axis, cells in zip(own, corners.T, strict=True)
        )
        panel.plot_trisurf(x, y, z, triangles=faces, color="tab:red", linewidth=0, rasterized=True)
    for letter, i in zip("xyz", shown, strict=True):
        panel.set(**{f"{letter}label": law.grid.names[i], f"{letter}lim": axes[i][[0, -1]]})
    panel.set_title("boundary in three states")
    panel.set_box_aspect(None, zoom=0.85)


def plot_sets(law: Winning, at: Mapping[str, float] | None, t: float | None) -> Any:
    grid, outline, horizon = law.grid, law.outline, law.outline.horizon
    shown, state = slice_at(law, at or {})
    axes = _grid_of(law, shown, state, POINTS if len(shown) == 2 else 4 * POINTS)
    picture, others = sample(law, axes, t), [i for i in range(grid.dimension) if i not in shown]
    fixed = [f"{grid.names[i]} = {outline.stated_state(state)[i]:g}" for i in others]
    others = [i for i in others if not grid.discrete[i]]
    fixed += [f"t = {(horizon * law.is_forward if t is None else t):g}"] if horizon else []
    titles = ["probability" if law.border else "value"]
    titles += [f"control {name}" for name in outline.control_names]
    titles += [f"{law.border:.0%} " * bool(law.border) + "boundary over time"] * bool(horizon)
    solid = len(shown) == 2 and bool(others)
    with plt.rc_context(STYLE):
        figure, panels = new_panels(
            len(titles) + solid, " at ".join(filter(None, [outline.name, ", ".join(fixed)]))
        )
        for panel, name in zip(panels, titles, strict=False):
            panel.set(title=name, xlabel=grid.names[shown[0]])
            panel.set_ylabel(grid.names[shown[1]] if shown[1:] else "")
        draw: Any = _maps if shown[1:] else _curves
        draw(panels[: len(picture.controls) + 1], *(axes[i] for i in shown), picture, law.border)
        if horizon:
            _over_time(panels[len(titles) - 1], law, axes, shown, horizon)
        if solid:
            _surface(panels[-1], law, sorted([*shown, others[0]]), state, t)
        keys = [Patch(label="the boundary lies within this band", **_UNSURE)]
        keys += [Patch(label="not trusted: an edge affects it", **DOUBT)] * (
            not picture.trusted.all()
        )
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return figure
