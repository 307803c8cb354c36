"""This checkout beside an earlier commit, taking turns in one run: are the results the same, and is it as fast?"""

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks import harness
from benchmarks.harness import CHECKOUT, LAST_RELEASE, unpacked


def measured(tree: Path, folder: Path, data: Path, parts: list[str]) -> dict[str, Any]:
    """One run of the workload with the code in `tree`."""
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-P", CHECKOUT / "benchmarks" / "workload.py", folder, data, *parts]
    environment = harness.environment_for(tree) | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return json.loads(done.stdout)


def row(group: str, jobs: list[str], earlier: list[dict[str, Any]], present: list[dict[str, Any]]) -> list[object]:
    """Each job counts with its best time, since a disturbance can only add to it.

    An outcome is whether a field is solved. A result is all of a solution, a list of sources, or an index's checksums.
    """

    def seconds(runs: list[dict[str, Any]], clock: str) -> float:
        return sum(min(run[job][clock] for run in runs) for job in jobs)

    pairs = [pair for job in jobs for pair in zip(earlier[0][job]["results"], present[0][job]["results"], strict=True)]
    same_outcome = sum((then is None) == (now is None) for then, now in pairs)
    same_result = sum(then == now for then, now in pairs)
    ratios = [f"{seconds(present, clock) / seconds(earlier, clock):.2f}" for clock in ("wall_s", "cpu_s")]
    return [
        group,
        *(f"{same} of {len(pairs)}" if pairs else "" for same in (same_outcome, same_result)),
        *(f"{seconds(runs, 'wall_s'):.2f}" for runs in (earlier, present)),
        *ratios,
    ]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("parts", nargs="*", default=["builds", "lists", "detection", "pictures", "processes"])
    parser.add_argument("--commit", default=LAST_RELEASE, help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        trees = {"earlier": unpacked(options.commit, folder / "tree"), "present": CHECKOUT}
        if not (beside := folder / "shared").is_symlink():
            beside.symlink_to(options.data.resolve().parent)  # where the earlier tests look for the real data
        runs = defaultdict(list)
        for _ in range(options.rounds):
            for name, tree in trees.items():
                runs[name].append(measured(tree, folder / name, options.data, options.parts))
    groups = defaultdict(list)
    for job, first in runs["earlier"][0].items():
        groups[first["group"]].append(job)
    heads = ["Work", "Same outcome", "Same result", f"{options.commit}, s", "Now, s", "Ratio", "Ratio of CPU"]
    harness.print_table(heads, [row(group, jobs, runs["earlier"], runs["present"]) for group, jobs in groups.items()])


if __name__ == "__main__":
    main()
