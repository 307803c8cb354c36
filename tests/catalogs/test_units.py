import pytest

from catalogs.curation.units import degrees_per, flux_zero_point, mas_per_year


@pytest.mark.parametrize(
    ("convert", "size", "spellings"),
    [
        (degrees_per, 1, ["deg", "Degrees", "d", "°", '"d:m:s"', "Angle[deg]", "deg (J2000)"]),
        (degrees_per, 15, ["h", "Hours", "hourangle", '"h:m:s"']),
        (degrees_per, 1 / 3600, ["arcsec", "arcseconds"]),
        (degrees_per, 1 / 3_600_000, ["mas", "milliarcseconds"]),
        (degrees_per, None, ["", "pix", "s", "---", "10**999999999999 deg", "-1 deg"]),
        (mas_per_year, 1, ["mas/yr", "mas / year", "mas.yr**-1", "mas yr-1", "mas/a", "mas*yr^(-1)"]),
        (mas_per_year, 1, ["Angular Velocity[mas/year]"]),
        (mas_per_year, 1000, ["arcsec/yr", "Arcseconds/yr"]),
        (mas_per_year, None, ["mas", "km/s", "s/yr", "mas/yr/yr"]),
        (flux_zero_point, 8.9, ["Jy", "JY"]),
        (flux_zero_point, -6.1, ["MJy"]),
        (flux_zero_point, 16.4, ["mJy", "mjy"]),
        (flux_zero_point, 23.9, ["uJy", "µJy", "μJy", "microJy"]),
        (flux_zero_point, 22.5, ["nanomaggies", "nMgy", "Nanomaggy"]),
        (flux_zero_point, 0, ["maggy", "mgy"]),
        (flux_zero_point, None, ["", "count", "electron/s", "Jy/beam"]),
    ],
)
def test_spellings(convert, size, spellings):
    for text in spellings:
        assert convert(text) == (size and pytest.approx(size, rel=1e-15)), text
