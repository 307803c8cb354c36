"""No copy and no .head file gives a WCS to a plane or a detector that it may not hold for. The data are simulated."""

import gzip

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from catalogs.base.errors import InputError
from solver.inputs import SourceList, read_input
from solver.inputs.reading import read_exposure
from solver.output.head import write_head
from solver.output.solved_copy import write_solved_copy
from solver.results import Matches
from tests.copies import made_up, solution_of
from tests.skies import add_gaussian

FIT = made_up(56, 40)
SOLUTION = solution_of(FIT)
FRAMES = np.random.default_rng(0).integers(0, 65536, (6, 40, 56), dtype=np.uint16)
OLD_TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 5.0, "CRVAL2": 6.0, "CDELT1": 0.1, "CDELT2": 0.1}

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


@pytest.fixture
def source(tmp_path):
    return tmp_path / "a.fits"


def copied(source, solution=SOLUTION, **options):
    """The HDUs of a copy, and the codes of its notices."""
    path = source.with_name("copy.fits")
    notices = write_solved_copy([(solution, read_input(source, **options))], source, path)
    hdus = fits.HDUList.fromstring(path.read_bytes(), uint=True)
    hdus.verify("exception")
    return hdus, [notice.code for notice in notices]


def write_images(path, *images):
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path, checksum=True)


@pytest.mark.parametrize("plane", [None, 4])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_copy_of_a_series_holds_only_the_solved_plane(source, plane, kind, pack):
    cards = fits.Header(OLD_TAN | {"WCSAXES": 3, "CTYPE3": "TIME", "CRVAL3": 7.0, "OBJECT": "kept"})
    write_images(source, kind(FRAMES, cards, "SCI"), fits.ImageHDU(FRAMES / 2, name="ERR"), fits.ImageHDU(FRAMES[0, 0]))
    source.write_bytes(pack(source.read_bytes()))
    hdus, codes = copied(source, plane=plane)
    assert codes == ["one_plane_copied"]
    assert np.array_equal(hdus["SCI"].data, FRAMES[plane or 0]) and hdus["SCI"].data.dtype == np.uint16
    assert np.array_equal(hdus["ERR"].data, FRAMES[plane or 0] / 2)
    assert np.array_equal(hdus[3].data, FRAMES[0, 0])
    header = hdus["SCI"].header
    assert (WCS(header).naxis, header["CTYPE1"], header["OBJECT"]) == (2, "RA---TAN-SIP", "kept")
    assert f"plane {plane or 0} " in str(header["HISTORY"]) and "DATASUM" not in header


@pytest.mark.parametrize(
    ("array", "plane", "expected"),
    [
        (FRAMES.reshape(3, 2, 40, 56), 3, FRAMES[3]),
        (FRAMES.reshape(2, 3, 40, 56), 1, FRAMES[3:]),
        (FRAMES.reshape(2, 3, 40, 56).transpose(0, 2, 3, 1), 1, FRAMES[3:]),
        (FRAMES.transpose(1, 2, 0), 5, FRAMES[5]),
        (FRAMES[:, np.newaxis], 2, FRAMES[2]),
        (FRAMES[:3], 0, FRAMES[0]),
    ],
    ids=["two series", "colours", "interleaved colours", "series first", "an empty axis", "one of three"],
)
def test_the_plane_is_the_one_that_was_read(source, array, plane, expected):
    fits.writeto(source, array)
    data = copied(source, plane=plane)[0][0].data
    assert np.array_equal(data, expected)
    assert np.allclose(data.reshape(-1, 40, 56).mean(axis=0), read_input(source, plane=plane).pixels)


@pytest.mark.parametrize(("count", "kind"), [(3, "RGB"), (6, "WAVE"), (4, "STOKES")])
def test_the_planes_of_one_exposure_share_a_wcs(source, count, kind):
    fits.writeto(source, FRAMES[:count], fits.Header({"CTYPE3": kind}))
    assert np.array_equal(copied(source, plane=1)[0][0].data, FRAMES[:count])


