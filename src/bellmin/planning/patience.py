"""Say early that a solve on a default grid will take minutes, while it is cheap to break off."""

import time

from bellmin.model.errors import PerformanceWarning, warn

_WATCHED, _LONG = 8.0, 120.0  # seconds: of one stage, before its pace is believed; and of the solve


class Patience:
    def __init__(self, is_watching: bool) -> None:
        self._is_watching, self._start = is_watching, time.perf_counter()
        self._label, self._marks = "", list[tuple[float, float]]()

    def update(self, label: str, share: float) -> None:
        """The pace is that of the later half of the stage so far, since the first may compile."""
        if not self._is_watching:
            return
        if label != self._label:
            self._label, self._marks = label, []
        self._marks.append((now := time.perf_counter(), share))
        then, done = self._marks[len(self._marks) // 2]
        if len(self._marks) < 4 or now - self._marks[1][0] < _WATCHED or share <= done:
            return
        if (whole := now - self._start + (1 - share) * (now - then) / (share - done)) > _LONG:
            self._is_watching = False
            warn(
                f"This solve may take {whole / 60:.0f} minutes or more; it is now on the grid of "
                f"{label}. For a first answer, give fewer nodes. It is also quicker with functions "
                "that can be traced, dynamics that are affine in the controls, and a shorter "
                "horizon. A checkpoint lets you break it off and go on later.",
                PerformanceWarning,
            )
