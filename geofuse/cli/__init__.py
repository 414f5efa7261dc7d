"""The command line. A command parses, calls a job and prints; checks and defaults live in the jobs."""

import os
from typing import Any

import click

import geofuse
from geofuse.cli import describe, options
from geofuse.cli.console import console
from geofuse.cli.summary import summarise, summarise_demo


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(geofuse.__version__, prog_name="geofuse")
def main() -> None:
    """Make satellite images sharper, and keep them true."""
    # The matrices here are tiny; a pool of BLAS threads would only spin against the tile threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@main.command(cls=options.Command)
@click.argument("pan", metavar="PAN|FOLDER")
@click.argument("ms", nargs=-1)
@options.out
@options.method("pansharpen")
@click.option("--bands", metavar="LIST", help="Names or positions, such as red,green,blue or 3,2,1.  [default: all]")
@click.option("--align", metavar="auto|none", help="Measure and undo the MS's shift, or not.  [default: auto]")
@click.option("--same-extent", is_flag=True, help="Take images without georeferencing to cover the same ground.")
@click.option("--restore", metavar="METHOD", help="Restore the pan first, in the same pass: pocs.")
@options.blur_and_noise
@options.shared
def pansharpen(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Sharpen the MS bands with the detail in PAN.

    MS is one stack, or one file a band. Or give a product FOLDER, .zip or .tar, in which both are found.
    The output lies on the pan's grid.
    """
    with console(quiet, as_json) as screen:
        result = geofuse.pansharpen(**options.given(arguments), progress=screen.progress)
    screen.show(result, summarise(result))


@main.command(cls=options.Command)
@click.argument("image")
@options.out
@options.method("restore")
@options.blur_and_noise
@options.shared
def restore(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Undo the sensor's blur in every band of IMAGE."""
    with console(quiet, as_json) as screen:
        result = geofuse.restore(**options.given(arguments), progress=screen.progress)
    screen.show(result, summarise(result))


@main.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@options.sensor
@options.display
def info(paths: tuple[str, ...], sensor: str | None, quiet: bool, as_json: bool) -> None:
    """Describe images or product folders, and say what pansharpen would do with them."""
    with console(quiet, as_json) as screen:
        found = geofuse.info(*paths, sensor=sensor)
    screen.show(found, describe.inputs(found))


@main.command()
@options.sensor
@options.display
def sensors(sensor: str | None, quiet: bool, as_json: bool) -> None:
    """List the cameras that geofuse knows, with their bands and blur."""
    with console(quiet, as_json) as screen:
        from geofuse.jobs.info import catalogue_entries

        catalogue = catalogue_entries(sensor)
    screen.show(catalogue, describe.sensors(catalogue))


@main.command()
@click.argument("folder", metavar="[DIR]", default="geofuse-demo")
@options.overwrite
@options.display
def demo(folder: str, overwrite: bool, quiet: bool, as_json: bool) -> None:
    """Make a small scene in DIR, then sharpen, restore and score it.

    DIR is geofuse-demo by default. An earlier demo in it is replaced.
    """
    with console(quiet, as_json) as screen:
        from geofuse.jobs.demo import run_demo

        result = run_demo(folder, overwrite, screen.progress)
    screen.show(result, summarise_demo(result))
