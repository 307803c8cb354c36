"""The solved copy, read back with astropy. The solutions are made up, so that no test has to solve."""

import csv
import gzip
import shutil
import subprocess

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from catalogs.base.errors import InputError
from catalogs.fits.writing import header_text
from solver.inputs import read_input
from solver.output.mended_header import mended_header
from solver.output.solved_copy import write_solved_copy
from solver.output.tpv import tpv_cards
from tests.copies import made_up, solution_of

COLOUR = np.random.default_rng(0).integers(0, 65536, (40, 56, 3), dtype=np.uint16)
GREY = np.ascontiguousarray(COLOUR[..., 0])
OLD_TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 5.0, "CRVAL2": 6.0, "CDELT1": 0.1, "CDELT2": 0.1}
EXACT_PX = 1e-6

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def miss_px(wcs, fitted):
    """How far a WCS lies from astropy's own reading of the fit's SIP header."""
    xy = fitted.centre_px + fitted.grid(7)
    found, expected = (it.pixel_to_world(*xy.T) for it in (wcs.celestial, fitted.to_astropy()))
    return found.separation(expected).arcsec.max() / fitted.scale_arcsec_px


def sky_wcs(header):
    return WCS(header, naxis=2) if "A_ORDER" in header else WCS(header).celestial


def copied(source, folder, order=3, **options):
    """The header and the pixels of a file's solved copy, whose WCS is checked."""
    picture = read_input(source, **options)
    fitted = made_up(picture.width, picture.height, order)
    write_solved_copy([(solution_of(fitted), picture)], source, folder / "copy.fits")
    with fits.open(folder / "copy.fits", memmap=False) as hdus:
        hdu = hdus[picture.hdu or 0]
        assert miss_px(sky_wcs(hdu.header), fitted) < EXACT_PX
        return hdu.header.copy(), hdu.data


def copied_fits(folder, array, cards, **options):
    fits.writeto(folder / "a.fits", array, fits.Header(cards), overwrite=True)
    header, data = copied(folder / "a.fits", folder, **options)
    assert np.array_equal(data, array)
    return header


@pytest.mark.parametrize("order", [0, 2, 3, 4, 5, 6, 7])
def test_tpv_is_the_same_mapping_as_sip(order):
    fitted = made_up(4000, 3000, order)
    assert miss_px(WCS(fits.Header.fromstring(header_text(tpv_cards(fitted)))), fitted) < EXACT_PX


@pytest.mark.parametrize("order", [0, 3])
@pytest.mark.parametrize(
    "stale",
    [
        {"PC1_1": -1.0, "PC01_02": 0.5, "PC002001": 0.5, "CD001001": 1.0, "CD02_02": 1.0, "CROTA2": 30.0},
        {"PV1_1": 1.1, "PV2_17": 0.1, "PS1_0": "x", "PROJP1": 1.0, "LATPOLE": 3.0, "RADECSYS": "FK4"},
        {"A_5_0": 1e-3, "BP_0_10": 1e-3, "A_DMAX": 2.0},
        {"WAT0_001": "system=image", "WAT1_001": "wtype=tnx axtype=ra", "WAT2_001": "wtype=tnx axtype=dec"},
        {"CPDIS1": "Lookup", "DP1.EXTVER": 1, "DP1.AXIS.1": 1, "D2IMDIS1": "Lookup", "D2IM1.NAXES": 2, "AXISCORR": 1},
        {"CNPIX1": 9, "YPIXELSZ": 15.0, "PLTRAH": 3, "PLTDECSN": "-", "PPO3": 1e5, "AMDX1": 67.0, "AMDREY20": 0.0},
        {"CO1_1": 0.1, "CO2_13": 0.1, "TR1_0": 0.1, "TR2_14": 0.1, "SOLEPOCH": 2016.0, "WCSNAME": "long " * 40},
        {"CTYPE1G": "GLON-CAR", "CTYPE2G": "GLAT-CAR", "CD1_1G": 1.0, "WCSNAMEG": "old", "LONPOLEG": 0.0},
    ],
)
def test_celestial_terms_go_and_other_cards_stay(tmp_path, stale, order):
    kept = {"EPOCH": 1953.4, "SOLAR_B0": 3.0, "PLTLABEL": "E31", "LTV1": 4.0, "CCDSUM": "2 2", "PCOUNTER": 3}
    kept |= {"CTYPE1P": "LINEAR", "CRVAL1P": 100.0, "CDELT1P": 2.0, "WCSNAMEP": "detector", "NOTE": "words " * 30 + "."}
    header = copied_fits(tmp_path, GREY, OLD_TAN | stale | kept, order=order)
    assert [key for key in [*stale, "CDELT1"] if key in header] == []
    assert {key: header[key] for key in kept} == kept
    assert b"long" not in (tmp_path / "copy.fits").read_bytes()
    assert header["CTYPE1"] == "RA---TAN" + "-SIP" * bool(order)


