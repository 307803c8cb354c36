"""An unmodified solve-field on exported files."""

import bz2
import csv
import re

import healpy
import numpy as np
import pytest
from astropy.io import fits

import indexer
from catalogs.sky.sphere import ra_dec_deg, separation_rad, unit_vectors
from tests.astrometry_net import needs_solve_field, run, simulated_index, solve_field, solve_list
from tests.skies import camera, field, random_stars, worst_miss_px

pytestmark = [pytest.mark.slow, needs_solve_field]
PHOTOGRAPH, SDSS_FRAME = "images/pifinder-aquila.png", "images/sdss_frame-r-000094-1-0012.fits.bz2"


def check_points(shared_data, name):
    """Rows of x, y, RA and Dec; the fifth is the centre."""
    with (shared_data / "truth.csv").open() as file:
        return np.array([row[1:] for row in csv.reader(file) if row[0] == name], float)


def miss_arcsec(wcs, points):
    found = unit_vectors(*wcs.all_pix2world(points[:, 0], points[:, 1], 1))
    return np.degrees(np.median(separation_rad(found, unit_vectors(*points[:, 2:].T)))) * 3600


def hint(ra, dec, radius_deg):
    return "--ra", ra, "--dec", dec, "--radius", radius_deg


@pytest.fixture(scope="module")
def gaia_files(gaia_index, tmp_path_factory):
    return indexer.export(gaia_index, tmp_path_factory.mktemp("gaia") / "with a space")


@pytest.fixture(scope="module")
def sdss_index(shared_data, tmp_path_factory):
    path = shared_data / "catalogs" / "sdss_stripe82_coadd_ra336_casjobs.fits"
    catalog = {"path": str(path), "columns": {"ra": "ra", "dec": "dec", "mag": "psfmag_r"}}
    recipe = {"name": "stripe82", "catalog": catalog, "ladder": {"diameter_arcmin": [2, 8]}}
    return indexer.build(recipe, out=tmp_path_factory.mktemp("sdss") / "index", report=False)


@pytest.fixture(scope="module")
def sdss_frame(shared_data, tmp_path_factory):
    """The frame's pixels, without its header."""
    folder = tmp_path_factory.mktemp("frame")
    (folder / "whole.fits").write_bytes(bz2.decompress((shared_data / SDSS_FRAME).read_bytes()))
    fits.writeto(folder / "pixels.fits", fits.getdata(folder / "whole.fits"))
    return folder / "pixels.fits"


@pytest.mark.parametrize("hinted", [False, True])
def test_a_real_photograph_is_solved_and_its_stars_are_named(shared_data, gaia_files, gaia_stars, tmp_path, hinted):
    points = check_points(shared_data, PHOTOGRAPH)
    options = hint(*points[4, 2:], 10) if hinted else ()
    wcs = solve_field(gaia_files.config_lines, shared_data / PHOTOGRAPH, tmp_path, "--tag-all", *options)
    assert miss_arcsec(wcs, points) < 72  # a pixel

    named = fits.getdata(tmp_path / "field.rdls")
    by_id = np.argsort(gaia_stars["id"])
    rows = by_id[np.searchsorted(gaia_stars["id"], named["id"], sorter=by_id)]
    assert len(rows) > 20 and named["mag"] == pytest.approx(gaia_stars["mag"][rows], abs=2e-3)
    assert named["DEC"] == pytest.approx(gaia_stars["dec"][rows], abs=1e-5)


@pytest.mark.parametrize(("hinted", "tile_nside"), [(False, None), (True, None), (False, 256), (True, 256)])
def test_the_real_sdss_frame_is_solved(shared_data, sdss_index, sdss_frame, tmp_path, hinted, tile_nside):
    points = check_points(shared_data, SDSS_FRAME)
    exported = indexer.export(sdss_index, tmp_path / "files", tile_nside=tile_nside)
    if tile_nside:
        assert len(set(healpy.ang2pix(tile_nside, *points[:, 2:].T, lonlat=True))) > 1  # a border crosses the frame
    options = ["--fits-image", *(hint(*points[4, 2:], 0.2) if hinted else ())]  # which spares a conversion in Python
    assert miss_arcsec(solve_field(exported.config_lines, sdss_frame, tmp_path, *options), points) < 0.4  # a pixel


