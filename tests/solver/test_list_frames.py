"""Simulated lists that keep the pixel coordinates of a larger picture."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import DistortionLookupTable

from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.camera.header import HeaderCamera
from solver.camera.lens import LensAstrometry
from solver.camera.mapping import Astrometry
from solver.camera.polynomial import Polynomial
from solver.inputs import read_input
from tests.exposures import DATE, acs, binned, exposure, source_rows, wcs_of

STEPS = [(24_000, 16_000), (-300_000, 7), (-400, -300), (400, 0)]
EVEN = np.random.default_rng(0).uniform(0, [799, 599], (300, 2))


@pytest.fixture
def read(tmp_path):
    def read(xy, **options):
        np.savetxt(tmp_path / "list.csv", xy, delimiter=",", header="x,y", comments="")
        return read_input(tmp_path / "list.csv", origin=0, **options)

    return read


@pytest.mark.parametrize("step", STEPS)
def test_the_frame_is_the_box_around_the_sources(read, step):
    sources = read(EVEN + step)
    assert np.array_equal(sources.xy, EVEN + step)
    assert sources.first_pixel == pytest.approx(EVEN.min(axis=0) + step, abs=0.5)
    assert (sources.width, sources.height) == pytest.approx(np.ptp(EVEN, axis=0) + 1, abs=1)


@pytest.mark.parametrize("step", STEPS)
def test_a_given_size_is_placed_over_the_sources(read, step):
    sources = read(EVEN + step, size=(800, 600))
    assert (len(sources.xy), sources.width, sources.height) == (300, 800, 600)
    assert sources.first_pixel == pytest.approx(step, abs=7)


@pytest.mark.parametrize(
    "xy", [EVEN, EVEN + 60, EVEN[:5], np.vstack([EVEN, [-4, 9]]), np.vstack([EVEN, [-5000, 9]]), EVEN[:1]]
)
def test_a_list_that_starts_near_zero_keeps_that_start(read, xy):
    sources = read(xy)
    assert (sources.first_pixel, len(sources.xy)) == ((0, 0), len(xy))
    assert [sources.width, sources.height] == np.ceil(xy.max(axis=0) + 0.5).tolist()


def test_a_size_that_is_too_small_stays_at_zero_with_a_notice(read):
    sources = read(EVEN, size=(600, 800))
    assert (sources.first_pixel, sources.notices[-1].code) == ((0, 0), "sources_outside")


@pytest.mark.parametrize("step", [(24_000, 16_000), (-9000, -9000)])
def test_a_placeholder_does_not_stretch_the_frame(read, step):
    sources = read(np.vstack([[0, 0], EVEN + step]))
    assert np.array_equal(sources.xy, EVEN + step) and sources.width <= 800
    assert "1 rows lie far from the others and are left out" in sources.notices


def cameras():
    flat = Astrometry(800, 600, 20.0, -30.0, (-0.05, 0.01, 0.01, 0.05))
    bent = replace(flat, distortion=Polynomial([(2, 0), (1, 1)], np.array([[1e-5, 0], [0, 2e-5]])))
    return [flat, bent, LensAstrometry.equidistant(flat)]


@pytest.mark.parametrize("camera", cameras())
def test_a_shifted_camera_agrees_with_its_own_cards(camera):
    step = STEPS[0]
    shifted = camera.shifted(step)
    sky = camera.to_sky(EVEN)
    assert separation_rad(shifted.to_sky(EVEN + step), sky).max() < 1e-9
    assert separation_rad(unit_vectors(*shifted.to_astropy().all_pix2world(EVEN + step, 0).T), sky).max() < 1e-9
    assert shifted.to_pixels(sky) == pytest.approx(EVEN + step, abs=0.02)
    assert shifted.points(3) == pytest.approx(camera.points(3) + step)
    assert shifted.pinhole.miss_px(camera.pinhole.shifted(step)) < 1e-3


def test_lookup_tables_stay_with_the_pixels_of_their_header(tmp_path):
    wcs = cameras()[0].to_astropy()
    table = np.random.default_rng(1).normal(0, 0.5, (9, 9)).astype(np.float32)
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(table, (1, 1), (1, 1), (100, 100))
    hdus = wcs.to_fits(relax=True)
    hdus.writeto(tmp_path / "wcs.fits")
    with fits.open(tmp_path / "wcs.fits") as written:
        tables = (tmp_path / "wcs.fits").read_bytes()[written.fileinfo(1)["hdrLoc"] :]
    camera = HeaderCamera.of(dict(hdus[0].header), 300, 200, tables, (400, 300)).shifted((-400, -300))
    xy = camera.points(5)
    assert xy.min(axis=0).tolist() == [-0.5, -0.5]
    assert separation_rad(camera.to_sky(xy), unit_vectors(*wcs.all_pix2world(np.add(xy, (400, 300)), 0).T)).max() < 1e-9


@pytest.fixture(scope="module")
def shot(rich):
    """The true WCS of one distorted detector, its header with an error of pointing, and its 0-based sources."""
    rng = np.random.default_rng(0)
    shot = exposure(binned(acs(), 4)[:1], rich.stars, (40, 200), rng)
    (rows,) = source_rows(shot, 10, rng, noise_px=0.02)
    return shot.true[0].header, shot.claimed[0].header, rows


def saved(path, rows, step, header=None):
    table = fits.BinTableHDU(Table([*(rows[:, :2] + step + 1).T, rows[:, 2]], names=["X_IMAGE", "Y_IMAGE", "FLUX"]))
    table.header["DATE-OBS"] = DATE
    if header:
        table.header.update(header.copy())
        table.header["CRPIX1"] += step[0]
        table.header["CRPIX2"] += step[1]
    table.writeto(path)
    return path


def miss_arcsec(ra_dec, true_header, xy):
    true = unit_vectors(*wcs_of(true_header).all_pix2world(xy, 0).T)
    return separation_rad(unit_vectors(*ra_dec), true).max() / ARCSEC


@pytest.mark.parametrize("step", STEPS[:3])
@pytest.mark.parametrize("route", ["blind", "header", "pointing", "verify"])
def test_a_solution_is_in_the_coordinates_of_the_list(rich, shot, tmp_path, route, step):
    true, claimed, rows = shot
    path = saved(tmp_path / "far.fits", rows, step, {"blind": None, "verify": true}.get(route, claimed))
    options = {"pointing": {"pointing_error_arcsec": 4}, "verify": {"verify": True}}.get(route, {})
    solution = pickle.loads(pickle.dumps(rich.solver.solve_image(path, **options)))
    assert solution, str(solution)
    own = rows[:, :2] + step
    assert miss_arcsec(solution.pixel_to_sky(own), true, rows[:, :2]) < 0.1
    assert miss_arcsec(solution.wcs.all_pix2world(own, 0).T, true, rows[:, :2]) < 0.1
    assert miss_arcsec((solution.ra_deg, solution.dec_deg), true, [(1024 / 2, 512 / 2)]) < 5
    for xy in (solution.matched.xy, solution.pattern_xy, solution.sources_xy):
        assert all(np.abs(own - point).sum(axis=1).min() < 1e-6 for point in xy)
    assert solution.keeps_header_distortion == (route in ("header", "pointing"))
    assert "wrong_header" not in [notice.code for notice in solution.notices]
    if route == "verify":
        assert solution.header_offset_px < 0.5
    elif route != "blind":
        assert solution.pointing_offset_arcsec == pytest.approx(2, abs=0.1)


def test_a_failure_is_in_the_coordinates_of_the_list(rich, read):
    failure = rich.solver.solve_image(read(EVEN[:2] + STEPS[0]))
    assert not failure and failure.sources_xy == pytest.approx(EVEN[:2] + STEPS[0])


def test_every_output_is_in_the_coordinates_of_the_list(rich, shot, tmp_path, run_here):
    from solver.output.correspondences import write_correspondences

    true, _, rows = shot
    step = STEPS[0]
    path = saved(tmp_path / "far.fits", rows, step)
    record = json.loads(run_here("solve", path, "--index", rich.index, "--json", "--head", "--matches").stdout)
    own = rows[:, :2] + step
    assert record["first_pixel"] == pytest.approx(own.min(axis=0) + 1, abs=0.5)
    for header in (fits.getheader(record["wcs"]), fits.Header.fromtextfile(record["head"])):
        assert miss_arcsec(wcs_of(header).all_pix2world(own, 0).T, true, rows[:, :2]) < 0.1
    matches = Table.read(record["match_table"])
    pixels = np.column_stack([matches["x"], matches["y"]]) - 1 - step
    assert miss_arcsec((matches["ra_deg"], matches["dec_deg"]), true, pixels) < 0.1
    write_correspondences(rich.solver.solve_image(path), rich.solver.tiers, tmp_path / "far.corr")
    pairs = fits.getdata(tmp_path / "far.corr")
    pixels = np.column_stack([pairs["index_x"], pairs["index_y"]]) - 1 - step
    assert miss_arcsec((pairs["index_ra"], pairs["index_dec"]), true, pixels) < 0.1
    assert read_input(tmp_path / "far.corr", origin=1).xy.min(axis=0) == pytest.approx(own.min(axis=0), abs=100)
