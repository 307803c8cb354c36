"""Solve every kind of lens blind, and check the stated error: on simulated cameras, and on real pictures."""

import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import solver
from benchmarks import cameras, harness
from benchmarks.cases import Case, misses_px, read_case, real_cases
from catalogs.sky.sphere import ARCSEC
from solver.results import Solution

FIRST_SEED = 100_000  # the solver was developed on lower ones
_WITHHELD_SHARE = 1 / 3
_LEAST_MATCHES = 90
_GROUP_STARS = 10


class Trial(NamedTuple):
    """One simulated solve. The misses are NaN if it failed."""

    seconds: float
    projection: str = ""
    is_wrong: bool = False  # the median miss is over 1% of the diagonal
    median_px: float = math.nan
    sigmas: float = math.nan  # the worst miss in the frame, over the stated corner error


def simulated_trial(sky: solver.Solver, kind: str, seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    camera = cameras.KINDS[kind](rng)
    xy = cameras.sources(camera, rng)
    started = time.perf_counter()
    result = sky.solve(xy, camera.width, camera.height)
    seconds = time.perf_counter() - started
    if not result:
        return Trial(seconds)
    misses = camera.misses_arcsec(result)
    median_px = float(np.median(misses)) / result.scale_arcsec_px
    sigmas = float(misses.max()) / result.uncertainty.corner_arcsec
    return Trial(seconds, result.projection, median_px > 0.02 * camera.radius_px, median_px, sigmas)


def _covered(sigmas: Sequence[float]) -> list[str]:
    return [f"{np.mean(np.array(sigmas) <= times):.1%}" for times in (1, 3)]


def _simulated_row(name: str, trials: Sequence[Trial]) -> list[object]:
    solved = [trial for trial in trials if trial.projection]
    return [
        name,
        f"{len(solved):,} of {len(trials):,}",
        sum(trial.is_wrong for trial in solved),
        sum(trial.projection == "ZPN" for trial in solved),
        f"{np.median([trial.median_px for trial in solved]):.2f}",
        f"{1000 * np.median([trial.seconds for trial in trials]):.0f}",
        *_covered([trial.sigmas for trial in solved]),
    ]


def print_simulated(sky: solver.Solver, count: int, first_seed: int) -> None:
    counts = dict.fromkeys(cameras.KINDS, count) | {"oblong": math.ceil(count / 10)}  # which take seconds each
    trials = {kind: [simulated_trial(sky, kind, first_seed + at) for at in range(counts[kind])] for kind in counts}
    trials["all"] = [trial for some in trials.values() for trial in some]
    heads = ["Simulated camera", "Solved", "Wrong", "As ZPN", "Miss, px", "Time, ms", "Within 1σ", "Within 3σ"]
    harness.print_table(heads, [_simulated_row(*entry) for entry in trials.items()])


def _real_row(case: Case, result: Solution) -> list[object]:
    misses = misses_px(case, result.pixel_to_sky)
    return [
        case.path.name,
        result.projection + "-SIP" * bool(result.sip_order),
        result.matches,
        *(f"{miss:.2f}" for miss in (np.median(misses), misses.max())),
        f"{result.uncertainty.corner_arcsec / result.scale_arcsec_px:.2g}",
        f"{sum(result.seconds.values()):.2f}",
    ]


def _reaches(xy: np.ndarray, middle: np.ndarray) -> list[np.ndarray]:
    """How far pixels lie outward, and towards each side."""
    offsets = xy - middle
    return [np.hypot(*offsets.T), *offsets.T, *-offsets.T]


def withheld_sigmas(sky: solver.Solver, whole: Solution) -> Iterator[float]:
    """Solve without the outer stars, and without those of each side. Yield their worst miss over the stated error.

    A star's own noise is no error of the fit, so a miss is the median of some neighbours. A failure gives NaN.
    """
    matched = whole.matched
    middle = np.median(matched.xy, axis=0)
    for stars, sources in zip(_reaches(matched.xy, middle), _reaches(whole.sources_xy, middle), strict=True):
        limit = np.quantile(stars, 1 - _WITHHELD_SHARE)
        part = sky.solve(whole.sources_xy[sources <= limit], whole.astrometry.width, whole.astrometry.height)
        if not part:
            yield math.nan
            continue
        xy = matched.xy[stars > limit]
        misses = np.nan_to_num(part.to_sky(xy) - matched.vectors[stars > limit], nan=1.0)
        groups = np.argsort(np.linalg.norm(xy[:, None] - xy, axis=2), axis=1)[:, :_GROUP_STARS]
        worst_rad = np.linalg.norm(np.median(misses[groups], axis=1), axis=1).max()
        yield worst_rad / ARCSEC / part.uncertainty.corner_arcsec


def print_real(sky: solver.Solver, data: Path) -> None:
    rows, withheld = [], []
    for kind in ("lens", "wide"):
        sigmas, pictures = [], 0
        for case in real_cases(data, kind):
            result = sky.solve_image(read_case(case), ignore_header=True)
            if kind == "lens":
                rows.append(_real_row(case, result) if result else [case.path.name, result.status])
            if result and result.matches >= _LEAST_MATCHES:
                sigmas += withheld_sigmas(sky, result)
                pictures += 1
        solved = [value for value in sigmas if not math.isnan(value)]
        withheld.append([kind, pictures, f"{len(solved)} of {len(sigmas)}", *_covered(solved), f"{max(solved):.1f}"])
    harness.print_table(["Real picture", "WCS", "Stars", "Median miss, px", "Worst", "Stated", "Seconds"], rows)
    harness.print_table(["Stars withheld", "Pictures", "Solved", "Within 1σ", "Within 3σ", "Worst, σ"], withheld)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--cameras", type=int, default=500, help="the number of each simulated kind")
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        sky = solver.Solver([harness.tycho_ladder(folder)])
        simulated_trial(sky, "all_sky", 0)  # loads the kernels
        if options.cameras:
            print_simulated(sky, options.cameras, options.seed)
        if options.data.is_dir():
            print_real(sky, options.data)


if __name__ == "__main__":
    main()
