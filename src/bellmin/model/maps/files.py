"""A map's samples, from any of the files that hold one."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import PathLike, within
from bellmin.model.maps.pictures import read_picture, upright
from bellmin.model.maps.ros import read_ros
from bellmin.model.maps.samples import check_room
from bellmin.model.maps.tables import read_table

_BYTES_A_SAMPLE = 28  # as it is read, checked, and kept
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
    check_room("The array", shape, _BYTES_A_SAMPLE)
    return values


def _netcdf(path: Path, variable: str | None) -> tuple[Array, list[Any]]:
    import xarray

    with open(path, "rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        with xarray.open_dataset(
            path, engine=engine, decode_times=False, decode_timedelta=False
        ) as data:
            fields = {str(key): each.squeeze() for key, each in data.data_vars.items()}
            most = max((each.ndim for each in fields.values()), default=0)
            likely = [key for key, each in fields.items() if each.ndim == most]
            likely = [key for key in likely if not key.endswith(("_bnds", "_bounds"))]
            if variable is None and len(likely) != 1:
                raise ProblemError(
                    f"The file holds {len(likely)} fields ({', '.join(likely[:20])}); "
                    'name one, as in variable="speed".'
                )
            if variable is not None and variable not in fields:
                raise unknown("variable", variable, fields)
            field = fields[likely[0] if variable is None else variable]
            check_room("The field", field.shape, _BYTES_A_SAMPLE)
            return field.values, [field[name].values for name in field.dims]
    except ProblemError:
        raise
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise ProblemError(f"This is not a whole NetCDF file ({error!s:.100}).") from None


def _samples(path: Path, variable: str | None, folder: Path | None) -> tuple[Array, list[Any]]:
    kind = next((k for k, ends in _KINDS.items() if path.suffix.lower() in ends.split()), None)
    if kind is None:
        raise unknown("kind of map file", path.suffix[:20], " ".join(_KINDS.values()).split())
    if variable is not None and kind != "NetCDF":
        raise ProblemError("Only a NetCDF file has variables; leave `variable` out.")
    if not path.is_file():
        raise ProblemError("There is no such file. Check the path.")
    if kind == "NetCDF":
        return _netcdf(path, variable)
    if kind == "ROS map":
        return read_ros(path, folder)
    if kind == "picture":
        grey, opaque, _ = read_picture(path)
        if not opaque.all():
            raise ProblemError(
                f"The picture has {np.count_nonzero(~opaque):,} transparent pixel(s), whose "
                "values are missing. Save it with a background."
            )
        values = upright(grey)
    elif kind == "table":
        rows = read_table(path)
        values = rows.ravel() if 1 in rows.shape else upright(rows)
    else:
        values = _array(path)
    return values, [(0, n - 1) for n in values.shape]


def read_samples(
    path: PathLike, variable: str | None, folder: Path | None = None
) -> tuple[Array, list[Any]]:
    """The values and their own axes. With a `folder`, no file outside it is opened."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ProblemError(f"A map's file must be a path, not {path!r:.60}.")
    try:
        file = Path(path).expanduser() if folder is None else within(folder, folder / path)
        return _samples(file, variable, folder)
    except ProblemError as error:
        raise ProblemError(f"{path!s:.300}: {error}") from None
    except OSError as error:
        raise ProblemError(f"Cannot read {path!s:.300}: {error.strerror}.") from None
