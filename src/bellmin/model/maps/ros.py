"""Maps of the ROS map server: a YAML file, and the picture that it names.

`origin` is the pose of the lower left pixel's corner. A pixel of grey level x is occupied with the
probability p = (255 − x)/255, or x/255 with `negate`. It is occupied if p > occupied_thresh, free
if p < free_thresh, and else unknown. In the mode "scale" those between are partly occupied, and a
transparent pixel is unknown. In the mode "raw", x is the occupancy in percent, unknown above 100.
"""

from pathlib import Path
from typing import Any

from bellmin.model.arrays import Array, finite_number, positive_number
from bellmin.model.errors import ProblemError, unknown
from bellmin.model.files import within
from bellmin.model.maps.pictures import read_picture, upright
from bellmin.model.toml_text import MAX_BYTES, decode

_REQUIRED = ("image", "resolution", "origin", "occupied_thresh", "free_thresh", "negate")
_MODES = ("trinary", "scale", "raw")
_NEGATE = {"0": False, "false": False, "1": True, "true": True}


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


def read_ros(path: Path, folder: Path | None) -> tuple[Array, list[Any]]:
    """True where occupied or unknown, and the first and last pixels' centres."""
    given = _settings(path)
    pixel = positive_number(_number(given["resolution"], "resolution"), "resolution")
    occupied, free = (_number(given[key], key) for key in ("occupied_thresh", "free_thresh"))
    if not 0 <= free <= occupied <= 1:
        raise ProblemError("The thresholds must have 0 <= free_thresh <= occupied_thresh <= 1.")
    if (mode := _word(given.get("mode", "trinary")).lower()) not in _MODES:
        raise unknown("mode", mode, _MODES)
    if (negate := _NEGATE.get(_word(given["negate"]).lower())) is None:
        raise ProblemError(f"negate is {_word(given['negate'])!r:.40}; give 0 or 1.")
    corner, name = _corner(given["origin"]), _word(given["image"])
    try:
        image = path.parent / name if folder is None else within(folder, path.parent / name)
        if not image.is_file():
            raise ProblemError("There is no such file. Give its path from the YAML's folder.")
        grey, opaque, white = read_picture(image)
    except ProblemError as error:
        raise ProblemError(f"its image {name!r:.200}: {error}") from None
    p = (grey if negate else white - grey) / white
    if mode == "raw":
        blocked = (grey * 255 / white).round() / 100 > occupied
    else:
        blocked = ~opaque | (p > occupied if mode == "scale" else p >= free)
    values = upright(blocked)
    ends = zip(corner, values.shape, strict=True)
    return values, [(start + pixel / 2, start + (n - 0.5) * pixel) for start, n in ends]
