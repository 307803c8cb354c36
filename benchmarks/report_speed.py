"""What the report adds to `indexer build` as a whole process, beside what it adds in the last release."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.release import CHECKOUT, LAST_RELEASE, unpacked
from catalogs.base import kept_work

_TYCHO = {
    "name": "tycho",
    "catalog": {"path": str(harness.TYCHO)},
    "tiers": [{"nside": 156, "diameter_arcmin": [22, 30]}],
}


def built(tree: Path, recipe: object, out: Path, flag: str) -> tuple[float, float]:
    """The wall and CPU seconds of a build into an empty place, with the code in `tree`."""
    shutil.rmtree(out, ignore_errors=True)
    os.environ["PYTHONPATH"] = str(tree)
    return harness.timed([sys.executable, "-P", "-m", "indexer", "build", recipe, "--out", out, flag])[:2]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("recipes", nargs="*", default=["tycho", "gaia_bright", "hst_aegis"])
    parser.add_argument("--release", type=Path, help="a tree to compare with, in place of the last release")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    os.environ[kept_work.VARIABLE] = "0"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    with harness.scratch(options.keep) as folder:
        trees = [options.release or unpacked(LAST_RELEASE, folder / "release"), CHECKOUT]
        (tycho := folder / "tycho.yaml").write_text(json.dumps(_TYCHO))
        for tree in trees:  # compiles the kernels
            built(tree, "hst_aegis", folder / "index", "--report")
        jobs = [(tree, flag) for tree in trees for flag in ("--no-report", "--report")]
        rows = []
        for name in options.recipes:
            recipe = tycho if name == "tycho" else name
            rounds = [
                [built(tree, recipe, folder / "index", flag) for tree, flag in jobs] for _ in range(options.rounds)
            ]
            best = np.min(rounds, axis=0)
            before, now = best[1::2] - best[::2]
            times = [f"{wall:.2f} s ({cpu:.2f} CPU)" for wall, cpu in (best[1], best[3], before, now)]
            rows.append([name, *times, "{:.2f} ({:.2f} CPU)".format(*now / before)])
        heads = ["Recipe", "Release's build", "This build", "Release's report", "This report", "Ratio of the reports"]
        harness.print_table(heads, rows)


if __name__ == "__main__":
    main()
