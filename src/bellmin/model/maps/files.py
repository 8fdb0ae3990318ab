"""A map's samples, from any of the files that hold one."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import PathLike, within
from bellmin.model.maps.netcdf import read_netcdf
from bellmin.model.maps.pictures import grey_levels, upright
from bellmin.model.maps.ros import read_ros
from bellmin.model.maps.samples import BYTES_A_SAMPLE, Request, check_room
from bellmin.model.maps.tables import read_table

_KINDS = {
    "array": ".npy",
    "NetCDF": ".nc .nc4 .cdf .netcdf",
    "table": ".csv .tsv .txt .dat",
    "picture": ".png .pgm",
    "ROS map": ".yaml .yml",
}


def _array(path: Path) -> Array:
    try:
        values: Array = np.load(path, mmap_mode="r", allow_pickle=False)
        shape = values.shape
    except (ValueError, EOFError, AttributeError, SyntaxError):
        raise ProblemError(
            "This is not one whole array of numbers; write it with np.save."
        ) from None
    check_room("The array", shape, BYTES_A_SAMPLE)
    return values


def _samples(path: Path, request: Request) -> tuple[Array, list[Any]]:
    kind = next((k for k, ends in _KINDS.items() if path.suffix.lower() in ends.split()), None)
    if kind is None:
        raise unknown("kind of map file", path.suffix[:20], " ".join(_KINDS.values()).split())
    if request.variable is not None and kind not in ("NetCDF", "ROS map"):
        raise ProblemError("Only NetCDF files and ROS maps have variables; leave `variable` out.")
    if not path.is_file():
        raise ProblemError("There is no such file. Check the path.")
    if kind == "NetCDF":
        return read_netcdf(path, request.variable, with_axes=request.dimension is None)
    if kind == "ROS map":
        return read_ros(path, request)
    if kind == "picture":
        values = upright(grey_levels(path, request))
    elif kind == "table":
        rows = read_table(path, request)
        values = rows.ravel() if 1 in rows.shape else upright(rows)
    else:
        values = _array(path)
    return values, [(0, n - 1) for n in values.shape]


def read_samples(path: PathLike, request: Request) -> tuple[Array, list[Any]]:
    """The values, masked or NaN where they are missing, and their own axes."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ProblemError(f"A map's file must be a path, not {path!r:.60}.")
    try:
        folder = request.folder
        file = Path(path).expanduser() if folder is None else within(folder, folder / path)
        return _samples(file, request)
    except ProblemError as error:
        raise ProblemError(f"{path!s:.300}: {error}") from None
    except OSError as error:
        raise ProblemError(f"Cannot read {path!s:.300}: {error.strerror}.") from None
