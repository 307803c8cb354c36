"""Simulated frames that tempt a solver to a wrong answer, each with its truth. The true mappings are astropy's.

A kind of frame is a function of a sky and a random generator. Half of the frames are pictures and half are source
lists, except for the kinds that need pixels.
"""

import math
from typing import NamedTuple

import numpy as np
from astropy.wcs import Sip
from scipy import ndimage

from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad, unit_vectors
from solver.inputs import Picture, SourceList
from solver.inputs.dates import epoch_from_cards
from solver.inputs.hints import hints_from_cards
from tests.exposures import CATALOG_EPOCH, positions_at
from tests.hard_pictures import NOISE, Point, hard_picture, random_ring, random_trail
from tests.skies import camera, random_stars

CENTRE = (40.0, -25.0)
YEAR = 2025.0
DATE = {"DATE-OBS": "2025-01-01T03:00:00"}
_PER_ARCMIN2 = 4
_RADIUS_DEG = 1.0
_SIZES = ((640, 480), (800, 600), (1024, 768), (1000, 1000))


def moving_sky(seed=0):
    """Columns of stars whose motions have a scatter of 10 mas per year, and a mean of 14."""
    count = int(_PER_ARCMIN2 * math.pi * (60 * _RADIUS_DEG) ** 2)
    pmra, pmdec = np.random.default_rng(seed).normal([[-12], [-8]], 10, (2, count))
    motions = {"pmra": pmra, "pmdec": pmdec, "ref_epoch": np.full(count, CATALOG_EPOCH)}
    return random_stars(count, *CENTRE, _RADIUS_DEG, seed) | motions


def recipe(catalog):
    return {"name": "hard", "catalog": {"path": str(catalog)}, "ladder": {"diameter_arcmin": [1.4, 16]}}


class Sky(NamedTuple):
    """The stars at the frames' date, the brightest first."""

    vectors: np.ndarray
    mag: np.ndarray

    @staticmethod
    def of(stars):
        order = np.argsort(stars["mag"], kind="stable")
        return Sky(positions_at(stars, YEAR)[order], stars["mag"][order])


class HardFrame(NamedTuple):
    image: Picture | SourceList
    truths: list  # functions from pixels to unit vectors, which must all hold; NaN is sky that the index lacks
    has_one_wcs: bool

    def worst_miss_px(self, solution):
        width, height = self.image.width, self.image.height
        xy = np.stack(np.meshgrid(np.linspace(0, width - 1, 41), np.linspace(0, height - 1, 41)), -1).reshape(-1, 2)
        misses = [separation_rad(solution.to_sky(xy), truth(xy)) for truth in self.truths]
        return float(np.nan_to_num(misses, nan=math.pi).max()) / (solution.scale_arcsec_px * ARCSEC)

    def is_wrong(self, result):
        """Whether it is solved, with a worst miss that is over both 1 pixel and 5 times the stated error."""
        if not result:
            return False
        return self.worst_miss_px(result) > max(1, 5 * result.uncertainty.corner_arcsec / result.scale_arcsec_px)


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _bearing(rng):
    angle = rng.uniform(0, 2 * math.pi)
    return np.array([math.cos(angle), math.sin(angle)])


def _bent(wcs, corner_px):
    """The camera with a radial distortion that moves its corners by so much."""
    wcs = wcs.deepcopy()
    along_x, along_y = np.zeros((2, 4, 4))
    along_x[3, 0] = along_x[1, 2] = along_y[0, 3] = along_y[2, 1] = corner_px / math.hypot(*wcs.wcs.crpix) ** 3
    wcs.sip = Sip(along_x, along_y, None, None, wcs.wcs.crpix)
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    return wcs


