"""Pictures in every format, written by other libraries and read back; and files that must be refused."""

import bz2
import gzip
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from catalogs.base.errors import InputError
from solver.inputs import Picture, picture_from_array, read_input

COLOUR = np.random.default_rng(0).integers(0, 65536, (40, 56, 3), dtype=np.uint16)
GREY = np.ascontiguousarray(COLOUR[..., 0])
BYTES = (GREY >> 8).astype(np.uint8)


def assert_pixels(path, expected, **options):
    picture = read_input(path, **options)
    assert picture.pixels.flags.c_contiguous
    assert picture.pixels.dtype in (np.uint8, np.uint16, np.float32)
    assert (picture.height, picture.width) == expected.shape
    np.testing.assert_allclose(picture.pixels, expected, rtol=1e-6)
    return picture


def png(array, colour_type, shape=None):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width = shape or array.shape[:2]
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in array)
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def with_card(content, key, card):
    at = content.index(key.ljust(8).encode() + b"=")
    return content[:at] + card.ljust(80) + content[at + 80 :]


@pytest.mark.parametrize("kind", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_fits_of_every_type(tmp_path, kind):
    fits.writeto(tmp_path / "a.fits", (BYTES // 2).astype(kind))
    assert assert_pixels(tmp_path / "a.fits", BYTES // 2).hdu == 0


@pytest.mark.parametrize(("kind", "cards"), [("u2", {}), ("f4", {}), ("i2", {"BSCALE": 0.5, "BZERO": 3, "BLANK": 7})])
def test_fits_pixels_are_read_in_many_parts(tmp_path, kind, cards):
    stored = np.random.default_rng(0).integers(0, 200, (523, 601)).astype(kind)
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(cards)
    hdu.writeto(path := tmp_path / "a.fits")
    assert_pixels(path, np.where(stored == 7, np.nan, stored / 2 + 3) if cards else stored)
    path.write_bytes(path.read_bytes()[: 2880 + 600_000])
    with pytest.raises(InputError, match="cut short: it has 600,000 of"):
        read_input(path)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("array", [GREY, GREY.astype("f4"), COLOUR, (COLOUR >> 8).astype("u1")])
def test_a_plain_tiff_is_read_strip_by_strip_as_it_is_stored(tmp_path, array, byteorder):
    turned = [(274, "H", 1, 6)]
    tifffile.imwrite(path := tmp_path / "a.tif", array, rowsperstrip=7, byteorder=byteorder, extratags=turned)
    assert_pixels(path, array.reshape(*GREY.shape, -1).mean(axis=2))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError):
        read_input(path)


def test_fits_scaling_and_blanks(tmp_path):
    hdu = fits.PrimaryHDU(BYTES.astype(np.int16))
    hdu.header.update(BSCALE=0.5, BZERO=-7.0, BLANK=int(BYTES[0, 0]))
    hdu.writeto(tmp_path / "a.fits")
    assert_pixels(tmp_path / "a.fits", np.where(BYTES[0, 0] == BYTES, np.nan, BYTES * 0.5 - 7))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_the_first_image_or_a_chosen_one(tmp_path, pack):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=np.arange(999))])
    images = [fits.ImageHDU(GREY // version, name="SCI", ver=version) for version in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"RA": 10.0, "DEC": 5.0})), table, *images]).writeto(
        tmp_path / "a"
    )
    path = tmp_path / "né's picture.dat"
    path.write_bytes(pack((tmp_path / "a").read_bytes()))
    picture = assert_pixels(path, GREY)
    assert (picture.hdu, picture.header["EXTNAME"], picture.hints.near_deg[:2]) == (2, "SCI", (10, 5))
    for choice in (3, "3", "sci,2"):
        assert_pixels(path, GREY // 2, hdu=choice)
    with pytest.raises(InputError, match=r"no HDU 'ERR'.*2 SCI"):
        read_input(path, hdu="ERR")
    with pytest.raises(InputError, match="HDU 0 holds no picture"):
        read_input(path, hdu=0)


@pytest.mark.parametrize("method", ["RICE_1", "GZIP_1", "HCOMPRESS_1"])
def test_tile_compressed_fits(tmp_path, method):
    fits.CompImageHDU(GREY, fits.Header({"BAYERPAT": "RGGB"}), compression_type=method).writeto(tmp_path / "a.fz")
    picture = assert_pixels(tmp_path / "a.fz", GREY)
    assert (picture.header["NAXIS1"], picture.header["BITPIX"], picture.mosaic) == (56, 16, True)


@pytest.mark.parametrize(
    ("cube", "expected"),
    [
        (np.moveaxis(COLOUR, 2, 0), COLOUR.mean(axis=2)),
        (COLOUR, COLOUR.mean(axis=2)),
        (GREY[None, None], GREY),
        (np.stack([GREY // n for n in range(1, 11)]), GREY),
    ],
)
def test_fits_cubes(tmp_path, cube, expected):
    fits.writeto(tmp_path / "a.fits", cube)
    assert_pixels(tmp_path / "a.fits", expected)


@pytest.mark.parametrize(
    "card", [b"OBJECT  = 'open", b"OBJECT  = M 31 \xb0\t", b"\0" * 80, b"crval1=1,2,3", b"NAXIS1  = 9"]
)
def test_broken_cards_and_missing_padding_are_forgiven(tmp_path, card):
    path = tmp_path / "a.fits"
    fits.writeto(path, GREY, fits.Header({"OBJECT": "x"}))
    path.write_bytes(with_card(path.read_bytes(), "OBJECT", card)[: 2880 + GREY.nbytes])
    assert_pixels(path, GREY)


@pytest.mark.parametrize("form", ["PNG", "TIFF", "BMP"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P"])
def test_eight_bit_pictures_whatever_their_name(tmp_path, form, mode):
    Image.fromarray(BYTES).convert(mode).save(tmp_path / "a.jpg", form)
    assert_pixels(tmp_path / "a.jpg", BYTES)


@pytest.mark.parametrize(
    ("array", "colour_type", "expected"),
    [
        (GREY, 0, GREY),
        (COLOUR[..., :2], 4, GREY),
        (COLOUR, 2, COLOUR.mean(axis=2)),
        (np.dstack([COLOUR, GREY]), 6, COLOUR.mean(axis=2)),
    ],
)
def test_sixteen_bit_png_keeps_every_bit(tmp_path, array, colour_type, expected):
    (tmp_path / "a.png").write_bytes(png(array, colour_type))
    assert_pixels(tmp_path / "a.png", expected)


@pytest.mark.parametrize("kind", ["u2", "u4", "f4", "f8"])
@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"compression": "zlib"}, {"bigtiff": True}])
def test_deep_tiff_keeps_every_bit(tmp_path, kind, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, GREY.astype(kind), **options)
    assert_pixels(path, GREY)
    for array, layout in ((COLOUR, "contig"), (np.moveaxis(COLOUR, 2, 0), "separate")):
        tifffile.imwrite(path, array.astype(kind), photometric="rgb", planarconfig=layout, **options)
        assert_pixels(path, COLOUR.mean(axis=2))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_exif_orientation_is_not_applied(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(BYTES).convert("RGB").save(
        tmp_path / f"a.{suffix}", exif=exif, quality=100 if suffix == "jpg" else None
    )
    assert np.abs(read_input(tmp_path / f"a.{suffix}").pixels - 1.0 * BYTES).max() <= 2


def test_camera_raw_gives_the_sensor_unrotated(tmp_path):
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (274, "H", 1, 6)]
    tifffile.imwrite(tmp_path / "a.dng", GREY, photometric="cfa", extratags=tags, metadata=None)
    assert assert_pixels(tmp_path / "a.dng", GREY).mosaic


def test_xisf_with_its_keywords(tmp_path, monkeypatch):
    from xisf import XISF

    keywords = {key: [{"value": value, "comment": ""}] for key, value in {"FOCALLEN": "500", "XPIXSZ": "4.85"}.items()}
    XISF.write(str(tmp_path / "a.xisf"), COLOUR, image_metadata={"FITSKeywords": keywords}, codec="zlib")
    low, high = assert_pixels(tmp_path / "a.xisf", COLOUR.mean(axis=2)).hints.scale_arcsec_px
    assert low < 2.0 < high
    monkeypatch.setitem(sys.modules, "xisf", None)
    with pytest.raises(InputError, match=r"pip install.*formats"):
        read_input(tmp_path / "a.xisf")


def test_arrays_of_any_layout():
    for array in (COLOUR, np.moveaxis(COLOUR, 2, 0), np.dstack([COLOUR, GREY]), COLOUR.astype(">f8").tolist()):
        np.testing.assert_allclose(picture_from_array(array).pixels, COLOUR.mean(axis=2), rtol=1e-6)
    assert np.array_equal(np.isnan(picture_from_array(np.ma.masked_less(GREY, 9000)).pixels), GREY < 9000)
    assert picture_from_array(GREY.T[::-1]).pixels.flags.c_contiguous


@pytest.mark.parametrize("array", [np.ones(99), np.ones((9, 9, 9)), np.ones((0, 9)), GREY * 1j, [[1, 2], [3]], "m45"])
def test_arrays_that_are_no_picture(array):
    with pytest.raises(InputError, match="image"):
        picture_from_array(array)


@pytest.fixture
def samples(tmp_path):
    """The bytes of one small file of each kind."""
    fits.writeto(tmp_path / "a.fits", GREY, fits.Header({"CRVAL1": 10.0, "CRVAL2": 5.0, "CDELT1": 1e-3}))
    fits.CompImageHDU(GREY).writeto(tmp_path / "a.fz")
    for suffix in ("jpg", "png", "tif", "bmp"):
        Image.fromarray(BYTES).save(tmp_path / f"a.{suffix}")
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    return {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}


@pytest.mark.filterwarnings("ignore")
def test_cut_files_are_refused(samples):
    for path, content in samples.items():
        for length in (0, 5, 30, len(content) // 2):
            path.write_bytes(content[:length])
            with pytest.raises(InputError, match=path.name):
                read_input(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_damaged_files_are_read_or_refused(samples):
    rng, outcomes = np.random.default_rng(1), set()
    for path, content in samples.items():
        for _ in range(60):
            damaged = np.frombuffer(content, np.uint8).copy()
            damaged[rng.integers(0, 700, 4)] = rng.choice(list(b"09-.E' =\0\xff"), 4)
            path.write_bytes(damaged.tobytes())
            try:
                outcomes.add(type(read_input(path)))
            except InputError as error:
                assert path.name in str(error)
                outcomes.add(InputError)
    assert outcomes == {Picture, InputError}


def test_refusals_name_the_cause(tmp_path, samples):
    plain = samples[tmp_path / "a.fits"]
    for content, cause in [
        (b"<html>Not found</html>", "named like a picture"),
        (b"\0\0\0\x18ftypheic" + bytes(30), "HEIF"),
        (png(GREY, 0, (60_000, 60_000)), "60000 × 60000 pixels, over the limit"),
        (with_card(plain, "NAXIS1", b"NAXIS1  = 999999999"), "over the limit"),
        (with_card(plain, "BITPIX", b"BITPIX  = 12"), "BITPIX is 12"),
        (with_card(plain, "NAXIS", b"NAXIS   = 1"), "no table and no image"),
    ]:
        (tmp_path / "b.jpg").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_input(tmp_path / "b.jpg")
    for path, cause in ((tmp_path, "not an ordinary file"), (tmp_path / "none", "does not exist")):
        with pytest.raises(InputError, match=cause):
            read_input(path)


def test_ordinary_files_load_no_heavy_library(tmp_path, samples):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\n")
    program = "import sys; from solver.inputs import read_input; [*map(read_input, sys.argv[1:])]; print(*sys.modules)"

    def heavy_libraries(*suffixes):
        command = [sys.executable, "-c", program, *(tmp_path / f"a.{suffix}" for suffix in suffixes)]
        loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return {"numba", "astropy", "scipy", "pandas", "pyarrow", "pyarrow.compute"} & set(loaded.split())

    assert heavy_libraries("fits", "gz", "jpg", "tif") == set()
    assert heavy_libraries("csv") == {"pyarrow"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["panoptes-dslr-cygnus.fits.fz", "neossat-raw.fits", "hst_wfc3ir_abell2744_f105w.fits.gz"]
)
def test_real_fits_files_agree_with_astropy(shared_data, name):
    assert_pixels(shared_data / "images" / name, fits.getdata(shared_data / "images" / name))
