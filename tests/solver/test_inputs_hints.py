"""Scale and pointing from headers, with astropy's WCS as the authority."""

import math

import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image

from solver.inputs import HeaderHints, read_input
from solver.inputs.hints import hints_from_cards, hints_from_exif

REFERENCE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 359.5, "CRVAL2": 88.0, "CRPIX1": -900, "CRPIX2": 40}


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": 6e-4, "CD1_2": 8e-4, "CD2_1": 8e-4, "CD2_2": -6e-4},
        {"CDELT1": -1e-3, "CDELT2": 1e-3, "CROTA2": 30.0},
        {"CDELT1": -1e-3, "CDELT2": 1e-3, "PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
        {"CDELT1": 1e-3, "CDELT2": 1e-3, "CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 20.0},
    ],
)
def test_a_wcs_gives_the_centre_and_scale(cards):
    centre = WCS(fits.Header(REFERENCE | cards)).pixel_to_world(499.5, 299.5)
    hints = hints_from_cards(REFERENCE | cards, 1000, 600)
    assert hints.near_deg[:2] == pytest.approx((centre.ra.deg, centre.dec.deg))
    assert math.sqrt(math.prod(hints.scale_arcsec_px)) == pytest.approx(3.6)


@pytest.mark.parametrize(
    "cards",
    [
        {"RA": 82.5, "DEC": -0.5},
        {"RA": "82,5", "DEC": "-0,5"},
        {"RA": " 5:30:00.0", "DEC": " -0:30:00"},
        {"RA": 0.0, "DEC": 0.0, "OBJCTRA": "05 30 00", "OBJCTDEC": "-00 30"},
        {"TELRA": "5h30m00s", "TELDEC": "-0d30m00s"},
        {"ANERA": 82.5, "ANEDEC": -0.5, "ANERAD": 2},
    ],
)
def test_pointing_as_programs_write_it(cards):
    assert hints_from_cards(cards, 100, 100).near_deg == pytest.approx((82.5, -0.5, 2))


@pytest.mark.parametrize(
    "cards",
    [
        {"FOCALLEN": 500, "XPIXSZ": 4.85, "XBINNING": 2, "CDELT1": 1.0},
        {"FOCALLEN": 500, "PIXSIZE1": 2.42, "XBINNING": 2},
        {"PIXSCALE": 2.0, "FOCALLEN": 0},
        {"ANAPPL1": 2.0, "ANAPPU1": 2.0},
    ],
)
def test_scale_from_the_optics(cards):
    low, high = hints_from_cards(cards, 100, 100).scale_arcsec_px
    assert 0.8 < low < 2.0 < high < 2.5


def test_galactic_axes_give_a_scale_but_no_position():
    hints = hints_from_cards(REFERENCE | {"CTYPE1": "GLON-CAR", "CDELT1": 0.01}, 100, 100)
    assert hints.near_deg is None
    assert hints.scale_arcsec_px[0] < 36 < hints.scale_arcsec_px[1]


@pytest.mark.parametrize("tags", [{41989: 50}, {37386: 50.0, 41486: 6000 / 36 * 25.4, 41488: 2, 40962: 6000}])
def test_a_shrunken_photograph_keeps_its_field(tmp_path, tags):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update(tags)
    Image.new("RGB", (400, 600)).save(tmp_path / "a.jpg", exif=exif)
    bounds = read_input(tmp_path / "a.jpg").hints.scale_arcsec_px
    assert math.sqrt(math.prod(bounds)) == pytest.approx(math.degrees(36 / 600 / 50) * 3600, rel=0.01)


KEYS = ["CD1_1", "CD2_2", "CDELT1", "PC1_1", "CROTA2", "CRVAL1", "CRVAL2", "CRPIX1", "CTYPE1", "RA", "DEC", "FOCALLEN"]
VALUES = st.floats() | st.integers() | st.booleans() | st.text("0123456789 :-.,hdRADEC", max_size=12)


@given(st.dictionaries(st.sampled_from([*KEYS, "XPIXSZ", 37386, 41989, 41486, 41488, 40962]), VALUES, min_size=6))
@example(dict.fromkeys(KEYS, 9e99))
@example({"RA": 10, "DEC": 91})
def test_any_header_gives_usable_hints_or_none(cards):
    for hints in (hints_from_cards(cards, 100, 80), hints_from_exif(cards, 100, 80)):
        low, high = hints.scale_arcsec_px or (1, 2)
        ra, dec, radius = hints.near_deg or (0, 0, 1)
        assert 0 < low < high < math.inf
        assert 0 <= ra <= 360 and abs(dec) <= 90 and 0 < radius <= 180
        assert bool(hints) == (hints != HeaderHints())
