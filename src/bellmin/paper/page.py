"""The page that `reproduce` writes, and what its sections share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from bellmin.model.files import replacing, write_text
from bellmin.model.problem import Problem
from bellmin.solution import Solution
from bellmin.solve import solve


class Page:
    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        self.claims: dict[str, bool] = {}
        self._blocks: list[str] = []

    def text(self, *blocks: str) -> None:
        self._blocks += blocks

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text("\n".join("| " + " | ".join(line) + " |" for line in lines))

    def figure(self, figure: Any, name: str, caption: str) -> None:
        with replacing(self.folder / f"{name}.png") as partial:
            figure.savefig(partial, format="png", dpi=80)
        plt.close(figure)
        self.text(f"![{caption}]({name}.png)", caption)

    def claim(self, statement: str, holds: Any, evidence: str) -> None:
        self.claims[statement] = bool(holds)
        self.text(f"**{'Holds' if holds else 'Does not hold'}:** {statement}. {evidence}.")

    def write(self) -> None:
        write_text(self.folder / "results.md", "\n\n".join(self._blocks) + "\n")


def as_printed(
    problem: Problem, nodes: int, ratio: float, minimizer: Any, **options: Any
) -> Solution:
    """The paper's scheme with h = ratio * k; by default its iteration, stopped at k^2 / 5."""
    axis = next(iter(problem.states.values()))
    k = (axis.hi - axis.lo) / (nodes - 1)
    options = options or {"method": "value", "tol": k * k / 5}
    return solve(
        problem, nodes, order=1, step=ratio * k, minimizer=minimizer, progress=False, **options
    )
