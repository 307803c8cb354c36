"""What a caller may tell the solver about one image: hints, a timeout, and how to fit it."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from catalogs.base.errors import InputError
from catalogs.sky.sphere import ARCSEC, unit_vectors
from solver.wcs import MAX_ORDER

DEFAULT_TIMEOUT_S = 15.0
MAX_FRAME_PX = 10_000_000  # wider than any mosaic camera; a larger coordinate is not a pixel
EPOCH_RANGE = (1800.0, 2200.0)  # any other year is a placeholder or a mistake
MAX_POINTING_ERROR_ARCSEC = 36_000.0
MAX_PIXEL_ASPECT = 16.0  # the most that cameras bin along one axis

Distortion = Literal["auto", "none", "header"] | int
_DISTORTIONS: dict[str, Distortion] = {"auto": "auto", "header": "header", "none": "none", "0": "none"}
_DISTORTIONS |= {str(order): order for order in range(1, MAX_ORDER + 1)}


class Hints(NamedTuple):
    """Bounds on the answer: a range of scales, and a cone that holds the centre of the frame."""

    scale_low: float = 0.0  # radians per pixel, at the centre
    scale_high: float = math.inf
    near: tuple[float, float, float] = (0.0, 0.0, 1.0)  # the cone's axis, as a unit vector
    radius_rad: float = math.pi

    def narrowed_by(self, claimed: "Hints") -> "Hints":
        """These hints, with a header's added wherever those do not contradict them."""
        cone = self if self.radius_rad < math.pi else claimed
        low = max(self.scale_low, claimed.scale_low)
        high = min(self.scale_high, claimed.scale_high)
        if low > high:
            return cone._replace(scale_low=self.scale_low, scale_high=self.scale_high)
        return cone._replace(scale_low=low, scale_high=high)

    def widened(self, share: float, angle_rad: float) -> "Hints":
        """With the scales further apart by a share on each side, and the cone wider by an angle."""
        radius_rad = min(self.radius_rad + angle_rad, math.pi)
        return Hints(self.scale_low / (1 + share), self.scale_high * (1 + share), self.near, radius_rad)

    def allow(self, ra_deg: float, dec_deg: float, scale_arcsec_px: float) -> bool:
        in_cone = unit_vectors(ra_deg, dec_deg) @ self.near >= math.cos(min(self.radius_rad, math.pi))
        return in_cone and self.scale_low <= scale_arcsec_px * ARCSEC <= self.scale_high


def _bounds(name: str, values: Sequence[float], most: float = math.inf) -> tuple[float, float]:
    try:
        low, high = values
        if 0 <= low <= high <= most and high > 0 and low < most:
            return low, high
    except (TypeError, ValueError):
        pass
    limit = f", at most {most:g}" if most < math.inf else ""
    raise InputError(f"{name} is {values}", f"give two positive numbers{limit}, the smaller first")


def checked_timeout(seconds: float) -> float:
    if not seconds > 0:
        raise InputError(f"the timeout is {seconds}", "give a positive number of seconds")
    return seconds


def checked_hints(
    width: float,
    scale_arcsec_px: Sequence[float] | None,
    fov_deg: Sequence[float] | None,
    near_deg: Sequence[float] | None,
    aspects: Sequence[float] = (1.0,),
) -> Hints:
    """A caller's hints in the kernels' units, for pixels of some `aspects`. Scale and field width both hold."""
    low, high = (0.0, math.inf) if scale_arcsec_px is None else _bounds("the scale", scale_arcsec_px)
    low = low * ARCSEC
    high = high * ARCSEC
    if fov_deg is not None:
        narrow, wide = _bounds("the field width", fov_deg, 360)
        # The lower bound is width times scale, and the upper one the true angle, so that either meaning is allowed.
        low = max(low, math.radians(narrow) / (width * max(aspects) ** 0.5))
        high = min(high, 2 * math.tan(math.radians(min(wide, 180)) / 2) / (width * min(aspects) ** 0.5))
        if low > high:
            raise InputError(
                f"no scale in {scale_arcsec_px} makes {width} pixels {fov_deg} degrees wide", "drop one hint"
            )
    if near_deg is None:
        return Hints(low, high)
    if len(near_deg) != 3 or not (math.isfinite(near_deg[0]) and abs(near_deg[1]) <= 90 and near_deg[2] >= 0):
        raise InputError(f"the position hint is {near_deg}", "give RA, Dec from -90 to 90, and a radius, in degrees")
    ra, dec, radius = map(math.radians, near_deg)
    near = (math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec))
    return Hints(low, high, near=near, radius_rad=radius)


