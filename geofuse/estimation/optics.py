"""The shift and blur of each MS band: those under which the pan's detail best predicts the band's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.grid import YX
from geofuse.ops.filters import MaskedDetail
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.observation import Optics, sigma_for_mtf
from geofuse.ops.patch import Pair, area_of

# Lengths are in MS pixels.
NOMINAL_SIGMA = sigma_for_mtf(0.3)
_SIGMA_RANGE = 0.24, 10.0
BROAD_DETAIL = 2.0, 2.0
_FINE_DETAIL = 1.6  # times the blur
_LEAST_EXPLAINED = 0.2
_SAME_OPTICS = 0.02  # a band this close to the joint fit takes it, and shares its work in the tiles
_FEW_PIXELS = 256
_ROUGH, _CONVERGED = 0.05, 0.01  # steps short enough to stop at
_SAME_SLOPES = 3  # times such a step
_LONGEST_STEP = 0.5
_DIFFERENCE_STEP = 0.01
_MAX_STEPS = 20


@dataclass(frozen=True, slots=True)
class Calibration:
    joint: Optics
    bands: tuple[Optics, ...]
    explained: float  # the share of the pan's detail that the bands predict, 0 to 1
    measured: bool  # False where the georeferencing and the nominal blur stand in

    def without_shift(self) -> "Calibration":
        joint, *bands = (replace(optics, shift=(0.0, 0.0)) for optics in (self.joint, *self.bands))
        return replace(self, joint=joint, bands=tuple(bands))


def nominal_optics(samples: Sequence[Pair], shift: YX = (0.0, 0.0)) -> Optics:
    ratio = samples[0].mapping.ratio
    return Optics(shift, (NOMINAL_SIGMA * ratio[0], NOMINAL_SIGMA * ratio[1]))


def fit_roughly(samples: Sequence[Pair], start: Optics, offsets: Doubles | None = None) -> Calibration:
    """Fit one set of optics on broad detail, from within a pixel or two. Bands with ``offsets`` have no say."""
    count = len(samples[0].ms.pixels)
    fit = _Fit(samples, start, BROAD_DETAIL)
    joint, explained = fit.maximise(fit.start, list(range(count)) if offsets is None else _in_place(offsets), _ROUGH)
    # On few pixels, the free parameters explain a good deal by chance.
    measured = explained >= _LEAST_EXPLAINED + 3 * (count + len(joint)) / max(fit.pixel_count, 1)
    optics = fit.optics(joint) if measured else nominal_optics(samples)
    return Calibration(optics, (optics,) * count, explained, measured)


def refine(samples: Sequence[Pair], calibration: Calibration, offsets: Doubles) -> Calibration:
    """Finish a measured rough fit, and fit each band. ``offsets`` are the bands' own, in pixels along the MS's axes."""
    rough, mapping = calibration.joint, samples[0].mapping
    # Broad detail finds the optics surely; the finest detail is most like what the fusion has to add.
    sigma_y, sigma_x = (_FINE_DETAIL * max(sigma, NOMINAL_SIGMA) for sigma in rough.coarse_sigma(mapping))
    fit = _Fit(samples, rough, (sigma_y, sigma_x))
    joint, _ = fit.maximise(fit.start, _in_place(offsets), _CONVERGED)
    # Noise and aliasing in the MS pass for blur, most of all in fine detail: keep the narrower of the two.
    kept = np.append(np.minimum(joint[:2], fit.start[:2]), joint[2:])

    bands = []
    for band, offset in enumerate(offsets):
        # A band moves from the joint fit only as far as the pan explains it, on enough pixels.
        move = np.append([0, 0], offset * np.sign((mapping.rows.scale, mapping.cols.scale)))
        own, share = fit.maximise(joint + move, [band], _ROUGH)
        move += share**4 * fit.pixel_count / (fit.pixel_count + _FEW_PIXELS) * (own - joint - move)
        bands.append(fit.optics(kept + move if np.abs(move).max() > _SAME_OPTICS else kept))
    return Calibration(fit.optics(kept), tuple(bands), calibration.explained, True)


def _in_place(offsets: Doubles) -> list[int]:
    return np.flatnonzero(~offsets.any(axis=1)).tolist()


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The derivatives of the pan's detail by the optics, at one place."""

    place: Doubles
    images: Sequence[Doubles]  # one a sample
    products: Doubles  # with themselves
    cross: Doubles  # with the bands' detail


