"""Finding the bands that the user asked for: by names, or positions counted from 1."""

import re
from collections.abc import Sequence
from contextlib import suppress

from geofuse.errors import InputError, Warn
from geofuse.io.metadata import RGB, Band, Metadata
from geofuse.options import Options
from geofuse.sensors.catalogue import plain
from geofuse.sensors.naming import INITIALS

Wanted = Sequence[str]

_SYNONYMS = INITIALS | {"nir1": "nir", "nearinfrared": "nir", "deepblue": "coastal"}
# STAC's common names, which count where no band has that name itself.
_SYNONYMS |= {"swir16": "swir1", "swir22": "swir2", "lwir11": "thermal1", "lwir12": "thermal2", "nir08": "nir"}
_SYNONYMS |= {"rededge": "rededge1", "rededge071": "rededge1", "rededge075": "rededge2", "rededge078": "rededge3"}
_SHOWN: Wanted = ("those that a picture shows",)
_FALSE_COLOUR = "nir", "red", "green"


def wanted_by(options: Options) -> Wanted | None:
    """A picture needs only the bands that it shows. The others would not make its colours any truer."""
    return options.bands or (_SHOWN if options.visual else None)


def names_among(wanted: Wanted | None) -> list[tuple[str, str]] | None:
    """Return the spellings of each name."""
    wanted = RGB if wanted is _SHOWN else wanted
    return None if wanted is None else [_spellings(word) for word in wanted if not word.isdecimal()]


def _spellings(word: str) -> tuple[str, str]:
    key = "" if word.isdecimal() else plain(word)  # a number is a position, never the agency's code
    return key, _SYNONYMS.get(key, re.sub(r"^(b|band)0+(?=\d)", r"\1", key))


def pick(where: str, bands: Sequence[Band], wanted: Wanted, warn: Warn) -> list[int]:
    """Return the positions, from 0, of the wanted bands."""
    wanted = _shown(where, bands, warn) if wanted is _SHOWN else wanted
    chosen = [_find(where, bands, word) for word in wanted]
    if any(
        bands[at].colour_by_default and not (bands[at].name or w.isdecimal())
        for w, at in zip(wanted, chosen, strict=True)
    ):
        warn(f"{where}: its colours may be only GDAL's default. If band 1 is not red, pass `sensor` or numbers.")
    by_number = [(word, bands[at]) for word, at in zip(wanted, chosen, strict=True) if word.isdecimal()]
    codes = {alias for band in bands for alias in band.aliases}
    if all(f"B{word}" in codes for word, _ in by_number) and any(f"B{w}" not in b.aliases for w, b in by_number):
        names, coded = ", ".join(str(band.name) for _, band in by_number), ",".join(f"B{w}" for w, _ in by_number)
        warn(f"`bands` counts positions, which are {names} here. For the agency's numbers, write {coded}.")
    return chosen


def _shown(where: str, bands: Sequence[Band], warn: Warn) -> Wanted:
    if len(bands) == 1:
        return ["1"]
    for names in RGB, _FALSE_COLOUR:
        with suppress(InputError):
            if len({_find(where, bands, name) for name in names}) == len(names):
                if names != RGB:
                    warn(f"{where}: has no blue band, so the picture is in false colour: nir, red and green.")
                return names
    unknown = f"{where}: which of its bands are red, green and blue is not known"
    remedy = "Pass `bands`" if any(band.name for band in bands) else "Pass `sensor` or `bands`"
    if len(bands) != 3:
        raise InputError(f"{unknown}. {remedy}, with three of these or one: {_listed(bands)}.")
    warn(f"{unknown}, so the picture shows them in their order. {remedy} if the colours are wrong.")
    return ["1", "2", "3"]


def _find(where: str, bands: Sequence[Band], word: str) -> int:
    if word.isdecimal() and len(word) < 9 and 1 <= int(word) <= len(bands):
        return int(word) - 1
    for names_of in (lambda band: [band.name], lambda band: band.aliases, lambda band: [band.colour]):
        for spelling in _spellings(word):
            matches = [at for at, band in enumerate(bands) if spelling in map(plain, filter(None, names_of(band)))]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise InputError(
                    f"{where}: {len(matches)} of the bands are {word}. Give `bands` by number: {_listed(bands)}."
                )
    remedy = "Choose from" if any(band.name or band.colour for band in bands) else "Pass `sensor`, or choose from"
    raise InputError(f"{where}: `bands` asks for {word}, which is not among the bands. {remedy}: {_listed(bands)}.")


def _listed(bands: Sequence[Band]) -> str:
    def one(number: int, band: Band) -> str:
        code = f" ({band.aliases[1]})" if len(band.aliases) > 1 else ""
        return f"{number} {band.name or band.colour or ''}{code}".strip()

    return ", ".join(one(number, band) for number, band in enumerate(bands, start=1))


def labels(metadata: Metadata) -> list[str]:
    """Return each band's name or colour in plain letters, or an empty text."""
    return [plain(band.name or (not band.colour_by_default and band.colour) or "") for band in metadata.bands]
