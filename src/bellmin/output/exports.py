"""A solution in other tools' formats."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast
from xml.etree import ElementTree

import numpy as np

from bellmin.diagnostics.stats import Stats
from bellmin.feedback import as_stated
from bellmin.feedback.law import Law
from bellmin.feedback.sets.winning import Winning
from bellmin.grid.grid import Grid
from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import PathLike, replacing, write_text
from bellmin.output.c_export import COptions, ExportedLaw, checked_c_options, write_c
from bellmin.output.report import write_report
from bellmin.output.sampling import sample
from bellmin.storage.netcdf import coordinate_names
from bellmin.storage.solution_file import write_solution

SUFFIXES = (".nc", ".mat", ".vti", ".c", ".html")


def _unused(name: str, taken: Sequence[str]) -> str:
    return next(key for key in (name + "_" * k for k in range(7)) if key not in taken)


def _marks(law: Law) -> dict[str, str]:
    """For each array that says where to stop or to jump, its name; which no state may have."""
    return {mark: _unused(mark, law.grid.names) for mark in law.data.marks}


def _nodal(law: Law) -> dict[str, Array]:
    owned, data, (value, control) = law.grid.owned, law.data, as_stated.nodal_arrays(law)
    found = {
        "value": owned(value),
        "control": owned(control),
        "error": owned(data.error[0]),
    }
    found |= {key: owned(data.marks[mark][0]).astype(bool) for mark, key in _marks(law).items()}
    return found | {"trusted": owned(data.trusted[0]).astype(bool)}


def _read_at(law: Law, axes: Sequence[Array], t: float) -> dict[str, Array]:
    """The same arrays at other nodes, or at another time."""
    found = sample(law, axes, t)
    controls = np.nan_to_num(found.controls)
    return {
        "value": found.value,
        "control": controls,
        "error": found.error,
        "trusted": found.trusted,
    } | {key: getattr(found, mark) for mark, key in _marks(law).items()}


def _at_kept_times(law: Law) -> tuple[Array, dict[str, Array]]:
    """The times, in the user's order, and the arrays with those along a first axis."""
    times = np.sort([law.users_time(t) for t in law.data.times.tolist()])
    first = _nodal(law)
    slices = [first if not law.time(t) else _read_at(law, law.axes, t) for t in times.tolist()]
    return times, {key: np.array([each[key] for each in slices]) for key in first}


def to_xarray(law: Law, with_times: bool) -> Any:
    """The nodal arrays, as a Dataset with the solution file's names."""
    import xarray

    outline, names = law.outline, coordinate_names(law.grid.names)
    axes = zip(names, outline.stated_state(law.axes), outline.states, strict=True)
    coordinates: dict[str, Any] = {key: (key, x, {"long_name": name}) for key, x, name in axes}
    coordinates["control_name"] = list(outline.control_names)
    if not isinstance(with_times, bool | np.bool_):
        raise ProblemError(
            f"times says whether to give every kept time: True or False, not {with_times!r}."
        )
    if with_times and (outline.horizon is None or law.grid.ranks.size > 1):
        raise ProblemError(
            "Only a problem with a horizon has times, and only a whole grid can give them. Leave "
            "times out; or under MPI, save and then load in one process."
        )
    arrays, clock = _nodal(law), [_unused("time", names)] * bool(with_times)
    if with_times:
        coordinates[clock[0]], arrays = _at_kept_times(law)
    variables = {
        key: (clock + ["control_name"] * (key == "control") + names, array)
        for key, array in arrays.items()
    }
    return xarray.Dataset(variables, coordinates, {"title": outline.name})


