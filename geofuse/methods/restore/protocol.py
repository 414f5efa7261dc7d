"""What a restoration method is given and returns, for one band: ``fit(survey, **parameters) -> Restorer``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from geofuse.calibration.spectrum import Spectrum
from geofuse.grid import YX
from geofuse.ops.jit import Image, Mask


@dataclass(frozen=True)
class BandSurvey:
    samples: Sequence[tuple[Image, Mask]]  # invalid pixels are filled
    psf: YX  # Gaussian sigma, in pixels
    spectrum: Spectrum
    amplitude: tuple[float, float]  # the sensor's range, in counts


class Restorer(Protocol):
    """A method fitted to one band. It takes no statistic from a tile."""

    @property
    def reach(self) -> int:
        """How far from an output pixel the method looks, in pixels."""

    def restore(self, observed: Image) -> Image: ...
