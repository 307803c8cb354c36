"""What the report adds to `indexer build` as a whole process, beside what it adds in the last release."""

import numpy as np

from benchmarks import harness


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("recipes", nargs="*", default=["tycho", "gaia_bright", "hst_aegis"])
    parser.add_argument("--commit", default=harness.LAST_RELEASE, help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        trees = [harness.unpacked(options.commit, folder / "release"), harness.CHECKOUT]
        for tree in trees:  # compiles the kernels
            harness.timed_build("hst_aegis", folder / "index", tree=tree, report=True)
        jobs = [(tree, report) for tree in trees for report in (False, True)]
        tycho = {"name": "tycho", "catalog": {"path": str(harness.TYCHO)}, "tiers": [harness.TYCHO_TIER]}
        rows = []
        for name in options.recipes:
            recipe = tycho if name == "tycho" else name
            rounds = [
                [harness.timed_build(recipe, folder / "index", tree=tree, report=report)[:2] for tree, report in jobs]
                for _ in range(options.rounds)
            ]
            best = np.min(rounds, axis=0)
            before, now = best[1::2] - best[::2]
            times = [f"{wall:.2f} s ({cpu:.2f} CPU)" for wall, cpu in (best[1], best[3], before, now)]
            rows.append([name, *times, "{:.2f} ({:.2f} CPU)".format(*now / before)])
        heads = ["Recipe", "Release's build", "This build", "Release's report", "This report", "Ratio of the reports"]
        harness.print_table(heads, rows)


if __name__ == "__main__":
    main()
