"""Files with several images, deep formats, and valid files that are not read."""

import gzip
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from catalogs.base.errors import InputError
from solver.inputs import read_input
from solver.inputs.reading import read_planes

PLANES = np.random.default_rng(0).integers(0, 65536, (10, 40, 56), dtype=np.uint16)
COLOUR = np.ascontiguousarray(np.moveaxis(PLANES[:3], 0, 2))
BYTES = (PLANES >> 8).astype(np.uint8)


def assert_read(path, expected, notice=None, **options):
    picture = read_input(path, **options)
    np.testing.assert_allclose(picture.pixels, expected, rtol=1e-6)
    assert [notice in text for text in picture.notices] == [True] if notice else not picture.notices


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["DQ", "ERR", "SCI"], 3),
        (["WHT", "CCD1", "CCD2"], 2),
        (["ccd1.mask", "VAR_POISSON", "ccd1"], 3),
        (["MODEL", "SCI", "SCI"], 2),
        (["MASK", "WEIGHT"], 1),
    ],
)
def test_the_science_extension_is_preferred_and_named(tmp_path, names, chosen, pack):
    path = tmp_path / "a.fits"
    images = [fits.ImageHDU(PLANES[at], name=name) for at, name in enumerate(names, 1)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)
    path.write_bytes(pack(path.read_bytes()))
    assert_read(path, PLANES[chosen], f"solving HDU {chosen} ({names[chosen - 1].upper()})")
    assert_read(path, PLANES[1], hdu=1)


def test_an_unnamed_preview_is_passed_over(tmp_path):
    fits.HDUList([fits.PrimaryHDU(PLANES[0, :8, :8]), fits.ImageHDU(PLANES[1])]).writeto(tmp_path / "a.fits")
    assert_read(tmp_path / "a.fits", PLANES[1], "solving HDU 1, not 0")


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("cube", "cards"),
    [
        (PLANES, {}),
        (PLANES[None, :3], {"CTYPE3": "TIME"}),
        (PLANES.reshape(2, 5, 40, 56), {}),
        (np.moveaxis(PLANES, 0, 2), {"CTYPE1": "WAVE", "CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN"}),
        (np.moveaxis(PLANES[:5], 0, 1), {}),
    ],
)
def test_planes_of_a_cube(tmp_path, cube, cards, kind):
    kind(cube, fits.Header(cards)).writeto(tmp_path / "a.fits")
    assert_read(tmp_path / "a.fits", PLANES[0], "`plane`")
    last = cube.size // PLANES[0].size - 1
    assert_read(tmp_path / "a.fits", PLANES[last], plane=last)
    with pytest.raises(InputError, match=f"give 0 to {last}"):
        read_input(tmp_path / "a.fits", plane=last + 1)


def test_three_planes_are_colours_unless_one_is_chosen(tmp_path):
    fits.writeto(tmp_path / "a.fits", PLANES[:3])
    assert_read(tmp_path / "a.fits", COLOUR.mean(axis=2), "as colours")
    assert_read(tmp_path / "a.fits", PLANES[1], plane=1)


@pytest.mark.parametrize("kind", ["u2", "f8"])
def test_pages_of_a_tiff(tmp_path, kind):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for at, subfile_type in enumerate((1, 0, 0)):
            tiff.write(PLANES[at].astype(kind), subfiletype=subfile_type, metadata=None)
    assert_read(tmp_path / "a.tif", PLANES[1], "solving page 1, not 0 (preview) and 2")
    assert_read(tmp_path / "a.tif", PLANES[2], plane=2)
    assert np.array_equal(read_planes(tmp_path / "a.tif", 1), PLANES[1])


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_frames_of_an_animation(tmp_path, suffix):
    first, *others = map(Image.fromarray, BYTES[:3])
    first.save(tmp_path / f"a.{suffix}", save_all=True, append_images=others, lossless=True)
    assert_read(tmp_path / f"a.{suffix}", BYTES[0], "3 frames")
    assert_read(tmp_path / f"a.{suffix}", BYTES[2], plane=2)


def test_images_of_an_xisf_file(tmp_path):
    size = PLANES[0].nbytes
    images = "".join(
        f'<Image id="{name}" geometry="56:40:1" sampleFormat="UInt16" location="attachment:{4096 + at * size}:{size}"/>'
        for at, name in enumerate(["rejection_low", "integration"])
    )
    header = f'<xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">{images}<Metadata/></xisf>'.encode()
    start = b"XISF0100" + len(header).to_bytes(8, "little") + header
    (tmp_path / "a.xisf").write_bytes(start.ljust(4096, b"\0") + PLANES[:2].astype("<u2").tobytes())
    assert_read(tmp_path / "a.xisf", PLANES[1], "solving image 1 (integration)")
    assert_read(tmp_path / "a.xisf", PLANES[0], plane=0)


