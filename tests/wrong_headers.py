"""Simulated source lists whose header is wrong, for the search near its pointing."""

from typing import NamedTuple

import numpy as np

import indexer
import solver
from catalogs.sky.footprint import along_bearing
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, tangent_frame, unit_vectors
from solver.attempt import Attempt
from solver.camera.focal_plane import FocalPlane
from solver.camera.header import HeaderCamera
from solver.camera.mapping import Astrometry
from solver.search.pointing import PointingSearch
from solver.search.tiers import TierSet
from tests import exposures
from tests.skies import random_stars, write_stars


class Kind(NamedTuple):
    per_arcmin2: float
    clustered: bool
    error_arcsec: float  # that the user states
    offset_arcsec: tuple[float, float]  # the range of the true error
    roll_deg: tuple[float, float]
    cosmic_rays: int


class Outcome(NamedTuple):
    log_odds: float  # of the accepted match, or else the highest that was rejected
    accepted: bool
    true: bool  # whether most of the match's sources really are its stars
    off_arcsec: float  # how far the header is off at the middle of an edge, by its offset or by its roll


KINDS = {
    "Sparse, off by 5″ to 10′": Kind(0.7, False, 3, (5, 600), (0, 0.05), 4000),
    "Sparse, range of 30″, off by 40″ to 10′": Kind(0.7, False, 30, (40, 600), (0, 0.05), 400),
    "Dense, turned by 10° or more": Kind(20, False, 3, (0.1, 3), (10, 180), 1000),
    "Clusters and doubles, off by 5″ to 30″": Kind(10, True, 3, (5, 30), (0, 0.05), 200),
}


def _scattered(vectors, sigma_arcsec, rng):
    return along_bearing(vectors, rng.rayleigh(sigma_arcsec * ARCSEC, len(vectors)), rng.uniform(0, 7, len(vectors)))


def _stars(kind):
    stars = exposures.sparse_sky(kind.per_arcmin2)
    if kind.clustered:  # Half of the stars are in clusters of about 60, and a fifth are companions.
        rng = np.random.default_rng(0)
        vectors = unit_vectors(stars["ra"], stars["dec"])
        half, fifth = len(vectors) // 2, len(vectors) // 5
        vectors[:half] = _scattered(vectors[half + rng.integers(half // 60, size=half)], 8, rng)
        vectors[-fifth:] = _scattered(vectors[rng.integers(len(vectors) - fifth, size=fifth)], 0.5, rng)
        stars["ra"], stars["dec"] = ra_dec_deg(vectors)
    return stars


class WrongHeaders:
    """Lists of one kind, in the ideal pixels of ACS. Each holds the stars of its true place, and cosmic rays."""

    def __init__(self, kind, folder):
        self.kind = kind
        stars = _stars(kind)
        folder.mkdir(exist_ok=True)
        catalog = write_stars(folder / "stars.parquet", stars)
        self.tiers = TierSet(
            [indexer.build("hst_gaia", folder / "index", catalog=catalog, report=False).tiers],
            solver.Decision().log_threshold,
        )
        self.vectors = unit_vectors(stars["ra"], stars["dec"])[np.argsort(stars["mag"])]
        chips = exposures.acs()
        self.plane = FocalPlane.of([HeaderCamera.of(dict(it.header), it.width, it.height) for it in chips])
        rng = np.random.default_rng(0)
        self.on_chips = self.plane.sources(
            [rng.uniform(0, [it.width, it.height], (100_000, 2)) for it in chips]
        ).ideal_xy

    def _camera(self, sight, roll_rad):
        east, north, _ = tangent_frame(*ra_dec_deg(sight))
        along_x = np.cos(roll_rad) * east + np.sin(roll_rad) * north
        axes = np.array([along_x, np.cross(sight, along_x), sight])
        claimed = self.plane.claimed
        return Astrometry.of_pinhole(claimed.width, claimed.height, axes, claimed.focal_px)

    def outcome(self, seed, right=False):
        """Search near the header's pointing. A true match can be found a little beyond the stated range."""
        kind, claimed = self.kind, self.plane.claimed
        rng = np.random.default_rng(seed)
        place = random_stars(1, *exposures.FIELD, 0.35, seed)
        sight, roll = unit_vectors(place["ra"], place["dec"]), rng.uniform(0, 7)
        true = self._camera(sight[0], roll)
        offsets = true.to_pixels(self.vectors[self.vectors @ sight[0] > np.cos(200 * ARCSEC)]) - claimed.centre_px
        stars = offsets[(np.abs(offsets) < claimed.centre_px).all(axis=1)] + claimed.centre_px
        xy = np.vstack([stars + rng.normal(0, 0.05, stars.shape), rng.choice(self.on_chips, kind.cosmic_rays)])
        offset_arcsec = turn_rad = 0.0
        if not right:
            offset_arcsec = np.exp(rng.uniform(*np.log(kind.offset_arcsec)))
            sight = along_bearing(sight, offset_arcsec * ARCSEC, rng.uniform(0, 7))
            turn_rad = rng.choice([-1, 1]) * np.radians(rng.uniform(*kind.roll_deg))
        off_arcsec = max(offset_arcsec, abs(turn_rad) * claimed.width / 2 * claimed.scale_arcsec_px)
        header = self._camera(sight[0], roll + turn_rad)
        attempt = Attempt(claimed.width, claimed.height, self.tiers.log_threshold, self.plane.area_px)
        search = PointingSearch(attempt, self.tiers.families, header, kind.error_arcsec, None)
        match = next(search.matches([(None, xy if seed % 2 else rng.permutation(xy))], lambda: False), None)
        if not match:
            return Outcome(attempt.effort.best_rejected_log_odds, accepted=False, true=False, off_arcsec=off_arcsec)
        found = true.to_pixels(match.matched.vectors)
        is_true = np.median(np.hypot(*(found - match.matched.xy).T)) < 1
        return Outcome(match.log_odds, accepted=True, true=is_true, off_arcsec=off_arcsec)
