"""The cards beside the WCS with which a Webb header says where the telescope pointed.

An *attitude* is an RA, a Dec and the position angle of the telescope's V3 axis there, all in degrees.
"""

import math
from collections.abc import Mapping

import numpy as np
from astropy.io import fits

from catalogs.fits.cards import card_number, card_values
from catalogs.sky.sphere import ra_dec_deg, tangent_frame
from solver.camera.header import HeaderCamera
from solver.camera.mapping import CameraModel, camera_axes
from solver.output.solved_header import WCS_NAME, exact_card, sky_region

Attitude = tuple[float, float, float]

_REFERENCE = ("RA_REF", "DEC_REF", "ROLL_REF")  # the attitude from which the pipeline builds a gwcs
_BORESIGHT = ("RA_V1", "DEC_V1", "PA_V3")


def is_webb(cards: Mapping[str, object]) -> bool:
    return str(cards.get("TELESCOP")).upper() == "JWST"


def attitude_axes(ra_deg: float, dec_deg: float, angle_deg: float) -> np.ndarray:
    """Unit vectors along V2, along V3 and outward."""
    sine, cosine = math.sin(math.radians(angle_deg)), math.cos(math.radians(angle_deg))
    return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]) @ tangent_frame(ra_deg, dec_deg)


def attitude_of(axes: np.ndarray) -> Attitude:
    """The inverse of `attitude_axes`."""
    ra, dec = map(float, ra_dec_deg(axes[2]))
    east, north, _ = tangent_frame(ra, dec) @ axes[1]
    return ra, dec, math.degrees(math.atan2(east, north)) % 360


def repoint(header: fits.Header, old: fits.Header, camera: CameraModel, reference: Attitude | None) -> None:
    """Bring a solved header's other cards to its `camera`. The `reference` attitude is that of its gwcs, if known."""
    header["WCSNAME"] = (WCS_NAME, "name of this WCS")
    if region := sky_region(camera):
        header["S_REGION"] = region
    if "CDELT1" in old and "CD1_1" not in old:
        _split_matrix(header, camera.astrometry.scale_arcsec_px / 3600)
    before = _attitude(header, _REFERENCE)
    if before and reference:
        turn: np.ndarray | None = attitude_axes(*before).T @ attitude_axes(*reference)
    else:
        turn = _turn_between(
            HeaderCamera.of(card_values(old.tostring().encode()), camera.width, camera.height), camera, before
        )
    if turn is None:  # Nothing says how the old angles lay on the picture.
        for keyword in (*_REFERENCE, *_BORESIGHT, "PA_APER"):
            header.remove(keyword, ignore_missing=True)
        return
    for keywords in (_REFERENCE, _BORESIGHT):
        if attitude := _attitude(header, keywords):
            header.update(zip(keywords, attitude_of(attitude_axes(*attitude) @ turn), strict=True))
    if math.isfinite(angle := card_number(header.get("PA_APER"))):
        ra, dec = before[:2] if before else attitude_of(camera.astrometry.axes @ turn.T)[:2]
        header["PA_APER"] = attitude_of(attitude_axes(ra, dec, angle) @ turn)[2]


def _attitude(header: fits.Header, keywords: tuple[str, str, str]) -> Attitude | None:
    ra, dec, angle = (card_number(header.get(keyword)) for keyword in keywords)
    return (ra, dec, angle) if math.isfinite(ra + dec + angle) else None


def _turn_between(old: HeaderCamera, new: CameraModel, reference: Attitude | None) -> np.ndarray | None:
    """The rotation of row vectors that takes the reference pixel and its y axis from one camera to the other."""
    if not old.is_usable:
        return None
    xy = old.centre_px
    if reference:
        found = old.astrometry.to_pixels(attitude_axes(*reference)[2:])[0]
        xy = found if (np.abs(found - xy) <= xy).all() else xy
    skies = (camera.to_sky(np.array([xy, xy + np.array([0, 1])])) for camera in (old, new))
    before, after = (camera_axes(sight, above - sight, 1) for sight, above in skies)
    return before.T @ after


def _split_matrix(header: fits.Header, scale_deg_px: float) -> None:
    """Write CD as CDELT and PC, where the pipeline's readers of a resampled picture look for the scale."""
    for axis in (1, 2):
        header.insert("CD1_1", exact_card(f"CDELT{axis}", scale_deg_px, "degrees per pixel"))
    for term in ("1_1", "1_2", "2_1", "2_2"):
        header.insert(f"CD{term}", exact_card(f"PC{term}", header[f"CD{term}"] / scale_deg_px, ""))
        del header[f"CD{term}"]
