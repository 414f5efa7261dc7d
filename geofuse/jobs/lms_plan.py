"""The lms-plan job."""

import math
from typing import Any

from geofuse import limits
from geofuse.inputs.psf import Blur
from geofuse.methods.parameters import number
from geofuse.methods.superres.lms_model import Aliases
from geofuse.ops.psf import Gaussian
from geofuse.options import OneOrTwo, Options, SuperresOptions, check
from geofuse.pipelines.multiframe.merging import DEFAULT_PSF, Camera
from geofuse.run.result import LmsAdvice, rounded

_ADVISED = 1, 2, 3, 4, 6, 8, 12, 16
_NEAR_BEST = 10**0.01  # 0.1 dB


def lms_plan(
    *,
    scale: int = 2,
    psf_sigma: OneOrTwo = None,
    psf_mtf: OneOrTwo = None,
    noise: float = math.sqrt(10),
    registration_error: float = 0.05,
    contrast: float = 50.0,
    rho: float = 0.95,
    frames: int = 30,
    step: float | None = None,
    iterations: int | None = None,
) -> LmsAdvice:
    """Advise the step and the iterations of ``superres(method="lms")``, and predict its error after each frame.

    Parameters
    ----------
    scale, psf_sigma, psf_mtf
        As for :func:`geofuse.superres`.
    noise, contrast : float
        The standard deviations of the noise and of the scene, in DN.
    registration_error : float
        The standard deviation of each measured shift, in pixels of a frame.
    rho : float
        The correlation between neighbouring fine pixels of the scene.
    frames : int
    step, iterations : optional
        Settings to predict for, in place of the advised ones.

    Returns
    -------
    dict
        The document that ``geofuse lms-plan --json`` prints; docs/superres.md lists its keys.
    """
    options = Options.checked({"scale": scale, "psf_sigma": psf_sigma, "psf_mtf": psf_mtf}, SuperresOptions)
    sigma = Blur.checked(options).sigma
    camera = Camera(options.scale or 2, [Gaussian(sigma) if sigma else DEFAULT_PSF])
    aliases = Aliases.of(camera.psf(0, sampled=False), camera.scale)
    scene = aliases.markov_scene(_checked("contrast", contrast, 0.0, 1e15) ** 2, _checked("rho", rho, 0.0, 0.999))
    jitter = camera.scale * _checked("registration_error", registration_error, 0.0, 100)
    variance, count = _checked("noise", noise, 0.0, 1e15) ** 2, _checked("frames", frames, 1, limits.MAX_FRAMES)
    length = aliases.fastest_step if step is None else _checked("step", step, 0.0, 0.999 * aliases.longest_step)
    tried = _ADVISED if iterations is None else [_checked("iterations", iterations, 1, 100)]
    curves = {rounds: aliases.errors(scene, variance, jitter, length, rounds, count) for rounds in tried}
    least = min(curve[-1] for curve in curves.values())
    advised = next(rounds for rounds, curve in curves.items() if curve[-1] <= _NEAR_BEST * least)
    calm = aliases.least_error_step(scene, variance, jitter, advised, count)
    plan = {
        "step": length,
        "least_error_step": calm,
        "longest_step": aliases.longest_step,
        "iterations": advised,
        "mse": curves[advised],
    }
    return rounded({"scale": camera.scale, "psf_sigma": camera.psfs[0].sigma, **plan})


def _checked(option: str, given: Any, least: float, most: float) -> Any:
    return check(option, given, number(least, least, most, ""))
