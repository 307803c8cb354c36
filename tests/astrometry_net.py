"""Astrometry.net as an oracle: its programs, its index files, and their format read with astropy and NumPy alone."""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning

import indexer
from tests.skies import write_stars

DEBIAN_FOLDER = Path("/usr/share/astrometry")
needs_solve_field = pytest.mark.skipif(not shutil.which("solve-field"), reason="needs solve-field (astrometry.net)")
needs_debian_files = pytest.mark.skipif(
    len(list(DEBIAN_FOLDER.glob("index-tycho2-*.fits"))) < 13, reason="needs Debian's astrometry-data-tycho2"
)


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def solve_field(config_lines, file, folder, *options):
    """The WCS that solve-field finds, or None. Its other output files are `folder`/field.*."""
    folder.mkdir(exist_ok=True)
    (folder / "field.wcs").unlink(missing_ok=True)
    (folder / "astrometry.cfg").write_text("\n".join(config_lines) + "\n")
    fixed = ["--overwrite", "--no-plots", "--no-verify", "--new-fits", "none", "--cpulimit", 20, "--temp-dir", folder]
    plain = ["--no-remove-lines", "--uniformize", 0]  # these two steps each start Python
    run(
        "solve-field",
        "--config",
        folder / "astrometry.cfg",
        "-D",
        folder,
        "-o",
        "field",
        *fixed,
        *plain,
        *options,
        file,
    )
    if not (folder / "field.wcs").exists():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        return WCS(fits.getheader(folder / "field.wcs"))


def solve_list(config_lines, xy, truth, folder, *options):
    """`solve_field` for 0-based pixels, brightest first, with the size and rough scale of a camera."""
    folder.mkdir(exist_ok=True)
    columns = [fits.Column(name, "D", array=values + 1) for name, values in zip("XY", xy.T, strict=True)]
    fits.BinTableHDU.from_columns(columns).writeto(folder / "sources.xyls", overwrite=True)
    scale, (width, height) = 3600 * np.hypot(*truth.wcs.cd[0]), truth.pixel_shape
    frame = ["--width", width, "--height", height, "-u", "app", "-L", 0.9 * scale, "-H", 1.1 * scale]
    return solve_field(config_lines, folder / "sources.xyls", folder, *frame, *options)


def simulated_index(folder, stars, *tiers, name="test-simulated"):
    """An index of simulated stars, given as columns."""
    folder.mkdir(exist_ok=True)
    catalog = {"path": str(write_stars(folder / "stars.parquet", stars)), "columns": {key: key for key in stars}}
    return indexer.build({"name": name, "catalog": catalog, "tiers": list(tiers)}, out=folder / "index", report=False)


class RawFile:
    """The headers and bytes of a little-endian index file by table name, which a test may change and write again."""

    def __init__(self, path):
        data, self.headers, self.data = Path(path).read_bytes(), {}, {}
        with fits.open(path) as parts:
            for part in parts:
                name = "tag-along" if part.header.get("AN_FILE") == "TAGALONG" else part.header.get("TTYPE1", "primary")
                start = part.fileinfo()["datLoc"]
                self.headers[name], self.data[name] = part.header.copy(), data[start : start + part.size]

    def table(self, name, dtype):
        return np.frombuffer(self.data[name], dtype).reshape(self.headers[name]["NAXIS2"], -1)

    def set_table(self, name, rows):
        header = self.headers.setdefault(name, self.headers["quads"].copy())
        header.update(TTYPE1=name, NAXIS1=rows[:1].nbytes, NAXIS2=len(rows), TFORM1=f"{rows[:1].nbytes}A")
        self.data[name] = rows.tobytes()

    def set_tag_along(self, *columns):
        table = fits.BinTableHDU.from_columns(columns)
        table.header["AN_FILE"] = "TAGALONG"
        self.headers["tag-along"] = table.header
        rows = np.asarray(table.data)
        self.data["tag-along"] = rows.astype(rows.dtype.newbyteorder(">")).tobytes()

    def points(self, tree):
        stored = self.table(f"kdtree_data_{tree}", "<u4" if tree == "stars" else "<u2")
        extent = self.table(f"kdtree_range_{tree}", "<f8")[:, 0]
        return stored / extent[-1] + extent[: stored.shape[1]]

    def write(self, path):
        path.parent.mkdir(exist_ok=True)
        parts = [self.headers[name].tostring().encode() + self.data[name] for name in self.headers]
        path.write_bytes(b"".join(part + bytes(-len(part) % 2880) for part in parts))
        return path
