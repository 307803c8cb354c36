"""The one FITS walker and the decoder of columns, on files that astropy writes."""

import io

import numpy as np
import pytest
from astropy.io import fits

from catalogs.base.errors import InputError
from catalogs.fits.columns import table_columns
from catalogs.fits.hdus import read_hdus


def content(*extensions):
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(np.ones((9, 7), np.int16)), *extensions]).writeto(stream)
    return stream.getvalue()


def hdus(data, **options):
    return list(read_hdus(io.BytesIO(data), InputError, **options))


def test_data_lie_where_astropy_finds_them():
    varying = fits.BinTableHDU.from_columns([fits.Column("v", "PJ()", array=[np.arange(900), np.arange(3)])])
    data = content(varying, fits.ImageHDU(), fits.ImageHDU(np.ones((3, 40, 50))))
    with fits.open(io.BytesIO(data)) as parts:
        expected = [(part.fileinfo()["datLoc"], part.size) for part in parts]
    found = hdus(data)
    assert [(hdu.data_start, hdu.data_bytes) for hdu in found] == expected
    assert hdus(data, after=found[1]) == found[2:]


def test_a_broken_count_is_refused_unless_it_is_forgiven():
    data = content().replace(b"NAXIS2  =                    9", b"NAXIS2  =                  9.5")
    assert hdus(data, forgiving=True)[0].sides() == [7, 9]
    with pytest.raises(InputError, match=r"NAXIS2 is 9\.5"):
        hdus(data)
    with pytest.raises(InputError, match="no END card"):
        hdus(data[:400], forgiving=True)


def test_shifted_integers_stay_exact():
    table = fits.BinTableHDU.from_columns([fits.Column("id", "K", array=[2**60 + 1])])
    table.header["TZERO1"] = 1000
    (column,) = table_columns(hdus(content(table))[1])
    rows = np.array([[2**60 + 1]], ">i8").view(np.uint8)
    assert column.decode(rows)[0].tolist() == [2**60 + 1001]
