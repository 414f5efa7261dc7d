"""Running the command line in this process."""

from click.testing import CliRunner

from geofuse.cli import main


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
