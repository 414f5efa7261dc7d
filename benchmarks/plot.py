"""Time against error, as an SVG."""

import math
from pathlib import Path
from xml.sax.saxutils import escape

_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 690, 20, 400


def plot(points: dict[str, tuple[float, float]], ours: set[str], path: Path) -> None:
    """``points`` holds each tool's seconds and ERGAS. Both axes are logarithmic."""

    def axis(values: list[float], start: float, stop: float):
        low, high = math.log(min(values) / 1.08), math.log(max(values) * 1.12)
        ticks = [t for t in (1, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 15, 20, 30, 50, 70, 100, 200) if low < math.log(t) < high]
        return ticks, lambda value: round(start + (math.log(value) - low) / (high - low) * (stop - start), 1)

    (times, x), (errors, y) = (
        axis([point[way] for point in points.values()], *ends)
        for way, ends in enumerate([(_LEFT, _RIGHT), (_BOTTOM, _TOP)])
    )
    parts = [
        f'<path d="M{x(t)} {_TOP}V{_BOTTOM}" stroke="#ddd"/><text x="{x(t) - 6}" y="416">{t}</text>' for t in times
    ]
    parts += [
        f'<path d="M{_LEFT} {y(e)}H{_RIGHT}" stroke="#ddd"/><text x="34" y="{y(e) + 4}">{e}</text>' for e in errors
    ]
    labels: list[tuple[float, float]] = []
    for name, (seconds, ergas) in sorted(points.items(), key=lambda item: -item[1][1]):
        colour, left, top = "#0b63c5" if name in ours else "#d9480f", x(seconds), y(ergas) + 4
        while any(abs(left - a) < 70 and abs(top - b) < 11 for a, b in labels):
            top += 2
        labels.append((left, top))
        parts.append(f'<circle cx="{left}" cy="{y(ergas)}" r="3.5" fill="{colour}"/>')
        parts.append(f'<text x="{left + 7:.1f}" y="{top:.1f}" fill="{colour}">{escape(name)}</text>')
    parts.append('<text x="330" y="436">Wall time, s</text><text transform="rotate(-90)" x="-230" y="16">ERGAS</text>')
    head = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 446" font-family="sans-serif" font-size="11">'
    path.write_text("\n".join([head, '<rect width="760" height="446" fill="#fff"/>', *parts, "</svg>\n"]))
