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


def build_row(name: str, catalog: Path, out: Path) -> tuple[list[object], float]:
    usage = harness.timed_build(RECIPE, out, "--catalog", catalog, "--memory", "4GB")
    manifest = solver.Index(out).manifest
    counts = [manifest["ledger"]["rows_in"], *(manifest["tiers"][0][key] for key in ("stars", "patterns"))]
    sizes = [f"{size / 1e9:.2f} GB" for size in (manifest["tiers"][0]["bytes"], usage.memory_bytes)]
    return [name, *(f"{count / 1e6:.1f} M" for count in counts), *sizes, f"{usage.wall_s:.1f} s"], usage.wall_s


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--fields", type=int, default=10_000)
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        harness.compile_builder(folder)
        # A tenth of the area; it crosses the galactic plane, and has a tenth of the rows.
        tenth = harness.simulated(folder / "tenth-of-the-sky", region={"box": {"ra": [100, 136], "dec": [-90, 90]}})
        small, small_s = build_row("A tenth of the sky", tenth, folder / "tenth")
        shutil.rmtree(folder / "tenth")
        whole, whole_s = build_row("The whole sky", harness.simulated(folder / "whole-sky"), folder / "all-sky")
        harness.print_table(["Simulated", "Rows", "Stars", "Quads", "Index", "Peak memory", "Time"], [small, whole])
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
