"""Pictures as arrays."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.maps.samples import Request, check_room, remark

_FORMATS = ("PNG", "PPM", "BMP", "JPEG")  # Pillow's "PPM" takes in PGM
_BYTES_A_PIXEL = 48
_SPACE = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P([2356])" + (_SPACE + rb"(\d+)") * 3)  # kind, width, height, white
# Pillow keeps the high byte of 16-bit colour. Told that the bytes are in the other order, it keeps
# the low one. Grey with opacity has four bytes a pixel, which can be had as they are.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L", "LA;16B": "RGBA"}


class Picture(NamedTuple):
    channels: Array  # rows, columns, and then one grey or three colours
    is_opaque: Array
    white: float
    stated_white: int | None  # that of a PGM or PPM, from which Pillow stretches the levels
    orientation: int  # EXIF's number for how it is to be turned

    @property
    def grey(self) -> Array:
        return self.channels.mean(axis=2)


def upright(rows: Array) -> Array:
    """Columns run along the first coordinate, and the top row is the greatest second one."""
    return rows[::-1].T


def _opened(source: Any) -> Any:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        return Image.open(source, formats=_FORMATS)


def _deep_png(path: Path, layout: str) -> Array:
    """16-bit colours, or grey, and then the opacity if there is one."""
    with _opened(path) as high, _opened(path) as low:
        codec, box, offset, _ = low.tile[0]
        parts = codec, box, offset, _LOW_BYTES[layout]
        low.tile = [getattr(low.tile[0], "_make", tuple)(parts)]
        if layout == "LA;16B":
            return np.asarray(low).view(">u2")
        return np.asarray(high).astype(np.uint16) * 256 + np.asarray(low)


def _deep_ppm(path: Path, header: re.Match[bytes]) -> Array:
    """Pillow keeps 16 bits of grey, so colours are read as a grey picture three times as wide."""
    kind, width, height, white = map(int, header.groups())
    as_grey = (
        f"P{kind - 1} {3 * width} {height} {white}".encode() + path.read_bytes()[header.end() :]
    )
    with _opened(io.BytesIO(as_grey)) as picture:
        return np.asarray(picture).reshape(height, width, 3)


def _decoded(path: Path, picture: Any) -> Picture:
    with open(path, "rb") as file:
        header = _NETPBM.match(file.read(2**16))
    stated = int(header[4]) if header else None
    layout, white = picture.tile[0][3] if picture.format == "PNG" else None, 65535.0
    if layout in _LOW_BYTES:
        pixels = _deep_png(path, layout)
    elif header and picture.mode == "RGB" and int(header[4]) > 255:
        pixels = _deep_ppm(path, header)
    elif picture.mode[0] in "IF":
        pixels = np.asarray(picture)[..., None]
    else:
        pixels, white = np.asarray(picture.convert("RGBA")), 255.0
    if pixels.shape[2] % 2 == 0:
        pixels, is_opaque = pixels[..., :-1], pixels[..., -1] == white
    else:
        is_opaque = (pixels != picture.info.get("transparency", np.nan)).any(axis=2)
    return Picture(pixels, is_opaque, white, stated, picture.getexif().get(0x0112, 1))


def read_picture(path: Path) -> Picture:
    from PIL import Image

    try:
        with _opened(path) as picture:
            check_room("The picture", picture.size, _BYTES_A_PIXEL)
            return _decoded(path, picture)
    except Image.DecompressionBombError as error:
        raise ProblemError(
            f"The picture is too large for memory. {str(error).partition(', could')[0]}. "
            "Crop it, or scale it down."
        ) from None
    except ProblemError:
        raise
    except (OSError, ValueError, SyntaxError, IndexError) as error:
        raise ProblemError(
            f"This is not a whole PNG or PGM picture ({error!s:.100}). Save it again."
        ) from None


def _as_shown(rows: Array, orientation: int) -> Array:
    """EXIF's orientations 2 to 8 are the other symmetries of a rectangle."""
    rows = rows.T if orientation in (5, 6, 7, 8) else rows
    rows = rows[::-1] if orientation in (3, 4, 7, 8) else rows
    return rows[:, ::-1] if orientation in (2, 3, 6, 7) else rows


def grey_levels(path: Path, request: Request) -> Array:
    """The rows as a viewer shows them, masked where they are transparent."""
    picture = read_picture(path)
    if not (request.fills or picture.is_opaque.all()):
        raise ProblemError(
            f"The picture has {np.count_nonzero(~picture.is_opaque):,} transparent pixel(s), whose "
            'values are missing. Save it with a background, or give missing= a number or "nearest".'
        )
    if picture.stated_white not in (None, picture.white):
        remark(
            path,
            f"Its levels run to {picture.stated_white}, and are stretched to run to "
            f"{picture.white:.0f}. If they are measurements, divide the map by the factor "
            f"{picture.white / picture.stated_white:.6g}.",
        )
    return _as_shown(np.ma.array(picture.grey, mask=~picture.is_opaque), picture.orientation)
