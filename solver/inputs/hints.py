"""What a file's header says about scale and pointing. Headers are often wrong, so these are only tried first."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from catalogs.base.numbers import parse_sexagesimal
from catalogs.fits.cards import Cards, card_number
from catalogs.sky.sphere import ARCSEC, from_tangent_plane, ra_dec_deg, tangent_frame
from solver.inputs.pixel_shape import shape_from_cards, usable_aspect

# How far the true scale may lie from a stated one, as a factor. A WCS made from a mount's settings is a few per cent
# off; a nominal focal length changes with focus and reducers; EXIF rounds it, and makers differ on the sensor's size.
WCS_SLACK = 1.1
OPTICS_SLACK = 1.2
EXIF_SLACK = 1.25
AXY_SLACK = 1.01  # leaves a range to search where the two stated bounds are equal
# Added to the field's radius. It covers a mount's error and coordinates of the date (0.014° per year from 2000).
WCS_POINTING_DEG = 0.5
MOUNT_POINTING_DEG = 2.0
# Scales outside this range, in arcsec per pixel, are placeholders: a CDELT of 1 degree is the FITS default.
SCALE_RANGE = (1e-3, 3000.0)
FILM_WIDTH_MM = 36
FILM_DIAGONAL_MM = math.hypot(FILM_WIDTH_MM, 24)

POINTING_CARDS = (
    ("RA", "DEC"),
    ("OBJCTRA", "OBJCTDEC"),
    ("TELRA", "TELDEC"),
    ("RA_DEG", "DEC_DEG"),
    ("RA_TARG", "DEC_TARG"),
    ("RA_CENT", "DEC_CENT"),
    ("OBJRA", "OBJDEC"),
    ("RA-MNT", "DEC-MNT"),
)
SCALE_CARDS = ("PIXSCALE", "SECPIX", "SECPIX1", "PIXSCAL1", "SCALE")

_MM_PER_PLANE_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
# No camera's sensor is wider than medium format or narrower than a webcam's.
_SENSOR_RANGE_MM = (2.0, 70.0)


@dataclass(frozen=True)
class HeaderHints:
    """What a header suggests about a picture. It is false if it suggests nothing.

    - `scale_arcsec_px`: the lowest and highest scale in arcsec per pixel, or None.
    - `near_deg`: the RA, Dec and radius, in degrees, of a circle that should hold the picture's centre; or None.
    - `pixel_aspect`: a pixel's width over its height, if the pixels are not square; or else None.
    """

    scale_arcsec_px: tuple[float, float] | None = None
    near_deg: tuple[float, float, float] | None = None
    pixel_aspect: float | None = None

    def __bool__(self) -> bool:
        return bool(self.scale_arcsec_px or self.near_deg or self.pixel_aspect)


def hints_from_cards(cards: Cards, width: int, height: int) -> HeaderHints:
    """Hints from FITS cards: those of an `axy` file, else a WCS, else the mount's and the optics' settings."""
    matrix = _wcs_matrix_deg(cards)
    wcs_scale = _bounds(3600 * math.sqrt(abs(np.linalg.det(matrix))), WCS_SLACK) if matrix is not None else None
    aspect = shape_from_cards(cards).aspect
    scale = _axy_scale(cards) or wcs_scale or _with_mean_scale(_optics_scale(cards), aspect)
    if matrix is not None and wcs_scale:
        aspect = usable_aspect(math.hypot(*matrix[:, 0]) / math.hypot(*matrix[:, 1])) or aspect
    field_deg = math.hypot(width, height) / 2 * math.sqrt(scale[0] * scale[1]) / 3600 if scale else 0.0
    circles = [
        (_first(cards, "ANERA"), _first(cards, "ANEDEC"), _first(cards, "ANERAD")),
        (*_wcs_centre(cards, matrix if wcs_scale else None, width, height), field_deg + WCS_POINTING_DEG),
        *(
            (_angle_deg(cards.get(ra), is_ra=True), _angle_deg(cards.get(dec)), field_deg + MOUNT_POINTING_DEG)
            for ra, dec in POINTING_CARDS
        ),
    ]
    for ra, dec, radius in circles:
        # Capture programs write 0, 0 when no mount is connected.
        if abs(ra) <= 360 and abs(dec) <= 90 and radius > 0 and (ra, dec) != (0, 0):
            return HeaderHints(scale, (ra % 360, dec, min(radius, 180.0)), aspect)
    return HeaderHints(scale, None, aspect)


def hints_of_wcs(ra_deg: float, dec_deg: float, scale_arcsec_px: float, radius_px: float) -> HeaderHints:
    """Hints from a WCS that has been read already, with this centre and this scale."""
    if not (scale := _bounds(scale_arcsec_px, WCS_SLACK)):
        return HeaderHints()
    return HeaderHints(scale, (ra_deg, dec_deg, min(radius_px * scale_arcsec_px / 3600 + WCS_POINTING_DEG, 180.0)))


def hints_from_exif(tags: Mapping[int, object], width: int, height: int) -> HeaderHints:
    """The scale from a photograph's focal length, assuming that it may have been resized but not cropped."""
    from PIL.ExifTags import Base

    equivalent_mm = card_number(tags.get(Base.FocalLengthIn35mmFilm))
    if equivalent_mm > 0:
        pixel_rad = FILM_DIAGONAL_MM / math.hypot(width, height) / equivalent_mm
        return HeaderHints(_bounds(pixel_rad / ARCSEC, EXIF_SLACK))
    focal_mm = card_number(tags.get(Base.FocalLength))
    resolution = card_number(tags.get(Base.FocalPlaneXResolution))
    unit = card_number(tags.get(Base.FocalPlaneResolutionUnit, 2))  # the default is inches
    if not (focal_mm > 0 and resolution > 0 and unit in _MM_PER_PLANE_UNIT):
        return HeaderHints()
    stated = [side for tag in (Base.ExifImageWidth, Base.ExifImageHeight) if (side := card_number(tags.get(tag))) > 0]
    sensor_mm = max(stated or (width, height)) / resolution * _MM_PER_PLANE_UNIT[int(unit)]
    scale = _bounds(sensor_mm / max(width, height) / focal_mm / ARCSEC, EXIF_SLACK)
    if scale is None or not _SENSOR_RANGE_MM[0] < sensor_mm < _SENSOR_RANGE_MM[1]:
        return HeaderHints()
    # Editors rewrite the size but not the resolution, so a sensor that seems small may be up to full frame.
    return HeaderHints((scale[0], scale[1] * max(FILM_WIDTH_MM / sensor_mm, 1.0)))


