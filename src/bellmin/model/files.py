"""Paths, and writing a file so that a crash or a full disk never harms the one that was there."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from bellmin.model.errors import ProblemError

PathLike = str | os.PathLike[str]
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)  # as on some network file systems


def within(folder: Path, path: Path) -> Path:
    """The path, once it is known to lead into the folder, also through links."""
    if "\0" in str(path) or not Path(os.path.realpath(path)).is_relative_to(folder.resolve()):
        raise ProblemError(
            "The path leads outside the problem file's folder. Put the file in or below it."
        )
    return path


def _beside(path: Path) -> Path:
    """Short, since the folder's path may already be near the limit of Windows."""
    return path.with_name(f".{secrets.token_hex(4)}.partial")


def check_writable(path: PathLike) -> Path:
    """The path, once it is known that a file can be put there."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ProblemError(f"Cannot write {path!r}: it is not a path. Give a file's name.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        if target.exists() and not target.is_file():
            raise ProblemError(
                f"Cannot write {path}: it is not a regular file. Give a file's name."
            )
        trial = _beside(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise ProblemError(
            f"Cannot write {path}: {error.strerror}. Create its folder, or choose another path."
        ) from None
    return target


def _sync(path: Path) -> None:
    with open(path, "rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise


def _inherit_access(partial: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):  # only root can give a file away
            os.chown(partial, owner, old.st_gid)
    if partial.stat().st_gid != old.st_gid:  # those rights were another group's
        mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # a file system may have no modes
        partial.chmod(mode)


def _put_in_place(partial: Path, target: Path, rescue: bool) -> None:
    try:
        os.replace(partial, target)
    except PermissionError as error:
        if not rescue:
            raise
        kept = target.with_stem(f"{target.stem}-{secrets.token_hex(2)}")
        os.rename(partial, kept)
        raise PermissionError(
            error.errno, f"it is protected or in use, so the new file is {kept.name}"
        ) from None


@contextlib.contextmanager
def replacing(path: PathLike, rescue: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is whole and on disk.

    Windows cannot replace a file that is open. With `rescue` the new one then gets another name.
    """
    target = check_writable(path)
    partial, old = _beside(target), target.stat() if target.exists() else None
    try:
        partial.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield partial
        _sync(partial)
        if old is not None:
            _inherit_access(partial, old)
        _put_in_place(partial, target, rescue)
    except OSError as error:
        if error.errno is None:
            raise
        remedy = "Make room" if error.errno != errno.EACCES else "Close it"
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. An earlier file of that name is unchanged. "
            f"{remedy}, or choose another path.",
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")
