"""How fast catalogs are read: wide gzipped text beside pyarrow.csv, every format, and VOTables beside astropy.

All rows are simulated. Each figure is the best of three runs.
"""

import gzip
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import arguments, print_table, scratch, timed

NEEDED = ["source_id", "ra", "dec", "mag", "pmra"]
WIDE_COLUMNS = 150
DIFFERENT_ROWS = 2000  # far more text than gzip can look back over, so repeating them does not help it
RUNS = 3


def write_wide(path: Path, rows: int, like_gaia: bool) -> None:
    """Gzipped text. Gaia's bulk files are ECSV, with "null" for a missing value and quotes around text."""
    random = np.random.default_rng(0)
    names = NEEDED + [f"c{at}" for at in range(WIDE_COLUMNS - len(NEEDED))]
    cells = np.char.mod("%.8g", random.uniform(1, 80, (DIFFERENT_ROWS, WIDE_COLUMNS))).astype("U32")
    cells[:, 0] = random.integers(10**18, 6 * 10**18, DIFFERENT_ROWS)
    header = ",".join(names) + "\n"
    if like_gaia:
        cells[:, 4:][random.random(cells[:, 4:].shape) < 0.4] = "null"
        cells[:, 5] = [f'"Gaia DR3 {number}"' for number in cells[:, 0]]
        cells[:, 6:16] = '"False"'
        fields = "".join(f"# - {{name: {name}, datatype: float64}}\n" for name in names)
        header = f"# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n{fields}{header}"
    body = "".join(",".join(row) + "\n" for row in cells).encode()
    path.write_bytes(gzip.compress(header.encode()) + gzip.compress(body, 6) * (rows // DIFFERENT_ROWS))


def write_narrow(path: Path, rows: int, **options: str) -> None:
    from astropy.table import Table

    random = np.random.default_rng(0)
    values = [np.arange(rows), random.uniform(0, 360, rows), random.uniform(-90, 90, rows), random.uniform(5, 20, rows)]
    Table(values, names=["id", "ra", "dec", "mag"]).write(path, overwrite=True, **options)


def scan(path: Path) -> None:
    from catalogs.reading.scan import open_catalog
    from catalogs.settings import CatalogSettings, CurateSettings
    from catalogs.stars import Ledger

    if votable := sys.modules.get("catalogs.tables.votable"):
        votable._recent.clear()  # or only the first run would parse the file
    catalog = open_catalog(CatalogSettings(path=str(path), survey="none"), Path())
    for _ in catalog.scan(CurateSettings(), Ledger(), Path()):
        pass


def convert(path: Path) -> None:
    from catalogs.tables import open_table

    for batch in open_table(path).batches(NEEDED):
        batch.ids(NEEDED[0])
        for name in NEEDED[1:]:
            batch.number(name)


def by_pyarrow(path: Path, streamed: bool) -> None:
    from pyarrow import csv

    with gzip.open(path) as lines:
        comments = next(at for at, line in enumerate(lines) if not line.startswith(b"#"))
    read = csv.open_csv if streamed else csv.read_csv
    result = read(path, csv.ReadOptions(skip_rows=comments), convert_options=csv.ConvertOptions(include_columns=NEEDED))
    if streamed:
        result.read_all()


def by_astropy(path: Path) -> None:
    from astropy.io.votable import parse_single_table

    parse_single_table(path)


def best_seconds(*tasks: Callable[[], None]) -> list[float]:
    """The tasks take turns, so that a busy moment slows them alike."""
    seconds = np.zeros((RUNS, len(tasks)))
    for run, at in np.ndindex(seconds.shape):
        started = time.perf_counter()
        tasks[at]()
        seconds[run, at] = time.perf_counter() - started
    return seconds.min(axis=0).tolist()


def compare_wide(folder: Path, rows: int) -> None:
    results = []
    for name, like_gaia in (("CSV", False), ("ECSV like Gaia's", True)):
        write_wide(path := folder / "wide.csv.gz", rows, like_gaia)
        readers = [partial(by_pyarrow, streamed=False), partial(by_pyarrow, streamed=True), convert, scan]
        whole, streamed, *ours = best_seconds(*(partial(reader, path) for reader in readers))
        best = min(whole, streamed)
        results.append([name, f"{best:.2f}", *(f"{seconds:.2f} ({best / seconds:.0%})" for seconds in ours)])
    print(
        f"Seconds to read {len(NEEDED)} of {WIDE_COLUMNS} gzipped columns in {rows:,} rows (share of PyArrow's speed)\n"
    )
    print_table(["File", "pyarrow.csv", "open_table", "Catalog.scan"], results)


def compare_formats(folder: Path, rows: int) -> None:
    formats = {
        "Parquet": (10 * rows, {"format": "parquet"}),
        "FITS": (10 * rows, {"format": "fits"}),
        "CSV": (2 * rows, {"format": "ascii.csv"}),
        "VOTable, BINARY2": (rows // 2, {"format": "votable", "tabledata_format": "binary2"}),
        "VOTable, TABLEDATA": (rows // 2, {"format": "votable"}),
    }
    results = []
    for name, (count, options) in formats.items():
        write_narrow(path := folder / "narrow", count, **options)
        for reader in ["scan", "by_astropy"] if name.startswith("VOTable") else ["scan"]:
            usage = timed([sys.executable, "-m", "benchmarks.read_speed", "--only", reader, path])
            label = name if reader == "scan" else f"{name}, by astropy"
            speed = count / json.loads(usage.output)[0]
            results.append([label, f"{count:,}", f"{speed:,.0f}", f"{usage.memory_bytes / 1e6:.0f}"])
    print_table(["Scan of four columns", "Rows", "Rows per second", "Peak memory (MB)"], results)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=400_000, help="rows of the wide files; the others scale with it")
    parser.add_argument("--only", nargs=2, metavar=("READER", "FILE"), help="time scan or by_astropy on one file")
    options = parser.parse_args()
    if options.only:
        reader, path = options.only
        print(best_seconds(partial({"scan": scan, "by_astropy": by_astropy}[reader], Path(path))))
        return
    with scratch(options.keep) as folder:
        compare_wide(folder, options.rows)
        compare_formats(folder, options.rows)


if __name__ == "__main__":
    main()
