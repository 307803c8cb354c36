"""Give a result in other pixel coordinates, for a list whose frame does not start at (0, 0)."""

from dataclasses import replace

from solver.camera.pixels import ZERO_PIXEL, Pixel
from solver.results import Result


def shifted_result(result: Result, step: Pixel) -> Result:
    """The same result, with `step` added to the coordinates of every pixel."""
    if step == ZERO_PIXEL:
        return result
    if not result:
        return replace(result, sources_xy=result.sources_xy + step)
    return replace(
        result,
        camera=result.camera.shifted(step),
        matched=result.matched._replace(xy=result.matched.xy + step),
        pattern_xy=result.pattern_xy + step,
        sources_xy=result.sources_xy + step,
    )