def _bounds(scale: float, slack: float) -> tuple[float, float] | None:
    return (scale / slack, scale * slack) if SCALE_RANGE[0] < scale < SCALE_RANGE[1] else None


def _first(cards: Cards, *names: str, default: float = math.nan) -> float:
    return next((value for name in names if not math.isnan(value := card_number(cards.get(name)))), default)


def _with_mean_scale(bounds: tuple[float, float] | None, aspect: float | None) -> tuple[float, float] | None:
    """The optics give the scale along x. For oblong pixels, the bounds are widened to hold the mean of both axes."""
    return (bounds[0] / max(aspect**0.5, 1), bounds[1] / min(aspect**0.5, 1)) if bounds and aspect else bounds


def _axy_scale(cards: Cards) -> tuple[float, float] | None:
    low = _first(cards, "ANAPPL1")
    high = _first(cards, "ANAPPU1")
    return (low / AXY_SLACK, high * AXY_SLACK) if 0 < low <= high else None


def _optics_scale(cards: Cards) -> tuple[float, float] | None:
    # XPIXSZ includes binning by convention. Programs disagree on PIXSIZE1, so its bounds take in both readings.
    focal_mm = _first(cards, "FOCALLEN", "FOCAL")
    binning = max(_first(cards, "XBINNING", default=1.0), 1.0)
    per_micron = 1e-3 / focal_mm / ARCSEC if focal_mm > 0 else math.nan
    unbinned = _bounds(per_micron * _first(cards, "PIXSIZE1", "PIXSIZE"), OPTICS_SLACK)
    return (
        _bounds(per_micron * _first(cards, "XPIXSZ"), OPTICS_SLACK)
        or _bounds(_first(cards, *SCALE_CARDS), OPTICS_SLACK)
        or _bounds(_first(cards, "PLTSCALE") * _first(cards, "XPIXELSZ") / 1000, OPTICS_SLACK)
        or (unbinned and (unbinned[0], unbinned[1] * binning))
    )


def _wcs_matrix_deg(cards: Cards) -> np.ndarray | None:
    """Degrees per pixel from CD, from PC and CDELT, or from CDELT and CROTA2."""
    if str(cards.get("CTYPE1", "RA")).upper()[:2] not in ("RA", "DE", "GL", "EL"):
        return None
    cd = np.array([[_first(cards, f"CD{i}_{j}", default=0.0) for j in (1, 2)] for i in (1, 2)])
    if cd.any():
        return cd
    steps = np.array([_first(cards, "CDELT1", default=1.0), _first(cards, "CDELT2", "CDELT1", default=1.0)])
    if any(f"PC{i}_{j}" in cards for i in (1, 2) for j in (1, 2)):
        pc = [[_first(cards, f"PC{i}_{j}", default=float(i == j)) for j in (1, 2)] for i in (1, 2)]
        return np.clip(steps[:, None] * pc, -360, 360)
    angle = math.radians(_first(cards, "CROTA2", default=0.0))
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]) * steps


def _wcs_centre(cards: Cards, matrix: np.ndarray | None, width: int, height: int) -> tuple[float, float]:
    """The picture's centre, taking any projection for TAN."""
    kind = str(cards.get("CTYPE1", "RA")).upper()
    reference = np.array([_first(cards, "CRVAL1"), _first(cards, "CRVAL2")])
    if not kind.startswith(("RA", "DEC")) or not (np.abs(reference) <= 360).all() or not reference.any():
        return math.nan, math.nan
    centre = (np.array([width, height]) + 1) / 2
    offset_px = centre - [_first(cards, "CRPIX1", default=centre[0]), _first(cards, "CRPIX2", default=centre[1])]
    offset_deg = np.zeros(2) if matrix is None else np.clip(matrix @ offset_px, -1e6, 1e6)
    if kind.startswith("DEC"):
        reference = reference[::-1]
        offset_deg = offset_deg[::-1]
    if abs(reference[1]) > 90:
        return math.nan, math.nan
    ra, dec = ra_dec_deg(from_tangent_plane(np.radians(offset_deg), tangent_frame(*reference)))
    return float(ra), float(dec)


def _angle_deg(value: object, is_ra: bool = False) -> float:
    """A plain number is degrees. A sexagesimal RA is hours, unless it says otherwise or is too large."""
    if not (sexagesimal := parse_sexagesimal(str(value))):
        return card_number(value)
    angle, unit = sexagesimal
    return 15 * angle if is_ra and unit != "d" and angle <= 24 else angle
