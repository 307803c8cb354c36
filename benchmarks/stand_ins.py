"""Real JPEG pictures, blind, in wall time: our solve-field beside a seiza process and the real solve-field."""

import os
import shutil
import signal
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks import harness
from benchmarks.cases import Case, is_right, real_cases
from benchmarks.seiza_peer import seiza_database, seiza_package
from benchmarks.warm_solves import OURS, SEIZA

ORIGINAL = "solve-field"
_EXIF, _SCAN = 0xE1, 0xDA  # markers of JPEG
# seiza gets the quickest start that Python has, as our client does, and the order of solve-field's distortion.
_SEIZA = """
import sys
_, package, picture, database, out = sys.argv
sys.path.append(package)
import seiza
solution = seiza.solve_image(picture, catalog_dir=database, max_scale_arcsec_px=1200, sip_order=2)
with open(out, "w") as file:
    file.write(solution.fits_header_text())
"""


class Timing(NamedTuple):
    seconds: float
    verdict: str


def without_exif(path: Path, folder: Path) -> Path:
    """A copy with the same pixels, in which no focal length hints at the scale."""
    content = path.read_bytes()
    kept, at = content[:2], 2
    while content[at + 1] != _SCAN:
        end = at + 2 + int.from_bytes(content[at + 2 : at + 4])
        kept += b"" if content[at + 1] == _EXIF else content[at:end]
        at = end
    (folder / path.name).write_bytes(kept + content[at:])
    return folder / path.name


def timed(command: Sequence[object], case: Case, out: Path, limit_s: float) -> Timing:
    """A whole process, which should write `solved.wcs` in `out`. Nothing else runs meanwhile."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    started = time.perf_counter()
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(list(map(str, command)), env=os.environ | {"TMP": str(out)}, process_group=0, **quiet) as run:
        signal.signal(signal.SIGALRM, lambda *_: os.killpg(run.pid, signal.SIGKILL))
        signal.setitimer(signal.ITIMER_REAL, limit_s)  # a timeout of `communicate` would poll, and add to the time
        run.communicate()
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - started
    if run.returncode or not (out / "solved.wcs").exists():
        return Timing(seconds, "unsolved")
    with warnings.catch_warnings(action="ignore"):
        text = (out / "solved.wcs").read_text("latin-1")
        wcs = WCS(fits.Header.fromstring(text, "\n" if "\n" in text else ""))
    return Timing(seconds, "right" if is_right(case, lambda xy: wcs.all_pix2world(xy, 0).T) else "WRONG")


def summary(name: str, own: list[Timing], ours: list[Timing]) -> list[object]:
    """The ratios are of our time to this solver's, on the pictures that both solve."""
    seconds = [timing.seconds for timing in own if timing.verdict == "right"]
    pairs = [(a.seconds, b.seconds) for a, b in zip(ours, own, strict=True) if a.verdict == b.verdict == "right"]
    wrong = sum(timing.verdict == "WRONG" for timing in own)
    if not pairs:
        return [name, len(seconds), wrong, *[""] * 5]
    mine, theirs = np.array(pairs).T
    ratios = (np.median(mine) / np.median(theirs), np.median(mine / theirs), mine.sum() / theirs.sum())
    return [name, len(seconds), wrong, *(f"{it:.3f}" for it in (*np.percentile(seconds, (50, 90)), *ratios))]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    parser.add_argument("--without", action="append", default=[], choices=(SEIZA, ORIGINAL), help="leave a peer out")
    parser.add_argument("--seiza-database", type=Path, help="Tycho-2 in seiza's formats; by default it is made")
    parser.add_argument("--limit", type=float, default=15, help="seconds, after which a process is killed")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each solve that takes under a second")
    options = parser.parse_args()
    harness.require_peer()
    names = [name for name in (OURS, SEIZA, ORIGINAL) if name not in options.without]
    package = seiza_package() if SEIZA in names else None
    with harness.scratch(options.keep) as folder:
        os.environ["SKY_INDEXER_WORKER_FOLDER"] = str(folder)
        out, database = folder / "solved", options.seiza_database or folder / "seiza-database"
        harness.timed([*harness.INDEXER, "shims", "--index", harness.tycho_ladder(folder), "--out", folder / "bin"])
        config = harness.peer_config(folder, *sorted(harness.DEBIAN_INDICES.glob("index-*")))
        if SEIZA in names:
            seiza_database(database, options.data)

        def run(name: str, case: Case) -> Timing:
            flags = [case.path, "--dir", out, "--out", "solved", "--no-plots", "--no-verify", "--new-fits", "none"]
            flags += ["--downsample", 2] * (max(case.size) >= 1900)  # which the original needs, to be quick and solve
            if name == SEIZA:
                command = [sys.executable, "-I", "-S", "-c", _SEIZA, package, case.path, database, out / "solved.wcs"]
            else:
                command = [folder / "bin" / ORIGINAL, *flags] if name == OURS else [name, *flags, "--config", config]
            return timed(command, case, out, options.limit)

        def typical(name: str, case: Case) -> Timing:
            runs = [run(name, case)]
            while name != ORIGINAL and runs[0].seconds < 1 and len(runs) < options.repeats:
                runs.append(run(name, case))
            return Timing(statistics.median(timing.seconds for timing in runs), runs[0].verdict)

        jpegs = [case for case in real_cases(options.data, "wide") if case.path.suffix in (".jpg", ".jpeg")]
        cases = [case._replace(path=without_exif(case.path, folder)) for case in jpegs]
        try:
            print(f"Our first call, which starts the worker, takes {run(OURS, cases[0]).seconds:.2f} s.\n")
            timings = [[typical(name, case) for name in names] for case in cases]
        finally:
            harness.timed([*harness.INDEXER, "shims", "--stop"])
        cells = [[f"{timing.seconds:.3f} {timing.verdict}" for timing in row] for row in timings]
        harness.print_table(
            ["Seconds", *names], [[case.path.name, *row] for case, row in zip(cases, cells, strict=True)]
        )
        columns = [list(column) for column in zip(*timings, strict=True)]
        heads = ["", f"Right, of {len(cases)}", "Wrong", "Median, s", "90th percentile, s"]
        heads += ["Ratio of the medians", "Median ratio", "Ratio of the sums"]
        harness.print_table(heads, [summary(*pair, columns[0]) for pair in zip(names, columns, strict=True)])


if __name__ == "__main__":
    main()
