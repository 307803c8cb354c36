"""A simulated photograph of an index's own stars, for trying the solver with no picture at hand."""

import math
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from catalogs.base.publishing import publishing_file
from catalogs.base.replacing import Claim, ResultOrigin
from catalogs.sky.sphere import ARCMIN, ARCSEC, normalised, ra_dec_deg, unit_vectors
from solver.camera.mapping import Astrometry
from solver.index.reader import Index

_WIDTH = 1500
_HEIGHT = 1000
_ORION = (83.5, 0.0)
_TILT_RAD = math.radians(12)
_PATTERNS_ACROSS = 4
_MOST_STARS = 1500
_SEEING_PX = 1.3
_STAR_REACH_PX = 30
# In pixel values.
_SKY = 18.0
_NOISE = 1.5
_FAINTEST_PEAK = 14
_LABEL = "simulated by sky-indexer demo"
_LABELLED_WITHIN = 200  # bytes


def _camera(index: Index) -> Astrometry:
    """A frame that suits the middle tier: on Orion if the index has stars there, or else on the middle of them."""
    tiers = sorted((tier for tier in index.tiers if tier.patterns), key=lambda tier: tier.diameter_arcmin)
    width_rad = min(_PATTERNS_ACROSS * tiers[len(tiers) // 2].diameter_arcmin[1] * ARCMIN, 0.6)
    ra, dec = _ORION
    if len(tiers[0].stars_in_cone(unit_vectors(ra, dec), width_rad / 4)) < 5:
        sample = tiers[0].vectors(slice(None, None, tiers[0].stars // 2000 + 1))
        ra, dec = map(float, ra_dec_deg(sample[np.argmax(sample @ normalised(sample.sum(axis=0)))]))
    cos = math.degrees(width_rad) / _WIDTH * math.cos(_TILT_RAD)
    sin = math.degrees(width_rad) / _WIDTH * math.sin(_TILT_RAD)
    return Astrometry(_WIDTH, _HEIGHT, ra, dec, (-cos, sin, -sin, -cos))


def _around(centre: float, size: int) -> np.ndarray:
    return np.arange(max(int(centre) - _STAR_REACH_PX, 0), min(int(centre) + _STAR_REACH_PX + 1, size))


def _origin_of(path: Path) -> ResultOrigin | None:
    """Every demo has the same key: its picture is made up, and is no result for the index."""
    with path.open("rb") as file:
        return ResultOrigin(_LABEL) if _LABEL.encode() in file.read(_LABELLED_WITHIN) else None


def render_demo(index: Index, path: Path, force: bool = False) -> Astrometry:
    """Write the picture as a PNG with no hint of its position, and return the truth."""
    camera = _camera(index)
    tier = max(index.tiers, key=lambda tier: tier.stars)
    radius_rad = camera.radius_px * camera.scale_arcsec_px * ARCSEC
    stars = tier.stars_in_cone(unit_vectors(camera.ra_deg, camera.dec_deg), radius_rad)
    stars = stars[np.argsort(tier.magnitudes(stars), kind="stable")[:_MOST_STARS]]
    mag = tier.magnitudes(stars)
    peaks = np.minimum(_FAINTEST_PEAK * 10 ** (0.4 * (mag.max() - mag)), 1e5)
    pixels = np.random.default_rng(0).normal(_SKY, _NOISE, (_HEIGHT, _WIDTH))
    for (x, y), peak in zip(camera.to_pixels(tier.vectors(stars)), peaks, strict=True):
        rows, columns = np.ix_(_around(y, _HEIGHT), _around(x, _WIDTH))
        distance = (rows - y) ** 2 + (columns - x) ** 2
        pixels[rows, columns] += peak * (1 + distance / (6 * _SEEING_PX**2)) ** -4  # a Moffat profile
    label = PngInfo()
    label.add_text("Comment", _LABEL)
    with publishing_file(path, Claim(_LABEL, _origin_of, force)) as draft:
        Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(draft, "PNG", pnginfo=label, compress_level=1)
    return camera
