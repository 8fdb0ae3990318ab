"""Maps of the ROS map server: a YAML file, and the picture that it names. The rules are Nav2's.

`origin` is the pose of the lower left pixel's corner. A pixel of grey level x is occupied with the
probability p = 1 − x/255, or x/255 with `negate`, worked out in single precision. Its occupancy is
0 if p ≤ free_thresh, and otherwise 100 if p ≥ occupied_thresh. Between the two it is unknown; or,
in the mode "scale", it rises from 0 to 100. A transparent pixel is unknown. In the mode "raw", x
itself is the occupancy, which is unknown above 100.
"""

from pathlib import Path
from typing import Any

import numpy as np

from bellmin.model.arrays import Array, finite_number, positive_number
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import within
from bellmin.model.maps.pictures import Picture, read_picture, upright
from bellmin.model.maps.samples import Request, remark
from bellmin.model.toml_text import MAX_BYTES, decode

_REQUIRED = ("image", "resolution", "origin", "occupied_thresh", "free_thresh", "negate")
_MODES = ("trinary", "scale", "raw")
_NEGATE = {"0": False, "false": False, "1": True, "true": True}
_LUMA = np.array([0.299, 0.587, 0.114])  # the weights of red, green and blue in ITU-R BT.601


def _settings(path: Path) -> dict[str, Any]:
    import yaml

    with open(path, "rb") as file:
        text = decode(file.read(MAX_BYTES + 1))
    try:
        found = yaml.load(text, yaml.BaseLoader)  # only strings, lists and tables
    except (yaml.YAMLError, RecursionError) as error:
        raise ProblemError(f"This is not valid YAML: {' '.join(str(error).split()):.200}") from None
    missing = [key for key in _REQUIRED if not isinstance(found, dict) or key not in found]
    if missing:
        raise ProblemError(f"A ROS map's YAML needs {', '.join(missing)}; add what is missing.")
    return dict(found)


def _word(given: Any) -> str:
    return given[:1000] if isinstance(given, str) else "a list or a table"


def _number(given: Any, key: str) -> float:
    try:
        number = float(_word(given))
    except ValueError:
        raise ProblemError(
            f"{key} is {_word(given)!r:.40}; give a number, with a point in decimals."
        ) from None
    return finite_number(number, key)


def _corner(origin: Any) -> list[float]:
    if not isinstance(origin, list) or len(origin) != 3:
        raise ProblemError("Give origin as [x, y, yaw], with a point in decimals.")
    # The map saver is known to write a yaw of nan.
    if _word(origin[2]).lstrip("-.") != "nan" and (yaw := _number(origin[2], "origin's yaw")):
        raise ProblemError(
            f"The origin has a yaw of {yaw:g}, and a Map lies along its axes. Set the yaw to 0, "
            "and turn the coordinates that you call the map with."
        )
    return [_number(part, "origin") for part in origin[:2]]


def _occupancy(grey: Array, picture: Picture, given: dict[str, Any]) -> np.ma.MaskedArray:
    """The occupancy in percent, masked where it is unknown."""
    occupied, free = (_number(given[key], key) for key in ("occupied_thresh", "free_thresh"))
    if not 0 <= free <= occupied <= 1:
        raise ProblemError("The thresholds must have 0 <= free_thresh <= occupied_thresh <= 1.")
    if (mode := _word(given.get("mode", "trinary")).lower()) not in _MODES:
        raise unknown("mode", mode, _MODES)
    if (negate := _NEGATE.get(_word(given["negate"]).lower())) is None:
        raise ProblemError(f"negate is {_word(given['negate'])!r:.40}; give 0 or 1.")
    if mode == "raw":
        return np.ma.masked_greater(np.floor(grey * 255 / picture.white + 0.5), 100)
    shade = grey.astype(np.float32) / np.float32(picture.white)
    p = shade if negate else 1 - shade
    is_free = p <= np.float32(free)
    is_between = ~is_free & (p < np.float32(occupied))
    percent = np.where(is_free, 0.0, 100.0)
    percent[is_between] = np.floor((p[is_between] - free) / (occupied - free) * 100 + 0.5)
    return np.ma.array(percent, mask=~picture.is_opaque | (is_between & (mode == "trinary")))


def _picture(path: Path, name: str, folder: Path | None) -> Picture:
    try:
        image = path.parent / name if folder is None else within(folder, path.parent / name)
        if not image.is_file():
            raise ProblemError("There is no such file. Give its path from the YAML's folder.")
        return read_picture(image)
    except ProblemError as error:
        raise ProblemError(f"its image {name!r:.200}: {error}") from None


def read_ros(path: Path, request: Request) -> tuple[Array, list[Any]]:
    """True where occupied or unknown, or the occupancy; and the first and last pixels' centres."""
    if request.variable not in (None, "occupancy"):
        raise unknown("variable of a ROS map", request.variable, ["occupancy"])
    given = _settings(path)
    pixel = positive_number(_number(given["resolution"], "resolution"), "resolution")
    corner = _corner(given["origin"])
    picture = _picture(path, _word(given["image"]), request.folder)
    percent = _occupancy(picture.grey, picture, given)
    known = percent.filled(100)
    if picture.channels.shape[2] == 3:
        weighed = _occupancy((picture.channels @ _LUMA).round(), picture, given).filled(100)
        if differing := np.count_nonzero((weighed == 100) != (known == 100)):
            remark(
                path,
                f"Map servers turn colour into grey in two ways, which differ on whether "
                f"{differing:,} pixel(s) are free. The colours were averaged. Save it in grey.",
            )
    if request.variable is None:
        if partly := np.count_nonzero((known > 0) & (known < 100)):
            remark(
                path,
                f"{partly:,} pixel(s) are partly occupied, and were read as free. For a speed mask "
                'or a cost map, give variable="occupancy", which is in percent.',
            )
        percent = np.ma.array(known == 100, mask=percent.mask & request.fills)
    values = upright(percent)
    ends = zip(corner, values.shape, strict=True)
    return values, [(start + pixel / 2, start + (n - 0.5) * pixel) for start, n in ends]
