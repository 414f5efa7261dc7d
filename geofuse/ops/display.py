"""The tone curve of an image for looking at. It is fixed, so that a low and a high value a band tell all of it."""

from collections.abc import Sequence

import numpy as np

from geofuse.ops.jit import Image, kernel
from geofuse.ops.lanes import greater, lesser

_KNEE = np.float32(0.6)  # of the way from low to high: where the highlights start to roll off
_LARGEST = np.float32(1e6)
_ZERO, _ONE, _WHITE = np.float32(0), np.float32(1), np.float32(255)


def tone(pixels: Image, stretch: Sequence[tuple[float, float]]) -> None:
    """Turn one band or three into levels from 0 to 255, in place. Low gives 0, and high gives 222."""
    with np.errstate(all="ignore"):  # invalid pixels hold anything
        for band, (low, high) in zip(pixels, stretch, strict=True):
            band -= np.float32(low)
            band /= np.float32(high - low)
    flat = pixels.reshape(len(pixels), -1)
    if len(flat) == 1:
        _grey(flat[0])
    else:
        _colour(*flat)


@kernel
def _gamma(value: np.float32) -> np.float32:
    """The power 1 / 1.6, by square roots, which vectorise."""
    root: np.float32 = np.sqrt(value)
    return root * np.sqrt(np.sqrt(root))


@kernel
def _held(value: np.float32) -> np.float32:
    return lesser(greater(value, _ZERO), _LARGEST)


@kernel
def _rolled(value: np.float32) -> np.float32:
    over = greater(value - _KNEE, _ZERO)
    return lesser(value, _KNEE) + (_ONE - _KNEE) * over / (over + _ONE - _KNEE)


@kernel
def _grey(band: Image) -> None:
    for at in range(len(band)):
        band[at] = _WHITE * _gamma(_rolled(_held(band[at])))


@kernel
def _colour(red: Image, green: Image, blue: Image) -> None:
    """The brightest band rolls off, and the others follow it in proportion, which keeps the hue."""
    for at in range(len(red)):
        r, g, b = _held(red[at]), _held(green[at]), _held(blue[at])
        most = greater(greater(r, g), greater(b, _ONE / _LARGEST**2))
        rolled = _rolled(most)
        level, lost = _WHITE * _gamma(rolled), _ONE - rolled / most
        white = level * lost * lost  # what is far too bright pales, as on film
        colour = (level - white) / _gamma(most)
        red[at], green[at], blue[at] = (
            white + colour * _gamma(r),
            white + colour * _gamma(g),
            white + colour * _gamma(b),
        )
