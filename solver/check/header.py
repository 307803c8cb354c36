"""Judge a file's own WCS by its worst point, once the stars have borne out a part of it."""

from dataclasses import replace

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.camera.mapping import CameraModel
from solver.camera.pixels import Pixel
from solver.check.survey import covered_px
from solver.results import Failure, Result, Solution

_MOST_MISS = 0.005  # of the diagonal
_GRID_STEPS = 19


def judged_header(solution: Solution, header: CameraModel, first_pixel: Pixel) -> Result:
    """The fresh fit with its greatest distance from the `header`; or a failure, if that shows the header wrong."""
    xy = header.points(_GRID_STEPS)
    if solution.camera.is_curved:  # a fisheye's corners may show no sky
        axis = solution.astrometry.reference.xy
        xy = xy[np.linalg.norm(xy - axis, axis=1) <= np.linalg.norm(solution.matched.xy - axis, axis=1).max()]
    xy = np.vstack([xy, solution.matched.xy])
    misses_px = separation_rad(solution.to_sky(xy), header.to_sky(xy)) / (solution.scale_arcsec_px * ARCSEC)
    worst = np.nanargmax(misses_px)
    miss_px = float(misses_px[worst])
    allowed_px = max(_MOST_MISS * 2 * header.radius_px, covered_px(solution))
    if miss_px <= allowed_px:
        return replace(solution, header_offset_px=miss_px)
    x, y = xy[worst].clip(0, (header.width - 1, header.height - 1)) + first_pixel + 1
    reason = (
        f"the WCS is {miss_px:.3g} pixels off at its worst point, x {x:.0f} and y {y:.0f}, "
        f"where {allowed_px:.2g} are allowed"
    )
    return Failure("wcs_rejected", reason, "solve the file afresh", solution.effort, solution.sources_xy)
