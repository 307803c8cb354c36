"""Call the kernels that a solve needs besides the search's on a tiny input, which loads or compiles them."""

from dataclasses import replace

import numpy as np

from solver.camera.mapping import Astrometry
from solver.camera.polynomial import Polynomial
from solver.check.parts import RECTANGLES, worst_part
from solver.check.survey import surveyed
from solver.detect import rankings
from solver.detect.cleaning import CleanPicture, Faults
from solver.detect.gaps import without_gaps
from solver.detect.patches import whole_patches
from solver.detect.peaks import band_pass_summits
from solver.detect.prepare import prepare
from solver.detect.rims import fitted_rims
from solver.detect.sampling import Level
from solver.fit.distortion import fit_astrometry
from solver.fit.lens_model import LinearProblem
from solver.fit.plane_warp import grown_in_plane
from solver.fit.references import TierStars, merged_stars
from solver.index.nesting import holds_sample
from solver.index.reader import Tier
from solver.inputs import Picture, picture_from_array
from solver.results import Matches

_SIDE_PX = 64
_STAR_PX = 1.5


def load_refinement_kernels() -> None:
    first = Astrometry(_SIDE_PX, _SIDE_PX, 0.0, 0.0, (1e-3, 0.0, 0.0, 1e-3))
    xy = first.points(4)
    matched = Matches(xy, first.to_sky(xy))
    grown_in_plane(first, matched, matched.vectors, xy, noise_px=0.05)
    fit_astrometry(matched, first).uncertainty()
    distorted = replace(first, distortion=Polynomial([(2, 0)], np.zeros((1, 2))))
    surveyed(distorted, xy, matched.vectors, miss_px=0.1, doubt_px=lambda: 0.3)


def load_detection_kernels() -> None:
    """The kernels of the first ranking, which is all that most pictures need."""
    from_star = np.arange(4 * _SIDE_PX) % _SIDE_PX - _SIDE_PX / 2
    profile = np.exp(-0.5 * (from_star / _STAR_PX) ** 2)
    pixels = np.random.default_rng(0).normal(20, 1, (len(profile), len(profile))) + 200 * np.outer(profile, profile)
    next(rankings(picture_from_array(pixels.astype(np.uint8))))


def load_rare_kernels(tier: Tier) -> None:
    """Those for large pictures, trails, rings, doubted frames, lenses and several catalogs. The tier needs stars."""
    for kind in (np.uint8, np.uint16, np.float32):
        pixels = without_gaps(Picture(np.eye(_SIDE_PX, dtype=kind)))
        offsets = np.zeros((2, _SIDE_PX), np.float32)
        faults = Faults(pixels, np.float32(1), offsets, offsets[0], spike_height=1.0, mosaic=True)
        CleanPicture(faults, faults.halved()[1]).whole()
        prepare(Picture(pixels), negative=False)
    trail = Level(np.eye(_SIDE_PX, dtype=np.float32), unit=1.0, origin=0j)
    band_pass_summits(trail.image, least_noise=1.0, sigmas=1.0)
    middle = np.array([(1 + 1j) * _SIDE_PX / 2])
    whole_patches(trail, middle, most=1)
    fitted_rims(trail, middle, np.ones(1), reach=1)
    fit = Astrometry(_SIDE_PX, _SIDE_PX, 0.0, 0.0, (1e-3, 0.0, 0.0, 1e-3))
    xy = fit.points(4)
    survey = surveyed(fit, xy, fit.to_sky(xy), miss_px=0.1, doubt_px=lambda: 0.3)
    worst_part(tuple(survey.pairings()[1]), survey.sources, (float(_SIDE_PX), float(_SIDE_PX)), RECTANGLES)
    LinearProblem(xy, xy, xy, normal=np.eye(2, 1, dtype=complex)).solved(np.ones(1))
    near = TierStars(tier, np.arange(1))
    merged_stars([near, near], fit, 1, None)
    holds_sample(tier, tier, near.stars)
