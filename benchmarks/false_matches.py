"""Solve fields that have no solution, and count any that are given one."""

import itertools
import math
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import solver
from benchmarks import harness
from catalogs.base.budget import core_count
from catalogs.base.threads import on_threads
from indexer.evaluation import DEEP, cut_fields
from solver.options import DEFAULT_TIMEOUT_S
from solver.results import Result

WIDTH, HEIGHT = 2048, 1536
WIDTHS_DEG = (3, 6, 12, 24)
CUT_AT_ONCE = 500
PROGRESS_S = 60
LONG_SEED = 10**6  # the long searches get fields of their own
Rng = np.random.Generator
Job = tuple[solver.Solver, np.ndarray]


def points(rng: Rng, count: int | None = None) -> np.ndarray:
    return rng.uniform(0, [WIDTH, HEIGHT], (count or int(10 ** rng.uniform(0.9, 2.7)), 2))


def lines(rng: Rng) -> np.ndarray:
    """Trails and wires, some evenly dotted, among a few other points."""
    parts = [points(rng, rng.integers(1, 40))]
    for _ in range(rng.integers(1, 5)):
        count, (start, stop) = rng.integers(10, 120), points(rng, 2)
        along = np.linspace(0, 1, count) if rng.random() < 0.3 else rng.random(count)
        parts.append(start + along[:, None] * (stop - start) + rng.normal(0, rng.uniform(0.1, 3), (count, 2)))
    return rng.permutation(np.vstack(parts))


def clusters(rng: Rng) -> np.ndarray:
    """Clumps from a few pixels to a third of the frame, and close doubles."""
    parts = [points(rng, rng.integers(1, 60))]
    for centre in points(rng, rng.integers(1, 6)):
        parts.append(centre + rng.normal(0, 10 ** rng.uniform(0.7, 2.5), (rng.integers(10, 150), 2)))
    xy = np.vstack(parts)
    return rng.permutation(np.vstack([xy, xy[::5] + rng.normal(0, 4, xy[::5].shape)]))


def circles(rng: Rng) -> np.ndarray:
    """Points that fill a disc, so that the search turns to fisheyes at once."""
    xy = points(rng, int(10 ** rng.uniform(2.4, 3.2)))
    centre = np.array([WIDTH, HEIGHT]) / 2 + rng.normal(0, 100, 2)
    return xy[np.hypot(*(xy - centre).T) < rng.uniform(0.35, 0.55) * HEIGHT]


def southern_fields(whole: Path, seed: int) -> Iterator[np.ndarray]:
    """Real Gaia fields that lie wholly south of the equator, of each width in turn."""
    for batch in itertools.count(seed, len(WIDTHS_DEG)):
        by_width = []
        for at, width_deg in enumerate(WIDTHS_DEG):
            cut = cut_fields(
                whole,
                (width_deg, 0.75 * width_deg),
                CUT_AT_ONCE,
                catalog="gaia-bright",
                degradation=DEEP,
                seed=batch + at,
            )
            by_width.append([field.xy for field in cut if field.truth.dec_deg < -0.7 * width_deg])
        yield from itertools.chain.from_iterable(zip(*by_width, strict=False))


def jobs_by_kind(whole: Path, north: Path, seed: int) -> dict[str, Iterator[Job]]:
    """Endless fields of each kind, each with the solver that must not solve it."""
    all_sky, northern = solver.Solver([whole]), solver.Solver([north])
    makers = {"Random points": points, "Lines": lines, "Clusters": clusters, "Discs": circles}
    kinds = {
        name: zip(itertools.repeat(all_sky), map(make, map(np.random.default_rng, itertools.count(seed))))
        for name, make in makers.items()
    }
    southern = zip(itertools.repeat(northern), southern_fields(whole, seed))
    return {**kinds, "Southern Gaia fields against a northern index": southern}


class CpuLimit(threading.Event):
    """Is set when this thread has used some CPU time, so that a busy machine does not shorten a search."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.until = time.thread_time() + seconds

    def is_set(self) -> bool:
        return time.thread_time() > self.until


def searched(sky: solver.Solver, xy: np.ndarray, limit_s: float) -> tuple[Result, float]:
    """The result without refinement, which could hide a false match, and the CPU seconds that it took."""
    started = time.thread_time()
    result = sky.solve(xy, WIDTH, HEIGHT, timeout_s=math.inf, refine=False, cancel=CpuLimit(limit_s))
    return result, time.thread_time() - started


@dataclass
class Totals:
    tried: int = 0
    matched: int = 0
    hypotheses: int = 0
    highest_log_odds: float = 0.0
    cpu_s: float = 0.0

    def add(self, result: Result, cpu_s: float) -> None:
        self.tried += 1
        self.matched += result.status in ("solved", "uncertain_fit")  # a match through a lens is always refined
        self.hypotheses += result.effort.hypotheses
        log_odds = result.log_odds if result else result.effort.best_rejected_log_odds
        self.highest_log_odds = max(self.highest_log_odds, log_odds)
        self.cpu_s += cpu_s

    def cells(self) -> list[str]:
        counts = [f"{number:,}" for number in (self.tried, self.matched, self.hypotheses)]
        return [*counts, f"{self.highest_log_odds:.1f}", f"{self.cpu_s / self.tried:.3g}"]


def table_row(name: str, jobs: Iterable[Job], limit_s: float, threads: int) -> list[str]:
    """Search the fields, and print the row so far at intervals and at the end."""
    totals, printed = Totals(), time.monotonic()
    for outcome in on_threads(searched, ((*job, limit_s) for job in jobs), threads, ahead=4 * threads):
        totals.add(*outcome)
        if time.monotonic() > printed + PROGRESS_S:
            printed = time.monotonic()
            print(f"{name}, so far:", *totals.cells(), sep="  ", flush=True)
    print(f"{name}:", *totals.cells(), sep="  ", flush=True)
    return [name, f"{limit_s:g}", *totals.cells()]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--fields", type=int, default=100_000, help="the number that get a short search")
    parser.add_argument("--timeout", type=float, default=0.015, help="CPU seconds of a short search")
    parser.add_argument("--long-fields", type=int, default=300, help="the number that get the default timeout")
    parser.add_argument("--threads", type=int, default=core_count())
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        whole, north = harness.tycho_ladder(folder), folder / "tycho-north"
        recipe = {"name": "north", "catalog": {"path": str(harness.TYCHO)}, "ladder": {"diameter_arcmin": [22, 2000]}}
        if not north.exists():
            harness.timed_build(recipe | {"curate": {"region": {"box": {"ra": [0, 360], "dec": [0, 90]}}}}, north)
        solver.Solver([whole]).solve([], WIDTH, HEIGHT)  # loads the kernels
        heads = ["Tried", "Matched", "Hypotheses", "Highest log odds", "CPU seconds per field"]
        print("Progress:", *heads, sep="  ", flush=True)
        rows = []
        kinds = jobs_by_kind(whole, north, seed=0)
        if each := options.fields // len(kinds):
            for name, jobs in kinds.items():
                rows.append(table_row(name, itertools.islice(jobs, each), options.timeout, options.threads))
        if options.long_fields:
            in_turn = itertools.chain.from_iterable(zip(*jobs_by_kind(whole, north, LONG_SEED).values(), strict=True))
            mixed = itertools.islice(in_turn, options.long_fields)
            rows.append(table_row("All five kinds", mixed, DEFAULT_TIMEOUT_S, options.threads))
        print()
        harness.print_table(["Fields", "Limit, s", *heads], rows)


if __name__ == "__main__":
    main()
