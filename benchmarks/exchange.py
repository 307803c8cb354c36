"""The time, memory and size of exporting an index to Astrometry.net's format, and of converting Debian's files."""

import os
import shutil
import sys
from pathlib import Path

from benchmarks import harness
from catalogs.base.wording import size_text

OPEN = [sys.executable, "-c", "import sys, solver; solver.open_index(sys.argv[1])"]


def row(work: str, usage: harness.Usage, folder: Path) -> list[object]:
    files = list(folder.glob("index-*.fits"))
    size = sum(file.stat().st_size for file in files)
    return [work, len(files), size_text(size), size_text(usage.memory_bytes), f"{usage.wall_s:.1f} s"]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--index", type=Path, help="export this index instead of gaia_bright")
    options = parser.parse_args()
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        # With a cache of its own, no earlier conversion is reused. The first two processes compile the kernels.
        os.environ["SKY_INDEXER_CACHE"] = str(folder / "cache")
        shutil.rmtree(folder / "cache" / "converted", ignore_errors=True)
        harness.compile_builder(folder)
        harness.timed([*harness.INDEXER, "export", folder / "warm-up", "--out", folder / "warm", "--tile-nside", 1])
        harness.timed([*OPEN, folder / "warm"])
        index = options.index or folder / "gaia_bright"
        if not options.index:
            harness.timed_build("gaia_bright", index)
        exporting = harness.timed([*harness.INDEXER, "export", index, "--out", folder / "exported"])
        converting = harness.timed([*OPEN, harness.TYCHO.parent])
        rows = [
            row(f"Exporting {index.name}", exporting, folder / "exported"),
            row("Converting Debian's Tycho-2 files", converting, harness.TYCHO.parent),
        ]
        harness.print_table(["Work", "Astrometry.net files", "Their size", "Peak memory", "Time"], rows)


if __name__ == "__main__":
    main()