@pytest.mark.parametrize(
    "step", [{"CDELT3": 2.0, "PC3_3": 3.0}, {"CDELT3": 6.0}, {"CD3_3": 6.0}, {"CDELT3": 2.0, "PC003003": 3.0}]
)
@pytest.mark.parametrize("shape", [(5, 40, 56), (1, 1, 40, 56), (40, 56)])
def test_the_other_axes_keep_their_steps(tmp_path, shape, step):
    spectral = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 100.0, "CRPIX3": 1.0}
    alternate = {"CTYPE1V": "RA---SIN", "CTYPE2V": "DEC--SIN", "CTYPE3V": "VRAD", "CDELT3V": 7.0}
    header = copied_fits(tmp_path, np.resize(GREY, shape), OLD_TAN | spectral | step | alternate)
    assert WCS(header).wcs.sub([3]).p2s([[0], [2]], 0)["world"].ravel().tolist() == [100, 112]
    assert not [key for key in header if key.startswith("PC")]
    assert (header["CDELT3V"], "CTYPE1V" in header) == (7, False)


@pytest.mark.parametrize("order", [0, 3])
@pytest.mark.parametrize(
    ("array", "axes"), [(COLOUR, (2, 3)), (GREY[:, None], (1, 3)), (GREY[..., None], (2, 3)), (COLOUR.T[:1], (1, 2))]
)
def test_the_solution_lies_on_the_axes_of_the_picture(tmp_path, array, axes, order):
    header = copied_fits(tmp_path, array, OLD_TAN, order=order)
    assert [header[f"CTYPE{axis}"][:3] for axis in axes] == ["RA-", "DEC"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_only_the_solved_header_changes(tmp_path, pack):
    noisy = np.random.default_rng(1).normal(100, 5, (40, 56)).astype("f4")
    tiled = fits.CompImageHDU(noisy, fits.Header(OLD_TAN), "SCI", quantize_level=2, quantize_method=1, dither_seed=3)
    fits.HDUList([fits.PrimaryHDU(), tiled, fits.ImageHDU(GREY, name="DQ")]).writeto(tmp_path / "a.fz", checksum=True)
    original = (tmp_path / "a.fz").read_bytes()
    with fits.open(tmp_path / "a.fz") as hdus:
        where, pixels = hdus.fileinfo(1), hdus[1].data
    (tmp_path / "a.fz").write_bytes(pack(original))
    assert np.array_equal(copied(tmp_path / "a.fz", tmp_path)[1], pixels)
    copy = (tmp_path / "copy.fits").read_bytes()
    assert copy.startswith(original[: where["hdrLoc"]])
    assert copy.endswith(original[where["datLoc"] :])
    with fits.open(tmp_path / "copy.fits", disable_image_compression=True) as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1), (2, 1), (1, 1)]


@pytest.mark.parametrize(
    "card",
    [b"OBJECT  = 'open", b"OBJECT  = M 31 \xb0\t", b"\0" * 80, b"crval1=1,2,3", b"NAXIS1  = 9", b"a b c", b"GAIN=1,5"],
)
def test_broken_cards_and_missing_padding_do_not_reach_the_copy(tmp_path, card):
    path = tmp_path / "a.fits"
    fits.writeto(path, GREY, fits.Header({"SPARE": "x"}))
    spare = fits.Card("SPARE", "x").image.encode()
    path.write_bytes(path.read_bytes().replace(spare, card.ljust(80))[: 2880 + GREY.nbytes])
    assert np.array_equal(copied(path, tmp_path)[1], GREY)
    with fits.open(tmp_path / "copy.fits") as hdus:
        hdus.verify("exception")


def test_sound_cards_keep_their_bytes_and_broken_ones_their_meaning():
    sound = ["EXPTIME =   1.2345678901234567D+01  /loose", "HIERARCH ESO Chip = 3", "DP1     = 'AXIS.1: 1'", ""]
    sound += ["NOTE    = 'one &'", "CONTINUE  'two'"]
    broken = ["gain=1,5", "BZERO   = '32768'", "BZERO   = 0", "BSCALE  = none", "BSCALE  = 2"]
    header = mended_header("".join(card.ljust(80) for card in [*sound, *broken, "END", "AFTER   = 1"]).encode())
    assert header.tostring().startswith("".join(card.ljust(80) for card in sound))
    assert list(header.items())[4:] == [
        *[("NOTE", "one two"), ("GAIN", 1.5), ("BZERO", 32768)],
        *[("COMMENT", card) for card in broken[2:]],
    ]


@pytest.mark.parametrize("orientation", [1, 3, 6])
@pytest.mark.parametrize("kind", ["u1", "u2", "u4", "f8"])
def test_a_tiff_keeps_its_colours_its_depth_and_its_order(tmp_path, kind, orientation):
    array = COLOUR.astype(kind)
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="rgb", extratags=[(274, "H", 1, orientation)])
    header, data = copied(tmp_path / "a.tif", tmp_path)
    assert np.array_equal(data, np.moveaxis(array, 2, 0))
    assert (header["CTYPE1"], data.itemsize) == ("RA---TAN-SIP", array.itemsize)


