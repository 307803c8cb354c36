"""Real pictures, blind, as whole processes: `indexer solve` beside solve-field on the same Tycho-2 stars."""

import json
import shutil
import statistics
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from benchmarks import harness
from benchmarks.cases import Case, is_right, real_cases
from catalogs.astrometry_net.reading import AstrometryNetFile
from catalogs.sky.sphere import ARCSEC, unit_vectors
from tests.starless_pictures import SCENES, starless_picture

LIMIT_S = 15
_SAME_STAR_PX = 4
_LEAST_STARS = 5
_FIRST_SEED = 100_000  # the solver was developed on lower ones
_SHAPES = ((960, 1280), (480, 640), (1080, 1920), (2822, 4144))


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


def _median_and_tail(values: ArrayLike, digits: int) -> list[str]:
    """For each column, the median and the 90th percentile."""
    return [f"{median:.{digits}f} / {tail:.{digits}f}" for median, tail in np.quantile(values, [0.5, 0.9], axis=0).T]


def print_starless(folder: Path, index: Path, data: Path, count: int) -> None:
    """Our time to give up on each real picture without stars, and on `count` simulated ones of each kind."""

    def row(name: str, paths: Iterable[Path]) -> list[object]:
        command = [*harness.INDEXER, "solve", "--index", index, "--out", folder / "starless", "--json"]
        runs = [harness.timed([*command, path], (1,)) for path in paths]
        outcomes = Counter(said.get("cause") or said["status"] for said in (json.loads(run.output) for run in runs))
        causes = ", ".join(f"{times} {outcome}" for outcome, times in outcomes.most_common())
        return [name, *_median_and_tail([[run.wall_s, run.cpu_s] for run in runs], 2), causes]

    def simulated(number: int) -> Iterator[Path]:
        for at in range(count):
            rng, path = np.random.default_rng([_FIRST_SEED + at, number]), folder / "simulated.fits"
            fits.writeto(path, starless_picture(SCENES[number], rng, _SHAPES[at % len(_SHAPES)]), overwrite=True)
            yield path

    rows = [row(case.path.name, [case.path]) for case in real_cases(data, "nosky")]
    rows += [row(f"simulated {scene.__name__}", simulated(at)) for at, scene in enumerate(SCENES) if count]
    harness.print_table(["Without stars", "Seconds: median / 90th percentile", "CPU seconds", "Causes"], rows)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    parser.add_argument("--simulated", type=int, default=4, help="the number of each kind of starless picture")
    parser.add_argument("--only-starless", action="store_true", help="only time how long those take to fail")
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
        print_starless(folder, index, options.data, options.simulated)
        if options.only_starless:
            return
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
        summary.append([f"seconds on the {len(times)} that both solve", *_median_and_tail(times, 2)])
        summary.append([f"residual, px, on {len(errors)}", *_median_and_tail(errors, 3)])
        summary.append(["cases with the smaller residual", *np.bincount(np.argmin(errors, axis=1), minlength=2)])
        harness.print_table(["Count, or median / 90th percentile", "sky-indexer", "solve-field"], summary)


if __name__ == "__main__":
    main()
