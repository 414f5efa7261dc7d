"""Where in a window the report looks."""

from geofuse.grid import Box


def around_middle(box: Box, side: int) -> Box:
    """Return a square with the same middle, which may be the larger of the two."""
    return Box(0, 0, side, side).moved((box.top + box.bottom - side) // 2, (box.left + box.right - side) // 2)
