"""Pictures as arrays."""

import warnings
from pathlib import Path

import numpy as np

from bellmin.model.arrays import Array
from bellmin.model.errors import ProblemError
from bellmin.model.maps.samples import check_room

_FORMATS = ("PNG", "PPM", "BMP", "JPEG")  # Pillow's "PPM" takes in PGM
_BYTES_A_PIXEL = 36


def upright(rows: Array) -> Array:
    """Columns run along the first coordinate, and the top row is the greatest second one."""
    return rows[::-1].T


def read_picture(path: Path) -> tuple[Array, Array, float]:
    """Each pixel's grey level, the mean of its colours; whether it is opaque; and white's level."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            picture = Image.open(path, formats=_FORMATS)
        with picture:
            check_room("The picture", picture.size, _BYTES_A_PIXEL)
            if picture.mode[0] in "IF":
                return np.array(picture, float), np.ones(picture.size[::-1], bool), 65535.0
            pixels = np.asarray(picture.convert("RGBA"))
    except Image.DecompressionBombError as error:
        raise ProblemError(
            f"The picture is too large for memory. {str(error).partition(', could')[0]}. "
            "Crop it, or scale it down."
        ) from None
    except ProblemError:
        raise
    except (OSError, ValueError, SyntaxError) as error:
        raise ProblemError(
            f"This is not a whole PNG or PGM picture ({error!s:.100}). Save it again."
        ) from None
    return pixels[..., :3].mean(axis=2), pixels[..., 3] == 255, 255.0
