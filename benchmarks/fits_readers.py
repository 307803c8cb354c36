"""Our FITS reader beside astropy and fitsio: the CPU time of a cold solve, and which odd files each can read."""

import bz2
import gzip
import importlib.util
import io
import lzma
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import harness
from solver.inputs import read_input

# A picture, a source list, and a picture that is solved through its header's distortion, which loads astropy anyway.
FILES = ["asi224-m27-bayer-rggb.fits", "list-neossat-nova.axy", "lodestar-nonsquare-pixels.fits"]
# How each library reads the first header and data. The solve that follows still reads the file with our reader.
READS = {
    "ours": "",
    "astropy": "from astropy.io import fits; fits.getdata(sys.argv[2], header=True, memmap=False)",
    "fitsio": "import fitsio; fitsio.read(sys.argv[2], header=True)",
}
# A library loads under the settings that the command makes first.
SCRIPT = """
import gc, os, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.set_threshold(200_000)
{read}
from indexer.cli import main
main()
"""
PIXELS = np.random.default_rng(0).integers(0, 30_000, (40, 56), dtype=np.int16)


def own_reading_s(path: Path) -> float:
    """The time that a library would save by replacing our reader."""
    read_input(path)  # imports
    started = time.process_time()
    read_input(path)
    return time.process_time() - started


def cold_solve_row(path: Path, index: Path, out: Path, repeats: int) -> list[object]:
    """Mean times of readers that take turns, and each library's extra time with its standard error."""

    def solve_s(read: str) -> float:
        command = [sys.executable, "-c", SCRIPT.format(read=read), "solve", path, "--index", index, "--out", out]
        return harness.timed(command).cpu_s

    solve_s("")  # compiles
    turns = np.array([[solve_s(read) for read in READS.values()] for _ in range(repeats)])
    ours, libraries = turns[:, 0], turns[:, 1:] - own_reading_s(path)
    cells = []
    for seconds in libraries.T:
        extra = (seconds - ours) / ours.mean()
        cells.append(f"{seconds.mean():.2f} s ({extra.mean():+.0%} ± {extra.std(ddof=1) / repeats**0.5:.0%})")
    return [path.name, f"{ours.mean():.2f} s", *cells]


def odd_files() -> dict[str, bytes]:
    """The same pixels, by file name."""
    content = io.BytesIO()
    fits.writeto(content, PIXELS, fits.Header({"OBJECT": "x"}))
    sound = content.getvalue()

    def with_card(keyword: bytes, card: bytes) -> bytes:
        at = sound.index(keyword.ljust(8))
        return sound[:at] + card.ljust(80) + sound[at + 80 :]

    return {
        "sound.fits": sound,
        "gzip.fits.gz": gzip.compress(sound),
        "bzip2.fits.bz2": bz2.compress(sound),
        "bzip2-without-suffix.fits": bz2.compress(sound),
        "xz.fits.xz": lzma.compress(sound),
        "brackets[1].fits": sound,
        "no-padding.fits": sound[: 2880 + PIXELS.nbytes],
        "open-quote.fits": with_card(b"OBJECT", b"OBJECT  = 'open"),
        "latin-1.fits": with_card(b"OBJECT", b"OBJECT  = '31\xb0'"),
        "card-of-zeros.fits": with_card(b"OBJECT", bytes(80)),
        "zeros-after-end.fits": with_card(b"END", b"END".ljust(80, b"\0")),
        "repeated-side.fits": with_card(b"OBJECT", b"NAXIS1  = 9"),
        "quoted-side.fits": with_card(b"NAXIS1", b"NAXIS1  = '56'"),
        "side-with-a-point.fits": with_card(b"NAXIS1", b"NAXIS1  = 56.0"),
        "quoted-bzero.fits": with_card(b"OBJECT", b"BZERO   = '0'"),
        "empty-bscale.fits": with_card(b"OBJECT", b"BSCALE  ="),
    }


def verdict(read: Callable[[Path], np.ndarray], path: Path) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            return "read" if np.array_equal(read(path), PIXELS) else "WRONG"
    except Exception:  # Each library has errors of its own.
        return "refused"


def odd_file_rows(folder: Path) -> list[list[str]]:
    import fitsio

    readers = [lambda path: read_input(path).pixels, lambda path: fits.getdata(path, memmap=False), fitsio.read]
    rows = []
    for name, content in odd_files().items():
        (folder / name).write_bytes(content)
        rows.append([name, *(verdict(read, folder / name) for read in readers)])
    return rows


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    parser.add_argument("--repeats", type=int, default=20, help="how many solves of each file with each reader")
    options = parser.parse_args()
    harness.require_peer()
    if not importlib.util.find_spec("fitsio"):
        sys.exit("This needs `pip install fitsio`.")
    with harness.scratch(options.keep) as folder:
        harness.print_table(["File", *READS], odd_file_rows(folder))
        index, out = harness.tycho_ladder(folder), folder / "solved"
        rows = [cold_solve_row(options.data / "images" / name, index, out, options.repeats) for name in FILES]
        harness.print_table(["Cold solve, CPU", *READS], rows)


if __name__ == "__main__":
    main()
