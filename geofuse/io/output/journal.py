"""What a run has finished, a line of JSON at a time. Nothing in it is believed until its bytes are found."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

Entry = dict[str, Any]

_LONGEST_LINE = 2**26  # bytes


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path

    def add(self, entry: Entry) -> None:
        with self._path.open("ab") as file:
            file.write(json.dumps(entry, separators=(",", ":")).encode() + b"\n")

    def replay(self, accept: Callable[[Entry], bool]) -> None:
        """Offer the entries in order, and drop all from the first that is refused or was cut short."""
        with suppress(FileNotFoundError), self._path.open("r+b") as file:
            end = 0
            with suppress(ValueError, LookupError, TypeError, OverflowError):
                while (line := file.readline(_LONGEST_LINE)).endswith(b"\n") and accept(json.loads(line)):
                    end += len(line)
            file.truncate(end)


def checksum(data: Any) -> int:
    """Add up the 64-bit words. That shows pages lost in a power cut, at a tenth of the cost of a CRC."""
    view = memoryview(data)
    words = np.frombuffer(view, "<u8", len(view) // 8)
    return (int(words.sum()) + int.from_bytes(view[words.nbytes :], "little")) % 2**64
