"""Compiled lanes against the same functions as numpy runs them."""

import numba
import numpy as np
import pytest

from geofuse.ops.jit import kernel
from geofuse.ops.lanes import LANES, extremes, floor, greater, lesser, padded, runs, start_of, transpose, where
from tests.support.signals import noise


@kernel
def everything(image, mask, width, out):
    for x in runs(3, 3 + width):
        a, b, total = image[0, x - 1], image[1, 2 * x + 1], 0
        for step in range(3):
            total += image[2, 4 * x + step]
        least, most = extremes(floor(3 * image[2, padded(x)]))
        out[0, x], out[1, x] = (2 - a) / b * -total, lesser(a, b) + greater(0.5, abs(b))
        out[2, x] = where(mask[x] & (a < b) | (a != a) | (b >= 1), start_of(x), most - least)
        out[3, x] = where((a <= 0) | (a == b), 2.5, total)


@pytest.mark.parametrize("width", [0, 1, LANES - 1, LANES, LANES + 1, 3 * LANES + 5])
def test_compiled_lanes_do_what_numpy_does_and_store_nothing_beyond_their_end(width):
    image, mask = noise(3, 300), noise(300, seed=1) > 0
    image[0, 7] = np.nan
    compiled, plain = np.full((2, 4, 70), -7, np.float32)
    everything(image, mask, width, compiled)
    everything.__wrapped__(image, mask, width, plain)
    np.testing.assert_allclose(compiled, plain, rtol=1e-5)
    assert (compiled[:, 3 + width :] == -7).all() and (compiled[:, 3 : 3 + width] != -7).all()


@kernel
def transposing(source, target):
    for top in range(0, target.shape[1], LANES):
        for left in range(0, len(target), LANES):
            transpose(source, top, left, target, left, top)


@pytest.mark.parametrize("shape", [(1, 1), (LANES, LANES), (37, 21), (5, 40)])
def test_transposing_stops_at_the_edges_of_both_images(shape):
    source, expected = noise(*shape), np.full((34, 30), -7, np.float32)
    expected[:33] = np.pad(source.T, (0, 40))[:33, :30]
    for function in transposing, transposing.__wrapped__:
        function(source, (target := np.full((34, 30), -7, np.float32))[:33])
        np.testing.assert_array_equal(target, expected)


def test_a_read_only_image_is_transposed_when_numba_itself_runs_the_kernel():
    source, target = noise(3, 5), np.empty((5, 3), np.float32)
    source.flags.writeable = False
    numba.njit(transposing._for_numba())(source, target)
    np.testing.assert_array_equal(target, source.T)
