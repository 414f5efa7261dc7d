"""The median across a stack of images, pixel by pixel."""

import numpy as np

from geofuse.ops.jit import Image, Mask, kernel


def median(stack: Image, valid: Mask, leaning: Image) -> Image:
    """Between an even count's two middle values, take the one nearest ``leaning``; where none is valid, that."""
    out = np.array(leaning, np.float32, order="C")
    count = len(stack)
    _median(np.ascontiguousarray(stack).reshape(count, -1), np.ascontiguousarray(valid).reshape(count, -1), out.ravel())
    return out


@kernel
def _median(stack: Image, valid: Mask, out: Image) -> None:
    ordered = np.empty(len(stack), np.float32)
    for pixel in range(len(out)):
        count = 0
        for layer in range(len(stack)):
            if valid[layer, pixel]:
                value, at = stack[layer, pixel], count
                while at and ordered[at - 1] > value:
                    ordered[at] = ordered[at - 1]
                    at -= 1
                ordered[at] = value
                count += 1
        if count:
            out[pixel] = min(max(out[pixel], ordered[(count - 1) // 2]), ordered[count // 2])
