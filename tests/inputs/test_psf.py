"""Every way to give the PSF."""

import json

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.scenes import CBERS_PSF, write
from tests.support.blurred import OBSERVED
from tests.support.cli import run
from tests.support.signals import SKEW


@pytest.mark.parametrize(
    ("words", "sigma"),
    [
        (["--psf-sigma", "0.7"], (0.7, 0.7)),
        (["--psf-mtf", "0.3", "0.1"], (0.4939, 0.6831)),
        (["--psf-eifov", "35.2", "67.5"], CBERS_PSF),  # those of the CBERS CCD, on its 20 m pixels
    ],
)
def test_a_gaussian_is_given_in_pixels_by_its_mtf_or_in_metres(tmp_path, out, words, sigma):
    result = run("restore", *words, write(tmp_path / "in.tif", OBSERVED, 20), "-o", out, "--json")
    np.testing.assert_allclose(json.loads(result.stdout)["measured"]["bands"][0]["psf_sigma"], sigma, atol=1e-3)


def text_of(separator, decimal=".", before="", newline="\n"):
    rows = (separator.join(f"{value:g}".replace(".", decimal) for value in row) for row in 5 * SKEW)
    return before + newline.join(rows) + newline


KERNEL_FILES = {
    "spaces.txt": lambda path: path.write_text(text_of("  ", before="# measured\n\n")),
    "commas.CSV": lambda path: path.write_bytes(text_of(",", newline="\r\n").encode("utf-8-sig")),
    "comma and space.txt": lambda path: path.write_text(text_of(", ")),
    "decimal commas.csv": lambda path: path.write_text(text_of(";", ",", "sep=;\n")),
    "unicode.txt": lambda path: path.write_bytes(text_of("\t", ",").encode("utf-16")),
    "titled.csv": lambda path: path.write_bytes(text_of(",", before="Câmera 2, média,,\n,,\n").encode("cp1252")),
    "whole.csv": lambda path: np.savetxt(path, np.rint(20 * SKEW), "%d", ", "),
    "even.npy": lambda path: np.save(path, np.pad(SKEW, [(1, 0), (3, 2)])),
    "picture.png": lambda path: write(path, 200 * SKEW, dtype="uint8", driver="PNG"),
}


@pytest.mark.parametrize("name", KERNEL_FILES)
def test_a_kernel_is_read_however_it_was_saved(tmp_path, name):
    KERNEL_FILES[name](tmp_path / name)
    result = geofuse.restore(OBSERVED, method="van-cittert", psf_file=tmp_path / name, parameters={"iterations": 1})
    np.testing.assert_allclose(result, 2 * OBSERVED - ndimage.convolve(OBSERVED, SKEW), atol=0.01)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "No such file"),
        ("", "no table of numbers"),
        ("1 2 3\n4 5\n", "no table of numbers"),
        ("a b\nc d\n", "no table of numbers"),
        ("#DIV/0!,2,1\n2,4,2\n1,2,1\n", "no table of numbers"),
        ("x,2,1\n2,4,2\n1,2,1\n", "no table of numbers"),
        ("1 nan 1", "no table of numbers"),
        ("-1 2 -1", "sum to about 0"),
        ("1 " * 66, "over 65 pixels"),
    ],
)
def test_a_bad_kernel_is_refused_by_name(tmp_path, content, words):
    if content is not None:
        (tmp_path / "psf.txt").write_text(content)
    with pytest.raises(geofuse.InputError, match=rf"psf\.txt: .*{words}"):
        geofuse.restore(OBSERVED, psf_file=tmp_path / "psf.txt")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"psf_sigma": 1, "psf_mtf": 0.3}, "Give one of them"),
        ({"psf_mtf": 0}, "above 0"),
        ({"psf_eifov": 60}, "no projected CRS"),
    ],
)
def test_blur_options_that_cannot_hold_are_refused(options, words):
    with pytest.raises(geofuse.GeofuseError, match=words):
        geofuse.restore(OBSERVED, **options)
