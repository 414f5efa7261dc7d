"""Two images, seen at one of the scales of a search from coarse to fine."""

import math
from dataclasses import dataclass, replace

import numpy as np

from geofuse.engine.survey import sample_windows
from geofuse.estimation.motion import Fit, Matcher
from geofuse.estimation.outliers import without_outliers
from geofuse.grid import Box
from geofuse.io.sources.reduced import Binned, Cached, Scaling, reduced
from geofuse.io.sources.source import Source
from geofuse.io.sources.warped import Warped
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch
from geofuse.pipelines.motion import Motion, read_all, window_side


@dataclass(frozen=True, eq=False)
class Level:
    """Its boxes and patches are in its own pixels. The matrices that it takes and returns are in the reference's."""

    motion: Motion
    fixed: Source  # one band of each, reduced
    moving: Source
    step: int  # the reference's pixels along one of `fixed`
    moving_step: int
    unit: float  # the size of the detail that is compared, in its own pixels

    @classmethod
    def of(cls, motion: Motion, fixed: Source, moving: Source, step: int) -> "Level":
        small, moving_step = reduced(moving, (step / motion.ratio[0], step / motion.ratio[1]))
        return cls(motion, Cached(Binned(fixed, step)), Cached(small), step, moving_step, max(motion.unit / step, 1))

    def coarser(self, times: int) -> "Level":
        """Return a level that is made from this one's pixels."""
        step, unit = self.step * times, max(self.unit / times, 1)
        moving, more = reduced(self.moving, (step / self.moving_step / max(self.motion.ratio),) * 2)
        return Level(
            self.motion, Cached(Binned(self.fixed, times)), Cached(moving), step, self.moving_step * more, unit
        )

    def inside(self, box: Box) -> Box:
        """Return its pixels that lie in a box of the reference."""
        return Box(-(-box.top // self.step), -(-box.left // self.step), box.bottom // self.step, box.right // self.step)

    def aligned(self, matrix: Doubles) -> Warped:
        locator = Scaling(replace(self.motion, fit=Fit(matrix)), self.step, self.moving_step)
        return Warped(self.moving, self.fixed.grid, locator, spacing=self.motion.spacing)

    def windows(self, matrix: Doubles, area: Box) -> list[Patch]:
        """Return samples of the reference where, under this motion, the moving image shows it too."""
        shared, moving = self.inside(self.motion.covered(matrix) & area), self.aligned(matrix)

        def valid_share(box: Box) -> float:
            return float((self.fixed.read(box).complete & moving.read(box).complete).mean())

        boxes = sample_windows(shared, window_side(self.unit), valid_share) if shared.size else []
        return without_outliers(list(map(self.fixed.read, boxes))) if boxes else []

    def refined(self, windows: list[Patch], fit: Fit, model: str, sigmas: tuple[float, ...]) -> Fit:
        """Without ``sigmas`` the motion stays, and is only scored. A sign of 0 is found first."""

        def look(matrix: Doubles, box: Box) -> Patch:
            return read_all(self.aligned(self.outward(matrix)), box)

        matcher = Matcher(look, self.unit, any_contrast=True)
        fit = replace(fit, matrix=_rescaled(fit.matrix, 1 / self.step))
        fit = matcher.refine(windows, fit if fit.sign else matcher.signed(windows, fit), model, sigmas)
        return replace(fit, matrix=self.outward(fit.matrix))

    def outward(self, matrix: Doubles) -> Doubles:
        """Return a motion of its own pixels as one of the reference's."""
        return _rescaled(matrix, self.step)


def finest_step(motion: Motion) -> int:
    """The reference is reduced until the coarser image's pixels are two or three of its own."""
    return max(math.floor(motion.unit / 2 + 0.01), 1)


def _rescaled(matrix: Doubles, by: float) -> Doubles:
    return np.diag([by, by, 1]) @ matrix @ np.diag([1 / by, 1 / by, 1])