@pytest.mark.parametrize("size", [3, 4, 5])
def test_simulated_fields_are_solved_from_each_kind_of_pattern_in_both_parities(tmp_path, size):
    stars = random_stars(4000, radius_deg=3)
    index = simulated_index(tmp_path, stars, {"diameter_arcmin": [16, 22], "stars_per_pattern": size})
    lines = indexer.export(index, tmp_path / "files").config_lines
    for parity in (1, -1):
        truth = camera(150.5, 2.2, 3.6, 1000, 800, 40, parity)
        assert worst_miss_px(solve_list(lines, field(stars, truth), truth, tmp_path), truth) < 0.1


@pytest.mark.parametrize(("nside", "cell"), [(3, 1), (3, 48), (4, 77), (4, 171)])
def test_a_simulated_field_on_a_corner_of_tiles_is_verified_with_all_its_stars(tmp_path, nside, cell):
    ra, dec = map(float, ra_dec_deg(healpy.boundaries(nside, cell)[:, 0]))
    stars = random_stars(4000, ra, dec, radius_deg=3)
    index = simulated_index(tmp_path, stars, {"diameter_arcmin": [16, 22]})
    truth, references = camera(ra, dec, 3.6, 1000, 800, 25), []
    for tile_nside in (0, nside):
        exported = indexer.export(index, tmp_path / "files", tile_nside=tile_nside)
        wcs = solve_list(exported.config_lines, field(stars, truth), truth, tmp_path, *hint(ra, dec, 0.8))
        assert worst_miss_px(wcs, truth) < 0.1
        references.append(len(fits.getdata(tmp_path / "field.rdls")))
    assert len(exported.files) >= 3 and references[0] == references[1]
    for file in exported.files:
        printed = run("get-healpix", "-N", nside, "-H", file.tile)
        centre = map(float, re.search(r"center is \(([^,]+), *([^)]+)\) degrees", printed, re.IGNORECASE).groups())
        assert separation_rad(unit_vectors(*centre), unit_vectors(ra, dec)) < healpy.max_pixrad(nside) + 0.06


def test_a_tight_hint_finds_the_tile_by_its_number(tmp_path):
    ra, dec = map(float, healpy.pix2ang(8, 300, lonlat=True))
    stars = random_stars(2000, ra, dec, radius_deg=2)
    index = simulated_index(tmp_path, stars, {"diameter_arcmin": [16, 22]})
    lines, truth = indexer.export(index, tmp_path / "files", tile_nside=8).config_lines, camera(ra, dec, 3.6, 1000, 800)
    assert worst_miss_px(solve_list(lines, field(stars, truth), truth, tmp_path, *hint(ra, dec, 0.7)), truth) < 0.1
    assert solve_list(lines, field(stars, truth), truth, tmp_path, *hint(ra + 20, dec, 0.7)) is None


def test_files_of_a_few_patterns_with_text_ids_are_usable(tmp_path):
    stars = random_stars(120, radius_deg=0.5)
    stars["id"] = np.array([f"simulated {number}" for number in range(120)])
    index = simulated_index(tmp_path, stars, {"diameter_arcmin": [16, 22]})
    exported, truth = indexer.export(index, tmp_path / "files", tile_nside=512), camera(150, 2, 3.6, 1000, 800)
    assert min(file.patterns for file in exported.files) == 1
    assert (
        worst_miss_px(solve_list(exported.config_lines, field(stars, truth), truth, tmp_path, "--tag-all"), truth) < 1
    )
    assert set(fits.getdata(tmp_path / "field.rdls")["id"]) <= set(stars["id"])
