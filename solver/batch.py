"""Solve many files on one mapped index, and write what was asked for."""

import itertools
import re
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from catalogs.base.errors import InputError
from solver.inputs import Picture, SourceList, read_input
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.results import Result
    from solver.solver import Solver

SUFFIXES = {"wcs": ".wcs", "image": ".solved.fits", "match_table": ".matches.csv", "plot": ".solved.png"}


@dataclass(frozen=True)
class Batch:
    """What to do with each file."""

    out: Path = Path()
    reading: dict[str, Any] = field(default_factory=dict)  # for `read_input`
    solving: dict[str, Any] = field(default_factory=dict)  # for `Solver.solve_image`
    verify: bool = False
    outputs: Sequence[str] = ("wcs",)  # keys of SUFFIXES


@dataclass
class Outcome:
    """What became of one file."""

    file: Path
    result: "Result | None" = None
    error: str | None = None
    written: dict[str, Path] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        fields = {"status": "bad_input", "seconds": {}} if self.result is None else self.result.as_json()
        if self.error:
            fields |= {"status": "bad_input" if self.result is None else "not_written", "reason": self.error}
        return {"file": str(self.file), **fields, **{kind: str(path) for kind, path in self.written.items()}}


def output_stems(files: Sequence[Path], out: Path) -> list[str]:
    """A name for each file's outputs that no other file of the batch has, and that overwrites no input."""
    own = [Path(re.sub(r"\.(gz|bz2|xz|fz)$", "", file.name, flags=re.IGNORECASE)).stem for file in files]
    folder = out.resolve()
    inputs = {
        path.name.casefold()
        for file in files
        for path in (file.absolute(), file.resolve())
        if path.parent.resolve() == folder
    }
    wanted, taken, stems = {stem.casefold() for stem in own}, set[str](), []
    for stem in own:
        numbered = (name for n in itertools.count(2) if (name := f"{stem}-{n}").casefold() not in wanted)
        for name in itertools.chain([stem], numbered):
            if name.casefold() not in taken and not any(name.casefold() + end in inputs for end in SUFFIXES.values()):
                break
        taken.add(name.casefold())
        stems.append(name)
    return stems


def _write(kind: str, path: Path, outcome: Outcome, frame: Picture | SourceList, solver: "Solver") -> bool:
    result = outcome.result
    if kind == "plot" and result is not None:
        from solver.output.overlay import write_overlay

        write_overlay(result, frame, solver.tiers, path)
    elif not result:
        return False
    elif kind == "match_table":
        from solver.output.matches import write_matches

        write_matches(result, solver.tiers, path)
    else:
        from solver.output.fits_files import write_solved_copy, write_wcs

        if kind == "wcs":
            write_wcs(result, path)
        elif isinstance(frame, Picture):
            write_solved_copy(result, frame, outcome.file, path)
        else:
            return False
    return True


def solve_files(
    files: Sequence[Path], indices: Sequence[Path], batch: Batch, threads: int, decision: Decision | None = None
) -> Iterator[Outcome]:
    """Yield the outcomes in the order of the files. One bad file stops no other; closing the generator stops all."""
    cancel, opened = threading.Event(), threading.Event()
    solvers: list[Any] = []

    def one(file: Path, stem: str) -> Outcome:
        outcome, started = Outcome(file), time.perf_counter()
        try:
            frame = read_input(file, **batch.reading)
            reading_s = time.perf_counter() - started
            if opened.wait() and cancel.is_set():
                return outcome
            solver = solvers[0]
            outcome.result = (
                solver.verify(frame) if batch.verify else solver.solve_image(frame, **batch.solving, cancel=cancel)
            )
            outcome.result.seconds["read"] = reading_s
            for kind in () if cancel.is_set() else batch.outputs:
                if _write(kind, path := batch.out / (stem + SUFFIXES[kind]), outcome, frame, solver):
                    outcome.written[kind] = path
        except InputError as error:
            outcome.error = str(error) if str(file) in str(error) else f"{file}: {error}"
        except MemoryError:
            outcome.error = f"{file} does not fit in the memory available; bin or crop it, or use fewer --threads"
        except OSError as error:
            outcome.error = f"{file}: cannot write to {batch.out} ({error.strerror}); free some space or give --out"
        return outcome

    pool = ThreadPoolExecutor(threads)
    try:
        # The first files are decoded while Numba loads.
        outcomes = pool.map(one, files, output_stems(files, batch.out))
        from solver.solver import Solver

        solvers.append(Solver(indices, decision))
        batch.out.mkdir(parents=True, exist_ok=True)
        opened.set()
        yield from outcomes
    finally:
        cancel.set()
        opened.set()
        pool.shutdown(wait=False, cancel_futures=True)
