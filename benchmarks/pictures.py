"""Real pictures, blind, as whole processes: `indexer solve` beside solve-field on the same Tycho-2 stars."""

import shutil
import statistics
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

from benchmarks import harness
from benchmarks.cases import Case, is_right, real_cases
from catalogs.astrometry_net.reading import AstrometryNetFile
from catalogs.sky.sphere import ARCSEC, unit_vectors

LIMIT_S = 15
_SAME_STAR_PX = 4
_LEAST_STARS = 5


class Attempt(NamedTuple):
    seconds: float
    wcs: WCS | None
    matched_xy: np.ndarray  # 0-based

    def verdict(self, case: Case) -> str:
        if self.wcs is None:
            return "unsolved"
        return "right" if is_right(case, lambda xy: self.wcs.all_pix2world(xy, 0).T) else "WRONG"


def _wcs(folder: Path) -> WCS | None:
    with warnings.catch_warnings(action="ignore"):
        return next((WCS(fits.getheader(path)) for path in folder.glob("*.wcs")), None)


def ours(case: Case, index: Path, out: Path) -> Attempt:
    command = [*harness.INDEXER, "solve", case.path, "--index", index, "--timeout", LIMIT_S, "--ignore-header"]
    command += ["--out", out, "--matches", *(["--size", *case.size] if case.is_list else [])]
    seconds, wcs = harness.timed(command, (0, 1)).wall_s, _wcs(out)
    xy = np.loadtxt(next(out.glob("*.csv")), delimiter=",", skiprows=1, usecols=(1, 2)) - 1 if wcs else np.empty((0, 2))
    return Attempt(seconds, wcs, xy)


def peer(case: Case, config: Path, out: Path) -> Attempt:
    """At its defaults, but without plots or a copy of the image, and with large pictures halved."""
    command = ["solve-field", case.path, "--config", config, "--dir", out, "--out", "peer", "--cpulimit", LIMIT_S]
    command += ["--no-plots", "--no-verify", "--new-fits", "none"]
    if case.is_list:
        command += ["--width", case.size[0], "--height", case.size[1]]
    elif max(case.size) >= 1900:
        command += ["--downsample", 2]
    seconds, wcs = harness.timed(command, range(-64, 256)).wall_s, _wcs(out)
    if wcs is None:
        return Attempt(seconds, None, np.empty((0, 2)))
    pairs = fits.getdata(out / "peer.corr")
    return Attempt(seconds, wcs, np.column_stack([pairs["field_x"], pairs["field_y"]]) - 1)


def residuals_px(case: Case, attempts: list[Attempt], stars: KDTree) -> list[float] | None:
    """Each solver's median residual, with its own centroids and WCS, on the catalog stars that both of them matched."""
    found = []
    for attempt in attempts:
        chords, rows = stars.query(unit_vectors(*attempt.wcs.all_pix2world(attempt.matched_xy, 0).T))
        misses = chords / ARCSEC / float(case.row["arcsec_per_px"])
        found.append({row: miss for row, miss in zip(rows, misses, strict=True) if miss < _SAME_STAR_PX})
    shared = found[0].keys() & found[1].keys()
    return (
        [statistics.median(misses[row] for row in shared) for misses in found] if len(shared) >= _LEAST_STARS else None
    )


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    options = parser.parse_args()
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        index, out = harness.tycho_ladder(folder), folder / "solved"
        config, stars = (
            harness.peer_config(folder, *sorted(harness.DEBIAN_INDICES.glob("index-*"))),
            KDTree(AstrometryNetFile(harness.TYCHO).star_vectors()),
        )
        wide, rows, times, errors = real_cases(options.data, "wide"), [], [], []
        ours(wide[0], index, out)  # compiles
        for case in wide + real_cases(options.data, "nosky"):
            shutil.rmtree(out, ignore_errors=True)
            attempts = [ours(case, index, out / "ours"), peer(case, config, out / "peer")]
            verdicts, residuals = [attempt.verdict(case) for attempt in attempts], None
            if verdicts == ["right", "right"]:
                times.append([attempt.seconds for attempt in attempts])
                errors += [residuals] if (residuals := residuals_px(case, attempts, stars)) else []
            seconds = [f"{attempt.seconds:.2f}" for attempt in attempts]
            rows.append([case.path.name, *verdicts, *seconds, *(f"{miss:.2f}" for miss in residuals or [np.nan] * 2)])
        harness.print_table(["File", "Ours", "Peer", "Ours, s", "Peer, s", "Ours, px", "Peer, px"], rows)
        summary = [
            [
                f"{kind}, of {len(wide)} + {len(rows) - len(wide)} without stars",
                *(sum(row[at] == kind for row in rows) for at in (1, 2)),
            ]
            for kind in ("right", "WRONG")
        ]
        summary.append([f"median seconds on the {len(times)} that both solve", *np.median(times, axis=0).round(2)])
        summary.append([f"median residual, px, on {len(errors)}", *np.median(errors, axis=0).round(3)])
        summary.append(["cases with the smaller residual", *np.bincount(np.argmin(errors, axis=1), minlength=2)])
        harness.print_table(["", "sky-indexer", "solve-field"], summary)


if __name__ == "__main__":
    main()
