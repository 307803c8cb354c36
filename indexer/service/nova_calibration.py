"""A solution in the terms of the Astrometry.net API."""

import math
from pathlib import Path

from catalogs.base.streams import open_bytes
from solver.inputs.signatures import SIGNATURE_BYTES, format_of
from solver.results import Solution


def is_jpeg_or_png(path: Path) -> bool:
    with open_bytes(path) as stream:
        return format_of(stream.read(SIGNATURE_BYTES), path) in ("JPEG", "PNG")


def nova_calibration(solution: Solution, is_photo: bool) -> dict[str, float]:
    """With the parity p = sign(det CD), the orientation is -atan2(p CD2_1 - CD1_2, p CD1_1 + CD2_2), in degrees.

    For a JPEG or a PNG, which `is_photo`, it is 180° less that angle. Clients correct for the difference.
    """
    fit = solution.astrometry
    cd1_1, cd1_2, cd2_1, cd2_2 = fit.cd_deg_px
    parity = 1.0 if fit.determinant >= 0 else -1.0
    orientation = -math.degrees(math.atan2(parity * cd2_1 - cd1_2, parity * cd1_1 + cd2_2))
    width_arcsec = 3600 * fit.width * math.hypot(cd1_1, cd2_1)
    height_arcsec = 3600 * fit.height * math.hypot(cd1_2, cd2_2)
    return {
        "ra": solution.ra_deg,
        "dec": solution.dec_deg,
        "radius": math.hypot(width_arcsec, height_arcsec) / 2 / 3600,
        "width_arcsec": width_arcsec,
        "height_arcsec": height_arcsec,
        "pixscale": solution.scale_arcsec_px,
        "orientation": (180 - orientation) % 360 if is_photo else orientation,
        "parity": parity,
    }
