"""Scenes of any size, from real texture: a WorldView-2 pair, repeated, with its own misalignment."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
from affine import Affine
from rasterio.rpc import RPC
from rasterio.windows import Window
from scipy import ndimage

from benchmarks.scenes import blur_and_add_noise, degrade, read, sample, write

RATIO = 4
WPM = 58336, 56794  # rows and columns of a CBERS-4A pan
_LAYOUTS = {"tiled": {"tiled": True}, "striped": {"compress": "LZW"}}
_BAND_SHIFTS = np.array([(0.4, 0.4), (-0.4, 0.4), (0.4, -0.4), (-0.4, -0.4)])  # a fifth of the pixel they end in
_DRIFT = np.array([(1, 1.5), (-1.5, 1)])  # MS pixels of rows and of columns, from top to bottom and from side to side
_PAN = "wv2-rotterdam/pan1.tif"
_ROWS = 1024
_PART = 9600  # pan pixels a side; a whole number of repeats
_SLANT = 0.27  # of the footprint's edges; it leaves a third of the frame as fill


def _texture(shifts: str) -> tuple[np.ndarray, np.ndarray]:
    ms = sample("wv2-rotterdam/ms1.tif")
    if "relief" in shifts:  # a third of a pixel that they end in, root mean square
        hills = ndimage.gaussian_filter(
            np.random.default_rng(0).normal(size=(2, *ms.shape[1:])), (0, 20, 20), mode="wrap"
        )
        places = np.indices(ms.shape[1:]) + 2 / 3 * hills / hills.std()
        ms = np.stack([ndimage.map_coordinates(band, places, mode="grid-wrap") for band in ms])
    bands = zip(ms, _BAND_SHIFTS * ("apart" in shifts), strict=True)
    return sample(_PAN), np.stack([degrade(band, 2, 0.6, shift) for band, shift in bands])


def _drifted(image: np.ndarray, rows: range, side: int) -> np.ndarray:
    """Return these rows of the repeated image, stretched and rotated about the scene's centre."""
    linear = np.eye(2) + _DRIFT / side
    corner = linear @ (rows[0] - side / 2, -side / 2) + side / 2
    shape = len(rows), side
    return np.stack([ndimage.affine_transform(band, linear, corner, shape, mode="grid-wrap") for band in image])


def _repeat(
    path: Path, image: np.ndarray, side: int, pixel: int, dtype: str = "uint16", drifts: bool = False, **profile: object
) -> None:
    partial = path.with_suffix(".partial")
    place = {"crs": "EPSG:32723", "transform": Affine(pixel, 0, 500_000, 0, -pixel, 8_000_000)}
    size = {"count": len(image), "height": side, "width": side}
    with rasterio.open(
        partial, "w", driver="GTiff", dtype=dtype, BIGTIFF="IF_SAFER", **size, **place, **profile
    ) as file:
        for top in range(0, side, _ROWS):
            rows = range(top, min(top + _ROWS, side))
            if drifts:
                strip = _drifted(image, rows, side)
            else:
                strip = image.take(rows, axis=1, mode="wrap").take(range(side), axis=2, mode="wrap")
            file.write(np.rint(strip).clip(1).astype(dtype), window=Window(0, top, side, len(rows)))
    partial.replace(path)


def pair(
    folder: Path, side: int, layout: str = "tiled", dtype: str = "uint16", shifts: str = "own"
) -> tuple[Path, Path]:
    """``shifts`` joins with "+" any of: "drift"; "relief", for local ones; "apart", for each band its own."""
    name = f"{side}-{dtype}-{layout}-{shifts}.tif"
    paths = folder / f"pan-{name}", folder / f"ms-{name}"
    if not paths[1].exists():
        for path, image, pixel in zip(paths, _texture(shifts), (1, RATIO), strict=True):
            _repeat(path, image, side // pixel, pixel, dtype, pixel > 1 and "drift" in shifts, **_LAYOUTS[layout])
    return paths


def _camera(side: int, pixel: int, turn: float) -> RPC:
    """Of pan pixels 1 m wide, seen 20 degrees off nadir, on a track that is turned by so many degrees."""
    cos, sin, lean, half = np.cos(np.radians(turn)), np.sin(np.radians(turn)), 0.36 * 2000 / side, side / pixel / 2
    line, sample, one = np.zeros((3, 20))
    line[[1, 2, 3, 7]], sample[[1, 2, 3, 8]], one[0] = (sin, -cos, lean / 2, 0.001), (cos, sin, lean, 0.001), 1
    north, east = side / 2 / 110_680, side / 2 / 105_900
    rows, cols = [list(one), list(line), half - 0.5, half], [list(one), list(sample), half - 0.5, half]
    return RPC(800, 1000, -18, north, *rows, -45, east, *cols)


def on_hills(folder: Path, side: int, turn: float = 10) -> tuple[Path, Path, Path, Path]:
    """Return a pan and an MS with RPCs, a DEM of 1 arc second, and the pan's RPCs as a sidecar.

    They have a transform too, which gdal_pansharpen needs.
    """
    pan, ms, dem, camera = (folder / f"{name}-{side}-{turn}.tif" for name in ("raw-pan", "raw-ms", "hills", "camera"))
    if not camera.exists():
        for path, image, pixel in zip((pan, ms), _texture("own"), (1, RATIO), strict=True):
            _repeat(path, image, side // pixel, pixel, tiled=True, rpcs=_camera(side, pixel, turn))
        count = side // 18 + 100
        hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(count, count)), 12)
        place = Affine(1 / 3600, 0, -45 - count / 7200, 0, -1 / 3600, -18 + count / 7200)
        write(dem, 800 + 120 * hills / hills.std(), dtype="int16", crs="EPSG:4326", transform=place)
        write(camera, np.zeros((1, 1)), rpcs=_camera(side, 1, turn), RPB="YES")
    return pan, ms, dem, camera.with_suffix(".RPB")


