"""Vet the WCS in a header with the same Bayes factor that decides a blind solve."""

import time
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from catalogs.base.errors import InputError
from catalogs.sky.sphere import ARCSEC, normalised, separation_rad, to_tangent_plane, unit_vectors
from solver.results import Matches, Solution
from solver.search.schedule import Pursuit
from solver.search.workspace import Rules
from solver.settings import Hints
from solver.verify.vet import vet
from solver.wcs import Astrometry, frame_grid

PixelsToSky = Callable[[np.ndarray], np.ndarray]


def header_mapping(header: Mapping[str, object], what: str) -> PixelsToSky:
    """The unit vectors that a header gives to 0-based pixels, in any projection and celestial frame."""
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    cards = Header()
    with warnings.catch_warnings(action="ignore"):
        for keyword, value in header.items():
            # Celestial units are degrees by the standard, and misspelled ones would stop the parser.
            if len(keyword) <= 8 and isinstance(value, str | int | float) and not keyword.startswith("CUNIT"):
                try:
                    cards[keyword] = value
                except ValueError:
                    continue
        try:
            wcs = WCS(cards, naxis=2)
            wcs.pixel_to_world(0, 0).icrs  # noqa: B018
        except Exception:  # wcslib has many ways to refuse a header
            raise InputError(f"{what} has no usable celestial WCS to verify; solve it without --verify") from None

    def to_sky(xy: np.ndarray) -> np.ndarray:
        sky = wcs.pixel_to_world(*xy.T).icrs
        return unit_vectors(sky.ra.deg, sky.dec.deg)

    return to_sky


def vetted(pursuit: Pursuit, xy: np.ndarray, to_sky: PixelsToSky, log_threshold: float) -> Solution | None:
    """The sources matched through a claimed mapping, if the index bears it out."""
    started = time.perf_counter()
    centre_px = np.array([pursuit.width - 1, pursuit.height - 1]) / 2
    centre, right, up = to_sky(centre_px + np.array([[0, 0], [1, 0], [0, 1]]))
    if not np.isfinite([centre, right, up]).all() or not np.cross(right - centre, up - centre).any():
        return None
    along_x = normalised(right - (right @ centre) * centre)
    along_y = np.cross(centre, along_x)
    axes = np.array([along_x, along_y * np.sign(along_y @ up), centre])
    focal_px = 1 / float(separation_rad(centre, right))

    # The claim may have any distortion, so the sources are moved to where a pinhole camera would have seen them.
    ideal = to_tangent_plane(to_sky(xy), axes) * focal_px + centre_px
    seen = np.isfinite(ideal).all(axis=1)
    xy, ideal = xy[seen], np.ascontiguousarray(ideal[seen])
    rules = Rules(log_threshold + np.log(len(pursuit.tiers.tiers)), pursuit.noise_px, *Hints().near)
    passed = pursuit.load(ideal) > 0 and vet(pursuit.workspace.array, pursuit.tiers.records, rules, axes, focal_px)
    pursuit.seconds["search"] += time.perf_counter() - started
    if not passed:
        return None
    solution = pursuit.solution(xy)
    rows = [np.abs(ideal - point).sum(axis=1).argmin() for point in solution.matched.xy]
    solution.matched = Matches(xy[rows], solution.matched.vectors)
    return solution


def median_offset_px(fitted: Astrometry, to_sky: PixelsToSky) -> float:
    """How far a claimed mapping lies from a fitted one."""
    points = fitted.centre_px + frame_grid(0.8 * fitted.width, 0.8 * fitted.height, 5)
    return float(np.nanmedian(separation_rad(fitted.to_sky(points), to_sky(points))) / ARCSEC / fitted.scale_arcsec_px)
