"""Plain programs that the speed benchmark times beside geofuse: ``python -m benchmarks.plain NAME FILES...``."""

import sys

import numpy as np
import rasterio
from rasterio.windows import Window

_ROWS = 256


def floor(pan_path: str, ms_path: str, out: str) -> None:
    """Read both inputs and write an output of the right size through GDAL, with no computing."""
    with rasterio.Env(GDAL_CACHEMAX=64), rasterio.open(pan_path) as pan, rasterio.open(ms_path) as ms:
        ratio, block = pan.width // ms.width, np.ones((ms.count, _ROWS, pan.width), ms.dtypes[0])
        with rasterio.open(out, "w", **(pan.profile | {"count": ms.count, "interleave": "pixel"})) as result:
            for top in range(0, pan.height, _ROWS):
                pan.read(window=Window(0, top, pan.width, _ROWS))
                ms.read(window=Window(0, top // ratio, ms.width, _ROWS // ratio))
                result.write(block, window=Window(0, top, pan.width, _ROWS))


def lucy(image: str, out: str, *sigma: str) -> None:
    """scikit-image's Richardson-Lucy at 30 iterations, in float32, with mirrored edges to spare it its own."""
    from scipy import ndimage
    from skimage.restoration import richardson_lucy

    psf = ndimage.gaussian_filter(np.pad([[1.0]], [(3, 3), (5, 5)]), list(map(float, sigma)), mode="constant")
    with rasterio.open(image) as source, rasterio.open(out, "w", **source.profile) as result:
        padded = np.pad(source.read(1, out_dtype="float32"), 32, "symmetric")
        restored = richardson_lucy(padded, psf.astype(np.float32), 30, clip=False)[32:-32, 32:-32]
        result.write(np.rint(restored).clip(0, 65535).astype(source.dtypes[0]), 1)


if __name__ == "__main__":
    {"floor": floor, "lucy": lucy}[sys.argv[1]](*sys.argv[2:])
