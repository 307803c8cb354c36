"""Scratch space, timed processes and tables for the benchmarks."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from catalogs.base.budget import core_count

DEBIAN_INDICES = Path("/usr/share/astrometry")
TYCHO = DEBIAN_INDICES / "index-tycho2-07.littleendian.fits"  # its star table is the Tycho-2 catalog of every benchmark
TYCHO_TIER = {"nside": 156, "diameter_arcmin": [22, 30]}  # as in that file
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
INDEXER = [sys.executable, "-m", "indexer"]
CHECKOUT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "510c756"


class Usage(NamedTuple):
    wall_s: float
    cpu_s: float
    memory_bytes: int  # the peak that is not mapped files, sampled every 50 ms
    output: str


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--keep", type=Path, help="work in this folder and leave it, reusing catalogs and indices")
    return parser


@contextmanager
def scratch(keep: Path | None) -> Iterator[Path]:
    """A working folder, after a line that names the machine."""
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    processor = names[0].partition(": ")[2] if names else platform.machine()
    print(f"{processor}, {core_count()} cores, Python {platform.python_version()}\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        if keep:
            keep.mkdir(parents=True, exist_ok=True)
        yield keep.resolve() if keep else Path(folder)


def require_peer() -> None:
    if not (shutil.which("solve-field") and TYCHO.exists()):
        sys.exit("This needs Debian's astrometry.net and astrometry-data-tycho2.")


@contextmanager
def sampled(measure: Callable[[], int], every_s: float) -> Iterator[list[int]]:
    """A list that starts with 0, and to which a thread adds a measurement at intervals."""
    samples, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(every_s):
            samples.append(measure())

    threading.Thread(target=watch).start()
    try:
        yield samples
    finally:
        done.set()


def memory_bytes(pid: int) -> int:
    """Without mapped files; 0 for a process that has ended."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0])
    return 0


def unpacked(commit: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def environment_for(tree: Path) -> dict[str, str]:
    """For a process that runs the code in `tree`, compiled as an installed package is."""
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment


def timed(command: Sequence[object], statuses: Sequence[int] = (0,), tree: Path | None = None) -> Usage:
    """Run a whole process."""
    environment = environment_for(tree) if tree else None
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors, env=environment)
        with sampled(lambda: memory_bytes(process.pid), 0.05) as memory:
            _, status, usage = os.wait4(process.pid, 0)
        wall_s, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode not in statuses:
            sys.exit(f"{command} failed with status {process.returncode}:\n{errors.read()[-2000:]}")
        return Usage(wall_s, usage.ru_utime + usage.ru_stime, max(memory), output.read())


def timed_build(
    recipe: dict[str, Any] | str, out: Path, *options: object, tree: Path = CHECKOUT, report: bool = False
) -> Usage:
    """`indexer build` into an empty place."""
    shutil.rmtree(out, ignore_errors=True)
    if isinstance(recipe, dict):
        out.with_suffix(".yaml").write_text(json.dumps(recipe))
        recipe = str(out.with_suffix(".yaml"))
    return timed(
        [*INDEXER, "build", recipe, "--out", out, "--report" if report else "--no-report", *options], tree=tree
    )


def compile_builder(folder: Path, tree: Path = CHECKOUT) -> None:
    timed_build("sdss_4-5.6arcmin", folder / "warm-up", tree=tree)


def tycho_ladder(folder: Path) -> Path:
    """Tiers from 22 to 2000 arcmin, on the stars of Debian's indices."""
    if not (out := folder / "tycho-ladder").exists():
        timed_build({"name": "tycho", "catalog": {"path": str(TYCHO)}, "ladder": {"diameter_arcmin": [22, 2000]}}, out)
    return out


def simulated(out: Path, **settings: Any) -> Path:
    """A simulated catalog, unless it is there already."""
    from catalogs.settings import Simulation
    from catalogs.simulate import write_simulation

    if not out.exists():
        write_simulation(Simulation(**settings), out)
    return out


def dense_patch(folder: Path) -> Path:
    """10.9 million simulated rows on 1,470 square degrees."""
    return simulated(folder / "dense-patch", region={"box": {"ra": [170, 210], "dec": [0, 40]}}, limit_mag=21)


def peer_config(folder: Path, *indices: Path) -> Path:
    path = folder / "astrometry.cfg"
    path.write_text("inparallel\n" + "".join(f"index {index}\n" for index in indices))
    return path


def print_table(heads: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (heads, ["---"] * len(heads), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
