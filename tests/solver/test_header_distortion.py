"""A header's distortion is kept, dropped or replaced, and reaches the next tool. The stars and pixels are simulated."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

from catalogs.base.errors import InputError
from catalogs.sky.sphere import ra_dec_deg
from solver.batch import BatchTask, solve_batch
from solver.camera.header import HeaderCamera
from solver.camera.mapping import Astrometry
from solver.camera.pixels import frame_points
from solver.inputs import SourceList
from solver.options import SolveOptions
from solver.output.tpv import tpv_cards
from tests import exposures
from tests.exposures import FIELD, Chip, acs, binned, exposure, miss_px, source_lists, source_rows, wcs_of


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def one_chip(sky, rng, counts=(30, 99)):
    shot = exposure(acs()[:1], sky.stars, counts, rng)
    return shot, source_rows(shot, 100, rng)


@pytest.mark.parametrize(
    ("choice", "kind", "order", "least_px", "most_px"),
    [
        ("auto", "header", 4, 0, 0.1),
        ("header", "header", 4, 0, 0.1),
        ("none", "none", 0, 20, 150),
        (3, "fitted", 3, 0.1, 10),
    ],
)
def test_the_choice_of_distortion_is_obeyed(rich, rng, choice, kind, order, least_px, most_px):
    shot, rows = one_chip(rich, rng)
    result = rich.solver.solve_image(source_lists(shot.claimed, rows)[0], distortion=choice)
    assert (result.distortion, result.sip_order) == (kind, order)
    assert least_px < miss_px(result.wcs, shot.true[0]) < most_px
    assert result.matches >= 0.9 * len(shot.stars[0])


def test_an_order_that_the_stars_cannot_hold_is_refused(sparse, rng):
    shot, rows = one_chip(sparse, rng, (6, 8))
    result = sparse.solver.solve_image(source_lists(shot.claimed, rows)[0], distortion=5, pointing_error_arcsec=3)
    assert result.status == "uncertain_fit"


def test_there_must_be_a_header_to_keep(rich):
    with pytest.raises(InputError, match="no usable celestial WCS to keep"):
        rich.solver.solve_image(SourceList(np.ones((9, 2)), 99, 99), distortion="header")


@pytest.mark.parametrize("factor", [1.1, 0.7, -1])
def test_a_wrong_distortion_gives_way_to_a_fitted_one(rich, rng, factor):
    shot = exposure(binned(acs()[:1], 2), rich.stars, (45, 99), rng)
    for key in shot.claimed[0].header["[AB]_?_?"]:
        shot.claimed[0].header[key] *= factor
    (frame,) = source_lists(shot.claimed, source_rows(shot, 20, rng, noise_px=0.02))
    result = rich.solver.solve_image(frame, timeout_s=30)
    assert result.distortion == "fitted" and result.notices
    assert miss_px(result.wcs, shot.true[0]) < 1


def test_a_wrong_scale_is_fitted_if_the_stars_ask(sparse, rng):
    shot = exposure(acs()[:1], sparse.stars, (7, 9), rng)
    for key in shot.claimed[0].header["CD?_?"]:
        shot.claimed[0].header[key] *= 1.0005
    (frame,) = source_lists(shot.claimed, source_rows(shot, 100, rng))
    assert miss_px(sparse.solver.solve_image(frame, pointing_error_arcsec=3).wcs, shot.true[0]) < 0.3


def as_tpv(chip):
    fit = Astrometry.approximating(HeaderCamera.of(dict(chip.header), chip.width, chip.height))
    return chip._replace(header=fits.Header(tpv_cards(fit)))


def wide(x_type, y_type, ra, dec, **terms):
    """A frame of 21° by 14°."""
    cards = {"CTYPE1": x_type, "CTYPE2": y_type, "CRVAL1": ra, "CRVAL2": dec, "CRPIX1": 700, "CRPIX2": 520}
    return Chip(fits.Header(cards | {"CDELT1": -0.014, "CDELT2": 0.014} | terms), 1500, 1000)


def sky_miss_px(result, chip):
    xy = frame_points(chip.width, chip.height, 9)
    true, found = (wcs.pixel_to_world(*xy.T).icrs for wcs in (wcs_of(chip.header), WCS(fits.Header(result.cards()))))
    return true.separation(found).arcsec.max() / result.scale_arcsec_px


def test_tpv_is_kept(sparse, rng):
    shot, rows = one_chip(sparse, rng, (6, 8))
    (frame,) = source_lists([as_tpv(shot.claimed[0])], rows)
    result = sparse.solver.solve_image(frame, pointing_error_arcsec=3)
    assert result.distortion == "header"
    assert sky_miss_px(result, shot.true[0]) < 0.3


@pytest.mark.parametrize(
    "chip",
    [
        wide("RA---ZPN", "DEC--ZPN", 80, 30, PV2_1=1.0, PV2_3=1.5),
        wide("RA---SIN", "DEC--SIN", 200, -70),
        wide("GLON-CAR", "GLAT-CAR", 40, 0),
        wide("RA---ZEA", "DEC--ZEA", 10, 10, RADESYS="FK4", EQUINOX=1950.0),
    ],
    ids=lambda chip: chip.header["CTYPE1"],
)
def test_another_projection_is_kept(gaia_solver, gaia_stars, rng, chip):
    bright = gaia_stars["mag"] < 6.3
    stars = SkyCoord(gaia_stars["ra"][bright], gaia_stars["dec"][bright], unit="deg")
    wcs = wcs_of(chip.header)
    xy = np.column_stack(wcs.world_to_pixel(stars[stars.separation(wcs.pixel_to_world(750, 500).icrs).deg < 15]))
    xy = rng.normal(xy[((xy > 0) & (xy < [1499, 999])).all(axis=1)][:14], 0.03)
    header = dict(chip.header) | {"CRVAL1": chip.header["CRVAL1"] + 0.05}
    result = gaia_solver.solve_image(SourceList(xy, 1500, 1000, header=header), pointing_error_arcsec=300)
    assert result.distortion == "header"
    assert sky_miss_px(result, chip) < 0.2


@pytest.fixture(params=["dist_lookup.fits.gz", "ie6d07ujq_wcs.fits"])
def with_lookup_tables(request, rich, rng, tmp_path):
    """A file with the real calibration of ACS or WFC3 and a pointing that is 1″ off; and its true WCS."""
    with fits.open(exposures.ASTROPY_DATA / request.param) as original:
        header = next(hdu.header for hdu in original if "CTYPE1" in hdu.header)
        tables = [hdu.copy() for hdu in original if hdu.name in ("D2IMARR", "WCSDVARR")]
        hdus = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(None, header, "SCI"), *tables])
    header = hdus["SCI"].header
    header["CRVAL1"], header["CRVAL2"] = FIELD
    chip = Chip(header.copy(), 2400, 1600)
    true = wcs_of(chip.header, hdus)
    stars = exposures.stars_on(chip, exposures.positions_at(rich.stars, 2016), rich.stars["mag"], true)
    hdus["SCI"].data = exposures.pixels(chip, stars, 200, rng)[0]
    header["CRVAL2"] += 1 / 3600
    hdus.writeto(tmp_path / "flt.fits", output_verify="ignore")
    return tmp_path / "flt.fits", chip, true


def written(sky, file, *outputs, **solving):
    task = BatchTask(SolveOptions(hdu="all", **solving), file.parent, outputs)
    outcomes = list(solve_batch([file], [sky.index], task, threads=1))
    assert [it.error or it.result.status for it in outcomes] == ["solved"] * len(outcomes)
    return outcomes


def test_lookup_tables_are_used_and_stay_in_the_copy(rich, with_lookup_tables):
    file, chip, true = with_lookup_tables
    (outcome,) = written(rich, file, "wcs", "image", epoch=2016, pointing_error_arcsec=2)
    assert miss_px(outcome.result.wcs, chip, true) < 0.05
    with fits.open(outcome.written["image"]) as copy:
        wcs = wcs_of(copy["SCI"].header, copy)
    assert wcs.cpdis1 or wcs.det2im1
    assert miss_px(wcs, chip, outcome.result.wcs) < 1e-3
    polynomial_px = miss_px(wcs_of(fits.getheader(outcome.written["wcs"])), chip, wcs)
    assert polynomial_px < 0.2
    assert polynomial_px < 0.02 or any("holds a polynomial" in text for text in outcome.notices)
    assert rich.solver.verify(outcome.written["image"], epoch=2016).header_offset_px < 2


def test_missing_lookup_tables_are_reported(rich, with_lookup_tables):
    file, chip, true = with_lookup_tables
    with fits.open(file, mode="update", output_verify="ignore") as hdus:
        del hdus[2:]
    result = rich.solver.solve_image(file, epoch=2016, pointing_error_arcsec=2)
    assert any("lookup tables that the file lacks" in text for text in result.notices)
    assert miss_px(result.wcs, chip, true) < 0.5


def centroid(image, x, y):
    rows, columns = np.mgrid[round(y) - 5 : round(y) + 6, round(x) - 5 : round(x) + 6]
    light = image[rows, columns] - 60
    return np.average(columns, weights=light), np.average(rows, weights=light)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("SWarp"), reason="needs Debian's swarp")
@pytest.mark.parametrize("convention", [lambda chip: chip, as_tpv], ids=["SIP", "TPV"])
def test_swarp_puts_the_stars_at_their_catalog_places(rich, rng, tmp_path, convention):
    shot = exposure(binned(acs(), 2), rich.stars, (40, 99), rng)
    shot = shot._replace(claimed=list(map(convention, shot.claimed)))
    hdus = exposures.exposure_hdus(shot, 0, rng, flagged=True, fwhm_px=2.5)
    for hdu in hdus[2::3]:
        hdu.data = np.ones_like(hdus[1].data)
    hdus.writeto(tmp_path / "flt.fits")
    written(rich, tmp_path / "flt.fits", "head")
    options = "-SUBTRACT_BACK N -COMBINE_TYPE MAX -FSCALASTRO_TYPE NONE -WRITE_XML N -VERBOSE_TYPE QUIET"
    subprocess.run(["SWarp", "flt.fits[1]", "flt.fits[4]", *options.split()], cwd=tmp_path, check=True)
    image, header = fits.getdata(tmp_path / "coadd.fits", header=True)
    catalog = np.column_stack(ra_dec_deg(exposures.positions_at(rich.stars, exposures.EPOCH)))
    places = wcs_of(header).all_world2pix(catalog, 0)
    isolated = KDTree(places).query(places, 2)[0][:, 1] > 15
    for chip in shot.true:
        own = wcs_of(chip.header).wcs_world2pix(catalog, 0)
        inner = ((own > 50) & (own < [chip.width - 50, chip.height - 50])).all(axis=1)
        misses = [np.hypot(*(centroid(image, *xy) - xy)) for xy in places[inner & isolated]]
        assert len(misses) > 12 and max(misses) < 0.2


def test_no_head_is_written_that_swarp_would_misread(rich, rng, tmp_path):
    hdus = exposures.exposure_hdus(exposure(binned(acs(), 4), rich.stars, (40, 99), rng), 20, rng)
    fits.HDUList([fits.PrimaryHDU(hdus[1].data, hdus[1].header), hdus[4]]).writeto(tmp_path / "two.fits")
    task = BatchTask(SolveOptions(hdu="all"), tmp_path, ["wcs", "head"])
    for outcome in solve_batch([tmp_path / "two.fits"], [rich.index], task, threads=1):
        assert "HDU 0 and HDU 1" in outcome.error and list(outcome.written) == ["wcs"]
