"""Text for a stream that lacks some of its characters, as a pipe on Windows does."""

import codecs
import sys
from typing import Any

_HANDLER = "bellmin"
_PLAIN = {"×": "x", "±": "+/-", "−": "-", "ö": "oe"}


def _spelled(error: Any) -> tuple[str, int]:
    missing = error.object[error.start : error.end]
    escaped = (_PLAIN.get(c) or c.encode("ascii", "backslashreplace").decode() for c in missing)
    return "".join(escaped), error.end


codecs.register_error(_HANDLER, _spelled)


def never_fail_to_encode(*streams: Any) -> None:
    for stream in streams:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)


def printable(text: str) -> str:
    """The text, with what standard output could not encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)