@pytest.mark.parametrize("order", [2, 7])
def test_the_copy_of_a_cube_can_be_inverted_and_solved_again(tmp_path, order):
    wcs = WCS(copied_fits(tmp_path, COLOUR.T, {"CTYPE3": "WAVE"}, order=order)).celestial
    xy = np.array([[3.0, 4.0], [30.0, 50.0]])
    assert np.abs(wcs.all_world2pix(wcs.all_pix2world(xy, 0), 0) - xy).max() < 1e-3
    solved = (tmp_path / "copy.fits").rename(tmp_path / "solved.fits")
    assert read_input(solved).header["DQ2.AXIS.2"] == 1
    assert "CQDIS3" not in copied(solved, tmp_path, order=0)[0]


def colour_copy(folder):
    """The copy of a colour picture, and the RA and Dec of its first pixel."""
    Image.fromarray((COLOUR >> 8).astype("u1")).save(folder / "a.png")
    fitted = made_up(56, 40)
    notices = write_solved_copy(
        [(solution_of(fitted), read_input(folder / "a.png"))], folder / "a.png", folder / "c.fits"
    )
    assert notices == []
    return folder / "c.fits", fitted.to_astropy().all_pix2world([[0, 0]], 0)[0]


@pytest.mark.skipif(not shutil.which("wcs-xy2rd"), reason="needs Debian's astrometry.net")
def test_astrometry_net_reads_the_distortion_of_a_colour_copy(tmp_path):
    path, expected = colour_copy(tmp_path)
    said = subprocess.run(["wcs-xy2rd", "-w", path, "-x", "1", "-y", "1"], capture_output=True, text=True, check=True)
    found = [float(word) for word in said.stdout.rpartition("(")[2].strip(")\n").split(",")]
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("ds9") and shutil.which("xvfb-run")), reason="needs Debian's saods9 and xvfb")
def test_ds9_reads_the_distortion_of_a_colour_copy(tmp_path, monkeypatch):
    path, expected = colour_copy(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "pixel.reg").write_text("image\npoint(1,1)\n")
    steps = ["load pixel.reg", "system wcs", "sky icrs", "skyformat degrees", "save sky.reg"]
    regions = [word for step in steps for word in ["-regions", *step.split()]]
    # After an error, DS9 waits for a click.
    subprocess.run(["xvfb-run", "-a", "timeout", "120", "ds9", path, *regions, "-exit"], cwd=tmp_path, check=True)
    found = (tmp_path / "sky.reg").read_text().partition("point(")[2].partition(")")[0]
    assert [float(word) for word in found.split(",")] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("array", "cards"), [(COLOUR, {}), (np.resize(GREY, (5, 40, 56)), {"CTYPE3": "FREQ"})])
@pytest.mark.parametrize("order", [0, 3])
def test_a_notice_names_a_distortion_that_only_tpd_can_hold(tmp_path, array, cards, order):
    fits.writeto(source := tmp_path / "a.fits", array, fits.Header(cards))
    notices = write_solved_copy(
        [(solution_of(made_up(56, 40, order)), read_input(source))], source, tmp_path / "c.fits"
    )
    assert [notice.code for notice in notices] == ["distortion_as_tpd"] * bool(order)


def test_marks_replace_those_of_an_earlier_copy(tmp_path):
    fits.writeto(source := tmp_path / "a.fits", GREY, fits.Header({"SOLINPUT": "old", "SOLPLANE": 3}))
    pictures = [(solution_of(made_up(56, 40)), read_input(source))]
    write_solved_copy(pictures, source, tmp_path / "c.fits", [("SOLINPUT", "new", "")])
    header = fits.getheader(tmp_path / "c.fits")
    assert (header["SOLINPUT"], header.count("SOLINPUT"), "SOLPLANE" in header) == ("new", 1, False)


def test_a_header_may_name_an_axis_that_the_data_lack(tmp_path):
    header = copied_fits(tmp_path, GREY, OLD_TAN | {"CTYPE4": "STOKES"})
    assert (header["WCSAXES"], header["CTYPE4"]) == (4, "STOKES")


def test_the_copy_is_refused_if_astropy_would_disagree(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not written, because astropy refuses"):
        copied_fits(tmp_path, GREY[None], {"CTYPE3": "FREQ-XYZ", "CUNIT3": "furlong"})
    monkeypatch.setattr("solver.output.solved_header._is_stale", lambda *_: False)
    with pytest.raises(InputError, match="pixels from the fit"):
        copied_fits(tmp_path, GREY, OLD_TAN | {"PC1_1": -1.0})


def test_every_real_picture_is_copied(shared_data, tmp_path):
    with (shared_data / "cases.csv").open() as stream:
        cases = [case for case in csv.DictReader(stream) if case["set"] in ("wide", "deep")]
    for name in sorted({case["file"] for case in cases if case["source_list"] == "0"}):
        source = shared_data / name
        data = copied(source, tmp_path)[1]
        if ".fits" in name:
            expected = fits.getdata(source, decompress_in_memory=True)
        else:
            with Image.open(source) as image:
                expected = np.moveaxis(np.atleast_3d(image.convert("RGB") if image.mode == "P" else image), 2, 0)
            expected = expected[:3].squeeze()
        assert np.array_equal(data, expected) or np.array_equal(data, expected, equal_nan=True), name
