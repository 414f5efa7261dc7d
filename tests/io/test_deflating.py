"""The streams of the default compression, against zlib."""

import zlib

import numpy as np
import pytest

from geofuse.io.output.deflating import deflated

SHAPE = 128, 128, 3


def streams_of(blocks):
    data, sizes = deflated(np.array(blocks))
    assert sum(sizes) == len(data)
    return np.split(data, np.cumsum(sizes[:-1]))


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32"])
def test_zlib_gets_every_block_back(dtype):
    rng = np.random.default_rng(0)
    any_bytes = np.frombuffer(rng.bytes(np.empty(SHAPE, dtype).nbytes), dtype).reshape(SHAPE)
    noise = [rng.laplace(0, width, SHAPE).astype(int).astype(dtype) for width in (1, 12, 40, 5000)]
    blocks = [np.zeros(SHAPE, dtype), np.ones(SHAPE, dtype), any_bytes, *noise]
    assert list(map(zlib.decompress, streams_of(blocks))) == [block.tobytes() for block in blocks]


def test_a_block_unlike_its_sampled_rows_has_room_to_grow():
    block = np.full((256, 1020), 255, np.uint8)
    block[::33] = np.random.default_rng(0).integers(0, 100, (8, 1020))
    (stream,) = streams_of([block])
    assert (zlib.decompress(stream), len(stream) > 1.5 * block.size) == (block.tobytes(), True)


def test_noise_takes_no_more_room_than_huffmans_code_and_a_collar_next_to_none():
    noise = np.random.default_rng(0).laplace(0, 30, SHAPE).astype("int16")
    collared = noise * (np.arange(128) >= 64)[:, None, None]
    huffman = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    whole, half = map(len, streams_of([noise, collared]))
    assert whole < 1.02 * len(huffman.compress(noise) + huffman.flush())
    assert half < 0.53 * whole
