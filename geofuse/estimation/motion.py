"""The shift, rotation or affine motion between two images of one place.

A cross-correlation finds whole pixels. Then Gauss-Newton steps (Keren et al., 1988) refine the motion on ever
finer detail. The finest is still smoothed, since aliasing pulls a raw estimate toward whole pixels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from geofuse.estimation.agreement import Agreement, Texture, by_chance, directions
from geofuse.grid import YX, Box
from geofuse.ops.filters import quick_length
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.patch import Patch

# A motion is a 3 x 3 matrix that takes (row, column, 1) in the reference to where the moving image shows that ground.
Look = Callable[[Doubles, Box], Patch]  # the moving image over a box of the reference, under a motion

MAX_SHIFT = 128  # pixels
MAX_ROTATION = 15  # degrees
_ROTATION_STEP = 1.5
_ROTATED_SIDE = 128
SURE = 0.5  # a confidence that no search over rotations would better
_SIGMAS = 2.0, 1.0
_MOST_STEPS = 12
_SETTLED = 0.002  # pixels
_PLAINLY_ALIKE = 0.8  # a correlation of detail that the directions of its edges would not better
_WORTH_SHEAR = 0.03  # the share of the misfit that an affine motion must remove
_GENERATORS = {  # how each parameter moves (row, column, 1), about the windows' middle
    "shift": np.eye(6)[[2, 5]],
    "rigid": np.vstack([np.eye(6)[[2, 5]], [0, -1, 0, 1, 0, 0]]),
    "affine": np.eye(6),
}


@dataclass(frozen=True, eq=False)
class Fit:
    matrix: Doubles
    correlation: float = 0.0
    confidence: float = 0.0  # the correlation beyond chance; 0 if nothing was found, and the matrix moves nothing
    sign: int = 1  # -1 if what is bright in one image is dark in the other


def measure_motion(windows: Sequence[Patch], look: Look, model: str, unit: float) -> Fit:
    """``model`` is shift, rigid, affine, or auto for a shift unless more is clearly needed.

    ``windows`` hold the reference's brightness. The coarser image's pixels measure ``unit`` of the reference's.
    """
    matcher = Matcher(look, unit)
    start, anchor, _ = matcher.search(windows, np.eye(3))
    best = matcher.refine(windows, start, "shift")
    if model != "shift":
        free = "affine" if model == "auto" else model
        fits = [matcher.spread(windows, anchor, start, free)]
        if fits[0].confidence < SURE:
            fits.append(matcher.spread(windows, *matcher.search_rotations(windows), free))
        rotated = max(fits, key=lambda fit: fit.correlation)
        better = is_worth_it(rotated, best) if model == "auto" else rotated.correlation > best.correlation - 1e-3
        best = rotated if better else best
    return best if best.confidence else Fit(np.eye(3))


def is_worth_it(free: Fit, plain: Fit) -> bool:
    """Whether a motion with more parameters is clearly needed."""
    return free.correlation - plain.correlation > _WORTH_SHEAR * (1 - plain.correlation) + 1e-3


def middle_of(box: Box) -> YX:
    return (box.top + box.bottom) / 2, (box.left + box.right) / 2


@dataclass(frozen=True)
class Matcher:
    look: Look
    unit: float
    any_contrast: bool = False  # count edges too whose contrast is opposite only in places, as in red and NIR

    def search(self, windows: Sequence[Patch], matrix: Doubles) -> tuple[Fit, Patch, float]:
        """Return the best whole-pixel shift beyond ``matrix``, the window that shows it best, and its significance."""
        halo = min(MAX_SHIFT, max(max(window.box.shape) for window in windows))
        crosses, overlaps = zip(*(self._correlated(window, matrix, halo) for window in windows), strict=True)
        significance = sum(crosses) / np.sqrt(np.maximum(sum(overlaps), 1))
        peak = np.unravel_index(np.argmax(np.abs(significance)), significance.shape)
        sign = -1 if significance[peak] < 0 else 1
        anchor = windows[int(np.argmax([sign * cross[peak] for cross in crosses]))]
        shift = translation((float(peak[0] - halo), float(peak[1] - halo)))
        return Fit(matrix @ shift, sign=sign), anchor, abs(significance[peak])

    def search_rotations(self, windows: Sequence[Patch]) -> tuple[Patch, Fit]:
        """Try rotations about the middle of the most central window."""
        middles = np.array([middle_of(window.box) for window in windows])
        central = windows[int(np.argmin(np.linalg.norm(middles - middles.mean(axis=0), axis=1)))]
        top, left = (int(at) for at in middle_of(central.box))
        part = central.crop(Box(top, left, top, left).padded(round(self.unit * _ROTATED_SIDE / 2)) & central.box)
        angles = np.radians(np.arange(-MAX_ROTATION, MAX_ROTATION + 1, _ROTATION_STEP))
        found = [self.search([part], about((top, left), rotation(angle))) for angle in angles]
        return central, max(found, key=lambda one: one[2])[0]

    def spread(self, windows: Sequence[Patch], anchor: Patch, fit: Fit, model: str) -> Fit:
        """Fit one window, then ever further ones, each within reach of what the nearer ones predict."""
        distances = [math.dist(middle_of(window.box), middle_of(anchor.box)) for window in windows]
        for most in sorted({0, min(filter(None, distances), default=0), max(distances)}):
            near = [window for window, distance in zip(windows, distances, strict=True) if distance <= 1.5 * most]
            fit = self.refine(near, fit, model, (4.0, *_SIGMAS))
        return fit

    def refine(self, windows: Sequence[Patch], fit: Fit, model: str, sigmas: Sequence[float] = _SIGMAS) -> Fit:
        for sigma in sigmas:
            for _ in range(_MOST_STEPS):
                pairs = [self._compared(window, fit, sigma) for window in windows]
                step, moved = _step(windows, pairs, model, sigma * self.unit)
                fit = replace(fit, matrix=fit.matrix @ step)
                if moved < _SETTLED * self.unit * sigma**4:
                    break
        if not sigmas:
            pairs = [self._compared(window, fit, 1) for window in windows]
        correlation = _correlation([(pair.fixed.levelled, pair.moving.levelled) for pair in pairs])
        if self.any_contrast and correlation < _PLAINLY_ALIKE:
            edges = [
                [directions(one.levelled, pair.mask, self.unit) for one in (pair.fixed, pair.moving)] for pair in pairs
            ]
            correlation = max(correlation, _correlation(edges))
        chance = float(by_chance(sum(int(pair.mask.sum()) for pair in pairs), self.unit))
        return replace(fit, correlation=correlation, confidence=max((correlation - chance) / (1 - chance), 0))

    def signed(self, windows: Sequence[Patch], fit: Fit) -> Fit:
        """Return it with the sign of the contrast that most of the ground has."""
        pairs = [self._compared(window, replace(fit, sign=1), 1) for window in windows]
        alike = _correlation([(pair.fixed.levelled, pair.moving.levelled) for pair in pairs]) >= 0
        return replace(fit, sign=1 if alike else -1)

    def _compared(self, window: Patch, fit: Fit, sigma: float) -> Agreement:
        seen = self.look(fit.matrix, window.box)
        moving = np.float32(fit.sign) * seen.pixels[0]
        return Agreement.of(window.pixels[0], moving, window.complete & seen.complete, sigma * self.unit)

    def _correlated(self, window: Patch, matrix: Doubles, halo: int) -> tuple[Doubles, Doubles]:
        """Return the sum of products, and the number of them, at each shift within ``halo``."""
        seen = self.look(matrix, window.box.padded(halo))
        shape = [quick_length(size) for size in seen.box.shape]
        fixed, moving = (
            np.fft.rfft2([Texture.of(one.pixels[0], one.complete, self.unit).levelled, one.complete], shape)
            for one in (window, seen)
        )
        cross, overlap = np.fft.irfft2(moving * fixed.conj(), shape)[:, : 2 * halo + 1, : 2 * halo + 1]
        return cross, overlap


def _correlation(pairs: Sequence[Sequence[Image]]) -> float:
    a, b = (np.concatenate([image.ravel() for image in side]) for side in zip(*pairs, strict=True))
    return float(a @ b) / max(math.sqrt(float(a @ a) * float(b @ b)), 1e-9)


def _step(windows: Sequence[Patch], pairs: Sequence[Agreement], model: str, longest: float) -> tuple[Doubles, float]:
    """Return the motion that best removes the differences, and the most that it moves a window, up to ``longest``."""
    whole = reduce(Box.__or__, (window.box for window in windows))
    middle, radius, generators = middle_of(whole), max(whole.shape) / 2, _GENERATORS[model]
    normal, pull = np.zeros((6, 6)), np.zeros(6)
    for window, pair in zip(windows, pairs, strict=True):
        used = pair.weight > 1e-3
        rows, cols = np.nonzero(used)
        corner = np.array([window.box.top, window.box.left]) + 0.5 - middle
        place = np.array([(rows + corner[0]) / radius, (cols + corner[1]) / radius, np.ones(len(rows))])
        terms = (pair.slopes[:, used][:, None] * place).reshape(6, -1)
        weighted = terms * pair.weight[used]
        normal += weighted @ terms.T
        pull += weighted @ pair.difference[used]
    normal = generators @ normal @ generators.T
    # Damped, so that a direction with no detail in it stays where it is.
    found = np.linalg.solve(normal + (1e-6 * normal.trace() + 1e-9) * np.eye(len(normal)), generators @ pull)
    moved = float(np.abs(found).sum())
    found *= min(longest / max(moved, 1e-9), 1)
    change = np.vstack([(found @ generators).reshape(2, 3) / [radius, radius, 1], np.zeros(3)])
    rigid = translation((change[0, 2], change[1, 2])) @ rotation(change[1, 0])
    return about(middle, rigid if model == "rigid" else np.eye(3) + change), moved


def translation(by: YX) -> Doubles:
    return np.array([[1, 0, by[0]], [0, 1, by[1]], [0, 0, 1.0]])


def rotation(angle: float) -> Doubles:
    return np.array([[math.cos(angle), -math.sin(angle), 0], [math.sin(angle), math.cos(angle), 0], [0, 0, 1]])


def about(pivot: YX, matrix: Doubles) -> Doubles:
    return translation(pivot) @ matrix @ translation((-pivot[0], -pivot[1]))
