"""From computed values to the output's data type."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import scratch
from geofuse.ops.jit import Image, Mask, kernel


def type_range(dtype: str) -> tuple[float, float]:
    """Return the least and greatest float32 values that the type can hold."""
    if np.dtype(dtype).kind == "f":
        return float(np.finfo(np.float32).min), float(np.finfo(np.float32).max)
    limits = np.iinfo(dtype)
    high = np.float32(limits.max)
    # float32 rounds 2**32 - 1 up, to a value that would wrap round.
    return float(limits.min), float(np.nextafter(high, np.float32(0)) if int(high) > limits.max else high)


def can_hold(dtype: str, value: float) -> bool:
    if np.dtype(dtype).kind == "f":
        with np.errstate(over="ignore"):  # -3.4028235e38, as it is printed, rounds into float32
            return not math.isfinite(value) or bool(np.isfinite(np.dtype(dtype).type(value)))
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


@dataclass(frozen=True, slots=True)
class Encoding:
    dtype: str
    nodata: float | None = None
    exact: bool = False  # the pixels come in this type, with their nodata in place
    # A file gets a mask in the place of the nodata value. It follows from options that the fingerprint holds already.
    masked: bool = field(default=False, repr=False)

    def encode(self, pixels: Image, valid: Mask | None) -> NDArray[Any]:
        """Round, clip, move valid pixels off the nodata value, then write it where ``valid`` is False."""
        if self.exact:
            return pixels
        out = scratch.empty(pixels.shape, self.dtype)
        low, high = type_range(self.dtype)
        cast = out.dtype.type
        reserved = cast(0 if self.nodata is None else self.nodata)
        substitute = reserved if self.nodata is None else cast(self.beside_nodata(self.nodata))
        whole = out.dtype.kind != "f"
        _convert(pixels.ravel(), np.float32(low), np.float32(high), whole, reserved, substitute, out.ravel())
        if valid is not None:
            np.copyto(out, reserved, where=~valid)
        return out

    def beside_nodata(self, nodata: float) -> float:
        toward_zero = -1 if nodata > 0 else 1
        if np.dtype(self.dtype).kind != "f":
            return int(nodata) + toward_zero
        # GDAL's mask takes values within a few float32 steps of nodata for nodata too.
        return nodata + toward_zero * max(abs(nodata) * 1e-5, 1e-30) if math.isfinite(nodata) else 0.0


@kernel
def _convert(
    values: Image,
    low: np.float32,
    high: np.float32,
    whole: bool,
    reserved: Any,
    substitute: Any,
    out: NDArray[Any],
) -> None:
    for i in range(len(values)):
        value = values[i] if values[i] > low else low
        value = value if value < high else high
        out[i] = np.rint(value) if whole else value
        out[i] = substitute if out[i] == reserved else out[i]
