"""Solve fields that have no solution, and count any that are given one."""

import math
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import solver
from benchmarks import harness
from catalogs.base.budget import core_count
from indexer.evaluation import cut_fields

WIDTH, HEIGHT = 2048, 1536
Rng = np.random.Generator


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


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--fields", type=int, default=10_000)
    parser.add_argument("--timeout", type=float, default=0.05, help="seconds of search for each field")
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        whole, north = harness.tycho_ladder(folder), folder / "tycho-north"
        recipe = {"name": "north", "catalog": {"path": str(harness.TYCHO)}, "ladder": {"diameter_arcmin": [22, 2000]}}
        if not north.exists():
            harness.timed_build(recipe | {"curate": {"region": {"box": {"ra": [0, 360], "dec": [0, 90]}}}}, north)
        each, real = options.fields // 4, []
        for seed, width_deg in enumerate((3, 6, 12, 24)):
            cut = cut_fields(whole, (width_deg, 0.75 * width_deg), each, catalog="gaia-bright", seed=seed)
            real += [field.xy for field in cut if field.truth.dec_deg < -0.7 * width_deg][: math.ceil(each / 4)]

        kinds: dict[str, tuple[solver.Solver, Callable[[int], np.ndarray]]] = {
            make.__name__: (solver.Solver([whole]), lambda at, make=make: make(np.random.default_rng(at)))
            for make in (points, lines, clusters)
        }
        kinds["southern Gaia fields, northern index"] = solver.Solver([north]), real.__getitem__
        rows = []
        for name, (sky, make) in kinds.items():
            with ThreadPoolExecutor(core_count()) as pool:
                lists = map(make, range(each))
                results = list(
                    pool.map(
                        lambda xy, sky=sky: sky.solve(xy, WIDTH, HEIGHT, timeout_s=options.timeout, refine=False), lists
                    )
                )
            odds = [result.effort.best_rejected_log_odds for result in results]
            hypotheses = sum(result.effort.hypotheses for result in results)
            rows.append([name, each, Counter(map(bool, results))[True], f"{hypotheses:,}", f"{max(odds):.1f}"])
        harness.print_table(["Fields", "Tried", "Solved", "Hypotheses", "Highest log odds"], rows)


if __name__ == "__main__":
    main()
