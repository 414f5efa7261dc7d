"""The command line. A command parses, calls a job and prints; checks and defaults live in the jobs."""

import atexit
import gc
import os
from typing import Any

import click

import geofuse
from geofuse.cli import describe, options, tables
from geofuse.cli.batch import batch
from geofuse.cli.console import console
from geofuse.cli.frames import lms_plan, register, superres
from geofuse.cli.summary import summarise, summarise_demo
from geofuse.credentials import without_credentials
from geofuse.methods import registry
from geofuse.options import AssessOptions, CompareOptions, PansharpenOptions, ReadOptions, RestoreOptions, WriteOptions


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:  # it quotes the arguments, and one may be a signed URL
            if (message := without_credentials(error.format_message())) != error.format_message():
                raise click.UsageError(message, error.ctx) from None
            raise


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(geofuse.__version__, prog_name="geofuse")
def main() -> None:
    """Make satellite images sharper, and keep them true."""
    # The matrices here are tiny; a pool of BLAS threads would only spin against the tile threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries' imports make many lasting objects. Searching those for garbage, again and again and at exit,
    # would slow a small job.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


for command in (superres, register, lms_plan, batch):
    main.add_command(command)


@main.command(cls=options.Command)
@click.argument("pan", metavar="PAN|FOLDER")
@click.argument("ms", nargs=-1)
@options.out()
@options.of(PansharpenOptions, method=options.methods("pansharpen"))
def pansharpen(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Sharpen the MS bands with the detail in PAN.

    MS is one stack, or one file a band. Or give a product FOLDER, .zip or .tar, or a STAC item, in which both are
    found. PAN may be a sharp image of several bands, as the 10 m bands of a Sentinel-2 product are.
    The output lies on the pan's grid.
    """
    with console(quiet, as_json) as screen:
        result = geofuse.pansharpen(**options.given(arguments), progress=screen.progress)
    screen.show(result, summarise(result))


@main.command(cls=options.Command)
@click.argument("image")
@options.out()
@options.of(RestoreOptions, method=options.methods("restore"), scale="Restore onto a grid 2, 3 or 4 times finer.")
def restore(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Measure and undo the blur in every band of IMAGE, after removing any stripes."""
    with console(quiet, as_json) as screen:
        result = geofuse.restore(**options.given(arguments), progress=screen.progress)
    screen.show(result, summarise(result))


@main.command(cls=options.Command)
@click.argument("image")
@click.option("--reference", metavar="TRUTH", help="The true image, on the same grid.")
@click.option("--ratio", type=float, metavar="N", help="For ERGAS: MS pixel size over pan pixel size.")
@click.option("--peak", type=float, metavar="VALUE", help="For PSNR and SSIM.  [default: from the bit depth]")
@click.option("--pan", metavar="PAN|FOLDER", help="Without a reference: the pan that IMAGE was fused from.")
@click.option("--ms", metavar="MS", multiple=True, help="And its bands; repeat for one file a band.")
@click.option(
    "--protocol",
    metavar="geofuse|toolbox",
    help="Allow for the measured blur and shifts, or score as Vivone's toolbox does for papers.  [default: geofuse]",
)
@options.of(AssessOptions)
def assess(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Score IMAGE against a reference, or against the pan and the MS that it came from.

    --bands says which bands of the reference or the MS the image holds.
    """
    with console(quiet, as_json) as screen:
        scores = geofuse.assess(**options.given(arguments), progress=screen.progress)
    screen.show(scores, tables.assessment(scores))


@main.command(cls=options.Command)
@click.argument("pan", metavar="PAN|FOLDER|IMAGE")
@click.argument("ms", nargs=-1)
@options.out("REPORT.html", "The report to write.")
@click.option("--methods", metavar="LIST", help="Such as calibrated,gsa,ihs.  [default: all]")
@options.of(CompareOptions)
def compare(quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Try the methods on windows of a scene, and rank them in an HTML report.

    A pan with its bands, or a product FOLDER, tries pansharpening. One IMAGE tries restoration: it is blurred,
    given noise, and restored.
    """
    with console(quiet, as_json, "Methods") as screen:
        document = geofuse.compare(**options.given(arguments), progress=screen.progress)
    screen.show(document, tables.ranking(document))


@main.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--blur", is_flag=True, help="Measure the blur of each band, as restore does.")
@options.of(ReadOptions, only=["sensor"])
def info(paths: tuple[str, ...], blur: bool, sensor: str | None, quiet: bool, as_json: bool) -> None:
    """Describe images or product folders, and say what pansharpen would do with them."""
    with console(quiet, as_json) as screen:
        found = geofuse.info(*paths, sensor=sensor, blur=blur)
    screen.show(found, describe.inputs(found))


@main.command()
@options.of(ReadOptions, only=["sensor"])
def sensors(sensor: str | None, quiet: bool, as_json: bool) -> None:
    """List the cameras that geofuse knows, with their bands and blur."""
    with console(quiet, as_json) as screen:
        from geofuse.jobs.info import catalogue_entries

        catalogue = catalogue_entries(sensor)
    screen.show(catalogue, describe.sensors(catalogue))


@main.command()
@options.display
def methods(quiet: bool, as_json: bool) -> None:
    """List the methods, with their parameters and sources."""
    with console(quiet, as_json) as screen:
        listed = registry.described()
    screen.show(listed, describe.methods(listed))


@main.command()
@click.argument("folder", metavar="[DIR]", default="geofuse-demo")
@options.of(WriteOptions, only=["overwrite"])
def demo(folder: str, overwrite: bool, quiet: bool, as_json: bool) -> None:
    """Make a small scene in DIR, then sharpen, restore and score it.

    DIR is geofuse-demo by default. An earlier demo in it is replaced.
    """
    with console(quiet, as_json) as screen:
        from geofuse.jobs.demo import run_demo

        result = run_demo(folder, overwrite, screen.progress)
    screen.show(result, summarise_demo(result))
