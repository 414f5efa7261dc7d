"""Hold the error model of LMS super-resolution against a Monte Carlo run, as Costa and Bermudez (2007) do.

    python examples/lms.py [RUNS [FRAMES]]

Each run draws a Markov scene and films it at random shifts, with a noise variance of 10. The frames' georeferencing
holds their shifts, with an error, and geofuse is told to trust it.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from _experiment import mse, print_table
from affine import Affine
from scipy import ndimage

import geofuse

SIDE, RIM, CONTRAST, RHO, NOISE = 128, 16, 50.0, 0.95, 10**0.5
SETTINGS = {"scale": 2, "psf_sigma": 0.5}


def markov_scene(random: np.random.Generator) -> np.ndarray:
    line = (1 - RHO**2) / (1 + RHO**2 - 2 * RHO * np.cos(2 * np.pi * np.fft.fftfreq(SIDE)))
    shaped = np.fft.fft2(random.normal(size=(SIDE, SIDE))) * np.sqrt(np.outer(line, line))
    return 1000 + CONTRAST * np.fft.ifft2(shaped).real


def one_run(seed: int, count: int, jitter: float, parameters: dict) -> list[float]:
    """Return the mean square error after each frame."""
    random = np.random.default_rng(seed)
    truth = markov_scene(random)
    blurred = ndimage.fourier_gaussian(np.fft.fft2(truth), 2 * SETTINGS["psf_sigma"])
    layout = {"driver": "GTiff", "height": SIDE // 2, "width": SIDE // 2, "count": 1, "dtype": "float32"}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.tif") for number in range(count)]
        for number, path in enumerate(paths):
            shift, error = np.array([random.uniform(-2, 2, 2), random.normal(0, 2 * jitter, 2)]) * (number > 0)
            frame = np.fft.ifft2(ndimage.fourier_shift(blurred, -shift - 0.5)).real[::2, ::2]
            dy, dx = shift + error
            with rasterio.open(path, "w", transform=Affine(2, 0, dx, 0, -2, -dy), **layout) as dataset:
                dataset.write(frame + random.normal(0, NOISE, frame.shape), 1)
        steps, options = Path(folder, "steps"), {"method": "lms", "model": "none", "parameters": parameters}
        geofuse.superres(paths, Path(folder, "out.tif"), estimates=steps, **options, **SETTINGS)
        errors, inner = [], np.s_[RIM:-RIM, RIM:-RIM]
        for path in sorted(steps.glob("*.tif")):
            with rasterio.open(path) as dataset:
                errors.append(mse(dataset.read(1)[inner], truth[inner]))
    return errors


def main(runs: str = "10", frames: str = "60") -> None:
    rows, count = [], int(frames)
    for jitter in (0.0, 0.1):
        scene = {"noise": NOISE, "contrast": CONTRAST, "rho": RHO, "registration_error": jitter, "frames": count}
        plan = geofuse.lms_plan(iterations=2, **scene, **SETTINGS)
        parameters = {"step": plan["step"], "iterations": 2}
        measured = np.mean([one_run(seed, count, jitter, parameters) for seed in range(int(runs))], axis=0)
        for name, span in {
            "first": np.s_[:1],
            "next quarter": np.s_[1 : count // 4],
            "last third": np.s_[-count // 3 :],
        }.items():
            model, run = (float(10 * np.log10(np.mean(curve[span]))) for curve in (plan["mse"], measured))
            rows.append([f"{jitter:g}, {name}", model, run, run - model])
    print_table(["Registration error, frames", "Model: MSE, dB", "Monte Carlo", "Difference"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
