"""The kinds of parameter that methods take. Each parses text from the command line or a Python value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_YES, _NO = ("true", "yes", "on", "1"), ("false", "no", "off", "0", "none")
_LONGEST_WAVELET = 20  # taps


@dataclass(frozen=True)
class Parameter:
    default: Any
    parse: Callable[[Any], Any]  # raises ValueError or TypeError
    expects: str
    meaning: str


def number(default: float, low: float, high: float, meaning: str) -> Parameter:
    """It is whole if the default is."""
    kind = type(default)

    def parse(value: Any) -> float:
        if not low <= (parsed := kind(str(value))) <= high:
            raise ValueError
        return parsed

    span = f"from {low:g} to {high:g}" if high < 1e18 else f"of at least {low:g}"
    return Parameter(default, parse, f"a {'whole ' * (kind is int)}number {span}", meaning)


def measured(low: float, high: float, meaning: str) -> Parameter:
    """A number that the survey chooses unless it is given. It is whole if ``low`` is."""
    given = number(low, low, high, meaning)

    def parse(value: Any) -> float | None:
        return None if str(value).lower() in ("auto", "none") else given.parse(value)

    return Parameter(None, parse, f"{given.expects}, or auto", meaning)


def choice(choices: str, meaning: str) -> Parameter:
    """The first is the default. If that is ``none``, a yes means the second."""
    names = choices.split()

    def parse(value: Any) -> str:
        word = str(value).lower()
        if names[0] == "none" and word in _YES + _NO:
            return names[word in _YES]
        return names[names.index(word)]

    return Parameter(names[0], parse, " or ".join(names), meaning)


def flag(default: bool, meaning: str) -> Parameter:
    return Parameter(
        default, lambda value: (_YES + _NO).index(str(value).lower()) < len(_YES), "true or false", meaning
    )


def weights(meaning: str) -> Parameter:
    def parse(value: Any) -> list[float] | None:
        parsed = _listed(value, float)
        if parsed is not None and (min(parsed) < 0 or not 0 < sum(parsed) < math.inf):
            raise ValueError
        return parsed

    return Parameter(None, parse, "one weight a band, none negative, such as 0.2,0.4,0.4", meaning)


def three_bands(meaning: str) -> Parameter:
    def parse(value: Any) -> list[int] | None:
        parsed = _listed(value, int)
        if parsed is not None and (len(parsed) != 3 or len(set(parsed)) != 3 or min(parsed) < 1):
            raise ValueError
        return parsed

    return Parameter(None, parse, "three positions from 1, such as 3,2,1", meaning)


def wavelet(default: str, meaning: str) -> Parameter:
    def parse(value: Any) -> str:
        import pywt  # only when one is given, so that --help stays quick

        if pywt.Wavelet(name := str(value).lower()).dec_len > _LONGEST_WAVELET:
            raise ValueError
        return name

    expects = f"a discrete wavelet of PyWavelets with up to {_LONGEST_WAVELET} taps, such as haar, db4 or bior4.4"
    return Parameter(default, parse, expects, meaning)


def _listed(value: Any, kind: type) -> Any:
    return None if value is None else [kind(part) for part in (value.split(",") if isinstance(value, str) else value)]