def wpm(folder: Path) -> tuple[Path, Path]:
    """VRT mosaics of one file each, in int16, with a slanted footprint whose outside is nodata."""
    height, width = WPM
    paths = folder / "pan-wpm.vrt", folder / "ms-wpm.vrt"
    for path, part, pixel, count in zip(paths, pair(folder, _PART, dtype="int16"), (1, RATIO), (1, 4), strict=True):
        root = ElementTree.Element("VRTDataset", rasterXSize=str(width // pixel), rasterYSize=str(height // pixel))
        ElementTree.SubElement(root, "SRS").text = "EPSG:32723"
        ElementTree.SubElement(root, "GeoTransform").text = f"500000, {pixel}, 0, 8000000, 0, -{pixel}"
        for number in range(1, count + 1):
            band = ElementTree.SubElement(root, "VRTRasterBand", dataType="Int16", band=str(number))
            ElementTree.SubElement(band, "NoDataValue").text = "0"
            for top, left, right in _footprint(height, width):
                for start in range(left // _PART * _PART, right, _PART):
                    first, last = max(start, left), min(start + _PART, right)
                    source = ElementTree.SubElement(band, "SimpleSource")
                    ElementTree.SubElement(source, "SourceFilename", relativeToVRT="1").text = part.name
                    ElementTree.SubElement(source, "SourceBand").text = str(number)
                    for tag, x, y in (("SrcRect", first - start, top % _PART), ("DstRect", first, top)):
                        rect = {"xOff": x, "yOff": y, "xSize": last - first, "ySize": min(400, height - top)}
                        ElementTree.SubElement(source, tag, {key: str(value // pixel) for key, value in rect.items()})
        ElementTree.ElementTree(root).write(path)
    return paths


def _footprint(height: int, width: int) -> list[tuple[int, int, int]]:
    """Return the top, left and right of each band of 400 rows in a rotated square."""
    corner, spans = _SLANT / (1 + _SLANT), []
    for top in range(0, height, 400):
        y = top / height
        left, right = (max((1 - corner - v) * _SLANT, (v - 1 + corner) / _SLANT) for v in (y, 1 - y))
        spans.append((top, int(left * width) // RATIO * RATIO, int((1 - right) * width) // RATIO * RATIO))
    return [span for span in spans if span[1] < span[2]]


def striped(folder: Path, side: int) -> tuple[Path, Path]:
    """Return the blurred pan with slanted stripes, and without."""
    path, clean = folder / f"striped-{side}.tif", blurred(folder, side)[0]
    if not path.exists():
        image, offsets = read(clean)[0], np.random.default_rng(0).normal(0, 6, 2 * side)
        for row, line in enumerate(image):
            line += np.interp(np.arange(side) + 0.16 * row, np.arange(2 * side), offsets)
        write(path, image, tiled=True)
    return path, clean


def blurred(folder: Path, side: int) -> tuple[Path, Path]:
    """Return a pan under the CBERS PSF at 40 dB, and its truth."""
    paths = folder / f"blurred-{side}.tif", folder / f"truth-{side}.tif"
    if not paths[1].exists():
        truth = np.pad(sample(_PAN)[0], (0, side), "symmetric")[:side, :side]
        write(paths[0], blur_and_add_noise(truth, 40)[0], tiled=True)
        write(paths[1], truth, tiled=True)
    return paths