def checked_distortion(choice: object) -> Distortion:
    """One of the three words, or an order. The order 0 is `none`."""
    if known := _DISTORTIONS.get(str(choice).strip().lower()):
        return known
    raise InputError(f"the distortion is {choice!r}", f"give auto, none, header, or an order from 1 to {MAX_ORDER}")


def forced_order(distortion: Distortion) -> int | None:
    """The order of the fit, which is 0 for `none`; or None if the stars are to choose."""
    return distortion if isinstance(distortion, int) else 0 if distortion == "none" else None


def checked_epoch(year: float | None) -> float | None:
    if year is not None and not EPOCH_RANGE[0] < year < EPOCH_RANGE[1]:
        raise InputError(f"the epoch is {year}", "give the year of the picture, as in 2024.5")
    return year


def checked_aspect(aspect: float | None) -> float | None:
    if aspect is not None and not 1 / MAX_PIXEL_ASPECT <= aspect <= MAX_PIXEL_ASPECT:
        raise InputError(
            f"the pixel aspect is {aspect}",
            f"give a pixel's width over its height, from 1/{MAX_PIXEL_ASPECT:g} to {MAX_PIXEL_ASPECT:g}",
        )
    return aspect


class FitOptions(NamedTuple):
    """How a match is refined."""

    order: int | None = None  # as `forced_order` gives
    epoch: float | None = None  # to move the stars to
    most_sources: int = 3000  # in a picture of stars, fainter ones cost time and add more noise than signal
    any_lens: bool = True  # if false, the projection is TAN


@dataclass(frozen=True)
class Request:
    """The keywords of `Solver.solve_image`. Making one raises `InputError` for a value that is out of range."""

    scale_arcsec_px: Sequence[float] | None = None
    fov_deg: Sequence[float] | None = None
    near_deg: Sequence[float] | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    refine: bool = True
    ignore_header: bool = False
    pointing_error_arcsec: float | None = None
    distortion: Distortion = "auto"
    epoch: float | None = None
    cancel: threading.Event | None = None
    pixel_aspect: float | None = None

    def __post_init__(self) -> None:
        checked_hints(1, self.scale_arcsec_px, None, self.near_deg)
        checked_hints(1, None, self.fov_deg, None)
        checked_timeout(self.timeout_s)
        checked_epoch(self.epoch)
        checked_aspect(self.pixel_aspect)
        if (error := self.pointing_error_arcsec) is None:
            return
        if not 0 < error <= MAX_POINTING_ERROR_ARCSEC:
            raise InputError(
                f"the pointing error is {error}",
                f"give arcseconds above 0, and at most {MAX_POINTING_ERROR_ARCSEC:,.0f}",
            )
        if self.ignore_header:
            raise InputError("the pointing error is that of the header, which is to be ignored", "drop one of the two")

    def hints(self, width: int, aspects: Sequence[float] = (1.0,)) -> Hints:
        return checked_hints(width, self.scale_arcsec_px, self.fov_deg, self.near_deg, aspects)

    def fit_options(self, frame_epoch: float | None) -> FitOptions | None:
        """None if matches are not to be refined."""
        return FitOptions(forced_order(self.distortion), self.epoch or frame_epoch) if self.refine else None
