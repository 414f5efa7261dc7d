"""The public protocol for other packages' methods, apart from the private one so that the latter can change."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from geofuse.methods.parameters import Parameter


@dataclass(frozen=True, eq=False, kw_only=True)
class Pixels:
    """Aligned images on the pan's grid, as float32 in the inputs' units. A method may change them in place.

    In a tile, the last two axes are rows and columns. In the sample, one last axis holds valid pixels
    from all over the scene.

    Attributes
    ----------
    ms : ndarray
        The bands along the first axis, upsampled by cubic convolution.
    pan : ndarray
        The pan.
    low_pan : ndarray
        The pan under the measured blur of the bands, sampled and upsampled as they are.
    ratio : float
        The size of the MS's native pixels over that of the pan's.
    """

    ms: NDArray[np.float32]
    pan: NDArray[np.float32]
    low_pan: NDArray[np.float32]
    ratio: float


@dataclass(frozen=True)
class Fusion:
    """A method, fitted to one scene.

    Attributes
    ----------
    fuse : callable
        Takes the ``Pixels`` of a tile and returns the sharpened bands, in the shape of ``ms``. It runs in
        several threads at once, and must take no statistic from the tile.
    reach : int
        How far from an output pixel ``fuse`` looks, in pan pixels. A tile has a halo that wide, which is cropped.
    """

    fuse: Callable[[Pixels], ArrayLike]
    _: KW_ONLY
    reach: int = 0


@dataclass(frozen=True)
class Pansharpener:
    """What an entry point of the group ``geofuse.pansharpen`` refers to. The entry's name is the method's.

    Attributes
    ----------
    fit : callable
        Called once a scene, as ``fit(sample, **parameters)``. Takes ``Pixels`` and returns a ``Fusion``.
    summary : str
        One line, without a full stop.
    source : str
        The paper, if there is one.
    parameters : mapping
        By name, each made by ``number``, ``choice`` or ``flag``.
    """

    fit: Callable[..., Fusion]
    _: KW_ONLY
    summary: str
    source: str = ""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
