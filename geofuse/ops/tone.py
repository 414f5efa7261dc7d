"""Tone curves: histogram specification, over a whole scene or region by region."""

from dataclasses import dataclass

import numpy as np

from geofuse.grid import Box
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, kernel

_QUANTILES = np.linspace(0.1, 99.9, 255)
_BINS = 256
_RAYLEIGH_MODE = 0.4  # of the output's range


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between knots, and of this ``slope`` beyond them, so that no detail is cut off."""

    inputs: Doubles
    outputs: Doubles
    slope: float

    @classmethod
    def line(cls, slope: float, offset: float) -> "Curve":
        return cls(np.zeros(1), np.array([offset]), slope)

    @classmethod
    def of_moments(cls, values: Doubles, target: Doubles) -> "Curve":
        """Return the line that gives ``values`` the mean and the spread of ``target``."""
        textured = values.std() > 1e-5 * np.abs(values).mean()
        slope = float(target.std() / values.std()) if textured else 0.0
        return cls.line(slope, float(target.mean() - slope * values.mean()))

    @classmethod
    def of_histograms(cls, values: Doubles, target: Doubles) -> "Curve":
        """Return the curve that gives ``values`` the histogram of ``target``."""
        line = cls.of_moments(values, target)
        if not line.slope:
            return line
        inputs, knot = np.unique(np.percentile(values, _QUANTILES), return_inverse=True)
        return cls(inputs, np.bincount(knot, np.percentile(target, _QUANTILES)) / np.bincount(knot), line.slope)

    def __call__(self, image: Image) -> Image:
        out = np.multiply(image, np.float32(self.slope), out=scratch.empty(image.shape))
        offsets = self.outputs - self.slope * self.inputs
        out += np.float32(offsets[0]) if len(offsets) == 1 else np.interp(image, self.inputs, offsets)
        return out


@dataclass(frozen=True, eq=False)
class Clahe:
    """Contrast-limited adaptive histogram equalisation (Pizer et al., 1987), which keeps the image's range."""

    area: Box
    low: float
    high: float
    curves: Image  # by row and column of regions, the output at the edges of the bins

    @classmethod
    def fit(
        cls, area: Box, rows: Doubles, cols: Doubles, values: Doubles, regions: int, clip: float, rayleigh: bool
    ) -> "Clahe":
        """Fit to sampled pixels. ``clip`` is the share of a region's pixels by which a bin may pass the mean."""
        low, high = (np.percentile(values, [0.01, 99.99]) + np.array([0, 1e-30])).tolist()
        edges = (np.linspace(area.top, area.bottom, regions + 1), np.linspace(area.left, area.right, regions + 1))
        bins = np.linspace(0, 1, _BINS + 1)
        counts = np.histogramdd((rows, cols, ((values - low) / max(high - low, 1e-30)).clip(0, 1)), (*edges, bins))[0]
        counts = np.where(counts.any(axis=2, keepdims=True), counts, counts.sum(axis=(0, 1)))  # a region of nodata
        shares = _limited(counts / counts.sum(axis=2, keepdims=True), 1 / _BINS + clip * (1 - 1 / _BINS))
        levels = np.pad(shares.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)]).clip(0, 1)
        if rayleigh:  # cut off at 1
            spread = 2 * _RAYLEIGH_MODE**2
            levels = np.sqrt(-spread * np.log1p(levels * np.expm1(-1 / spread)))
        return cls(area, low, high, (low + (high - low) * levels).astype(np.float32))

    def __call__(self, image: Image, box: Box) -> Image:
        """Equalise the pixels of ``box``, blending the curves of the four nearest regions."""
        regions, out = len(self.curves), scratch.empty(image.shape)
        spans = (box.top, box.bottom, self.area.top), (box.left, box.right, self.area.left)
        rows, cols = (
            ((np.arange(start, stop) + 0.5 - origin) * regions / size - 0.5).clip(0, regions - 1)
            for (start, stop, origin), size in zip(spans, self.area.shape, strict=True)
        )
        _blend(image, self.low, _BINS / max(self.high - self.low, 1e-30), rows, cols, self.curves, out)
        return out


def _limited(shares: Doubles, limit: float) -> Doubles:
    """Cut the bins off at the limit, and spread the excess evenly over those with room."""
    low, high = np.zeros((2, *shares.shape[:2], 1))
    high += limit
    for _ in range(40):
        middle = (low + high) / 2
        short = np.minimum(shares + middle, limit).sum(axis=2, keepdims=True) < 1
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.minimum(shares + high, limit)


@kernel
def _blend(image: Image, low: float, scale: float, rows: Doubles, cols: Doubles, curves: Image, out: Image) -> None:
    last, bins = len(curves) - 1, curves.shape[2] - 1
    for y in range(len(rows)):
        top = int(rows[y])
        dy, bottom = rows[y] - top, min(top + 1, last)
        for x in range(len(cols)):
            left = int(cols[x])
            dx, right = cols[x] - left, min(left + 1, last)
            level = min(max((image[y, x] - low) * scale, 0), bins)
            at = min(int(level), bins - 1)
            total = 0.0
            for edge, share in ((at, 1 - (level - at)), (at + 1, level - at)):
                above = (1 - dx) * curves[top, left, edge] + dx * curves[top, right, edge]
                below = (1 - dx) * curves[bottom, left, edge] + dx * curves[bottom, right, edge]
                total += share * (above + dy * (below - above))
            out[y, x] = total
