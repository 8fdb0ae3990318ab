"""Draw the documentation's pictures: gallery.py FOLDER."""

import re
import sys
from dataclasses import replace
from importlib import resources
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
from demo import sparse

import bellmin as bm


def main(folder: Path) -> None:
    matplotlib.use("agg")
    bm.solve(replace(sparse, name=""), 161).plot().savefig(folder / "readme.png", dpi=80)
    for name, picture in (("maps", "maps"), ("jumps", "thermostat-run")):
        page = (Path(__file__).parents[1] / "docs" / f"{name}.md").read_text(encoding="utf-8")
        exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], {})
        plt.savefig(folder / f"{picture}.png", dpi=72)
    for name in (
        "pendulum",
        "cart-pole",
        "dubins",
        "fuel",
        "growth",
        "triple-integrator",
        "car",
        "air3d",
        "merton",
        "american-put",
        "huggett",
        "office",
    ):
        solution = bm.solve(
            bm.read_problem(str(resources.files("bellmin") / "bundled" / f"{name}.toml"))
        )
        solution.plot({"heading": 3.14} if name == "air3d" else None).savefig(
            folder / f"{name}.png", dpi=72
        )
        if name == "pendulum":
            solution.simulate([3.14, 0], 10).plot().savefig(folder / "pendulum-run.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
