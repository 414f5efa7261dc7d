"""Every score of a result against a reference."""

from dataclasses import dataclass

import numpy as np

from geofuse.grid import Box
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.patch import Patch
from geofuse.quality import blocks, toolbox, windows
from geofuse.quality.errors import Errors
from geofuse.quality.sums import Mean, Scores, Sums, by_band, quotient

HALO = max(blocks.SIDE, windows.UIQI_SIDE)


@dataclass(frozen=True, eq=False)
class Fidelity(Sums):
    errors: Errors
    uiqi: Mean
    ssim: Mean
    q2n: Mean
    edges: Doubles

    @classmethod
    def of(
        cls, result: Patch, reference: Patch, tile: Box, area: Box, peak: float, in_counts: bool = False
    ) -> "Fidelity":
        """Score a tile of ``area`` that starts on a block's corner. The patches hold it with its ``HALO``."""
        held, both = result.box, np.stack([result.pixels, reference.pixels])
        if result.valid is not None or reference.valid is not None:
            np.copyto(both, np.nan, where=~(result.complete & reference.complete))

        def windows_of(side: int) -> Image:  # those whose top left pixel is in the tile
            box = Box(tile.top, tile.left, tile.bottom + side - 1, tile.right + side - 1)
            return both[(..., *(box & held).slices_in(held))]

        pixels, mirrored = windows_of(1), whole_blocks(both, held, tile)
        errors, q2n = Errors.between(*pixels), blocks.q2n(*(toolbox.as_counts(mirrored) if in_counts else mirrored))
        uiqi = windows.uiqi(*windows_of(windows.UIQI_SIDE))
        got, true = windows_of(windows.SSIM_SIDE)
        ssim = windows.ssim(got, true, peak)
        # Vivone et al. (2015) cut off a rim of one pixel, and filter with zeros in its place.
        inner = np.zeros(held.shape, np.float32)
        inner[(area.padded(-1) & held).slices_in(held)] = 1
        both *= inner
        return cls(errors, uiqi, ssim, q2n, windows.edge_products(*windows_of(windows.SOBEL_SIDE)))

    def scores(self, ratio: float, peak: float) -> Scores:
        errors = self.errors
        (mean, _, bias), (true_spread, spread, sdd) = errors.means, errors.spreads
        bands = {
            "ergas": errors.band_ergas(ratio),
            "uiqi": self.uiqi.value,
            "ssim": self.ssim.value,
            "cc": errors.cc,
            "scc": _cosine(self.edges),
            "psnr": errors.band_psnr(peak),
            "rmse": errors.rmse,
            "rase": errors.band_ergas(1),
            "bias": bias,
            "relative_bias": quotient(bias, np.abs(mean)),
            "dm": bias,
            "sdd": sdd,
            "sd_difference": spread - true_spread,
        }
        with np.errstate(invalid="ignore"):
            overall = {"ergas": 0, "sam": errors.sam, "q2n": self.q2n.value} | {k: v.mean() for k, v in bands.items()}
        overall |= {
            "ergas": errors.ergas(ratio),
            "scc": _cosine(self.edges.sum(axis=1)),
            "psnr": errors.psnr(peak),
            "rmse": errors.mse**0.5,
            "rase": errors.rase,
        }
        return {key: float(value) for key, value in overall.items()} | {"bands": by_band(**bands)}


def whole_blocks(images: Image, held: Box, tile: Box) -> Image:
    """Return a tile of images over ``held``. Blocks that the bottom or the right edge cuts are mirrored there."""
    margins = [(0, -size % blocks.SIDE) for size in tile.shape]
    rows, cols = tile.slices_in(held)
    padded = np.pad(images[..., : rows.stop, : cols.stop], [(0, 0)] * (images.ndim - 2) + margins, "symmetric")
    return padded[..., rows.start :, cols.start :]


def _cosine(products: Doubles) -> Doubles:
    return quotient(products[0], np.sqrt(products[1]) * np.sqrt(products[2]))
