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


class _Fit:
    """R-squared of the observed pan's detail on the bands', as a function of the optics.

    The optics are a vector: log sigma in y and x, then the shift; all in MS pixels.
    """

    def __init__(self, samples: Sequence[Pair], start: Optics, detail_sigma: YX) -> None:
        self._samples = samples
        self._ratio = np.array(samples[0].mapping.ratio)
        self._filters = [MaskedDetail(pair.comparable(start, margin=1.5), detail_sigma) for pair in samples]
        self._moments: dict[bytes, tuple[Doubles, Doubles]] = {}
        self.start = np.append(np.log(start.sigma / self._ratio), start.shift / self._ratio)
        self.pixel_count = area_of(high_pass.mask for high_pass in self._filters)
        self._bands = [_rows(one.each(pair.ms.pixels)) for pair, one in zip(samples, self._filters, strict=True)]
        products = np.sum([bands @ bands.T for bands in self._bands], axis=0)
        self._scales = 1 / np.maximum(np.sqrt(products.diagonal()), 1e-150)
        self._band_products = products * self._scales * self._scales[:, None]

    def optics(self, v: Doubles) -> Optics:
        sigma = np.exp(v[:2]) * self._ratio
        shift = v[2:] * self._ratio
        return Optics((float(shift[0]), float(shift[1])), (float(sigma[0]), float(sigma[1])))

    def maximise(self, v: Doubles, bands: list[int], tolerance: float) -> tuple[Doubles, float]:
        """Climb by Gauss-Newton steps, each solved in closed form (Evangelidis and Psarakis, 2008)."""
        explained, step = self._linearise(v, bands)
        for _ in range(_MAX_STEPS):
            trial = v + step
            trial[:2] = trial[:2].clip(*np.log(_SIGMA_RANGE))
            if np.abs(trial - v).max() < tolerance:
                return trial, explained
            reached, onward = self._linearise(trial, bands)
            if reached > explained:
                v, explained, step = trial, reached, onward
            else:
                step = step / 3
        return v, explained

    def _linearise(self, v: Doubles, bands: list[int]) -> tuple[float, Doubles]:
        """Return R-squared at ``v``, and the step that maximises it if the detail were linear in ``v``."""
        total, cross = self._moments_at(v)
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

    def _moments_at(self, v: Doubles) -> tuple[Doubles, Doubles]:
        """Products of the pan's detail and its derivatives: with themselves, and with the bands'."""
        if v.tobytes() not in self._moments:
            nearby = [self.optics(point) for point in (v, *(v + _DIFFERENCE_STEP * np.eye(len(v))))]
            total, cross = np.zeros((len(nearby), len(nearby))), np.zeros((len(nearby), len(self._scales)))
            # One sample at a time, so that its pan and its terms stay in the processor's cache.
            for pair, high_pass, bands in zip(self._samples, self._filters, self._bands, strict=True):
                details = high_pass.each(pair.views(nearby))
                details[1:] -= details[0]
                details[1:] /= _DIFFERENCE_STEP
                terms = _rows(details)
                total += terms @ terms.T
                cross += terms @ bands.T
            self._moments[v.tobytes()] = total, cross * self._scales
        return self._moments[v.tobytes()]


def _rows(details: Image) -> Doubles:
    """Pixels that cannot be compared are zero in each, and so add nothing to a product."""
    return details.reshape(len(details), -1).astype(np.float64)
