"""The commands that work on several views of one place."""

from typing import Any

import click

import geofuse
from geofuse.cli import options
from geofuse.cli.console import console
from geofuse.cli.summary import summarise, summarise_motion, summarise_plan
from geofuse.methods import registry
from geofuse.options import SuperresOptions, WriteOptions


@click.command(cls=options.Command)
@click.argument("frames", metavar="FRAME...", nargs=-1, required=True)
@options.out()
@click.option("--mask", "masks", metavar="FILE", multiple=True, help="One a frame, in their order; 0 is invalid.")
@options.of(SuperresOptions, method=options.methods("superres"))
def superres(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Merge several views of one place into a finer image.

    A FRAME is an image, or a folder with the bands of one date. The first sets the footprint and the brightness,
    and breaks ties where the frames disagree.
    """
    with console(quiet, as_json) as screen:
        result = geofuse.superres(**options.given(arguments), progress=screen.progress)
    screen.show(result, summarise(result))


@click.command(cls=options.Command)
@click.argument("reference")
@click.argument("moving")
@click.option("-o", "--out", metavar="OUT", help="Write MOVING, aligned.")
@click.option("--model", metavar="NAME", help=f"{'|'.join(registry.names('register'))}.  [default: shift]")
@click.option(
    "--grid",
    metavar="reference|own",
    help="Resample onto REFERENCE, or keep the pixels and correct the georeferencing.  [default: reference]",
)
@options.of(WriteOptions)
def register(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Measure how MOVING lies on REFERENCE, beyond their georeferencing."""
    with console(quiet, as_json) as screen:
        motion = geofuse.register(**options.given(arguments), progress=screen.progress)
    screen.show(motion, summarise_motion(motion))


@click.command("lms-plan", cls=options.Command)
@click.option("--noise", type=float, metavar="SIGMA", help="In DN.  [default: 3.16]")
@click.option("--registration-error", type=float, metavar="SIGMA", help="In pixels of a frame.  [default: 0.05]")
@click.option("--contrast", type=float, metavar="SIGMA", help="Of the scene, in DN.  [default: 50]")
@click.option("--rho", type=float, help="The correlation between neighbouring fine pixels.  [default: 0.95]")
@click.option("--frames", type=int, metavar="N", help="[default: 30]")
@click.option("--step", type=float, metavar="MU", help="Predict for this step.  [default: advised]")
@click.option("--iterations", type=int, metavar="K", help="Predict for this many a frame.  [default: advised]")
@options.of(SuperresOptions, only=["scale", "psf_sigma", "psf_mtf"], scale="2, 3 or 4.  [default: 2]")
def lms_plan(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Advise the step of superres --method lms, and predict its error after each frame."""
    with console(quiet, as_json) as screen:
        plan = geofuse.lms_plan(**options.given(arguments))
    screen.show(plan, summarise_plan(plan))
