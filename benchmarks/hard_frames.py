"""Simulated hard frames, solved with the default settings: is any `solved` further off than it says?"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import indexer
import solver
from benchmarks import harness
from tests import hard_frames
from tests.skies import write_stars

FIRST_SEED = 100_000  # the solver was developed on lower ones


class Trial(NamedTuple):
    has_one_wcs: bool
    outcome: str  # the cause of a failure, or else the status
    is_wrong: bool
    sigmas: float  # the worst miss of a solution, over its stated error


def _trial(sky: solver.Solver, frame: hard_frames.HardFrame, name: str) -> Trial:
    result = sky.solve_image(frame.image)
    if not result:
        return Trial(frame.has_one_wcs, result.cause or result.status, is_wrong=False, sigmas=np.nan)
    miss_px = frame.worst_miss_px(result)
    stated_px = result.uncertainty.corner_arcsec / result.scale_arcsec_px
    if is_wrong := frame.is_wrong(result):
        print(f"Wrong: {name} is {miss_px:.3g} pixels off, and states {stated_px:.2g}", flush=True)
    return Trial(frame.has_one_wcs, result.status, is_wrong, miss_px / stated_px)


def _row(name: str, trials: Sequence[Trial]) -> list[object]:
    single = [trial.outcome == "solved" for trial in trials if trial.has_one_wcs]
    sigmas = np.array([trial.sigmas for trial in trials if trial.outcome == "solved"])
    failures = Counter(trial.outcome for trial in trials if trial.outcome != "solved")
    return [
        name,
        f"{len(sigmas):,} of {len(trials):,}",
        sum(trial.is_wrong for trial in trials),
        f"{np.mean(single):.1%}" if single else "",
        f"{np.mean(sigmas <= 3):.1%}" if len(sigmas) else "",
        ", ".join(f"{count} {outcome}" for outcome, count in failures.most_common()),
    ]


def main() -> None:
    kinds = {kind.__name__: kind for kind in hard_frames.KINDS}
    parser = harness.arguments(__doc__)
    parser.add_argument("kinds", nargs="*", default=list(kinds), help=", ".join(kinds))
    parser.add_argument("--frames", type=int, default=250, help="the number of each kind")
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    stars = hard_frames.moving_sky()
    true_sky = hard_frames.Sky.of(stars)
    with harness.scratch(options.keep) as folder:
        if not (index := folder / "hard").exists():
            indexer.build(hard_frames.recipe(write_stars(folder / "hard.parquet", stars)), index, report=False)
        sky = solver.Solver([index])
        seeds = range(options.seed, options.seed + options.frames)
        trials = {
            name: [_trial(sky, kinds[name](true_sky, np.random.default_rng(seed)), f"{name} {seed}") for seed in seeds]
            for name in options.kinds
        }
    trials["all"] = [trial for some in trials.values() for trial in some]
    heads = ["Simulated frames", "Solved", "Wrong", "Solved, of those with one WCS", "Within 3σ", "Failures"]
    harness.print_table(heads, [_row(*entry) for entry in trials.items()])


if __name__ == "__main__":
    main()
