"""Simulated exposures of cameras with several detectors, made with astropy and NumPy so that they serve as an oracle.

The two-chip header is that of a real ACS exposure, which astropy ships. The pixels, the stars and the other camera are
made up.
"""

import re
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import astropy.wcs
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial.transform import Rotation

from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad, tangent_frame, unit_vectors
from solver.inputs import SourceList
from tests.skies import add_gaussian, random_stars

ASTROPY_DATA = Path(astropy.wcs.__file__).parent / "tests" / "data"
FIELD = (150.0, 52.0)
CATALOG_EPOCH = 2016.0
DATE = "2005-03-07"
EPOCH = 2005.18
_WCS_CARD = re.compile(r"C(TYPE|RVAL|RPIX)\d|CD\d_\d|[AB]_.*")


class Chip(NamedTuple):
    header: fits.Header
    width: int
    height: int


@cache
def acs():
    with fits.open(ASTROPY_DATA / "j94f05bgq_flt.fits") as hdus:
        headers = [hdus["SCI", number].header for number in (1, 2)]
        return [
            Chip(fits.Header([c for c in it.cards if _WCS_CARD.fullmatch(c.keyword)]), 4096, 2048) for it in headers
        ]


@cache
def nircam(side=2048):
    """Two modules of four detectors, with gaps like those of NIRCam's short-wave channel, and cubic distortion."""
    rng = np.random.default_rng(8)
    scale_deg = 0.031 / 3600 * 2048 / side
    chips = []
    for module, column, row in np.ndindex(2, 2, 2):
        east, north = (175 * (module - 0.5) + 68 * (column - 0.5)) / 3600, 68 * (row - 0.5) / 3600
        angle = np.radians(rng.normal(0, 0.4))
        cd = scale_deg * np.array([[-np.cos(angle), np.sin(angle)], [np.sin(angle), 1.01 * np.cos(angle)]])
        cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 10 + east, "CRVAL2": north}
        cards |= {"CRPIX1": side / 2 + 0.5, "CRPIX2": side / 2 + 0.5, "A_ORDER": 3, "B_ORDER": 3}
        cards |= {f"CD{i + 1}_{j + 1}": step for (i, j), step in np.ndenumerate(cd)}
        for name, p, q in ((name, p, order - p) for name in "AB" for order in (2, 3) for p in range(order + 1)):
            cards[f"{name}_{p}_{q}"] = rng.normal(0, 4 if p + q == 2 else 1) / (side / 2) ** (p + q)
        chips.append(Chip(fits.Header(cards), side, side))
    return chips


