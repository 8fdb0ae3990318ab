"""Draw three machines as their laws move them: machines.py FOLDER."""

import sys
from importlib import resources
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation

import bellmin as bm

# Shapes are complex numbers, so that a product turns them.
BOX = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j])


def box(length: float, width: float) -> np.ndarray:
    return (length * BOX.real + 1j * width * BOX.imag) / 2


def cart_and_pole(x: np.ndarray) -> list[np.ndarray]:
    return [x[0] + box(0.3, 0.12), x[0] + np.array([0, 1j * np.exp(-1j * x[2])])]


def car(x: np.ndarray) -> list[np.ndarray]:
    parts = 1.35 + box(4.7, 2), np.array([2.7 - 1j, 3.7, 2.7 + 1j])
    return [x[0] + 1j * x[1] + np.exp(1j * x[2]) * part for part in parts]


def quadrotor(x: np.ndarray) -> list[np.ndarray]:
    parts = [np.array([-0.25 + 0.05j, -0.25, 0.25, 0.25 + 0.05j])]
    parts += [side + 0.05j + np.array([-0.08, 0.08]) for side in (-0.25, 0.25)]
    return [x[0] + 1j * x[1] + np.exp(1j * x[2]) * part for part in parts]


# Each one's shape, its start, how long it runs, and how many frames are drawn.
MACHINES = {
    "swing-up": (cart_and_pole, [0, 0, np.pi, 0], 4, 50),
    "parking": (car, [-6, 9.5, 0], None, 16),
    "quadrotor": (quadrotor, [1, 0.8, -0.7, 0.5, -1.5, -3], 2, 16),
}
KERB = np.array([-9 + 5j, -1.3 + 5j, -1.3, 1.3, 1.3 + 5j, 9 + 5j, np.nan, 9 + 11j, -9 + 11j])


def animate(run: bm.Trajectory, path: Path) -> None:
    """The cart and its pole, in real time."""
    figure, scene = plt.subplots(figsize=(6, 2.6), layout="constrained")
    scene.set(aspect="equal", xlim=(-2.7, 2.7), ylim=(-1.15, 1.15), xticks=[], yticks=[])
    scene.axhline(-0.07, color="0.7")
    lines = [scene.plot([], [], lw=3, color=colour)[0] for colour in ("0.2", "tab:red")]

    def show(x: np.ndarray) -> None:
        for line, part in zip(lines, cart_and_pole(x), strict=True):
            line.set_data(part.real, part.imag)

    FuncAnimation(figure, show, run.states.T[::2]).save(path, "pillow", fps=25, dpi=70)


def draw(name: str, folder: Path) -> None:
    shape, start, duration, frames = MACHINES[name]
    solution = bm.solve(
        bm.read_problem(str(resources.files("bellmin") / "bundled" / f"{name}.toml"))
    )
    run = solution.simulate(start, duration, dt=0.02)
    figure, (scene, inputs) = plt.subplots(
        1, 2, figsize=(11, 4), width_ratios=[3, 2], layout="constrained"
    )
    colours = plt.cm.ScalarMappable(plt.Normalize(0, run.time[-1]), "viridis")
    for k in np.linspace(0, len(run.time) - 1, frames).astype(int):
        for part in shape(run.states[:, k]):
            scene.plot(part.real, part.imag, color=colours.to_rgba(run.time[k]), lw=1.3)
    if name == "parking":
        scene.plot(KERB.real, KERB.imag, "k", lw=2)
    scene.set(aspect="equal", xlabel="metres", title=f"{name}: the law at 50 Hz")
    figure.colorbar(colours, ax=scene, label="seconds", shrink=0.8)
    for control, label in zip(run.controls, run.control_names, strict=True):
        inputs.step(run.time, control, where="post", label=label, lw=1)
    inputs.set(xlabel="seconds", title="its controls")
    inputs.legend()
    figure.savefig(folder / f"{name}.png", dpi=80)
    if name == "swing-up":
        animate(run, folder / "swing-up.gif")


if __name__ == "__main__":
    matplotlib.use("agg")
    for each in MACHINES:
        draw(each, Path(sys.argv[1]))
