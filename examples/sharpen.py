"""Sharpen a scene from Python, and print what was measured.

python examples/sharpen.py PAN.tif MS.tif OUT.tif
"""

import sys

import geofuse


def show_progress(done: int, total: int) -> None:
    print(f"\r{done} of {total} tiles", end="\n" if done == total else "", file=sys.stderr)


def main(pan: str, ms: str, out: str) -> None:
    try:
        result = geofuse.pansharpen(pan, ms, out, progress=show_progress)
    except geofuse.GeofuseError as error:
        sys.exit(str(error))
    for number, band in enumerate(result.measured["bands"], start=1):
        print(f"band {number}: shift {band['shift']} pan pixels, MTF at Nyquist {band['mtf_at_nyquist']}")


if __name__ == "__main__":
    main(*sys.argv[1:])
