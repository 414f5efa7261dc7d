"""Results, in words."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geofuse.jobs.demo import Demo
    from geofuse.jobs.result import Result


def summarise(result: "Result") -> str:
    lines = [f"Wrote {result.path} ({result.method}, {result.timings['total']:.1f} s)"]
    measured = result.measured
    if "pan" in (inputs := result.inputs) and all(inputs["bands"]):
        sensor = f" ({inputs['sensor']})" if inputs["sensor"] else ""
        lines += [f"  Pan       {inputs['pan'][0]}", f"  Bands     {', '.join(inputs['bands'])}{sensor}"]
    if measured.get("calibrated"):
        lines.append(f"  MS shift  {_pair(measured['shift'], '+.2f')} pan pixels")
        if any(measured["drift"]):
            lines.append(f"  MS drift  {_pair(measured['drift'])} pan pixels over the scene")
        lines.append(f"  MS blur   {_pair(measured['blur_sigma'])} pan pixels (sigma)")
    restoration = measured.get("restore", measured)
    if "psf_from" in restoration:
        for index, band in enumerate(restoration["bands"], start=1):
            name = "Pan     " if "restore" in measured else f"Band {index:<3}"
            blur = f"{_pair(band['psf_sigma'])} pixels (sigma, {restoration['psf_from']})"
            lines.append(f"  {name}  blur {blur}; noise {band['noise']:.3g}")
    return "\n".join(lines)


def summarise_demo(demo: "Demo") -> str:
    rows = [
        f"  {name:<14}{scores['ergas']:>7.2f}{scores['sam']:>10.2f}{scores['psnr']:>11.1f}"
        for name, scores in demo.methods.items()
    ]
    return "\n".join(
        [
            "Pansharpening, against the known truth:",
            f"  {'method':<14}{'ERGAS':>7}{'SAM, deg':>10}{'PSNR, dB':>11}",
            *rows,
            f"  MS shift found: {_pair(demo.shift, '+.2f')} pan pixels; true: {_pair(demo.true_shift, '+.2f')}",
            f"Restoration of a blurred, noisy band: ISNR {demo.isnr:+.1f} dB",
            f"The GeoTIFFs are in {demo.folder}. {demo.picture.name} shows before (left) and after (right).",
        ]
    )


def _pair(values: Any, spec: str = ".2f") -> str:
    return f"{values[0]:{spec}} down, {values[1]:{spec}} across"
