"""From frames to the inverse problems of a box of the fine grid, and from those to pixels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.estimation import consensus
from geofuse.estimation.consensus import Consensus
from geofuse.estimation.frame_blur import USUAL_SIGMA
from geofuse.grid import YX, Box, Coordinates
from geofuse.methods.inverse.protocol import Solver
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.patch import Patch
from geofuse.ops.problem import Problem, View
from geofuse.ops.psf import Gaussian, Psf
from geofuse.ops.sampling import SPLINE_VARIANCE, Sampler
from geofuse.ops.upsampled import finer, repeated, upsampled
from geofuse.pipelines.multiframe.frames import Frame
from geofuse.pipelines.multiframe.limits import HALO, Limits, solve_within

DEFAULT_PSF = Gaussian((USUAL_SIGMA, USUAL_SIGMA))
_PIECE_BYTES = 96 * 2**20
_BYTES_A_VALUE, _BYTES_A_PLACE = 32, 48  # for each pixel of each frame: in each band, and once
_WIDEST_PIECE, _NARROWEST_PIECE = 512, 96  # fine pixels


@dataclass(frozen=True, eq=False)
class Camera:
    """How the frames see the fine grid."""

    scale: int
    psfs: Sequence[Psf]  # of each band, in pixels of a frame

    def coarse(self, fine: Box, halo: int = 0) -> Box:
        """Return the first frame's pixels within ``halo`` fine pixels of a box."""
        return finer(self.scale).behind(fine.padded(halo))

    def fine(self, coarse: Box) -> Box:
        return finer(self.scale).touching(coarse)

    def psf(self, band: int, ratio: YX = (1, 1), sampled: bool = True) -> Psf:
        """Return it in fine pixels; if ``sampled``, without the blur that the sampler adds."""
        # Rounded, so that frames of nearly one pixel size share their filtering.
        sigmas = self.scale * np.multiply(self.psfs[band].sigma, np.round(ratio, 1))
        down, across = np.sqrt(np.maximum(sigmas**2 - sampled * SPLINE_VARIANCE, 0)).tolist()
        return Gaussian((down, across))

    def sampler(self, places: Coordinates, coarse: Box) -> Sampler:
        corner = np.array([coarse.top, coarse.left])[:, None, None]
        return Sampler.at(self.scale * (places - corner), self.fine(coarse).shape)

    def view(self, frame: Frame, band: int, observed: Image, sampler: Sampler, weight: Image) -> View:
        return View(observed, self.psf(band, frame.motion.ratio), sampler, weight * sampler.inside)


@dataclass(frozen=True, eq=False)
class FrameStack:
    frames: Sequence[Frame]
    camera: Camera
    usual: Doubles  # how much two frames differ, in each band
    trust: Doubles  # the weight of each frame, from 0 to 1

    @classmethod
    def measured(cls, frames: Sequence[Frame], camera: Camera, windows: Sequence[Box]) -> "FrameStack":
        """Each frame is compared with the next, round the circle, and takes the lesser of its two differences."""
        start = int(frames[0].veiled and len(frames) > 2)  # it is no yardstick for the others
        first = before = list(map(frames[start].aligned, windows))
        pairs = []
        for frame in frames[start + 1 :]:
            pairs.append(consensus.differences(before, before := list(map(frame.aligned, windows))))
        pairs.append(consensus.differences(before, first))
        spreads = np.fmin(pairs, np.roll(pairs, 1, axis=0))
        levels = np.concatenate([np.abs(one.pixels[:, one.complete]) for one in first], axis=1)
        least = 1e-4 * levels.sum(axis=1, dtype=float) / max(levels.shape[1], 1) + 1e-15  # identical frames
        known = [band[band > floor] for band, floor in zip(spreads.T, least, strict=True)]
        usual = np.array([np.median(band) if len(band) else floor for band, floor in zip(known, least, strict=True)])
        if start:
            own = list(map(frames[0].aligned, windows))
            spreads = np.vstack([np.fmin(*(consensus.differences(own, one) for one in (first, before))), spreads])
        worse = np.median(np.nan_to_num(spreads / usual, nan=1), axis=1)
        return cls(frames, camera, usual, 1 / np.maximum(worse, 1) ** 2)

    def agreed(self, box: Box) -> Consensus:
        aligned = [frame.aligned(box) for frame in self.frames]
        return Consensus.of(aligned, self.usual, self.trust, self.frames[0].veiled)

    def problems(self, coarse: Box) -> Iterator[Problem]:
        """Yield each band's problem over a box of the first frame's grid, which may overhang that."""
        wide, camera = coarse.padded(consensus.HALO // 2), self.camera
        agreed = self.agreed(wide)
        mean = Patch(wide, agreed.mean, agreed.valid)
        mean.fill(max(wide.shape))
        mean = mean.crop(coarse)
        seen = []
        for index, frame in enumerate(self.frames):
            if (found := frame.under(coarse)) is not None:
                patch, places = found
                on_first = replace(camera, scale=1).sampler(places, wide)
                weight = on_first.forward(agreed.weights[index]) * patch.band_validity
                clear = patch.pixels - np.stack([on_first.forward(haze) for haze in agreed.hazes[index]])
                seen.append((frame, clear, camera.sampler(places, coarse), weight))
        # Frames that do not reach this box still count in the density, so that every tile solves the same problem.
        density = float(self.trust @ [frame.density for frame in self.frames]) / camera.scale**2
        for band, image in enumerate(mean.pixels):
            views = [camera.view(f, band, clear[band], at, weight[band]) for f, clear, at, weight in seen]
            valid = repeated(mean.band_validity[band], camera.scale)
            yield Problem(
                camera.fine(coarse), views, upsampled(image, camera.scale), valid, image, density, len(self.frames)
            )


@dataclass(frozen=True, eq=False)
class Merger:
    stack: FrameStack
    solvers: Sequence[Solver]
    limits: Sequence[Limits]

    def read(self, box: Box) -> Patch:
        frames, camera = self.stack.frames, self.stack.camera
        values = sum(max(frame.density, 1) for frame in frames) * (len(self.solvers) * _BYTES_A_VALUE + _BYTES_A_PLACE)
        halo = max(HALO * camera.scale, *(solver.halo for solver in self.solvers))
        fitting = round(camera.scale * (math.sqrt(_PIECE_BYTES / values) - consensus.HALO)) - 2 * halo
        pixels, valid = scratch.empty((len(self.solvers), *box.shape)), np.zeros((len(self.solvers), *box.shape), bool)
        pixels.fill(0)
        for piece in pieces(box, min(max(fitting, _NARROWEST_PIECE), _WIDEST_PIECE)):
            for band, problem in enumerate(self.stack.problems(camera.coarse(piece, halo))):
                own, there = piece.slices_in(problem.box), piece.slices_in(box)
                assert problem.valid is not None and problem.coarse is not None
                if problem.views and problem.valid[own].any():
                    solved = solve_within(self.solvers[band], problem, *self.limits[band].around(problem.coarse))
                    pixels[band][there], valid[band][there] = solved[own], problem.valid[own]
        return Patch(box, pixels, None if valid.all() else valid)


def pieces(box: Box, most: int = _WIDEST_PIECE) -> Iterator[Box]:
    """Split a box evenly into parts of at most ``most`` pixels a side."""
    height, width = (math.ceil(side / math.ceil(side / most)) for side in box.shape)
    return box.tiles(height, width)
