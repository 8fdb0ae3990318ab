"""The monitor of a real solve: a progress bar, and a checkpoint if one was asked for."""

from dataclasses import dataclass

from bellmin.grid.grid import Grid
from bellmin.methods.records import Monitor, State
from bellmin.planning.patience import Patience
from bellmin.planning.progress import Progress
from bellmin.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Reporter(Monitor):
    bar: Progress
    patience: Patience
    checkpoint: Checkpoint | None

    def progress(self, label: str, share: float) -> None:
        self.bar.update(label, share)
        self.patience.update(label, share)

    def without_memory(self) -> "Reporter":
        return Reporter(self.bar, self.patience, None)

    def stored(self, grid: Grid) -> State | None:
        return None if self.checkpoint is None else self.checkpoint.stored(grid)

    def offer(self, grid: Grid, state: State, last: bool = False) -> None:
        if self.checkpoint is not None:
            self.checkpoint.offer(grid, state, last)
