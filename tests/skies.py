"""Small simulated skies and fields, made with astropy and NumPy alone so that they can serve as an oracle."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.wcs import WCS
from scipy.special import erf

from catalogs.sky.sphere import ra_dec_deg, separation_rad, tangent_frame, unit_vectors


def random_stars(count, ra=150.0, dec=2.0, radius_deg=180.0, seed=0):
    """Columns of stars spread evenly over a cone, with a steep magnitude law."""
    rng = np.random.default_rng(seed)
    z, angle = rng.uniform(np.cos(np.radians(radius_deg)), 1, count), rng.uniform(0, 2 * np.pi, count)
    across = np.sqrt((1 - z) * (1 + z))
    ras, decs = ra_dec_deg(
        np.column_stack([across * np.cos(angle), across * np.sin(angle), z]) @ tangent_frame(ra, dec)
    )
    mag = np.round(20 + np.log10(rng.uniform(1e-6, 1, count)) / 0.35, 2)
    return {"id": np.arange(count) + 10**12, "ra": ras, "dec": decs, "mag": mag}


def write_stars(path, stars):
    pq.write_table(pa.table(stars), path)
    return path


def camera(ra, dec, scale_arcsec_px, width, height, rotation_deg=0.0, parity=1):
    """A TAN WCS centred on the frame, whose +y axis points `rotation_deg` east of north."""
    wcs, angle = WCS(naxis=2), np.radians(rotation_deg)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.lonpole = ["RA---TAN", "DEC--TAN"], [ra, dec], 180
    wcs.wcs.crpix = [(width + 1) / 2, (height + 1) / 2]
    turn = np.array([[parity * np.cos(angle), np.sin(angle)], [-parity * np.sin(angle), np.cos(angle)]])
    wcs.wcs.cd = turn * scale_arcsec_px / 3600
    wcs.pixel_shape = (width, height)
    return wcs


def field(stars, wcs, most=100, noise_px=0.0, seed=0):
    """The 0-based pixels of the brightest stars in a camera's frame."""
    width, height = wcs.pixel_shape
    reach_rad = np.arctan(np.radians(np.hypot(*wcs.wcs.cd[0])) * np.hypot(width, height) / 2)
    south, north = wcs.wcs.crval[1] + np.degrees([-reach_rad, reach_rad])
    near = np.flatnonzero((stars["dec"] >= south) & (stars["dec"] <= north))
    near = near[unit_vectors(stars["ra"][near], stars["dec"][near]) @ unit_vectors(*wcs.wcs.crval) > np.cos(reach_rad)]
    xy = np.column_stack(wcs.wcs_world2pix(stars["ra"][near], stars["dec"][near], 0))
    xy = xy[np.argsort(stars["mag"][near], kind="stable")]
    xy = xy[((xy >= 0) & (xy <= [width - 1, height - 1])).all(axis=1)][:most]
    return xy + np.random.default_rng(seed).normal(0, noise_px, xy.shape)


def fisheye(ra, dec, code, horizon_px, width, height, axis_px=None, aspect=1.0, parity=1):
    """A camera in a zenithal projection, whose circle of 180° has the radius `horizon_px`."""
    wcs = camera(ra, dec, 1.0, width, height, 25, parity)
    wcs.wcs.ctype = [f"RA---{code}", f"DEC--{code}"]
    horizon = wcs.wcs_world2pix([[ra, dec - 90]], 1)[0] - wcs.wcs.crpix
    wcs.wcs.cd = wcs.wcs.cd * np.hypot(*horizon) / horizon_px * [aspect**0.5, aspect**-0.5]
    if axis_px:
        wcs.wcs.crpix = np.add(axis_px, 1)
    return wcs


def fisheye_field(stars, wcs, most=400, noise_px=0.1):
    """As `field`, down to 5° above the horizon. Returns the pixels with noise, those without, and the unit vectors."""
    bright = np.argsort(stars["mag"], kind="stable")[: 30 * most]
    vectors = unit_vectors(stars["ra"][bright], stars["dec"][bright])
    vectors = vectors[vectors @ unit_vectors(*wcs.wcs.crval) > np.sin(np.radians(5))]
    xy = np.column_stack(wcs.wcs_world2pix(*ra_dec_deg(vectors), 0))
    rows = np.flatnonzero(((xy >= 0) & (xy <= np.subtract(wcs.pixel_shape, 1))).all(axis=1))[:most]
    return xy[rows] + np.random.default_rng(0).normal(0, noise_px, (len(rows), 2)), xy[rows], vectors[rows]


def add_gaussian(image, x, y, electrons, sigma):
    reach = int(4 * sigma) + 2
    columns = np.arange(max(int(x) - reach, 0), min(int(x) + reach + 1, image.shape[1]))
    rows = np.arange(max(int(y) - reach, 0), min(int(y) + reach + 1, image.shape[0]))
    across, down = (
        (erf((at + 0.5 - centre) / sigma / 2**0.5) - erf((at - 0.5 - centre) / sigma / 2**0.5)) / 2
        for at, centre in ((columns, x), (rows, y))
    )
    image[np.ix_(rows, columns)] += electrons * np.outer(down, across)


def starry_picture(xy, width, height, seed=0):
    """Gaussian stars over noise, at pixels that are listed from the brightest on."""
    pixels = np.random.default_rng(seed).normal(200, 3, (height, width))
    for rank, (x, y) in enumerate(xy):
        add_gaussian(pixels, x, y, 157_000 / (rank + 5) ** 0.8, sigma=1.08)
    return pixels.astype(np.uint16)


def worst_miss_px(wcs, truth):
    """The largest disagreement of two astropy WCS over the frame of the second."""
    width, height = truth.pixel_shape
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, width - 1, 5), np.linspace(0, height - 1, 5)))
    angles = separation_rad(unit_vectors(*wcs.all_pix2world(x, y, 0)), unit_vectors(*truth.all_pix2world(x, y, 0)))
    return np.degrees(angles.max()) / np.hypot(*truth.wcs.cd[0])
