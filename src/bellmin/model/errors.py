"""What bellmin raises and warns."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class ProblemError(ValueError):
    """The input is wrong. The message names the cause and the remedy."""


class MissingExtra(ProblemError, ImportError):
    """An optional package is not installed. The message says how to get it."""


class NotConverged(RuntimeError):
    """A solve did not settle. `solution` holds the last iterate."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """There is a reason to doubt the answer. The solution's `stats.doubts` has a code for each."""


class PerformanceWarning(UserWarning):
    """The answer is right, but there is a faster way to get it."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep the doubt arose."""
    package = os.path.dirname(os.path.dirname(__file__))
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def unknown(kind: str, name: object, valid: Iterable[str]) -> ProblemError:
    """The error for a name that is not one of `valid`, with the likeliest fix."""
    valid = list(valid)
    lowered = {choice.lower(): choice for choice in valid}
    close = difflib.get_close_matches(str(name)[:100].lower(), lowered, n=1)
    guess = f" Did you mean {lowered[close[0]]!r}?" if close else ""
    listed = ", ".join(valid[:60]) or "none"
    return ProblemError(f"Unknown {kind} {name!r}.{guess} The valid ones are: {listed}.")
