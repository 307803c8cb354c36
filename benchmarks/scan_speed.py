"""How a build's scan grows with cores and with rows, and its memory. All rows are simulated."""

import json
import os
import shutil
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import harness
from benchmarks.read_speed import write_wide
from solver.index.manifest import LOG

FILE_ROWS = 1_000_000
TEXT_FILES = 16
TEXT_ROWS = 100_000
MEMORY = "1GB"
RUNS = 5


class Scan(NamedTuple):
    seconds: float
    memory_bytes: int  # of the whole build


def write_parquet_files(folder: Path, files: int) -> Path:
    """Each file is a strip of the sky, with the columns that a build takes from Gaia, compressed as HATS is."""
    folder.mkdir(exist_ok=True)
    for at in range(files):
        if not (path := folder / f"{at:03d}.parquet").exists():
            rng = np.random.default_rng(at)
            columns = {
                "source_id": np.sort(rng.integers(at << 50, (at + 1) << 50, FILE_ROWS)),
                "ra": 30 + 3 * (at + rng.random(FILE_ROWS)),
                "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, FILE_ROWS))),
                "phot_g_mean_mag": (21 - rng.exponential(1.3, FILE_ROWS)).astype(np.float32),
            }
            pq.write_table(pa.table(columns), path, compression="zstd", use_dictionary=False)
    return folder


def write_text_files(folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    write_wide(folder / "0.csv.gz", TEXT_ROWS, like_gaia=True)
    for at in range(1, TEXT_FILES):
        shutil.copy(folder / "0.csv.gz", folder / f"{at}.csv.gz")
    return folder


def scanned(catalog: Path, cores: int, out: Path) -> Scan:
    """The build is confined to its cores, since one thread that reads text has helpers."""
    recipe = {"name": "scan", "catalog": {"path": str(catalog)}, "tiers": [{"diameter_arcmin": [240, 340]}]}
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    usage = harness.timed_build(recipe, out, "--memory", MEMORY)
    os.sched_setaffinity(0, allowed)
    return Scan(json.loads((out / LOG).read_text())["seconds"]["scan"], usage.memory_bytes)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--files", type=int, default=100, help="of a million rows each")
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        harness.compile_builder(folder)
        few, many = options.files // 10, options.files
        catalogs = {
            f"{few} Parquet files": (write_parquet_files(folder / "few", few), few * FILE_ROWS),
            f"{many} Parquet files": (write_parquet_files(folder / "many", many), many * FILE_ROWS),
            f"{TEXT_FILES} gzipped files like Gaia's": (write_text_files(folder / "text"), TEXT_FILES * TEXT_ROWS),
        }
        rows = []
        for name, (catalog, count) in catalogs.items():
            runs = [[scanned(catalog, cores, folder / "index") for cores in (1, 2)] for _ in range(RUNS)]
            one, two = (statistics.median(run[at].seconds for run in runs) for at in (0, 1))
            ratio = statistics.median(single.seconds / double.seconds for single, double in runs)
            peak = max(scan.memory_bytes for run in runs for scan in run)
            times = [f"{one:.2f} s", f"{two:.2f} s", f"{ratio:.2f}x", f"{count / two / 1e6:.2f} M"]
            rows.append([name, f"{count / 1e6:g} M", *times, f"{peak / 1e6:.0f} MB"])
        heads = ["Catalog", "Rows", "One core", "Two", "Ratio", "Rows per second", f"Peak memory of {MEMORY}"]
        harness.print_table(heads, rows)


if __name__ == "__main__":
    main()