@pytest.mark.parametrize(
    ("cards", "notice"),
    [
        ({"XBINNING": 2, "YBINNING": 1}, "not square: XBINNING and YBINNING are 2 and 1"),
        ({"XPIXSZ": 8.6, "YPIXSZ": 8.3}, "XPIXSZ and YPIXSZ"),
        ({"CCDSUM": "1 4"}, "CCDSUM"),
        ({"XBINNING": 2, "YBINNING": 2, "XPIXSZ": 3.76, "YPIXSZ": 3.76}, None),
    ],
)
def test_pixels_that_the_header_calls_oblong(tmp_path, cards, notice):
    fits.writeto(tmp_path / "a.fits", PLANES[0], fits.Header(cards))
    assert_read(tmp_path / "a.fits", PLANES[0], notice)


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
def test_pixels_that_the_resolution_calls_oblong(tmp_path, suffix):
    Image.fromarray(BYTES[0]).save(tmp_path / f"a.{suffix}", dpi=(100, 200))
    assert "not square" in read_input(tmp_path / f"a.{suffix}").notices[0]


@pytest.mark.parametrize("container", ["jp2", "j2k"])
@pytest.mark.parametrize(
    ("array", "bits"), [(BYTES[0], 8), (PLANES[0], 16), (PLANES[0] >> 4, 12), (COLOUR, 16), (PLANES[0].view("i2"), 16)]
)
def test_jpeg_2000_keeps_every_bit(tmp_path, array, bits, container):
    content = imagecodecs.jpeg2k_encode(array, codecformat=container, bitspersample=bits, reversible=True)
    (tmp_path / "a").write_bytes(content)
    assert_read(tmp_path / "a", np.atleast_3d(array).mean(axis=2))


def test_deep_jpeg_and_ppm_keep_every_bit(tmp_path):
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(PLANES[0] >> 4, lossless=True, bitspersample=12))
    assert_read(tmp_path / "a.jpg", PLANES[0] >> 4)
    (tmp_path / "a.ppm").write_bytes(b"P6\n# made up\n56 40\n65535\n" + COLOUR.astype(">u2").tobytes())
    assert_read(tmp_path / "a.ppm", COLOUR.mean(axis=2))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("kind", ["u2", "i1", "i2", "f2", "f4"])
@pytest.mark.parametrize(
    "options", [{"compression": "lzw"}, {"compression": "zstd"}, {"compression": 8, "predictor": True}]
)
def test_compressed_tiff(tmp_path, kind, options, byteorder):
    colour = ((COLOUR >> 9) - (0 if kind == "u2" else 60.0)).astype(kind)
    for array, photometric in ((colour, "rgb"), (colour[..., 0], "minisblack")):
        tifffile.imwrite(tmp_path / "a.tif", array, photometric=photometric, byteorder=byteorder, **options)
        assert_read(tmp_path / "a.tif", np.atleast_3d(array).astype(float).mean(axis=2))


def test_a_missing_codec_is_named_with_its_extra(tmp_path, monkeypatch):
    def missing(*_, **__):
        raise ValueError("requires the 'imagecodecs' package")

    tifffile.imwrite(tmp_path / "a.tif", COLOUR.astype("f4"), photometric="rgb", compression="lzw")
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(COLOUR))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    monkeypatch.setattr(tifffile.TiffPage, "asarray", missing)
    for name in ("a.tif", "a.jp2"):
        with pytest.raises(InputError, match=r"needs imagecodecs.*pip install.*formats"):
            read_input(tmp_path / name)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (imagecodecs.jpegxl_encode(BYTES[0]), "JPEG XL"),
        (b"v/1\x01\x02\0\0\0", "OpenEXR"),
        (b"8BPS\0\x01", "Photoshop"),
        (b"LUCAM-RECORDER\0\0", "SER video"),
        (b"#ASDF 1.0.0\n", "ASDF"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named_with_a_remedy(tmp_path, start, name):
    (tmp_path / "a").write_bytes(start + bytes(300))
    with pytest.raises(InputError, match=f"{name}.*does not read; (export|save)"):
        read_input(tmp_path / "a")
