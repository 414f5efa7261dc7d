"""Options that several commands take, declared once."""

import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import click

from geofuse.methods import registry

Decorator = Callable[[Any], Any]


class Command(click.Command):
    """Takes ``--bounds`` as four words, like GDAL, or as one, like rio."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if "--bounds" in args:
            start = stop = args.index("--bounds") + 1
            while stop < min(start + 4, len(args)) and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?,?", args[stop], re.I):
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


def method(job: str) -> Decorator:
    names = registry.names(job)
    return _together(
        click.option("--method", metavar="NAME", help=f"{', '.join(names)}.  [default: {names[0]}]"),
        parameters,
    )


out = _together(
    click.option("-o", "--out", metavar="OUT", required=True, help="The GeoTIFF to write, or a .vrt over parts."),
    click.option("--resume", is_flag=True, help="Go on from what an interrupted run to OUT finished."),
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
cog = click.option("--cog", is_flag=True, help="Write a Cloud Optimized GeoTIFF, with overviews.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Compute on the dask cluster at this address.")
sensor = click.option("--sensor", metavar="NAME|FILE", help="A camera, or a .toml of your own.  [default: recognised]")
blur_and_noise = _together(
    click.option("--psf-sigma", type=float, nargs=2, metavar="Y X", help="The blur to undo, in pixels."),
    click.option("--noise", type=float, metavar="SIGMA", help="The noise, in counts.  [default: measured]"),
)
display = _together(
    click.option("--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON document."),
)
bands = click.option(
    "--bands", metavar="LIST", help="Names or positions, such as red,green,blue or 3,2,1.  [default: all]"
)
pairing = _together(
    click.option("--align", metavar="auto|none", help="Measure and undo the MS's shift, or not.  [default: auto]"),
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
