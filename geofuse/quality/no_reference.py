"""Scores of a fused image against the pan and the MS that it came from (Alparone et al., 2008; Aiazzi et al., 2014)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from geofuse.estimation.optics import Calibration
from geofuse.grid import Box
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import CUBIC_RADIUS
from geofuse.ops.patch import Pair, Patch
from geofuse.quality import blocks, checks, windows
from geofuse.quality.errors import Errors
from geofuse.quality.reference import whole_blocks
from geofuse.quality.sums import Mean, Scores, Sums, by_band


def image_halo(calibration: Calibration) -> int:
    """Return how far, in pan pixels, the scores look beyond a tile's frame in the fused image."""
    shifts = np.subtract([band.shift for band in calibration.bands], calibration.joint.shift)
    return max(one.radius for one in (calibration.joint, *calibration.bands)) + math.ceil(np.abs(shifts).max())


def frame(tile: Box, area: Box, halo: int) -> Box:
    """Return the tile, with what its mirrored blocks and its windows need."""
    above, before = (max(-size % blocks.SIDE - size, halo) for size in tile.shape)
    return Box(tile.top - above, tile.left - before, tile.bottom + halo, tile.right + halo) & area


@dataclass(frozen=True, eq=False)
class Indexes(Sums):
    """What QNR and HQNR are made of, under either protocol."""

    fused: Mean  # the index of every two of the bands and the pan
    coarse: Mean  # the same of the upsampled MS and the degraded pan
    blurred: Mean  # Q2n of the blurred result against the upsampled MS

    def scores(self) -> Scores:
        change = np.abs(self.fused.value - self.coarse.value)
        spectral, spatial = change[:-1, :-1].sum(axis=1) / max(len(change) - 2, 1), change[:-1, -1]
        d_lambda, d_s, khan = float(spectral.mean()), float(spatial.mean()), float(1 - self.blurred.value)
        return {
            "qnr": (1 - d_lambda) * (1 - d_s),
            "hqnr": (1 - khan) * (1 - d_s),
            "d_lambda": d_lambda,
            "d_lambda_khan": khan,
            "d_s": d_s,
            "bands": by_band(d_lambda=spectral, d_s=spatial),
        }


@dataclass(frozen=True, eq=False)
class Distortions(Sums):
    indexes: Indexes
    degraded: Errors  # against the MS, on its grid
    detail: Errors  # against the pan's
    faults: checks.Faults

    @classmethod
    def of(
        cls,
        image: Patch,
        pair: Pair,
        valid: Mask | None,
        calibration: Calibration,
        native: tuple[Pair, Calibration],
        pan_unit: float,
        baseline: checks.Baseline,
        tile: Box,
        area: Box,
    ) -> "Distortions":
        """Score a tile of ``area`` that starts on a block's corner.

        ``valid`` is where the pair is, over the tile's ``frame``. The image is filled, and holds its halo.
        ``native`` is the pair and its optics on the MS's own pixels, if it was upsampled before delivery.
        """
        held, joint = frame(tile, area, checks.halo(baseline.ratio)), calibration.joint
        inside = (..., *held.slices_in(image.box))
        fused = np.concatenate([image.pixels[inside], pair.pan.crop(held).pixels[:1]])
        low = pair.filled_view(joint, CUBIC_RADIUS)
        lows = zip([*pair.ms.pixels, low], [*calibration.bands, joint], strict=True)
        coarse = np.stack([pair.upsampling(optics, held).forward(band) for band, optics in lows])
        bands = list(zip(image.pixels, calibration.bands, strict=True))
        blurred = np.stack([blur(band, optics.sigma)[inside] for band, optics in bands])
        invalid = ~(image.complete[inside] & (True if valid is None else valid))
        fused[-1] *= pan_unit
        coarse[-1] *= pan_unit
        for images in (fused, coarse, blurred):
            np.copyto(images, np.nan, where=invalid)

        own = (..., *tile.slices_in(held))
        detail = windows.laplacian(fused[(..., *(tile.padded(1) & held).slices_in(held))])
        q2n = blocks.q2n(whole_blocks(blurred, held, tile), whole_blocks(coarse[:-1], held, tile))
        return cls(
            Indexes(blocks.pairwise_q(fused[own]), blocks.pairwise_q(coarse[own]), q2n),
            Errors.between(*_degraded(image, *native, tile)),
            Errors.between(detail[:-1], np.broadcast_to(detail[-1], detail[:-1].shape)),
            checks.Faults.of(fused[:-1], coarse[:-1], ~invalid, held, tile, baseline),
        )

    def scores(self, ratio: float) -> Scores:
        consistency, indexes = self.degraded.band_ergas(ratio), self.indexes.scores()
        overall = {
            "consistency": self.degraded.ergas(ratio),
            "consistency_sam": self.degraded.sam,
            "spatial_cc": float(self.detail.cc.mean()),
        }
        rows = zip(indexes.pop("bands"), by_band(consistency=consistency, spatial_cc=self.detail.cc), strict=True)
        return indexes | overall | self.faults.scores() | {"bands": [first | second for first, second in rows]}


def _degraded(image: Patch, pair: Pair, calibration: Calibration, tile: Box) -> tuple[Image, Image]:
    """Return the image as the MS would see it, and the MS, at the valid pixels whose centres lie in the tile."""
    seen, joint = replace(pair, pan=image), calibration.joint
    rows, cols = pair.mapping.shifted(joint.shift).to_fine(pair.ms.box)
    own = (rows >= tile.top) & (rows < tile.bottom) & (cols >= tile.left) & (cols < tile.right)
    own = own & seen.comparable(joint) & pair.comparable(joint)
    degraded = [seen.observe(optics, band)[own] for band, optics in zip(image.pixels, calibration.bands, strict=True)]
    return np.stack(degraded), pair.ms.pixels[:, own]
