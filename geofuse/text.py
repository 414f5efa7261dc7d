"""Bytes as text, and sizes and lengths in words."""

import math
import re

_ENCODINGS = ["utf_8", "utf_16", "cp1252"]  # the first that fits is taken


def decode(content: bytes) -> str:
    """Return the text as an editor or a spreadsheet saved it, with plain line ends. Raises ValueError."""
    from charset_normalizer import from_bytes  # most runs read no text

    # Its ranking is for prose: it takes a short list of paths in UTF-8 for Windows-1252, or for noise.
    readings = from_bytes(content, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    found = min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding), default=None)
    text = re.sub(r"\r+\n|\r", "\n", str(found).lstrip("\ufeff").rstrip("\0\x1a")).replace("\xa0", " ")
    if found is None or "\0" in text:
        raise ValueError("it is not text")
    return text


def size_in_words(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 4)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def length_in_words(pixels: tuple[float, float], metres: tuple[float, float] | None) -> str:
    """Of a step in rows and columns of the pan; on the ground too, if a pixel's size is known."""
    count = math.hypot(*pixels)
    words = f"{count:,.{(count < 100) + (count < 1)}f} pan pixels"
    if metres is None:
        return words
    length = math.hypot(pixels[0] * metres[0], pixels[1] * metres[1])
    return f"{length / 1000:.3g} km ({words})" if length >= 999.5 else f"{round(length, 2):.3g} m ({words})"