def to_control(law: Law, margin: Any = None, rate: Any = None) -> Any:
    """The law as a system of python-control; with a margin, a `Reachability`'s filter."""
    try:
        import control
    except ImportError:
        raise ImportError(
            'to_control needs python-control: install bellmin\'s "control" extra.'
        ) from None
    outline, d = law.outline, law.grid.dimension
    if not outline.control_names:
        raise ProblemError("This problem has no controls, and so no law to make a system of.")

    def output(t: float, own_state: Array, given: Array, parameters: Any) -> Array:
        (x, wanted), now = np.split(np.ravel(given), [d]), min(max(t, 0.0), outline.horizon or 0.0)
        if isinstance(law.intact(), Winning) and margin is not None:
            return as_stated.filtered(cast(Winning, law), x, wanted, now, margin, rate)
        return as_stated.control(law, x, now)

    # python-control reads a dot in a signal's name as "system.signal".
    inputs, outputs = (
        [n.replace(".", "_") for n in g] for g in (outline.states, outline.controls.names)
    )
    inputs += [f"{name}_wanted" for name in outputs] * (margin is not None)
    # It fails now, and not in the middle of a run, if it cannot work.
    output(
        0.0,
        np.zeros(0),
        np.append(outline.stated_state(law.grid.lower), outline.controls.lower),
        None,
    )
    return control.nlsys(None, output, inputs=inputs, outputs=outputs, dt=None)


def _write_mat(law: Law, path: PathLike) -> None:
    from scipy.io import savemat

    def cell(items: Any) -> Array:
        holder = np.empty(len(items), dtype=object)
        for k, item in enumerate(items):
            holder[k] = item
        return holder

    if law.nodal_controls.nbytes >= 2**31:
        raise ProblemError(
            "A .mat variable holds at most 2 GB; save as .nc, which MATLAB's ncread opens."
        )
    names = {"state_names": law.grid.names, "control_names": law.outline.control_names}
    lists = {
        key: cell(items)
        for key, items in {"axes": law.outline.stated_state(law.axes), **names}.items()
    }
    with replacing(path) as partial, open(partial, "wb") as file:
        savemat(file, _nodal(law) | lists, do_compression=True, oned_as="column")


def _write_vti(law: Law, path: PathLike) -> None:
    grid, missing = law.grid, 3 - law.grid.dimension
    if missing < 0:
        raise ProblemError(
            f"A .vti image holds up to 3 states, not {grid.dimension}; save as .nc instead."
        )
    even = Grid(grid.states, grid.nodes)
    extent = " ".join(f"0 {n - 1}" for n in [*grid.nodes, *[1] * missing])
    root = ElementTree.Element(
        "VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    origin = " ".join(map(repr, grid.lower.tolist() + [0.0] * missing))
    spacing = " ".join(map(repr, even.spacing.tolist() + [1.0] * missing))
    image = ElementTree.SubElement(
        root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing
    )
    piece = ElementTree.SubElement(image, "Piece", Extent=extent)
    points = ElementTree.SubElement(piece, "PointData", Scalars="value")
    arrays = _nodal(law) if grid.is_even else _read_at(law, even.axes, law.users_time(0.0))
    for name, control in zip(law.outline.control_names, arrays.pop("control"), strict=True):
        name = "".join(letter if letter.isprintable() else " " for letter in name)
        while name in arrays:
            name = f"control {name}"
        arrays[name] = control
    for name, array in arrays.items():
        data = array.astype("<f8").tobytes(order="F")  # VTK runs fastest along the first axis
        element = ElementTree.SubElement(
            points, "DataArray", type="Float64", Name=name, format="binary"
        )
        element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    write_text(path, '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="unicode"))


def checked_export(
    path: PathLike, max_bytes: Any, precision: Any, value: Any
) -> tuple[str, COptions]:
    suffix, options = Path(path).suffix.lower(), checked_c_options(max_bytes, precision, value)
    if suffix not in SUFFIXES:
        raise unknown("suffix to export to,", suffix, SUFFIXES)
    if suffix != ".c" and (options.limit or options.single or value is not None):
        raise ProblemError(
            f"value, max_bytes and precision are for a .c file, not {suffix}; leave them out."
        )
    return suffix, options


def export(law: Law, stats: Stats, path: PathLike, *for_c: Any) -> ExportedLaw | None:
    suffix, options = checked_export(path, *for_c)
    if suffix in (".nc", ".html"):
        (write_solution if suffix == ".nc" else write_report)(law, stats, path)
    elif law.grid.ranks.size > 1:
        raise ProblemError(
            f"A {suffix} file needs the whole grid: save, then load and export in one process."
        )
    elif suffix == ".c":
        return write_c(law, path, options)
    else:
        (_write_mat if suffix == ".mat" else _write_vti)(law, path)
    return None
