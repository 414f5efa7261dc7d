"""The steps between a computed image and its file. Each is a source that wraps the one before."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from geofuse.grid import Box, Grid
from geofuse.io.metadata import Metadata
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import Cropped
from geofuse.ops.patch import Patch
from geofuse.options import Options


@dataclass(eq=False)
class Computed(Source):
    """The image that a job computes from its ``members``. It has no pixels until the survey gives it ``compute``."""

    name: str
    grid: Grid
    dtype: str
    metadata: Metadata
    members: Sequence[Source] = ()
    compute: Callable[[Box], Patch] | None = None
    leaves_gaps: bool = False  # valid inputs may give invalid pixels

    def read(self, box: Box) -> Patch:
        assert self.compute, "a plan's image is read only after the survey"
        return self.compute(box & self.grid.box)

    @property
    def may_be_invalid(self) -> bool:
        return self.leaves_gaps or super().may_be_invalid


def finished(image: Source, area: Box, options: Options) -> Source:
    """Return the image as it is to be written, over an area of its grid.

    The plan calls this to learn the output's grid, bands and type, and the run calls it again for the pixels. So a
    step makes its refusals when it is constructed, and reads nothing until it is read itself.
    """
    return Cropped(image, area)
