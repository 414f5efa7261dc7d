"""Checks that a failed run leaves the earlier output alone."""

from click.testing import CliRunner

from geofuse.cli import main


def fails(arguments, out, status, *words):
    out.write_bytes(b"the old output")
    result = CliRunner().invoke(main, [*map(str, arguments), "-o", str(out), "--overwrite"], catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (status, "")
    assert len(result.stderr.splitlines()) == 1
    assert all(word in result.stderr for word in words), result.stderr
    assert_untouched(out)


def assert_untouched(out):
    assert list(out.parent.iterdir()) == [out]
    assert out.read_bytes() == b"the old output"
