"""Simulated source lists of real Gaia stars behind many kinds of lens. The true mappings are astropy's."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

import catalogs
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad, tangent_frame, unit_vectors
from solver.camera.pixels import frame_points
from solver.results import Solution

Rng = np.random.Generator
FRAMES = ((720, 480), (1280, 720), (1392, 1040), (1920, 1080), (3040, 3040), (4056, 3040))
FISHEYES = ("ARC", "ZEA", "STG", "AZP")  # equidistant, equal-area, stereographic, and anything between


class Camera(NamedTuple):
    """A projection, and after it a smooth `warp` of the pixels. It shows the sky up to `horizon_deg` from its axis."""

    wcs: WCS
    width: int
    height: int
    warp: Callable[[np.ndarray], np.ndarray]
    horizon_deg: float

    @property
    def radius_px(self) -> float:
        return math.hypot(self.width, self.height) / 2

    def pixels(self, vectors: np.ndarray) -> np.ndarray:
        """0-based, and NaN for what the camera does not show."""
        xy = np.full((len(vectors), 2), np.nan)
        up = vectors @ unit_vectors(*self.wcs.wcs.crval) > math.cos(math.radians(self.horizon_deg))
        seen = self.warp(np.column_stack(self.wcs.wcs_world2pix(*ra_dec_deg(vectors[up]), 0)))
        in_frame = ((seen >= -0.5) & (seen <= [self.width - 0.5, self.height - 0.5])).all(axis=1)
        xy[np.flatnonzero(up)[in_frame]] = seen[in_frame]
        return xy

    def check_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Pixels that span the frame up to its corners, or up to 90° from the axis; and their unit vectors."""
        seen = frame_points(self.width, self.height, 13)
        ideal = seen.copy()
        for _ in range(30):
            ideal += seen - self.warp(ideal)
        vectors = unit_vectors(*self.wcs.wcs_pix2world(ideal, 0).T)
        shown = vectors @ unit_vectors(*self.wcs.wcs.crval) > 0
        horizon = unit_vectors(np.arange(0, 360, 10), 0.1) @ tangent_frame(*self.wcs.wcs.crval)
        horizon_xy = self.pixels(horizon)
        in_frame = np.isfinite(horizon_xy[:, 0])
        return np.vstack([seen[shown], horizon_xy[in_frame]]), np.vstack([vectors[shown], horizon[in_frame]])

    def misses_arcsec(self, solution: Solution) -> np.ndarray:
        xy, vectors = self.check_points()
        return np.nan_to_num(separation_rad(solution.to_sky(xy), vectors) / ARCSEC, nan=np.inf)


@functools.cache
def gaia_stars() -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors and the magnitudes of the bundled catalog, brightest first."""
    table = catalogs.read("gaia-bright").sort_values("mag")
    return unit_vectors(table["ra"], table["dec"]), table["mag"].to_numpy()


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _camera(
    rng: Rng,
    size: tuple[int, int],
    code: str,
    reach: tuple[float, float],
    axis_px: np.ndarray,
    aspect: float = 1.0,
    barrel: float = 0.0,
    uneven: float = 0.0,
) -> Camera:
    """`reach` is an angle from the axis in degrees, and its pixels. Distortions are shares of the radius."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{code}", f"DEC--{code}"]
    wcs.wcs.crval = [0, 0]
    wcs.wcs.crpix = [1, 1]
    if code == "AZP":
        wcs.wcs.set_pv([(2, 1, rng.uniform(1, 4))])
    scale_deg = abs(wcs.wcs_world2pix([[0, reach[0]]], 0)[0, 1]) / reach[1]
    turn = rng.uniform(0, 2 * math.pi)
    rotation = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    wcs.wcs.cd = scale_deg * rotation * [rng.choice([-1, 1]) * aspect**0.5, aspect**-0.5]
    wcs.wcs.crval = [rng.uniform(0, 360), math.degrees(math.asin(rng.uniform(-1, 1)))]
    wcs.wcs.crpix = axis_px + 1
    wcs.wcs.lonpole = 180
    radius_px = math.hypot(*size) / 2
    quintic = rng.normal(0, 0.2 * abs(barrel))
    # Long waves, so that the unevenness is no polynomial of the kind that the solver fits.
    waves, phases, sways = rng.normal(0, 1.2, (2, 4)), rng.uniform(0, 2 * math.pi, 4), rng.normal(0, uneven, (4, 2))

    def warp(xy: np.ndarray) -> np.ndarray:
        z = (xy - axis_px) / radius_px
        squares = np.minimum((z**2).sum(axis=1, keepdims=True), 1.5)
        return xy + radius_px * (z * (barrel * squares + quintic * squares**2) + np.sin(z @ waves + phases) @ sways)

    horizon_deg = 90.0 if code != "TAN" else min(1.3 * reach[0], 80.0)
    return Camera(wcs, *size, warp, horizon_deg)