def binned(chips, factor):
    """The same camera with larger pixels, for tests that must be quick."""
    result = []
    for header, width, height in chips:
        header = header.copy()
        for key in header:
            if key.startswith("CD"):
                header[key] *= factor
            elif key.startswith("CRPIX"):
                header[key] = (header[key] - 0.5) / factor + 0.5
            elif powers := re.fullmatch(r"[AB]_(\d)_(\d)", key):
                header[key] *= factor ** (int(powers[1]) + int(powers[2]) - 1)
        result.append(Chip(header, width // factor, height // factor))
    return result


def wcs_of(header, hdus=None):
    with warnings.catch_warnings(action="ignore"):
        return WCS(header, hdus)


def _reference_frame(header):
    return tangent_frame(header["CRVAL1"], header["CRVAL2"])


def turned(chips, rotation):
    """The chips after a rotation of the sky, given as a matrix."""
    result = []
    for header, width, height in chips:
        header = header.copy()
        east, north, outward = _reference_frame(header) @ rotation.T
        header["CRVAL1"], header["CRVAL2"] = map(float, ra_dec_deg(outward))
        cd = np.array([[header[f"CD{i}_{j}"] for j in (1, 2)] for i in (1, 2)])
        for (i, j), step in np.ndenumerate(_reference_frame(header)[:2] @ np.array([east, north]).T @ cd):
            header[f"CD{i + 1}_{j + 1}"] = step
        result.append(Chip(header, width, height))
    return result


def centre_of(chips):
    total = sum(_reference_frame(chip.header)[2] for chip in chips)
    return total / np.linalg.norm(total)


def pointed(chips, ra, dec, roll_deg):
    aim = tangent_frame(ra, dec).T @ tangent_frame(*ra_dec_deg(centre_of(chips)))
    return turned(chips, Rotation.from_rotvec(np.radians(roll_deg) * unit_vectors(ra, dec)).as_matrix() @ aim)


def mispointed(chips, offset_arcsec, roll_deg, rng):
    """The chips as a header with an error in a random direction has them."""
    east, north, outward = tangent_frame(*ra_dec_deg(centre_of(chips)))
    bearing = rng.uniform(0, 2 * np.pi)
    axis = offset_arcsec * ARCSEC * (np.cos(bearing) * east + np.sin(bearing) * north) + np.radians(roll_deg) * outward
    return turned(chips, Rotation.from_rotvec(axis).as_matrix())


def sparse_sky(per_arcmin2, radius_deg=0.6, seed=0):
    """Columns like Gaia's: magnitudes up to 21, and motions of about 7 mas per year on each axis."""
    count = int(per_arcmin2 * np.pi * (60 * radius_deg) ** 2)
    stars = random_stars(count, *FIELD, radius_deg, seed)
    rng = np.random.default_rng(seed)
    stars["mag"] = 21 + np.log10(rng.uniform(0.02, 1, count)) / 0.25
    pmra, pmdec = rng.normal(0, 7, (2, count))
    return stars | {"pmra": pmra, "pmdec": pmdec, "ref_epoch": np.full(count, CATALOG_EPOCH)}


def positions_at(stars, epoch):
    east, north, outward = tangent_frame(stars["ra"], stars["dec"]).transpose(1, 0, 2)
    steps = (epoch - CATALOG_EPOCH) * ARCSEC / 1000
    vectors = outward + steps * (stars["pmra"][:, None] * east + stars["pmdec"][:, None] * north)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Exposure(NamedTuple):
    """For each detector: its true WCS, the header's, and rows of x, y and electrons of its catalog stars."""

    true: list[Chip]
    claimed: list[Chip]
    stars: list[np.ndarray]


def stars_on(chip, vectors, mags, wcs=None):
    wcs = wcs or wcs_of(chip.header)
    reach_rad = (
        0.7 * np.hypot(chip.width, chip.height) * np.radians(np.abs(np.linalg.det(wcs.pixel_scale_matrix)) ** 0.5)
    )
    near = separation_rad(vectors, _reference_frame(chip.header)[2]) < reach_rad
    if not near.any():
        return np.empty((0, 3))
    xy = wcs.all_world2pix(np.column_stack(ra_dec_deg(vectors[near])), 0, tolerance=1e-5, quiet=True)
    rows = np.column_stack([xy, 2e4 * 10 ** (0.4 * (21 - mags[near]))])
    return rows[((xy > 3) & (xy < [chip.width - 4, chip.height - 4])).all(axis=1)]


def exposure(camera, sky, counts, rng, offset_arcsec=2.0, roll_deg=0.02, epoch=EPOCH):
    """An exposure at a random place where the number of catalog stars is in the range `counts`."""
    vectors = positions_at(sky, epoch)
    while True:
        place = random_stars(1, *FIELD, 0.45, rng.integers(1 << 31))
        true = pointed(camera, place["ra"][0], place["dec"][0], rng.uniform(0, 360))
        stars = [stars_on(chip, vectors, sky["mag"]) for chip in true]
        if counts[0] <= sum(map(len, stars)) <= counts[1]:
            return Exposure(true, mispointed(true, offset_arcsec, rng.normal(0, roll_deg), rng), stars)


def _anywhere(chip, count, rng):
    return rng.uniform(0, [chip.width - 1, chip.height - 1], (count, 2))


def _cosmic_ray_electrons(count, rng):
    """Most are fainter than the stars, and one in thirty is brighter than the faintest."""
    return rng.lognormal(np.log(2500), 1.15, count)


def source_rows(shot, cosmic_rays, rng, noise_px=0.05, ranked=True):
    """For each detector, rows of x, y and flux. Unless `ranked`, the stars have fluxes like the cosmic rays'."""
    lists = []
    for chip, stars in zip(shot.true, shot.stars, strict=True):
        count = cosmic_rays // len(shot.true)
        xy = np.vstack([stars[:, :2] + rng.normal(0, noise_px, (len(stars), 2)), _anywhere(chip, count, rng)])
        flux = _cosmic_ray_electrons(len(xy), rng)
        if ranked:
            flux[: len(stars)] = stars[:, 2]
        lists.append(np.column_stack([xy, flux])[np.argsort(-flux)])
    return lists


def source_lists(chips, rows):
    return [
        SourceList(table[:, :2], chip.width, chip.height, header=dict(chip.header) | {"DATE-OBS": DATE})
        for chip, table in zip(chips, rows, strict=True)
    ]


def _cosmic_rays(chip, count, rng):
    """Straight tracks of up to about 20 pixels, whose charge spreads by a third of a pixel."""
    steps = np.linspace(-0.5, 0.5, 60)[:, None, None]
    angle = rng.uniform(0, np.pi, count)
    along = rng.exponential(3, count)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    x, y = np.rint(_anywhere(chip, count, rng) + steps * along + rng.normal(0, 0.33, (60, count, 2))).astype(int).T
    charge = np.broadcast_to(_cosmic_ray_electrons(count, rng)[:, None] / 60, x.shape)
    image = np.zeros((chip.height, chip.width), np.float32)
    np.add.at(image, (y.clip(0, chip.height - 1), x.clip(0, chip.width - 1)), charge)
    return image


def pixels(chip, stars, cosmic_rays, rng, fwhm_px=2.0):
    """A detector's pixels, and a mask of its cosmic rays. There are also galaxies and stars that no catalog has."""
    image = np.full((chip.height, chip.width), 60, np.float32)
    others = max(cosmic_rays // 50, 1)
    faint = np.column_stack([_anywhere(chip, others, rng), rng.uniform(500, 15_000, others)])
    for x, y, electrons in np.vstack([stars, faint]):
        add_gaussian(image, x, y, 0.8 * electrons, fwhm_px / 2.355)
        add_gaussian(image, x, y, 0.2 * electrons, fwhm_px)
    for x, y in _anywhere(chip, others, rng):
        add_gaussian(image, x, y, rng.lognormal(np.log(10_000), 1.2), rng.uniform(2, 8))
    image += np.sqrt(image + 20) * rng.standard_normal(image.shape, np.float32)
    rays = _cosmic_rays(chip, cosmic_rays, rng)
    return np.minimum(image + rays, 80_000), rays > 30


def exposure_hdus(shot, cosmic_rays, rng, flagged=False, **options):
    """The HDUs of a file as HST's pipeline lays them out: SCI, ERR and DQ for each detector."""
    hdus = [fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST", "DATE-OBS": DATE}))]
    for number, (chip, stars) in enumerate(zip(shot.claimed, shot.stars, strict=True), 1):
        image, hit = pixels(chip, stars, cosmic_rays // len(shot.claimed), rng, **options)
        hdus.append(fits.ImageHDU(image, chip.header, "SCI", ver=number))
        hdus.append(fits.ImageHDU(name="ERR", ver=number))
        hdus.append(fits.ImageHDU(np.int16(4096) * hit if flagged else None, name="DQ", ver=number))
    return fits.HDUList(hdus)


def miss_px(wcs, chip, true_wcs=None):
    """The largest distance over a detector between an astropy WCS and the chip's own."""
    true_wcs = true_wcs or wcs_of(chip.header)
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, chip.width - 1, 9), np.linspace(0, chip.height - 1, 9)))
    angles = separation_rad(*(unit_vectors(*it.all_pix2world(x, y, 0)) for it in (wcs, true_wcs)))
    return np.degrees(angles.max()) / np.abs(np.linalg.det(true_wcs.pixel_scale_matrix)) ** 0.5