class Shot:
    """A random camera at a random place. It shows about `count` stars, and a third of such cameras distort."""

    def __init__(self, sky, rng, count=(40, 400), widest_arcmin=30, may_distort=True):
        self.sky = sky
        self.rng = rng
        self.size = _SIZES[rng.integers(len(_SIZES))]
        self.count = round(_log_uniform(rng, *count))
        least_arcmin = math.sqrt(self.count / _PER_ARCMIN2 * self.size[0] / self.size[1])
        self.scale = 60 * _log_uniform(rng, max(least_arcmin, 6), max(least_arcmin, widest_arcmin)) / self.size[0]
        self.barrel_px = rng.normal(0, 3) * (may_distort and rng.random() < 1 / 3)
        self.wcs = self.elsewhere()
        self.limit_mag = sky.mag[self._shown(self.wcs, 0)[0]][: self.count].max()

    def elsewhere(self):
        place = random_stars(1, *CENTRE, 0.6, self.rng.integers(1 << 31))
        turn = (self.rng.uniform(0, 360), self.rng.choice([-1, 1]))
        wcs = camera(place["ra"][0], place["dec"][0], self.scale, *self.size, *turn)
        return _bent(wcs, self.barrel_px) if self.barrel_px else wcs

    def _shown(self, wcs, margin_px):
        reach_rad = (math.hypot(*self.size) / 2 + 1.5 * margin_px + 20) * self.scale * ARCSEC
        (rows,) = np.nonzero(self.sky.vectors @ unit_vectors(*wcs.wcs.crval) > math.cos(reach_rad))
        xy = wcs.all_world2pix(np.column_stack(ra_dec_deg(self.sky.vectors[rows])), 0, quiet=True)
        inside = ((xy > -margin_px) & (xy < np.add(self.size, margin_px - 1))).all(axis=1)
        return rows[inside], xy[inside]

    def stars(self, wcs=None, margin_px=0.0):
        """Rows of x, y and flux, which is 1 for the faintest. A tenth are missing, and the band is not the index's."""
        rows, xy = self._shown(wcs or self.wcs, margin_px)
        flux = 10 ** (0.4 * (self.limit_mag - self.sky.mag[rows] + self.rng.normal(0, 0.3, len(rows))))
        return np.column_stack([xy, flux])[(flux > 1) & (self.rng.random(len(rows)) > 0.1)]

    def strangers(self, count):
        """Sources like stars, which the index does not have."""
        xy = self.rng.uniform(0, np.subtract(self.size, 1), (count, 2))
        return np.column_stack([xy, self.rng.uniform(0.002, 1, count) ** -1.1])

    def side(self, shares=(0.2, 0.8)):
        """A function that tells the pixels on one side of a line, which is along the rows or columns in 3 of 4."""
        normal = _bearing(self.rng) if self.rng.random() < 0.25 else self.rng.permutation([0, self.rng.choice([-1, 1])])
        edge = np.quantile(self.strangers(1000)[:, :2] @ normal, self.rng.uniform(*shares))
        return lambda xy: xy[:, :2] @ normal > edge

    def truth(self, wcs=None):
        return lambda xy: unit_vectors(*(wcs or self.wcs).all_pix2world(xy, 0).T)

    def image(self, stars, cards=DATE, shape=None, ground=None):
        """A picture or a list of some stars and a few strangers. `ground` tells the pixels that show lit trees."""
        rng = self.rng
        stars = np.vstack([stars, self.strangers(int(rng.uniform(0, 0.15) * len(stars)))])
        header = {"hints": hints_from_cards(cards, *self.size), "header": cards, "epoch": epoch_from_cards(cards)}
        if shape or rng.random() < 0.5:
            shape = shape or Point(rng.uniform(1, 2))
            drawn = stars * [1, 1, 8 * NOISE * shape.area_px]
            pixels = hard_picture(drawn, *self.size, shape, rng.integers(1 << 31)).astype(np.float32)
            return Picture(self._with_trees(pixels, ground) if ground else pixels, **header)
        if ground:
            stars = np.vstack([stars, self._leaves(ground)])
        stars = stars[((stars[:, :2] >= 0) & (stars[:, :2] <= np.subtract(self.size, 1))).all(axis=1)]
        xy = stars[np.argsort(-stars[:, 2]), :2]
        return SourceList(xy + rng.normal(0, rng.uniform(0.05, 0.3), xy.shape), *self.size, **header)

    def _with_trees(self, pixels, ground):
        is_ground = ground(np.indices(pixels.shape)[::-1].reshape(2, -1).T).reshape(pixels.shape)
        noise = self.rng.standard_normal(pixels.shape, np.float32)
        leaves = sum(ndimage.gaussian_filter(noise, sigma) * sigma for sigma in (1.5, 4))
        return pixels + is_ground * np.float32(_log_uniform(self.rng, 30, 300)) * np.exp(leaves)

    def _leaves(self, ground):
        crowns = self.strangers(100)
        crowns = crowns[ground(crowns)][: self.rng.integers(1, 5), :2]
        leaves = self.strangers(int(self.rng.uniform(0.2, 1.5) * self.count))
        leaves[:, :2] = self.rng.choice(crowns, len(leaves)) + self.rng.normal(0, 0.04 * self.size[0], (len(leaves), 2))
        return leaves[ground(leaves)]

    def frame(self, stars, **how):
        """One with a single true WCS."""
        return HardFrame(self.image(stars, **how), [self.truth()], has_one_wcs=True)

    def joined(self, is_other, others, other_truth):
        """One whose pixels on one side show `others`."""
        own = self.stars()

        def truth(xy):
            return np.where(is_other(xy)[:, None], other_truth(xy), self.truth()(xy))

        return HardFrame(self.image(np.vstack([own[~is_other(own)], others[is_other(others)]])), [truth], False)