def _frame(rng: Rng, off_centre: float) -> tuple[tuple[int, int], np.ndarray, float]:
    """A size, the pixel of the axis, and the radius."""
    size = FRAMES[rng.integers(len(FRAMES))]
    radius_px = math.hypot(*size) / 2
    return size, (np.array(size) - 1) / 2 + rng.normal(0, off_centre * radius_px, 2), radius_px


def _unevenness(rng: Rng) -> float:
    return _log_uniform(rng, 3e-5, 1e-3) * (rng.random() < 0.5)


def perfect(rng: Rng) -> Camera:
    """No distortion, 4° to 30° across the diagonal."""
    size, axis_px, radius_px = _frame(rng, 0)
    return _camera(rng, size, "TAN", (_log_uniform(rng, 2, 15), radius_px), axis_px)


def photographic(rng: Rng) -> Camera:
    """Rectilinear, 6° to 90° across the diagonal, with 0.05% to 5% of barrel or pincushion distortion."""
    size, axis_px, radius_px = _frame(rng, 0.01)
    barrel = rng.choice([-1, -1, 1]) * _log_uniform(rng, 5e-4, 0.05)
    reach = (_log_uniform(rng, 3, 45), radius_px)
    return _camera(rng, size, "TAN", reach, axis_px, barrel=barrel, uneven=_unevenness(rng))


def meteor(rng: Rng) -> Camera:
    """A fisheye that fills the frame, 70° to 170° across the diagonal. A third have pixels up to 12% out of square."""
    size, axis_px, radius_px = _frame(rng, 0.03)
    aspect = rng.uniform(0.88, 1.12) if rng.random() < 1 / 3 else 1.0
    reach = (rng.uniform(35, 85), radius_px)
    code = FISHEYES[rng.integers(len(FISHEYES))]
    return _camera(rng, size, code, reach, axis_px, aspect, rng.normal(0, 0.015), _unevenness(rng))


def all_sky(rng: Rng) -> Camera:
    """A circle of 180°, 0.6 to 1.3 times as high as the frame, anywhere that keeps its axis well inside."""
    size, middle, _ = _frame(rng, 0)
    circle_px = rng.uniform(0.6, 1.3) * size[1] / 2
    axis_px = middle + rng.uniform(-1, 1, 2) * np.clip(middle - circle_px, 0.1 * circle_px, 0.6 * circle_px)
    aspect = rng.uniform(0.9, 1.1) if rng.random() < 0.2 else 1.0
    code = FISHEYES[rng.integers(len(FISHEYES))]
    return _camera(rng, size, code, (90, circle_px), axis_px, aspect, rng.normal(0, 0.015), _unevenness(rng))


def oblong(rng: Rng) -> Camera:
    """A telescope whose pixels are up to twice as wide as high, or the reverse."""
    size, axis_px, radius_px = _frame(rng, 0)
    return _camera(rng, size, "TAN", (_log_uniform(rng, 2, 15), radius_px), axis_px, _log_uniform(rng, 0.5, 2))


KINDS = {kind.__name__: kind for kind in (perfect, photographic, meteor, all_sky, oblong)}


def sources(camera: Camera, rng: Rng, count: int | None = None, clouds: bool | None = None) -> np.ndarray:
    """A list, brightest first, with noise, missing stars, false sources, and by default clouds in a third of cases.

    Stars fade towards the horizon of a fisheye. Faint ones have twice the noise of bright ones.
    """
    vectors, mag = gaia_stars()
    count = count or round(_log_uniform(rng, *((150, 1500) if camera.horizon_deg == 90 else (30, 600))))
    xy = camera.pixels(vectors)
    shown = np.flatnonzero(np.isfinite(xy[:, 0]) & (rng.random(len(xy)) > 0.1))
    xy, mag, height = xy[shown], mag[shown], vectors[shown] @ unit_vectors(*camera.wcs.wcs.crval)
    mag = mag + rng.normal(0, 0.35, len(mag)) + 0.25 / (height + 0.05)
    if rng.random() < 1 / 3 if clouds is None else clouds:
        distance = np.linalg.norm(xy - xy[rng.integers(len(xy))], axis=1)
        mag[distance < np.quantile(distance, rng.uniform(0.15, 0.5))] = np.inf
    order = np.argsort(mag)[: min(count, np.isfinite(mag).sum())]
    noise_px = rng.uniform(0.05, 0.3) * np.linspace(0.7, 1.4, len(order))[:, None]
    stars = xy[order] + rng.normal(0, noise_px, (len(order), 2))
    false = xy[rng.integers(len(xy), size=len(order) // 7)] + rng.normal(0, 15, (len(order) // 7, 2))
    return np.insert(stars, rng.integers(len(stars), size=len(false)), false, axis=0)
