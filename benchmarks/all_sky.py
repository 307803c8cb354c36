"""The paper's index on a simulated whole sky: time, memory, growth with size, and SDSS-sized fields against it."""

import shutil
import time
from pathlib import Path

import numpy as np

import solver
from benchmarks import engines, harness
from indexer.evaluation import DEEP, cut_fields

RECIPE = "sdss_4-5.6arcmin"
SDSS_FRAME_DEG = (2048 * 0.396 / 3600, 1489 * 0.396 / 3600)


def build_row(name: str, catalog: Path, out: Path, tree: Path = harness.CHECKOUT) -> tuple[list[object], float]:
    usage = harness.timed_build(RECIPE, out, "--catalog", catalog, "--memory", "4GB", tree=tree)
    manifest = solver.Index(out).manifest
    counts = [manifest["ledger"]["rows_in"], *(manifest["tiers"][0][key] for key in ("stars", "patterns"))]
    sizes = [f"{size / 1e9:.2f} GB" for size in (manifest["tiers"][0]["bytes"], usage.memory_bytes)]
    seconds = f"{usage.wall_s:.1f} s ({usage.cpu_s:.1f} s CPU)"
    checksums = " ".join(file["sha256"][:8] for file in manifest["tiers"][0]["files"])
    return [name, *(f"{count / 1e6:.1f} M" for count in counts), *sizes, seconds, checksums], usage.wall_s


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--fields", type=int, default=10_000)
    parser.add_argument("--commit", default=harness.LAST_RELEASE, help="the commit to compare with")
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        release = harness.unpacked(options.commit, folder / "release")
        for tree in (release, harness.CHECKOUT):
            harness.compile_builder(folder, tree)
        # A tenth of the area; it crosses the galactic plane, and has a tenth of the rows.
        tenth = harness.simulated(folder / "tenth-of-the-sky", region={"box": {"ra": [100, 136], "dec": [-90, 90]}})
        small, small_s = build_row("A tenth of the sky", tenth, folder / "tenth")
        shutil.rmtree(folder / "tenth")
        sky = harness.simulated(folder / "whole-sky")
        earlier, earlier_s = build_row(f"The whole sky, with {options.commit}", sky, folder / "all-sky", release)
        whole, whole_s = build_row("The whole sky", sky, folder / "all-sky")
        heads = ["Simulated", "Rows", "Stars", "Quads", "Index", "Peak memory", "Time", "Checksums"]
        harness.print_table(heads, [small, earlier, whole])
        print(f"That is {whole_s / earlier_s:.2f} of the earlier commit's time.")
        print(f"Ten times the area took {whole_s / small_s:.1f} times as long.\n")

        opening = []
        for _ in range(20):
            started = time.perf_counter()
            solver.Solver([folder / "all-sky"])
            opening.append(time.perf_counter() - started)
        fields = list(cut_fields(folder / "all-sky", SDSS_FRAME_DEG, options.fields, degradation=DEEP))
        print(f"Opening the index: {np.median(opening) * 1e3:.2f} ms.")
        print(f"{len(fields):,} SDSS-sized simulated fields: {engines.bundled(folder / 'all-sky', fields, True)}.")


if __name__ == "__main__":
    main()
