"""Solve many files on one mapped index, and write what was asked for."""

import itertools
import re
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from catalogs.base.errors import InputError
from solver.inputs import Picture, SourceList, read_input
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.results import Result
    from solver.solver import Solver

SUFFIXES = {"wcs": ".wcs", "image": ".solved.fits", "match_table": ".matches.csv", "plot": ".solved.png"}


class ReadOptions(TypedDict, total=False):
    """The keywords of `read_input`."""

    hdu: int | str | None
    size: tuple[int, int] | None
    origin: int
    columns: Sequence[str] | None
    plane: int | None
    detector: int | str | None


class SolveOptions(TypedDict, total=False):
    """The keywords of `Solver.solve_image`."""

    scale_arcsec_px: Sequence[float] | None
    fov_deg: Sequence[float] | None
    near_deg: Sequence[float] | None
    timeout_s: float
    refine: bool
    ignore_header: bool


@dataclass(frozen=True)
class FileTask:
    """What to do with each file."""

    out: Path = Path()
    reading: ReadOptions = field(default_factory=ReadOptions)
    solving: SolveOptions = field(default_factory=SolveOptions)
    verify: bool = False
    outputs: Sequence[str] = ("wcs",)  # keys of SUFFIXES


@dataclass
class FileOutcome:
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
    wanted = {stem.casefold() for stem in own}
    taken: set[str] = set()
    stems = []
    for stem in own:
        numbered = (name for n in itertools.count(2) if (name := f"{stem}-{n}").casefold() not in wanted)
        for name in itertools.chain([stem], numbered):
            if name.casefold() not in taken and not any(name.casefold() + end in inputs for end in SUFFIXES.values()):
                break
        taken.add(name.casefold())
        stems.append(name)
    return stems


def _write(kind: str, path: Path, outcome: FileOutcome, frame: Picture | SourceList, solver: "Solver") -> bool:
    """Write one kind of output if the outcome allows it, and return whether it did."""
    result = outcome.result
    if kind == "plot" and result is not None:
        from solver.output.overlay import write_overlay

        write_overlay(result, frame, solver.tiers, path)
    elif not result:
        return False
    elif kind == "match_table":
        from solver.output.matches import write_matches

        write_matches(result, solver.tiers, path)
    elif kind == "wcs":
        from solver.output.fits_files import write_wcs

        write_wcs(result, path)
    elif isinstance(frame, Picture):
        from solver.output.solved_copy import write_solved_copy

        write_solved_copy(result, frame, outcome.file, path)
    else:
        result.notices.append("a source list has no pixels, so --copy writes nothing")
        return False
    return True


def _solve_file(
    file: Path, stem: str, task: FileTask, opening: "Future[Solver]", cancel: threading.Event
) -> FileOutcome:
    outcome = FileOutcome(file)
    try:
        started = time.perf_counter()
        frame = read_input(file, **task.reading)
        reading_s = time.perf_counter() - started
        solver = opening.result()
        if cancel.is_set():
            return outcome
        outcome.result = (
            solver.verify(frame) if task.verify else solver.solve_image(frame, **task.solving, cancel=cancel)
        )
        outcome.result.seconds["read"] = reading_s
        for kind in () if cancel.is_set() else task.outputs:
            path = task.out / (stem + SUFFIXES[kind])
            if _write(kind, path, outcome, frame, solver):
                outcome.written[kind] = path
    except InputError as error:
        outcome.error = str(error) if str(file) in str(error) else f"{file}: {error}"
    except MemoryError:
        outcome.error = f"{file} does not fit in the memory available; bin or crop it, or use fewer --threads"
    except OSError as error:
        outcome.error = f"{file}: cannot write to {task.out} ({error.strerror}); free some space or give --out"
    return outcome


def _open_solver(indices: Sequence[Path], decision: Decision | None) -> "Solver":
    from solver.solver import Solver

    return Solver(indices, decision)


def solve_files(
    files: Sequence[Path], indices: Sequence[Path], task: FileTask, threads: int, decision: Decision | None = None
) -> Iterator[FileOutcome]:
    """Yield the outcomes in the order of the files. One bad file stops no other; closing the generator stops all."""
    cancel = threading.Event()
    opening: Future[Solver] = Future()
    # Unlike `on_threads`, this pool starts at once, so the first files are decoded while Numba loads. It also does not
    # wait for its threads, so an interrupt is prompt.
    pool = ThreadPoolExecutor(threads)
    try:
        solve = partial(_solve_file, task=task, opening=opening, cancel=cancel)
        outcomes = pool.map(solve, files, output_stems(files, task.out))
        solver = _open_solver(indices, decision)
        task.out.mkdir(parents=True, exist_ok=True)
        opening.set_result(solver)
        yield from outcomes
    finally:
        cancel.set()
        opening.cancel()
        pool.shutdown(wait=False, cancel_futures=True)
