"""A PSF that a user saved: a table of numbers as text, a .npy array, or a one-band image."""

import re
from itertools import dropwhile
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from geofuse import limits
from geofuse.errors import InputError
from geofuse.ops.jit import Doubles, Image
from geofuse.text import decode

_MOST_BYTES = 2**20


def read_kernel(path: str) -> Image:
    """Return it with unit sum and odd sides. The middle of an even side is the later of the two, as in scipy."""
    try:
        taps = np.atleast_2d(np.squeeze(_table(Path(path)))).astype(float, casting="same_kind")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'cannot be read'}. Check the path of `psf_file`.") from None
    except (ValueError, TypeError, EOFError):
        taps = np.empty(0)
    if taps.ndim != 2 or not taps.size or not np.isfinite(taps).all():
        raise InputError(
            f"{path}: is no table of numbers. Give rows of equal length, a .npy array or a one-band image."
        )
    _check_size(path, taps.shape)
    if not taps.sum() > 0.1 * np.abs(taps).sum():
        raise InputError(f"{path}: its weights sum to about 0 or less, so it is no blur. Give the image of a point.")
    taps = np.pad(taps / taps.sum(), [(0, 1 - side % 2) for side in taps.shape])
    while len(taps) > 1 and not taps[[0, -1]].any():
        taps = taps[1:-1]
    while taps.shape[1] > 1 and not taps[:, [0, -1]].any():
        taps = taps[:, 1:-1]
    return np.ascontiguousarray(taps, np.float32)


def _table(path: Path) -> Doubles:
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        _check_size(str(path), (_MOST_BYTES,))
    if content.startswith(b"\x93NUMPY"):
        return np.array(np.load(path, mmap_mode="r"))  # mapped, so that a false header allocates nothing
    try:
        return _numbers(decode(content))
    except ValueError:
        return _picture(path)


def _numbers(text: str) -> Doubles:
    # A spreadsheet's #DIV/0! or #N/A is no comment: its row must not go missing.
    lines = [re.sub(r"(%|#(?![A-Z/0]+[!?]|N/A)).*|[\[\]\"]", "", line).strip() for line in text.splitlines()]
    lines = list(dropwhile(_is_title, (line for line in lines if line.strip(",;\t"))))
    # A comma is a decimal mark only where something else parts the numbers.
    if not any("." in line for line in lines) and all(re.search(r"\d[;\s]+[-+]?\d", line) for line in lines):
        lines = [line.replace(",", ".") for line in lines]
    if not lines:
        raise ValueError
    return np.array([[float(word) for word in re.split(r"[,;\s]+", line) if word] for line in lines])


def _is_title(line: str) -> bool:
    """Whether it starts with a word, and is not a row of numbers with one bad cell."""
    first, *others = re.split(r"[,;\s]+", line)
    return first[:1].isalpha() and not (
        others and all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", one, re.I) for one in others)
    )


def _picture(path: Path) -> Doubles:
    try:
        with rasterio.open(path) as dataset:
            _check_size(str(path), (dataset.count, *dataset.shape))
            bands = dataset.read()
    except RasterioError:
        raise ValueError from None
    return bands[0] if len(bands) >= 3 and (bands[:3] == bands[0]).all() else bands  # grey, saved as RGB


def _check_size(path: str, shape: tuple[int, ...]) -> None:
    if max(shape) > limits.MAX_PSF_SIDE:
        raise InputError(
            f"{path}: is over {limits.MAX_PSF_SIDE} pixels a side, the limit for a PSF. Cut out its middle."
        )
