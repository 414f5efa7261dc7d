"""``rio geofuse``: the same commands, under rio's own options for GDAL."""

import logging

import click

from geofuse.cli import main


@click.group(
    "geofuse",
    cls=type(main),
    commands=main.commands,
    params=list(main.params),
    help=main.help,
    context_settings=main.context_settings,
)
@click.pass_context
def geofuse(context: click.Context) -> None:
    context.with_resource(context.obj["env"])
    if context.obj["verbosity"] <= 0:  # rio would print GDAL's log, of which geofuse reports what matters
        logging.getLogger("rasterio").propagate = False
    context.invoke(main)
