"""A field of a NetCDF file, read by the CF conventions.

A sample is missing if it equals `_FillValue` or `missing_value`, or lies outside `valid_range`,
`valid_min` or `valid_max`. With no `_FillValue`, one that was never written holds its type's
default fill. All of these are tested before `scale_factor` and `add_offset` unpack it.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.maps.samples import BYTES_A_SAMPLE, check_room, remark

# From the NetCDF User's Guide. A byte has none, since all of its few values may be needed.
_DEFAULT_FILLS = {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}
_UNDECODED: Any = dict.fromkeys(("decode_times", "decode_timedelta", "decode_coords"), False)


@contextlib.contextmanager
def _groups(path: Path) -> Iterator[dict[str, Any]]:
    """Each group's variables as they are stored, by the prefix of their names."""
    import xarray

    with open(path, "rb") as file:
        magic = file.read(4)
    as_stored = _UNDECODED | {"mask_and_scale": False}
    with contextlib.ExitStack() as stack:
        if magic == b"CDF\x05":
            found = {"/": xarray.open_dataset(_cdf5(path), **as_stored)}
        elif magic.startswith(b"CDF"):
            found = {"/": xarray.open_dataset(path, engine="scipy", **as_stored)}
        else:
            found = xarray.open_groups(path, engine="h5netcdf", **as_stored)
        yield {(k.rstrip("/") + "/")[1:]: stack.enter_context(v) for k, v in found.items()}


def _cdf5(path: Path) -> Any:
    import xarray

    try:
        import netCDF4
    except ImportError:
        raise ProblemError(
            "This is NetCDF in the format CDF-5, which needs one more package: run "
            "`pip install netCDF4`, or convert it with `nccopy -k nc4`."
        ) from None
    check_room("The file, in bytes,", (path.stat().st_size,), 2)
    # From a path, the library would read the lost part of a file that was cut short as zeros.
    return xarray.backends.NetCDF4DataStore(netCDF4.Dataset(path.name, memory=path.read_bytes()))


def _decoded(stored: Any) -> np.ma.MaskedArray:
    import xarray

    packed, attributes = np.asarray(stored.values), stored.attrs
    alone = xarray.Dataset({"v": (stored.dims, packed, attributes)})
    values = xarray.decode_cf(alone, **_UNDECODED)["v"].values
    if values.dtype.kind not in "fiu":
        return np.ma.array(values, mask=False)
    is_missing, fill = np.isnan(values), _DEFAULT_FILLS.get(packed.dtype.str[1:])
    is_unsigned = packed.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    # Packing may use every integer but the declared ones, and no measurement is the floats' fill.
    is_declared = "_FillValue" in attributes or is_unsigned
    if fill is not None and (packed.dtype.kind == "f" or not is_declared):
        is_missing |= packed == packed.dtype.type(fill)
    limits = attributes.get("valid_range", [attributes.get(k) for k in ("valid_min", "valid_max")])
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=False):
        if (kind := np.asarray(limit).dtype.kind) == "f" and packed.dtype.kind != "f":
            is_missing |= is_beyond(values, limit)  # Some writers give it in the unpacked units.
        elif kind in "fiu" and is_unsigned:
            span = 2 ** (8 * packed.itemsize)
            is_missing |= is_beyond(
                packed.view(packed.dtype.str.replace("i", "u")), int(limit) % span
            )
        elif kind in "fiu":
            is_missing |= is_beyond(packed, packed.dtype.type(limit) if kind == "f" else limit)
    return np.ma.array(values, mask=is_missing)


def _chosen(groups: dict[str, Any], variable: str | None) -> tuple[str, Any]:
    """The field and its group. Unnamed, it has the most dimensions, at the root if it can be."""
    fields = {
        prefix + str(name): (prefix, each.squeeze())
        for prefix, group in groups.items()
        for name, each in group.data_vars.items()
    }
    if variable is not None:
        path = variable.lstrip("/")
        named = [path] if path in fields else [key for key in fields if key.endswith(f"/{path}")]
        if len(named) != 1:
            raise unknown("variable", variable, fields)
        return fields[named[0]]
    described = {
        name
        for group in groups.values()
        for each in (group, *group.variables.values())
        for key in ("coordinates", "bounds")
        for name in str(each.attrs.get(key, "")).split()
    }
    likely = {
        key: field.ndim
        for key, (_, field) in fields.items()
        if field.ndim and field.name not in described and not key.endswith(("_bnds", "_bounds"))
    }
    likely = {key: n for key, n in likely.items() if "/" not in key and n > 1} or likely
    names = [key for key, n in likely.items() if n == max(likely.values())]
    if len(names) != 1:
        raise ProblemError(
            f"The file holds {len(names)} fields ({', '.join(names[:20])}); "
            'name one, as in variable="speed".'
        )
    return fields[names[0]]


def _along(coordinate: Any, dimension: str) -> Array | None:
    """A variable's values, if they are numbers that change along this dimension and no other."""
    if dimension not in coordinate.dims or coordinate.dtype.kind not in "fiu":
        return None
    values = np.moveaxis(_decoded(coordinate), coordinate.dims.index(dimension), 0)
    rows = np.ma.filled(values.astype(float), np.nan).reshape(len(values), -1)
    return rows[:, 0] if (rows == rows[:, :1]).all() and np.ptp(rows) > 0 else None


def _axes(field: Any, visible: dict[str, Any], path: Path) -> list[Any]:
    """A dimension's own variable; or else the one that the field's `coordinates` gives for it."""
    listed = [name.rpartition("/")[2] for name in str(field.attrs.get("coordinates", "")).split()]
    auxiliary = {name: visible[name].squeeze() for name in listed if name in visible}
    axes: list[Any] = []
    for dimension in field.dims:
        if dimension in visible and visible[dimension].dims == (dimension,):
            axes.append(np.ma.getdata(own := _decoded(visible[dimension])))
            if own.mask.any():
                raise ProblemError(f"Some of the coordinates {dimension!r} are missing; give axes.")
            continue
        names = [name for name, each in auxiliary.items() if dimension in each.dims]
        found = [x for name in names if (x := _along(auxiliary[name], dimension)) is not None]
        axes.append(found[0] if len(found) == 1 else (0, field.sizes[dimension] - 1))
        if names and len(found) != 1:
            remark(
                path,
                f"The coordinates {', '.join(names)} do not make one axis along {dimension!r}, so "
                "its samples lie at 0, 1, 2, ... Give axes, or resample it on a rectangular grid.",
            )
    return axes


def read_netcdf(path: Path, variable: str | None, with_axes: bool) -> tuple[Array, list[Any]]:
    try:
        with _groups(path) as groups:
            prefix, field = _chosen(groups, variable)
            check_room("The field", field.shape, BYTES_A_SAMPLE)
            # A group sees the variables of the groups above it, and its own hide theirs.
            above = sorted((key for key in groups if prefix.startswith(key)), key=len)
            visible = {k: v for key in above for k, v in groups[key].variables.items()}
            return _decoded(field), _axes(field, visible, path) if with_axes else []
    except ProblemError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        raise ProblemError(f"This is not a whole NetCDF file ({error!s:.100}).") from None
