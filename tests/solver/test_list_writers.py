"""Simulated sources in the layouts of the programs that write lists, and what some of those programs really write."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PIL import Image

from catalogs.base.errors import InputError
from solver.inputs import read_exposure, read_input
from tests.skies import add_gaussian

WIDTH, HEIGHT = SIZE = (400, 300)
# The sources are 0-based and brightest first. A file has them in the order of their rows.
XY = np.array([[100.25, 50.5], [300.75, 80.25], [200.5, 250.75], [20.25, 200.5], [350.5, 220.25], [150.75, 20.5]])
FLUX = np.array([90_000, 50_000, 30_000, 20_000, 14_000, 10_000])
STARS = [(*XY[at], FLUX[at], -2.5 * np.log10(FLUX[at])) for at in np.argsort(XY[:, 1])]


def lines(header, row):
    return header + "".join(f"{row(number, *star)}\n" for number, star in enumerate(STARS, 1))


def hst1pass_header(letters, chips=1):
    text = "#\n#------\n# ARGUMENTS\n#------\n#  ARG0000: hst1pass\n#   NAXIS1:  4096\n#  DATESTR:   '2011-07-02'\n"
    for chip in (1, 2):
        low, high = (2048.0 * chip - 2047, 2048.0 * chip) if chip <= chips else (4095.0, 4095.0)
        left, right = (1.0, 4096.0) if chip <= chips else (4095.0, 4095.0)
        text += f"# BDRY_xy_K{chip}:  {left} {low}  {right} {low}  {right} {high}  {left} {high}\n"
    text += "".join(f"# ({at:02})  {letter} -- a quantity   c002-c010\n" for at, letter in enumerate(letters, 1))
    return text + "#\n#" + " ".join(f"...{letter}..." for letter in letters) + "\n#\n"


def hocus_focus():
    stars = [
        {"HFR": 2, "Position": {"X": x, "Y": y}, "AverageBrightness": flux / 1e6, "OriginalPosition": {"X": 0, "Y": 0}}
        for x, y, flux, _ in STARS
    ]
    return json.dumps({"ImageSize": f"{WIDTH}, {HEIGHT}", "Params": {"UseROI": False}, "StarList": stars}, indent=2)


SIRIL = lines(
    '# 6 stars found\n# star#\tlayer\tB\tA\tX\tY\tFWHMx [px]\tFWHMx ["]\tmag\tProfile\n',
    lambda n, x, y, flux, mag: f"{n}\t0\t0.1\t1\t{x + 0.5}\t{HEIGHT - y - 0.5}\t3\t-1\t{mag}\tGaussian",
)
DEEP_SKY_STACKER = lines(
    "OverallQuality = 812.50\nSkyBackground = 0.0100\nNrStars = 6\n",
    lambda n, x, y, flux, mag: (
        f"Star# = {n - 1}\nIntensity = {min(flux / 40_000, 1):.2f}\nQuality = 8.00\nMeanRadius = {flux**0.1:.2f}\n"
        f"Rect = 1, 2, 3, 4\nCenter = {x:.2f}, {y:.2f}\nAxises = 0.00, 2.00, 2.00, 2.00, 2.00"
    ),
)
LISTS = {
    "Siril": SIRIL,
    "Siril's window": lines(
        "Ch.,B,A,x0,y0,FWHMx,FWHMy,Mag,r,Angle,RMSE\n",
        lambda n, x, y, flux, mag: f"0,0.1,1,{x + 0.5},{HEIGHT - y - 0.5},3,3,{mag},1,0,0.01",
    ),
    "ASTAP, unsolved": lines(
        "x,y,hfd,snr,flux,ra[0..360],dec[0..360]\n", lambda n, x, y, flux, mag: f"{x + 1},{y + 1},3,50,{flux}"
    ),
    "ASTAP, solved": lines(
        "x,y,hfd,snr,flux,ra[0..360],dec[0..360]\n", lambda n, x, y, flux, mag: f"{x + 1},{y + 1},3,50,{flux},10,20"
    ),
    "Hocus Focus": hocus_focus(),
    "DeepSkyStacker": DEEP_SKY_STACKER,
    "PixInsight": lines(
        "ViewId,StarId,Channel,Function,B,A,cx,cy,alpha,delta,sx,sy,unit,flux,MAD\n",
        lambda n, x, y, flux, mag: f"M31,{n},0,Moffat,0.1,1,{x + 0.5},{y + 0.5},,,2,2,px,{flux},1e-3",
    ),
    "AstroImageJ": lines(
        " \tLabel\tslice\tX(IJ)\tY(IJ)\tX(FITS)\tY(FITS)\tSource-Sky\tPeak\n",
        lambda n, x, y, flux, mag: f"{n}\ta.fits\t0\t{x + 0.5}\t{HEIGHT - y - 0.5}\t{x + 1}\t{y + 1}\t{flux}\t9",
    ),
    "AstroImageJ, its own pixels": lines(
        "Label,X(IJ),Y(IJ),Source-Sky\n", lambda n, x, y, flux, mag: f"a.fits,{x + 0.5},{HEIGHT - y - 0.5},{flux}"
    ),
    "hst1pass": lines(
        hst1pass_header("XYMqxym"), lambda n, x, y, flux, mag: f"{x + 1.01} {y + 1.1} {mag} 0.1 {x + 1} {y + 1} {mag}"
    ),
    "hst1pass, corrected": lines(hst1pass_header("uvz"), lambda n, x, y, flux, mag: f" {x + 1} {y + 1} {flux}"),
    "DOLPHOT": lines(
        "", lambda n, x, y, flux, mag: f"0 1 {x + 0.5} {y + 0.5} 1.1 {flux**0.5:.1f} 0.01 0.02 45 0.0 {n % 2 + 1} 7 9"
    ),
    "TweakReg": lines(
        "# Source catalog derived for a_flc.fits\n# Columns: \n#    X      Y     Flux    ID\n#   (pixels)   (pixels)\n",
        lambda n, x, y, flux, mag: f"{x + 1}  {y + 1}  {flux}  {n}  ",
    ),
    "HAP, points": lines(
        "X-Center,Y-Center,RA,DEC,ID,MagAp1,MagErrAp1,MagAp2,CI\n",
        lambda n, x, y, flux, mag: f"{x},{y},10,20,{n},-9999,0.1,{mag + 30},1.2",
    ),
    "HAP, segments": lines(
        "X-Centroid,Y-Centroid,ID,MagAp1,MagAp2,MagSegment\n", lambda n, x, y, flux, mag: f"{x},{y},{n},1,1,{mag + 30}"
    ),
    "JWST": lines(
        "label,xcentroid,ycentroid,aper_bkg_flux,aper_total_flux\n", lambda n, x, y, flux, mag: f"{n},{x},{y},1,{flux}"
    ),
    "no names, and ids in any order": lines("", lambda n, x, y, flux, mag: f"{n * 37 % 11} {x + 1} {y + 1} {flux}"),
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "list.txt").write_text(text)
        return tmp_path / "list.txt"

    return save


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("program", LISTS)
def test_each_program_gives_the_same_pixels_in_the_same_order(saved, program, line_end):
    sources = read_input(saved(LISTS[program].replace("\n", line_end)), size=SIZE)
    assert sources.xy == pytest.approx(XY)
    assert "sources_outside" not in [notice.code for notice in sources.notices]


def test_a_program_is_recognised_when_the_columns_are_given(saved):
    assert read_input(saved(SIRIL), size=SIZE, columns=["x", "y", "mag"]).xy == pytest.approx(XY)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "from Siril.* how many rows.*`size`"),
        ({"size": (HEIGHT, WIDTH)}, "outside 300 × 400"),
        ({"size": SIZE, "origin": 1}, "the origin is not 1"),
    ],
)
def test_a_flipped_list_is_refused_if_its_rows_cannot_be_counted(saved, options, cause):
    with pytest.raises(InputError, match=cause):
        read_input(saved(SIRIL), **options)


def test_hocus_focus_gives_the_size(saved):
    sources = read_input(saved(hocus_focus()))
    assert (sources.width, sources.height) == SIZE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DEEP_SKY_STACKER[: DEEP_SKY_STACKER.index("Star# = 4")], "cut short: it has 4 of 6"),
        (DEEP_SKY_STACKER.replace("100.25, 50.50", "100.25"), "line 16 is 'Center = 100.25'"),
        ("#\n#  ARG0000: hst1pass\n1 2 3\n", "without its list of columns"),
        (hst1pass_header("rdm") + "10 20 -9\n", "no columns of pixel positions among: r, d, m"),
    ],
)
def test_refusals_name_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_input(saved(text))


def test_the_chips_of_hst1pass_are_solved_apart_unless_they_are_corrected(saved):
    xy = np.random.default_rng(0).uniform(1, 4096, (200, 2))
    rows = "".join(f"{x} {y} {at / 50 - 14}\n" for at, (x, y) in enumerate(xy))
    is_lower = xy[:, 1] < 2048.5
    path = saved(hst1pass_header("xym", chips=2) + rows)
    lower, upper = read_exposure(path)
    assert (lower.detector, upper.detector, round(lower.epoch, 1)) == ("chip=1", "chip=2", 2011.5)
    assert np.array_equal(lower.xy, xy[is_lower] - 1) and np.array_equal(upper.xy, xy[~is_lower] - 1)
    assert upper.first_pixel[1] >= 2048
    assert np.array_equal(read_input(path).xy, lower.xy)
    assert len(read_input(saved(hst1pass_header("uvm", chips=2) + rows)).xy) == 200


def test_the_matches_of_tweakreg_give_the_pixels_of_the_picture(saved):
    header = "# Input image: a_flc.fits\n# Coordinate mapping parameters: \n#     Column 1: X (reference)\n#\n"
    text = header + "".join(f"{'7.5 ' * 10}{x + 1} {y + 1} 3 4 1 10.0 20.0 b_flc.fits\n" for x, y in XY)
    assert read_input(saved(text)).xy == pytest.approx(XY)


@pytest.mark.parametrize("name", ["m", "M", "m_inst", "m1", "m_F814W", "F555W_VEGA", "F090W"])
def test_a_short_name_is_a_magnitude(saved, name):
    text = lines(f"x y xe ye me {name}\n", lambda n, x, y, flux, mag: f"{x + 1} {y + 1} 0.1 0.1 {n} {mag}")
    sources = read_input(saved(text), origin=1, size=SIZE)
    assert (sources.xy.tolist(), sources.notices) == (XY.tolist(), [])


def test_the_letter_of_a_band_is_a_magnitude_only_if_its_values_are_like_one(saved):
    rng = np.random.default_rng(1)
    xy, mag = rng.uniform(1, 300, (50, 2)), 18 + 2 * np.log10(rng.uniform(0.001, 1, 50))
    for name, values, order in (("V", mag, np.argsort(mag)), ("r", rng.uniform(0, 200, 50), np.arange(50))):
        text = f"x,y,{name}\n" + "".join(f"{x},{y},{value}\n" for (x, y), value in zip(xy, values, strict=True))
        assert np.array_equal(read_input(saved(text), origin=0).xy, xy[order])


@pytest.mark.parametrize(
    ("meta", "is_told"),
    [
        ({}, True),
        ({"IMAGEW": 400, "IMAGEH": 300}, True),
        ({"ANRUN": True}, False),
        ({"EXTNAME": "SExtractor_File"}, False),
    ],
)
def test_the_origin_of_a_fits_table_is_a_guess_unless_the_file_shows_its_writer(tmp_path, meta, is_told):
    Table([*XY.T + 1, FLUX], names=["x", "y", "flux"], meta=meta).write(tmp_path / "list.fits")
    sources = read_input(tmp_path / "list.fits")
    assert sources.xy == pytest.approx(XY)
    assert ("origin_assumed" in [notice.code for notice in sources.notices]) == is_told


@pytest.fixture
def pictures(tmp_path, monkeypatch):
    """The simulated sources as a.fits and as b.png, in the current folder."""
    monkeypatch.chdir(tmp_path)
    pixels = np.random.default_rng(0).normal(500, 3, (HEIGHT, WIDTH))
    for (x, y), flux in zip(XY, FLUX, strict=True):
        add_gaussian(pixels, x, y, flux, sigma=1.7)
    fits.writeto("a.fits", pixels.astype(np.uint16))
    Image.fromarray(pixels.astype(np.uint16)).save("b.png")


def run_program(name, *words):
    if not (program := shutil.which(name)):
        pytest.skip(f"needs {name} on the PATH")
    subprocess.run([program, *map(str, words)], check=True, capture_output=True, timeout=300)


def assert_reads_the_sources(path, **options):
    sources = read_input(path, **options)
    assert sources.xy == pytest.approx(XY, abs=0.1)
    return sources


@pytest.mark.slow
def test_the_real_siril(pictures):
    script = Path("find.ssf").absolute()
    script.write_text("requires 1.2.0\nload a.fits\nfindstar -out=a.lst\nload b.png\nfindstar -out=b.lst\n")
    run_program("siril-cli", "-d", script.parent, "-s", script)
    assert_reads_the_sources("a.lst", size=SIZE)
    assert_reads_the_sources("b.lst", origin=0.5)


def test_the_real_astap(pictures):
    run_program("astap_cli", "-f", "a.fits", "-extract", 10)
    assert_reads_the_sources("a.csv")


def test_the_real_image2xy(pictures):
    run_program("image2xy", "a.fits")
    sources = assert_reads_the_sources("a.xy.fits")
    assert (sources.width, sources.height, sources.notices) == (*SIZE, [])


@pytest.mark.parametrize("kind", ["ASCII_HEAD", "FITS_1.0", "FITS_LDAC", "ASCII_VOTABLE"])
def test_the_real_sextractor(pictures, kind):
    Path("columns").write_text("NUMBER\nX_IMAGE\nY_IMAGE\nMAG_AUTO\n")
    settings = ["-PARAMETERS_NAME", "columns", "-FILTER", "N", "-DETECT_THRESH", 5, "-CATALOG_TYPE", kind]
    run_program("source-extractor", "a.fits", "-CATALOG_NAME", "a.cat", *settings)
    assert_reads_the_sources("a.cat")
