"""Quick DEFLATE (RFC 1950 and 1951), for blocks of integers after TIFF's predictor.

In a noisy image hardly any run of bytes comes twice, and looking for such runs is most of a compressor's work. So
those blocks get a prefix code alone, for which ISA-L has no mode. That is up to four times as fast as ISA-L, which
is over twice as fast as GDAL's codec. Both are tried on a few rows, and ISA-L gets the blocks that it packs tighter.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import scratch
from geofuse.ops.jit import Indices, inline, kernel

HAS_ISAL = find_spec("isal") is not None  # it is built for x86 and ARM only
_ISAL = 1, 12  # the level, and the window's bits: older bytes seldom match in an image, and cost time to look for
_SAMPLED_ROWS = 8
_MOST_GROWTH = 1.05  # of the prefix code's bytes over ISA-L's, on those rows
_LONGEST = 14  # bits of a code; four of them and an unfinished byte fit in 64
_END = 256  # the symbol after the bytes
_SPARE_BYTES = 256  # for a stream's header and its end


def deflated(blocks: NDArray[Any]) -> tuple[NDArray[np.uint8], list[int]]:
    """Return the blocks' zlib streams, one after another, and their sizes. The bytes of a row are a multiple of 4."""
    out, sizes, end = scratch.empty((blocks.nbytes * _LONGEST // 8 + len(blocks) * _SPARE_BYTES,), np.uint8), [], 0
    for block in blocks:
        sizes.append(_deflate(block, out[end:]))
        end += sizes[-1]
    return out[:end], sizes


def _deflate(block: NDArray[Any], out: NDArray[np.uint8]) -> int:
    from isal import isal_zlib

    data = block.reshape(len(block), -1).view(np.uint8)
    sample = data[:: len(data) // _SAMPLED_ROWS + 1].ravel()
    words = np.ndarray(len(out) - 7, "<u8", out, strides=(1,))  # one starts at every byte
    if _encode(sample.reshape(-1, 4), sample, words) > _MOST_GROWTH * len(isal_zlib.compress(sample.data, *_ISAL)):
        stream = isal_zlib.compress(block.data, *_ISAL)
        out[: len(stream)] = np.frombuffer(stream, np.uint8)
        return len(stream)
    end = _encode(data.reshape(-1, 4), sample, words)
    out[end : end + 4] = tuple(isal_zlib.adler32(block.data).to_bytes(4, "big"))
    return end + 4


@kernel
def _encode(fours: NDArray[np.uint8], sample: NDArray[np.uint8], words: NDArray[np.uint64]) -> int:
    """Write the stream up to its checksum, and return its length."""
    lengths = _lengths(sample)
    codes, code = np.zeros(_END + 1, np.int64), 0
    for length in range(1, _LONGEST + 1):
        for symbol in range(_END + 1):
            if lengths[symbol] == length:
                codes[symbol] = _reversed(code, length)
                code += 1
        code *= 2
    state = _put(words, (0, 0, 0), 0x0178, 16)  # zlib's header
    # From the right: the last block, with codes of its own, for 257 symbols, 2 distances and 19 ways to give a length.
    state = _put(words, state, 0b1111_00001_00000_10_1, 17)
    for way in range(19):  # the three repeats are not used, and the lengths 0 to 15 take 4 bits each
        state = _put(words, state, 0 if way < 3 else 4, 3)
    for length in lengths:
        state = _put(words, state, _reversed(length, 4), 4)
    for _ in range(2):  # no distance is used, but zlib always declares two, and a reader may rely on that
        state = _put(words, state, _reversed(1, 4), 4)
    for at in range(len(fours)):
        bits = count = 0
        for step in range(4):
            bits |= codes[fours[at, step]] << (count & 63)
            count += lengths[fours[at, step]]
        state = _put(words, state, bits, count)
    end, _, count = _put(words, state, codes[_END], lengths[_END])
    return end + (count > 0)


@kernel
def _lengths(sample: NDArray[np.uint8]) -> Indices:
    """Start from Shannon's lengths. While codes are unused, shorten the one that gains most for what it takes."""
    counts = np.ones(_END + 1, np.int64)
    for byte in sample:
        counts[byte] += 1
    counts += len(sample) >> (_LONGEST - 1)  # so that no code is too long
    lengths, total, unused = np.ones(_END + 1, np.int64), counts.sum(), 1 << _LONGEST
    for symbol in range(_END + 1):
        while counts[symbol] << lengths[symbol] < total:
            lengths[symbol] += 1
        unused -= 1 << (_LONGEST - lengths[symbol])
    while unused:
        best = most = 0
        for symbol in range(_END + 1):
            gain = counts[symbol] << lengths[symbol]
            if gain > most and 1 << (_LONGEST - lengths[symbol]) <= unused:
                best, most = symbol, gain
        unused -= 1 << (_LONGEST - lengths[best])
        lengths[best] -= 1
    return lengths


@inline
def _put(words: NDArray[np.uint64], state: tuple[int, int, int], bits: int, count: int) -> tuple[int, int, int]:
    """The state is the place of the unfinished byte, its bits, and their number.

    The masks change no value. They spare the check for a shift that is too long.
    """
    place, held, before = state
    held, count = held | bits << (before & 63), before + count
    words[np.uintp(place)] = held
    return place + (count >> 3), held >> (count & 56), count & 7


@inline
def _reversed(code: int, length: int) -> int:
    """A code is sent from its highest bit."""
    turned = 0
    for bit in range(length):
        turned = 2 * turned + (code >> bit & 1)
    return turned
