"""Signal and noise levels, fitted to the power spectrum of blurred images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geofuse.estimation.noise import Grain
from geofuse.ops.filters import Response, half_plane
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.upsampled import UpsampledBlur

# Radial frequencies, in about radians per pixel. Below the first the scene's layout rules the spectrum,
# not its texture; below the second the model continues as an inverse square.
_LOWEST_FITTED = 0.15
_LOWEST_MODELLED = 0.1
_SMALLEST_BLOCK = 4
_MOST_STEPS, _LONGEST_STEP = 200, 1.5
_STOPPED = 0.02  # a gain
_STRAY = 10  # times the median block's power
_BUSY = 90  # a percentile of the blocks' power
_NO_LEAK, _MOST_LEAK = 1e-9, 0.07
_LEAK_EVIDENCE = 0.01  # gain in log-likelihood, per frequency


def radial(fy: Doubles, fx: Doubles) -> Doubles:
    return 2 * np.hypot(np.sin(np.pi * fy), np.sin(np.pi * fx))


@dataclass(frozen=True)
class Spectrum:
    """White noise of variance ``noise``, and a scene of power ``level * L^-(slope + roll_off log L)``.

    ``leak`` is the share of the power that the blur should have removed and the image still has. It is
    next to nothing where the model holds, and rises where the stated blur is too wide or resampling has
    coloured the noise.

    ``grain`` is all that flat ground holds. What it has above the white noise may be faint texture, so a filter should
    neither amplify nor remove that. Unless the filter ``smooths``, the same goes for the white noise.
    """

    level: float
    slope: float
    roll_off: float
    noise: float
    leak: float = 0.0
    grain: Grain | None = None
    smooths: bool = True

    def signal(self, fy: Doubles, fx: Doubles) -> Doubles:
        frequency = np.maximum(radial(fy, fx), 1e-4)
        log = np.log(np.maximum(frequency, _LOWEST_MODELLED))
        tail = np.maximum(_LOWEST_MODELLED / frequency, 1) ** 2
        return self.level * np.exp(-self.slope * log - self.roll_off * log**2) * tail

    def unwanted(self, fy: Doubles, fx: Doubles, activity: float = 1) -> Doubles:
        """Return the power to remove, from ground with ``activity`` times the scene's signal."""
        return np.asarray(self.noise * self.smooths)

    def kept(self, fy: Doubles, fx: Doubles) -> Doubles:
        """Return the power to pass as it is."""
        return np.maximum(self.grain(fy, fx) if self.grain else 0, self.noise) - self.noise * self.smooths

    @property
    def noise_sigma(self) -> float:
        """Of all the noise, white or not."""
        return math.sqrt(np.maximum(self.grain.table if self.grain else 0, self.noise).mean())


@dataclass(frozen=True, kw_only=True)
class UpsampledSpectrum(Spectrum):
    """The same on a finer grid, where upsampling has coloured the noise, and the aliases count as more of it."""

    psf: UpsampledBlur

    @classmethod
    def of(cls, coarse: Spectrum, psf: UpsampledBlur) -> "UpsampledSpectrum":
        """The scene's law is continued from the frequencies that hold few aliases."""
        low, still = np.geomspace(0.03, 0.3, 12), np.zeros(1)
        law = np.log(radial(low / psf.scale, still)), np.log(psf.scale**2 * coarse.signal(low, still))
        slope, level = np.polyfit(*law, 1).tolist()
        return cls(math.exp(level), -slope, 0, coarse.noise, coarse.leak, coarse.grain, coarse.smooths, psf=psf)

    def unwanted(self, fy: Doubles, fx: Doubles, activity: float = 1) -> Doubles:
        scale, power = self.psf.scale, super().unwanted(fy, fx) * self.psf.scale**2
        for rows, cols in product(range(scale), repeat=2):
            y, x = (fy + rows / scale + 0.5) % 1 - 0.5, (fx + cols / scale + 0.5) % 1 - 0.5
            power = power + bool(rows or cols) * activity * self.psf.camera_gain(y, x) ** 2 * self.signal(y, x)
        return np.asarray(power * self.psf.cubic_gain(fy, fx) ** 2)

    def kept(self, fy: Doubles, fx: Doubles) -> Doubles:
        scale = self.psf.scale
        return super().kept(scale * fy, scale * fx) * (scale * self.psf.cubic_gain(fy, fx)) ** 2


