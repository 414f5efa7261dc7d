"""Recursive super-resolution: one estimate, which each frame updates in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.estimation.consensus import HALO
from geofuse.grid import Box
from geofuse.io.sources.source import Source
from geofuse.methods.inverse.protocol import Solver
from geofuse.ops import scratch
from geofuse.ops.jit import Image, Mask
from geofuse.ops.patch import Patch
from geofuse.ops.problem import Problem
from geofuse.ops.upsampled import repeated, upsampled
from geofuse.pipelines.motion import read_all
from geofuse.pipelines.multiframe.frames import Frame
from geofuse.pipelines.multiframe.limits import Limits, solve_within
from geofuse.pipelines.multiframe.merging import FrameStack, pieces


@dataclass(frozen=True, eq=False)
class Recursion:
    frames: Sequence[Frame]
    opening: FrameStack  # the first few frames of the series
    solvers: Sequence[Solver]
    limits: Sequence[Limits]
    area: Box  # of the fine grid; the estimate is kept only there
    earlier: Source | None = None  # the estimate over that area, after the frames before these

    def read(self, box: Box) -> Patch:
        pixels, valid = scratch.empty((len(self.solvers), *box.shape)), np.zeros((len(self.solvers), *box.shape), bool)
        for piece in pieces(box):
            coarse = self.opening.camera.coarse(piece, max(solver.halo for solver in self.solvers))
            fine = self.opening.camera.fine(coarse)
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
        (patch, places), camera = found, self.opening.camera
        fine, aligned, weight = camera.fine(coarse), frame.aligned(coarse), patch.band_validity.astype(np.float32)
        if frame is self.opening.frames[0] and len(self.opening.frames) > 2:
            aligned, clear = self._unveiled(aligned)
            weight *= replace(camera, scale=1).sampler(places, coarse).forward(clear)
        aligned.fill(max(coarse.shape))
        sampler = camera.sampler(places, coarse)
        for band, (solver, image) in enumerate(zip(self.solvers, aligned.pixels, strict=True)):
            least, most = self.limits[band].around(image)
            if not seen[band].all():  # ground that no frame has shown starts as this one, upsampled
                np.copyto(estimate[band], upsampled(image, camera.scale).clip(least, most), where=~seen[band])
            view = camera.view(frame, band, patch.pixels[band], sampler, weight[band])
            problem = Problem(fine, [view], estimate[band], density=frame.density)
            # What the earlier frames showed is plausible too.
            estimate[band] = solve_within(
                solver, problem, np.minimum(least, problem.start), np.maximum(most, problem.start)
            )
        kept = (..., *(self.area & fine).slices_in(fine))
        seen[kept] |= repeated(aligned.band_validity, camera.scale)[kept]

    def _unveiled(self, first: Patch) -> tuple[Patch, Image]:
        """Return the first frame with the next few in place of its haze and cloud, and its own share of each pixel.

        The estimate starts as that frame, and would need many others to forget a cloud.
        """
        wide = first.box.padded(HALO // 2)
        agreed = replace(self.opening, trust=np.ones_like(self.opening.trust)).agreed(wide)
        own = (..., *first.box.slices_in(wide))
        clear = np.clip(4 * agreed.weights[0][own] - 2, 0, 1)  # all of it where the weight is over three quarters
        return replace(first, pixels=clear * first.pixels + (1 - clear) * agreed.mean[own]), clear
