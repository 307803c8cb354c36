import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import example, given
from hypothesis import strategies as st

from catalogs.base.errors import InputError
from catalogs.regions.region import Region
from catalogs.sky.sphere import ra_dec_deg, separation_rad, unit_vectors

RA, DEC = ra_dec_deg(np.random.default_rng(0).normal(size=(20_000, 3)))
MOC_TEXT = "1/0-2 17 3/700 767 5/3000-3300"


def assert_bounded(region):
    ra, dec, radius_deg = region.bounding_cone()
    inside = region.contains(RA, DEC)
    assert (np.degrees(separation_rad(unit_vectors(RA, DEC)[inside], unit_vectors(ra, dec))) <= radius_deg).all()


@pytest.mark.parametrize(("ra", "dec", "radius"), [(0, 0, 20), (-170, 40, 100), (33, 90, 15), (200, -85, 12)])
def test_a_cone_agrees_with_astropy(ra, dec, radius):
    expected = SkyCoord(RA, DEC, unit="deg").separation(SkyCoord(ra, dec, unit="deg")).deg <= radius
    np.testing.assert_array_equal(Region(cone={"ra": ra, "dec": dec, "radius_deg": radius}).contains(RA, DEC), expected)


def test_a_reversed_box_crosses_zero():
    box = Region(box={"ra": [350, 10], "dec": [-5, 5]})
    assert box.contains([350, 0, 10, 11, 180, 0], [0, 5, -5, 0, 0, 6]).tolist() == [True] * 3 + [False] * 3
    assert Region(box={"ra": [0, 360], "dec": [-90, 90]}).contains(RA, DEC).all()


@given(st.floats(-360, 360), st.floats(1, 360), st.floats(-90, 80), st.floats(1, 180))
@example(350, 20, 70, 20)
@example(0, 180, -90, 170)
def test_a_box_lies_within_its_bounding_cone(west, width, south, height):
    assert_bounded(Region(box={"ra": [west, west + width], "dec": [south, min(90, south + height)]}))


@pytest.mark.parametrize("form", ["inline", "fits", "fits v1", "json", "ascii"])
def test_a_moc_agrees_with_mocpy(tmp_path, form):
    moc = pytest.importorskip("mocpy").MOC.from_string(MOC_TEXT)
    if form == "fits v1":
        cells = fits.BinTableHDU(Table({"UNIQ": moc.uniq_hpx.astype(np.int64)}), fits.Header({"ORDERING": "NUNIQ"}))
        cells.writeto(tmp_path / "map")
    elif form != "inline":
        moc.save(tmp_path / "map", format=form)
    region = Region(moc=MOC_TEXT if form == "inline" else "map").anchored(tmp_path)
    np.testing.assert_array_equal(region.contains(RA, DEC), moc.contains_lonlat(RA * u.deg, DEC * u.deg))
    assert_bounded(region)


@pytest.mark.parametrize("text", ["0/12", "30/1", "3/9-2", "3/", "{}", '{"3": 4}', "stars", "0/" + "9" * 30])
def test_a_bad_moc_is_refused(written, text):
    with pytest.raises(InputError, match="is not a MOC"):
        Region(moc=str(written(text))).contains(0, 0)