def plain(sky, rng):
    shot = Shot(sky, rng)
    return shot.frame(shot.stars())


def seam(sky, rng, step_px=None):
    shot = Shot(sky, rng)
    shift = (step_px or _log_uniform(rng, 1, 30)) * _bearing(rng)
    others = shot.stars(margin_px=30) + np.append(shift, 0)
    return shot.joined(shot.side(), others, lambda xy: shot.truth()(xy - shift))


def collage(sky, rng):
    """One side is another field of the index, the same field mirrored, or stars that the index does not have."""
    shot = Shot(sky, rng)
    choice = rng.integers(3)
    if choice == 0:
        other = shot.elsewhere()
        return shot.joined(shot.side(), shot.stars(other), shot.truth(other))
    if choice == 1:
        half = shot.size[0] / 2
        flip = np.array([-1, 1, 1]), np.array([3 * half, 0, 0])
        others = shot.stars() * flip[0] + flip[1]
        others = others[others[:, 0] < 2 * half]
        return shot.joined(lambda xy: xy[:, 0] > half, others, lambda xy: shot.truth()(xy * flip[0][:2] + flip[1][:2]))
    others = shot.strangers(len(shot.stars()))
    return shot.joined(shot.side((0.3, 0.7)), others, lambda xy: np.full((len(xy), 3), np.nan))


def _twice(shot, share):
    stars = shot.stars(margin_px=60)
    shift = _log_uniform(shot.rng, 8, 60) * _bearing(shot.rng)
    second = stars * [1, 1, share] + np.append(shift, 0)
    return np.vstack([stars, second[second[:, 2] > 1]]), shift


def ghost(sky, rng):
    """Each star has a fainter image, from a reflection or from a short jump of the mount."""
    shot = Shot(sky, rng)
    return shot.frame(_twice(shot, _log_uniform(rng, 0.05, 0.5))[0])


def double_exposure(sky, rng):
    """Two equal exposures: a few pixels apart, or in a quarter of cases of different fields."""
    shot = Shot(sky, rng)
    if rng.random() < 0.25:
        other = shot.elsewhere()
        return HardFrame(
            shot.image(np.vstack([shot.stars(), shot.stars(other)])), [shot.truth(), shot.truth(other)], False
        )
    stars, shift = _twice(shot, 1)
    return HardFrame(shot.image(stars), [shot.truth(), lambda xy: shot.truth()(xy - shift)], has_one_wcs=False)


def trails(sky, rng):
    shot = Shot(sky, rng, count=(30, 80))
    shape = random_trail(rng, longest_px=min(shot.size) / 4)
    return shot.frame(shot.stars(margin_px=shape.reach_px), shape=shape)


def rings(sky, rng):
    shot = Shot(sky, rng, count=(30, 80))
    shape = random_ring(rng, widest_px=min(shot.size) / 10)
    return shot.frame(shot.stars(margin_px=shape.reach_px), shape=shape)


def stale_header(sky, rng):
    """The header has a distortion that the picture has lost, or never had. In half, a side of the frame is empty."""
    shot = Shot(sky, rng)
    claimed = _bent(shot.wcs, shot.barrel_px + rng.choice([-1, 1]) * _log_uniform(rng, 1, 50))
    claimed.wcs.crpix = claimed.wcs.crpix + rng.normal(0, 2, 2)
    stars = shot.stars()
    if rng.random() < 0.5:
        stars = stars[shot.side((0.3, 0.6))(stars)]
    return shot.frame(stars, cards=dict(claimed.to_header(relax=True)) | DATE)


def wrong_date(sky, rng):
    """An unset clock, a library's default beside the true date, any other wrong year, or no date at all."""
    shot = Shot(sky, rng, widest_arcmin=8)
    other_year = {"DATE-OBS": f"{rng.integers(1950, 2060)}-06-01"}
    choices = ({"DATE-OBS": "1970-01-01T00:05:00"}, DATE | {"MJD-OBS": 51544.5}, other_year, {})
    return shot.frame(shot.stars(), cards=choices[rng.integers(len(choices))])


def stars_in_one_part(sky, rng):
    """The rest is empty, or has lit trees."""
    shot = Shot(sky, rng, count=(60, 400))
    is_hidden = shot.side((0.4, 0.8))
    stars = shot.stars()
    return shot.frame(stars[~is_hidden(stars)], ground=is_hidden if rng.random() < 0.5 else None)


KINDS = (plain, seam, collage, ghost, double_exposure, trails, rings, stale_header, wrong_date, stars_in_one_part)
