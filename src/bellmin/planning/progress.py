"""A progress bar on standard error, which appears once a solve has taken a moment."""

import sys
import time
from typing import Any

_PATIENCE = 0.7  # A solve of fewer seconds would only make the bar flicker.


class Progress:
    def __init__(self, wanted: bool | None, is_first_rank: bool) -> None:
        """`wanted` None means: on a terminal only."""
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._shown = is_first_rank and (terminal if wanted is None else bool(wanted))
        self._terminal, self._asked = terminal, bool(wanted)
        self._start, self._label, self._bar = time.perf_counter(), "", None

    def update(self, label: str, share: float) -> None:
        if not self._shown:
            return
        if not self._terminal:  # a log gets one line a stage
            if label != self._label:
                print(f"bellmin: {label}", file=sys.stderr, flush=True)
        elif self._asked or time.perf_counter() - self._start > _PATIENCE:
            bar: Any = self._bar or self._open()
            bar.update(bar.task_ids[0], description=label, completed=min(max(share, 0.0), 1.0))
        self._label = label

    def _open(self) -> Any:
        from rich import console, progress

        columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
        bar: Any = progress.Progress(
            *columns,
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task("", total=1.0)
        bar.start()
        self._bar = bar
        return bar

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
