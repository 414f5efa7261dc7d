"""Recursive super-resolution: one estimate, and one frame in memory at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.grid import Box
from geofuse.io.sources.source import Source
from geofuse.methods.inverse.protocol import Solver
from geofuse.ops import scratch
from geofuse.ops.jit import Image, Mask
from geofuse.ops.patch import Patch
from geofuse.ops.problem import Problem
from geofuse.pipelines.motion import read_all
from geofuse.pipelines.multiframe.frames import Frame
from geofuse.pipelines.multiframe.merging import Camera, pieces


@dataclass(frozen=True, eq=False)
class Recursion:
    frames: Sequence[Frame]
    camera: Camera
    solvers: Sequence[Solver]
    area: Box  # of the fine grid; the estimate is kept only there
    earlier: Source | None = None  # the estimate over that area, after the frames before these

    def read(self, box: Box) -> Patch:
        pixels, valid = scratch.empty((len(self.solvers), *box.shape)), np.zeros((len(self.solvers), *box.shape), bool)
        for piece in pieces(box):
            coarse = self.camera.coarse(piece, max(solver.halo for solver in self.solvers))
            fine = self.camera.fine(coarse)
            estimate, seen = self._earlier(fine)
            for frame in self.frames:
                self._add(frame, coarse, estimate, seen)
            own, there = (..., *piece.slices_in(fine)), (..., *piece.slices_in(box))
            pixels[there], valid[there] = estimate[own], seen[own]
        return Patch(box, pixels, None if valid.all() else valid)

    def _earlier(self, fine: Box) -> tuple[Image, Mask]:
        if self.earlier is None:
            shape = len(self.solvers), *fine.shape
            return np.zeros(shape, np.float32), np.zeros(shape, bool)
        patch = read_all(self.earlier, fine.moved(-self.area.top, -self.area.left))
        return np.where(patch.band_validity, patch.pixels, np.float32(0)), patch.band_validity.copy()

    def _add(self, frame: Frame, coarse: Box, estimate: Image, seen: Mask) -> None:
        if (found := frame.under(coarse)) is None:
            return
        (patch, places), camera, fine = found, self.camera, self.camera.fine(coarse)
        if not seen.all():  # ground that no frame has shown starts as this one, upsampled
            aligned = frame.aligned(coarse)
            aligned.fill(max(coarse.shape))
            np.copyto(estimate, [camera.upsampled(band, coarse) for band in aligned.pixels], where=~seen)
            kept = (..., *(self.area & fine).slices_in(fine))
            seen[kept] |= camera.repeated(aligned.band_validity)[kept]
        sampler = camera.sampler(places, coarse)
        for band, solver in enumerate(self.solvers):
            view = camera.view(frame, band, patch.pixels[band], sampler, patch.band_validity[band].astype(np.float32))
            estimate[band] = solver.solve(Problem(fine, [view], estimate[band], density=frame.density))
