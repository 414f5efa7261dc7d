"""A made-up landscape of fields, roads and roofs, and how two cameras would record it."""

from dataclasses import dataclass

import numpy as np

from geofuse.grid import Box
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image
from geofuse.ops.observation import Optics, observation
from geofuse.ops.patch import Patch
from geofuse.ops.upsampled import finer

SIDE, RATIO = 512, 4
BANDS = "red", "green", "blue", "nir"
MS_OPTICS = Optics(shift=(3.4, -2.2), sigma=(2.1, 2.5))
BAND_PSF = 0.66, 1.265  # that of the CBERS CCD

# DN in each band.
_CROPS = (
    (190, 330, 210, 1150),
    (260, 420, 240, 1350),
    (620, 520, 380, 820),
    (480, 380, 290, 640),
    (520, 560, 330, 980),
)
_ROOFS = (900, 480, 360, 880), (1150, 1130, 1100, 1080), (330, 480, 820, 620), (470, 470, 480, 450)
_ROAD, _TREE, _YARD = (640, 630, 610, 620), (110, 220, 140, 900), (400, 440, 330, 800)
_PAN_WEIGHTS = 0.3, 0.3, 0.15, 0.25
_NOISE = 2.0


@dataclass(frozen=True)
class DemoScene:
    truth: Patch
    pan: Patch
    ms: Patch
    band: Patch  # the true red band, blurred and noisy


def make_scene() -> DemoScene:
    rng = np.random.default_rng(7)
    truth = _landscape(rng)
    fine, coarse = Box(0, 0, SIDE, SIDE), Box(0, 0, SIDE // RATIO, SIDE // RATIO)
    camera = observation(finer(RATIO), MS_OPTICS, fine, coarse)

    def recorded(box: Box, bands: list[Image]) -> Patch:
        pixels = np.stack(bands) + rng.normal(0, _NOISE, (len(bands), *box.shape))
        rows, cols = np.indices(box.shape) / box.shape[0]
        return Patch(box, pixels.astype(np.float32), np.broadcast_to(rows + 1.6 * cols > 0.25, pixels.shape))

    return DemoScene(
        Patch(fine, truth),
        recorded(fine, [np.tensordot(_PAN_WEIGHTS, truth, 1).astype(np.float32)]),
        recorded(coarse, [camera.forward(band) for band in truth]),
        recorded(fine, [blur(truth[0], BAND_PSF)]),
    )


def _landscape(rng: np.random.Generator) -> Image:
    rows, cols = np.indices((SIDE, SIDE))
    north, east = 0.96 * rows + 0.28 * cols, 0.96 * cols - 0.28 * rows + 150  # the survey lines run askew
    plots = (north // 85).astype(int), ((east + 40 * (north // 85 % 2)) // 110).astype(int)
    palette = np.array(_CROPS)[rng.integers(len(_CROPS), size=(9, 9))] * rng.uniform(0.85, 1.15, (9, 9, 1))
    furrows = np.sin(np.where((plots[0] + plots[1]) % 2, north, east) * 1.1)
    ground = palette[plots] * (1 + 0.05 * furrows[..., None])

    town = (abs(north - 340) < 85) & (abs(east - 340) < 120)
    ground[town] = _YARD
    for top in range(260, 420, 21):
        for left in range(226, 450, 20):
            depth, length = rng.integers(7, 13, 2)
            for offset, colour in (
                (2, 0.4 * np.array(_YARD)),
                (0, _ROOFS[rng.integers(len(_ROOFS))]),
            ):  # shadow, roof
                inside = (abs(north - top - offset - 7) < depth / 2) & (abs(east - left - offset - 7) < length / 2)
                ground[inside] = colour
    for row, col in rng.integers(0, SIDE, (140, 2)):
        ground[(np.hypot(rows - row, cols - col) < rng.uniform(2, 5)) & ~town] = _TREE
    ground[(north % 170 < 3) | (abs(east - 222) < 2) | (town & ((north - 257) % 42 < 3))] = _ROAD

    texture = 1 + blur(rng.normal(0, 0.1, (SIDE, SIDE)).astype(np.float32), (1.0, 1.0))
    return np.stack([blur((ground[..., band] * texture).astype(np.float32), (0.6, 0.6)) for band in range(len(BANDS))])