def periodogram(
    images: Sequence[tuple[Image, Mask]], side: int, blur: Response | None = None, even: bool = False
) -> Doubles | None:
    """Average the power of tapered, overlapping, wholly valid blocks (Welch, 1967).

    Blocks shrink from ``side`` until some fit. Return None if none does, or all are flat. Given the ``blur``,
    blocks with far more power than the rest where it passes none are left out: they hold a dead line. If ``even``,
    the few busiest blocks count less, so that one bright object does not set the shape.
    """
    while side >= _SMALLEST_BLOCK:
        taper = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
        taper = (np.outer(taper, taper) / (taper @ taper)).astype(np.float32)
        powers = [np.empty((0, side, side // 2 + 1))]
        for image, valid in images:
            if min(image.shape) < side:
                continue
            step = (slice(None, None, side // 2),) * 2
            usable = sliding_window_view(valid, (side, side))[step].all(axis=(2, 3))
            blocks = sliding_window_view(image, (side, side))[step][usable]
            blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # saturated areas hold no noise
            blocks -= blocks.mean(axis=(1, 2), keepdims=True)
            powers.append(np.square(np.abs(np.fft.rfft2(blocks * taper)), dtype=np.float64))
        power = np.concatenate(powers)
        if len(power) >= 4 or (len(power) and side == _SMALLEST_BLOCK):
            if blur and (stopped := np.abs(blur(*half_plane(side))) < _STOPPED).any():
                stray = power[:, stopped].mean(axis=1)
                power = power[stray <= _STRAY * np.median(stray)]
            levels = power.mean(axis=(1, 2)) + 1e-300
            weights = np.minimum(np.percentile(levels, _BUSY) / levels, 1) if even else None
            return np.average(power, axis=0, weights=weights)
        side //= 2
    return None


def fit_spectrum(
    power: Doubles, blur: Response, noise: tuple[float, float] = (0, math.inf), leaky: bool = False
) -> Spectrum:
    """Fit ``blur^2 * signal + noise`` to a periodogram by the likelihood of Whittle (1953).

    The noise variance stays within the bounds ``noise``. If ``leaky``, a leak is fitted too, and kept
    where it explains clearly more.
    """
    fy, fx = half_plane(len(power))
    # The taper spreads the block's mean into the bins next to zero.
    used = (radial(fy, fx) > _LOWEST_FITTED) & (np.maximum(np.abs(fy), fx) > 1.5 / len(power))
    unit = max(float(power[used].mean()), 1e-60)
    observed, passed, log = power[used] / unit, np.abs(blur(fy, fx))[used] ** 2, np.log(radial(fy, fx)[used])
    terms = np.stack([np.ones_like(log), -log, -(log**2)])

    def model(v: Doubles) -> tuple[Doubles, Doubles]:
        """Return the power, and the derivatives of its logarithm."""
        scene, floor = np.exp(v[:3] @ terms), math.exp(v[3])
        leaked = math.exp(v[4]) * np.maximum(1 - passed, 0) * scene
        signal = passed * scene + leaked
        return signal + floor, np.vstack([terms * signal, np.full_like(scene, floor), leaked]) / (signal + floor)

    def fit(leak: float) -> tuple[Doubles, float]:
        least, most = (math.log(min(max(bound / unit, 1e-10), 1e10)) for bound in noise)
        bounds = np.array([(-30, 20), (0.5, 5), (0, 1), (least, most), (math.log(_NO_LEAK), math.log(leak))]).T
        start = np.array([0, 2, 0.1, math.log(np.percentile(observed, 10) + 1e-10), math.log(leak)])
        return likeliest(observed, model, start, bounds)

    best, cost = fit(_NO_LEAK)
    level, slope, roll_off, floor, leak = best.tolist()
    # The levels stay those of the plain fit: a leak can pass for the noise, and hide it.
    if leaky and (other := fit(_MOST_LEAK))[1] < cost - _LEAK_EVIDENCE:
        leak = float(other[0][4])
    return Spectrum(unit * math.exp(level), slope, roll_off, unit * math.exp(floor), math.exp(leak))


def likeliest(
    observed: Doubles,
    model: Callable[[Doubles], tuple[Doubles, Doubles]],
    start: Doubles,
    bounds: Doubles,
    weights: Doubles | float = 1.0,
) -> tuple[Doubles, float]:
    """Return the parameters within the bounds that minimise Whittle's cost, and that cost.

    This is Fisher's scoring, damped. scipy's optimisers take longer to import than a small job takes to run.
    """

    shares = weights / np.mean(weights)

    def at(v: Doubles) -> tuple[float, Doubles, Doubles]:
        power, slopes = model(v)
        cost, weighted = float(np.mean(shares * (np.log(power) + observed / power))), shares * slopes
        return cost, weighted @ (observed / power - 1), weighted @ slopes.T

    v, damping = start.clip(*bounds), 1e-2
    cost, pull, information = at(v)
    for _ in range(_MOST_STEPS):
        free = ~((v <= bounds[0]) & (pull < 0) | (v >= bounds[1]) & (pull > 0))
        step, held = np.zeros_like(v), damping * len(observed) * np.eye(free.sum())
        step[free] = np.linalg.solve(information[np.ix_(free, free)] + held, pull[free])
        trial = (v + step / max(np.abs(step).max() / _LONGEST_STEP, 1)).clip(*bounds)
        reached = at(trial)
        if abs(cost - reached[0]) < 1e-11:
            break
        damping *= 0.3 if reached[0] < cost else 5
        if reached[0] < cost:
            v, (cost, pull, information) = trial, reached
    return v, cost
