"""Writing a file so that a crash or a full disk never harms the one that was there."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from bellmin.model.errors import ProblemError

PathLike = str | os.PathLike[str]


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")


def check_writable(path: PathLike) -> Path:
    """The path, once it is known that a file can be put there."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise ProblemError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
    try:
        trial = _beside(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise ProblemError(
            f"Cannot write {path}: {error.strerror}. Create its folder, or choose another path."
        ) from None
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is whole and on disk."""
    target = check_writable(path)
    partial = _beside(target)
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")