def three_planes(path, shifts_px, widths_px):
    """Write planes whose stars are shifted, or are missing for a shift of None. Returns the solution of the first."""
    rng = np.random.default_rng(1)
    xy = rng.uniform(10, 190, (20, 2))
    planes = rng.normal(100, 2, (3, 200, 200))
    for pixels, shift, width in zip(planes, shifts_px, widths_px, strict=True):
        for x, y in xy if shift is not None else ():
            add_gaussian(pixels, x + shift, y, 3000, width)
    fits.writeto(path, planes)
    fit = made_up(200, 200)
    return solution_of(fit, Matches(xy, fit.to_sky(xy)))


def test_three_unnamed_planes_with_the_same_stars_are_colours(source):
    solution = three_planes(source, (0, 0.5, -0.5), (1.2, 1.5, 2.4))
    assert copied(source, solution)[0][0].shape == (3, 200, 200)


@pytest.mark.parametrize("shifts_px", [(0, 2, 4), (0, 0, 9), (0, None, 0)])
def test_three_unnamed_planes_whose_stars_differ_get_no_copy(source, shifts_px):
    solution = three_planes(source, shifts_px, [1.5] * 3)
    with pytest.raises(InputError, match="may be frames"):
        copied(source, solution)


@pytest.mark.parametrize("count", [3, 6])
@pytest.mark.parametrize("suffix", [".tif", ".gif"])
def test_the_copy_of_pages_holds_only_the_solved_one(source, suffix, count):
    pages = (FRAMES[:count] >> 8).astype("u1")
    source = source.with_suffix(suffix)
    if suffix == ".tif":
        tifffile.imwrite(source, pages, photometric="minisblack")
    else:
        Image.fromarray(pages[0]).save(source, save_all=True, append_images=list(map(Image.fromarray, pages[1:])))
    assert (copied(source, plane=2)[0][0].data == pages[2]).all()


def test_a_series_gets_no_head(source):
    fits.writeto(source, FRAMES)
    with pytest.raises(InputError, match="one plane's WCS to all"):
        write_head([read_input(source)], [SOLUTION], source.with_suffix(".head"), source=source)


@pytest.fixture
def two_detectors(source):
    names = [(name, number) for number in (1, 2) for name in ("SCI", "ERR")]
    write_images(source, *(fits.ImageHDU(FRAMES[0], fits.Header(OLD_TAN), name, ver=number) for name, number in names))
    return source


def test_a_head_is_written_for_all_detectors_or_for_none(two_detectors):
    pictures, path = read_exposure(two_detectors), two_detectors.with_suffix(".head")
    with pytest.raises(InputError, match="only 1 of the 2 detectors"):
        write_head(pictures, [SOLUTION, None], path, source=two_detectors)
    with pytest.raises(InputError, match=r"HDU 3 of .* was not solved"):
        write_head(pictures[:1], [SOLUTION], path, source=two_detectors)
    assert not path.exists()
    write_head(pictures, [SOLUTION] * 2, path, two_detectors, [("SOLINPUT", "mark", "")])
    assert ["SOLINPUT" in section for section in path.read_text().split("END     \n")] == [True, False, True, False]


def test_one_table_of_a_catalog_for_scamp_gets_no_head(source):
    write_images(source, *(fits.BinTableHDU(np.zeros(1, [("X", "f4")]), name="LDAC_OBJECTS") for _ in range(2)))
    with pytest.raises(InputError, match=r"HDU 1 of .* was not solved"):
        write_head(
            [SourceList(np.zeros((1, 2)), 56, 40, hdu=2)], [SOLUTION], source.with_suffix(".head"), source=source
        )


def test_a_copy_marks_an_uncorrected_detector_until_it_is_solved(two_detectors):
    hdus, codes = copied(two_detectors)
    assert codes == ["detectors_uncorrected"]
    assert [hdu.header["CRVAL1"] for hdu in hdus[1:]] == [FIT.ra_deg, FIT.ra_deg, 5, 5]
    assert ["UNSOLVED" in hdu.header for hdu in hdus[1:]] == [False, False, True, False]
    hdus, codes = copied(two_detectors.with_name("copy.fits").replace(two_detectors), hdu=3)
    assert codes == []
    assert {(hdu.header["CRVAL1"], "UNSOLVED" in hdu.header) for hdu in hdus[1:]} == {(FIT.ra_deg, False)}