class _Fit:
    """R-squared of the observed pan's detail on the bands', as a function of the optics.

    The optics are a vector: log sigma in y and x, then the shift; all in MS pixels.
    """

    def __init__(self, samples: Sequence[Pair], start: Optics, detail_sigma: YX) -> None:
        self._samples = samples
        self._ratio = np.array(samples[0].mapping.ratio)
        self._filters = [MaskedDetail(pair.comparable(start, margin=1.5), detail_sigma) for pair in samples]
        self.start = np.append(np.log(start.sigma / self._ratio), start.shift / self._ratio)
        self.pixel_count = area_of(high_pass.mask for high_pass in self._filters)
        self._bands = [_rows(one.each(pair.ms.pixels)) for pair, one in zip(samples, self._filters, strict=True)]
        products = _products(self._bands, self._bands)
        self._scales = 1 / np.maximum(np.sqrt(products.diagonal()), 1e-150)
        self._band_products = products * self._scales * self._scales[:, None]
        self._slopes: list[_Slopes] = []  # the latest first
        self._moments: dict[bytes, tuple[Doubles, Doubles]] = {}

    def optics(self, v: Doubles) -> Optics:
        sigma = np.exp(v[:2]) * self._ratio
        shift = v[2:] * self._ratio
        return Optics((float(shift[0]), float(shift[1])), (float(sigma[0]), float(sigma[1])))

    def maximise(self, v: Doubles, bands: list[int], tolerance: float) -> tuple[Doubles, float]:
        """Climb by Gauss-Newton steps, each solved in closed form (Evangelidis and Psarakis, 2008)."""
        explained, step = self._linearise(v, bands, tolerance)
        for _ in range(_MAX_STEPS):
            trial = v + step
            trial[:2] = trial[:2].clip(*np.log(_SIGMA_RANGE))
            if np.abs(trial - v).max() < tolerance:
                return trial, explained
            reached, onward = self._linearise(trial, bands, tolerance)
            if reached > explained:
                v, explained, step = trial, reached, onward
            else:
                step = step / 3
        return v, explained

    def _linearise(self, v: Doubles, bands: list[int], tolerance: float) -> tuple[float, Doubles]:
        """Return R-squared at ``v``, and the step that maximises it if the detail were linear in ``v``."""
        if v.tobytes() not in self._moments:
            self._moments[v.tobytes()] = self._moments_at(v, _SAME_SLOPES * tolerance)
        total, cross = self._moments[v.tobytes()]
        if not total[0, 0] > 0:
            return 0.0, np.zeros_like(v)
        inverse = np.linalg.pinv(self._band_products[np.ix_(bands, bands)], 1e-8, hermitian=True)
        predicted = cross[:, bands] @ inverse @ cross[:, bands].T
        explained = float(predicted[0, 0] / total[0, 0])
        # The best mix of the detail and its derivatives is their first canonical variate.
        whiten = np.linalg.inv(np.linalg.cholesky(total + 1e-6 * total[0, 0] * np.eye(len(total))))
        mix = whiten.T @ np.linalg.eigh(whiten @ predicted @ whiten.T)[1][:, -1]
        step = mix[1:] * math.copysign(1, mix[0])
        return min(explained, 1.0), step / max(abs(mix[0]), np.abs(step).max() / _LONGEST_STEP)

    def _moments_at(self, v: Doubles, reach: float) -> tuple[Doubles, Doubles]:
        """Products of the pan's detail and its derivatives: with themselves, and with the bands'.

        The derivatives are four fifths of the work, and change slowly. So any from within ``reach`` serve again.
        """
        details = self._details(v)
        slopes = next((one for one in self._slopes if np.abs(one.place - v).max() <= reach), None)
        slopes = slopes or self._slopes_at(v, details)
        self._slopes = [slopes, *(one for one in self._slopes if one is not slopes)][:2]
        own = [_rows(detail[None]) for detail in details]
        along = _products(own, slopes.images)
        total = np.block([[_products(own, own), along], [along.T, slopes.products]])
        return total, np.vstack([_products(own, self._bands), slopes.cross]) * self._scales

    def _slopes_at(self, v: Doubles, details: Sequence[Image]) -> _Slopes:
        nearby = zip(*map(self._details, v + _DIFFERENCE_STEP * np.eye(len(v))), strict=True)
        images = [_rows((np.stack(own) - at) / _DIFFERENCE_STEP) for own, at in zip(nearby, details, strict=True)]
        return _Slopes(v, images, _products(images, images), _products(images, self._bands))

    def _details(self, v: Doubles) -> list[Image]:
        """Of the pan in each sample, and zero where it cannot be compared."""
        optics = self.optics(v)
        return [high_pass(pair.observe(optics)) for pair, high_pass in zip(self._samples, self._filters, strict=True)]


def _rows(images: Image) -> Doubles:
    return images.reshape(len(images), -1).astype(np.float64)


def _products(first: Sequence[Doubles], second: Sequence[Doubles]) -> Doubles:
    """Of each row with each, summed over the samples."""
    return np.sum([one @ other.T for one, other in zip(first, second, strict=True)], axis=0)
