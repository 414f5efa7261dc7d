"""Options that several commands take, declared once."""

import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import click

from geofuse.methods import registry

Decorator = Callable[[Any], Any]

_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?,?", re.I)
_RUNS_OF_NUMBERS = {"--bounds": 4, "--psf-sigma": 2, "--psf-eifov": 2, "--psf-mtf": 2}


class Command(click.Command):
    """Takes ``--bounds`` as four words, like GDAL, or as one, like rio; and a blur as two numbers, or one for both."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for option, count in _RUNS_OF_NUMBERS.items():
            if option in args:
                start = stop = args.index(option) + 1
                while stop < min(start + count, len(args)) and _NUMBER.fullmatch(args[stop]):
                    stop += 1
                if stop > start:
                    args = [*args[:start], " ".join(args[start:stop]), *args[stop:]]
        return super().parse_args(ctx, args)


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Leave out what the user did not set, so that the job's own defaults apply."""
    return {name: value for name, value in arguments.items() if value not in (None, ())}


def _together(*decorators: Decorator) -> Decorator:
    return lambda command: reduce(lambda inner, decorate: decorate(inner), reversed(decorators), command)


def _pairs(_context: click.Context, _option: click.Parameter, texts: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not key or not equals:
            raise click.BadParameter(f"{text!r} is not of the form KEY=VALUE.")
        pairs[key.strip()] = value.strip()
    return pairs


def _key_values(*names: str, help: str) -> Decorator:
    return click.option(*names, metavar="KEY=VALUE", multiple=True, callback=_pairs, help=help)


parameters = _key_values("-p", "parameters", help="A parameter of the method.")


def _numbers(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, re.split(r",?\s+", text.strip(" ,"))))
    except ValueError:
        raise click.BadParameter(f"{text!r}: give two numbers, down and across, or one for both.") from None


def _down_and_across(name: str, help: str) -> Decorator:
    return click.option(name, metavar="Y [X]", callback=_numbers, help=help)


def method(job: str) -> Decorator:
    names = registry.names(job)
    return _together(
        click.option(
            "--method", metavar="NAME", help=f"{', '.join(names)}; see geofuse methods.  [default: {names[0]}]"
        ),
        parameters,
    )


resume = click.option("--resume", is_flag=True, help="Go on from what an interrupted run to OUT finished.")
out = _together(
    click.option("-o", "--out", metavar="OUT", required=True, help="The GeoTIFF to write, or a .vrt over parts."),
    resume,
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
cog = click.option("--cog", is_flag=True, help="Write a Cloud Optimized GeoTIFF, with overviews.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Compute on the dask cluster at this address.")
sensor = click.option("--sensor", metavar="NAME|FILE", help="A camera, or a .toml of your own.  [default: recognised]")
psf_sigma = _down_and_across("--psf-sigma", "The blur, as a Gaussian's sigma in pixels.")
psf_mtf = _down_and_across("--psf-mtf", "Or as its gain at the Nyquist frequency.")
gaussian_blur = _together(psf_sigma, psf_mtf, _down_and_across("--psf-eifov", "Or as its EIFOV, in metres."))
noise = click.option("--noise", type=float, metavar="SIGMA", help="The noise, in counts.  [default: measured]")
blur_and_noise = _together(
    gaussian_blur, click.option("--psf-file", metavar="FILE", help="Or as a kernel: text, .npy or an image."), noise
)
display = _together(
    click.option("--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON document."),
)
bands = click.option(
    "--bands", metavar="LIST", help="Names or positions, such as red,green,blue or 3,2,1.  [default: all]"
)
pairing = _together(
    click.option(
        "--align",
        metavar="auto|global|none",
        help="Undo the MS's shift place by place, only its scene-wide part, or not at all.  [default: auto]",
    ),
    click.option("--same-extent", is_flag=True, help="Take images without georeferencing to cover the same ground."),
)
tile_size = click.option("--tile-size", type=int, metavar="N", help="Pixels a side of each task.")
reading = _together(
    sensor,
    click.option("--bounds", metavar="LEFT BOTTOM RIGHT TOP", help="The area to work on, in the image's CRS."),
    click.option("--nodata", metavar="VALUE", help="For inputs without the tag; none keeps a zero border as data."),
    click.option("--threads", type=int, metavar="N", help="[default: one a core]"),
)
writing = _together(
    click.option("--dtype", metavar="TYPE", help="The output's data type.  [default: that of the bands]"),
    _key_values("--co", "creation_options", help="A GDAL creation option, such as COMPRESS=NONE."),
    overwrite,
)
shared = _together(reading, tile_size, scheduler, writing, cog, display)
