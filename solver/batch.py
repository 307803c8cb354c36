"""Solve many files on one mapped index, and write what was asked for."""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, cast

from catalogs.base.errors import InputError
from solver.inputs import Picture, SourceList, read_exposure, read_input
from solver.inputs.reading import read_other
from solver.output.files import FileOutcome, detector_outcomes, output_stems, write_outputs
from solver.settings import Distortion, Request
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.results import Result
    from solver.solver import Solver


class ReadOptions(TypedDict, total=False):
    """The keywords of `read_input`."""

    hdu: int | str | None
    size: tuple[int, int] | None
    origin: int
    columns: Sequence[str] | None
    plane: int | None
    detector: int | str | None


def read_options(columns: str | None, origin: int | None, **others: Any) -> ReadOptions:
    """From a user's options, in which the `columns` are one text, and the `origin` may be unstated."""
    options = cast(ReadOptions, others)
    options["columns"] = [name.strip() for name in columns.split(",")] if columns else None
    if origin is not None:
        options["origin"] = origin
    return options


class SolveOptions(TypedDict, total=False):
    """The keywords of `Solver.solve_image`."""

    scale_arcsec_px: Sequence[float] | None
    fov_deg: Sequence[float] | None
    near_deg: Sequence[float] | None
    timeout_s: float
    refine: bool
    ignore_header: bool
    pointing_error_arcsec: float | None
    distortion: Distortion
    epoch: float | None
    pixel_aspect: float | None


@dataclass(frozen=True)
class FileTask:
    """What to do with each file. Making one raises `InputError` for options that are out of range or in conflict."""

    out: Path = Path()
    reading: ReadOptions = field(default_factory=ReadOptions)
    solving: SolveOptions = field(default_factory=SolveOptions)
    verify: bool = False
    outputs: Sequence[str] = ("wcs",)  # keys of `files.SUFFIXES`
    every_detector: bool = False  # in place of the `hdu` and the `detector` of `reading`
    join: bool = False  # whether the files are one exposure

    def __post_init__(self) -> None:
        request = Request(**self.solving)
        if self.verify and (request.pointing_error_arcsec or self.join or request.distortion == "header"):
            raise InputError(
                "--verify tests each WCS as it is", "leave out --pointing-error, --join and --distortion header"
            )


class _Input(NamedTuple):
    """One file, as it has been read. It has no frames, and one outcome with an error, if it could not be."""

    stem: Path
    frames: Sequence[Picture | SourceList]
    outcomes: list[FileOutcome]
    reading_s: float


@contextmanager
def _reported(outcomes: Sequence[FileOutcome], out: Path) -> Iterator[None]:
    """Turn what goes wrong with some files into the error of each of their outcomes."""
    try:
        yield
    except (InputError, MemoryError, OSError) as error:
        for outcome in outcomes:
            outcome.error = _error_text(error, outcome.file, out)


def _error_text(error: Exception, file: Path, out: Path) -> str:
    if isinstance(error, InputError):
        return str(error) if str(file) in str(error) else f"{file}: {error}"
    if isinstance(error, OSError):
        return f"{file}: cannot write to {out} ({error.strerror}); free some space or give --out"
    return f"{file} does not fit in the memory available; bin or crop it, or use fewer --threads"


def _read(file: Path, stem: str, task: FileTask) -> _Input:
    started = time.perf_counter()
    frames: Sequence[Picture | SourceList] = []
    outcomes = [FileOutcome(file)]
    with _reported(outcomes, task.out):
        if task.every_detector:
            options: dict[str, Any] = {key: it for key, it in task.reading.items() if key not in ("hdu", "detector")}
            frames = read_exposure(file, **options)
        else:
            frames = [read_input(file, **task.reading)]
        outcomes = detector_outcomes(file, frames)
    return _Input(task.out / stem, frames, outcomes, time.perf_counter() - started)


def _results(
    frames: list[Picture | SourceList], task: FileTask, solver: "Solver", cancel: threading.Event
) -> "list[Result]":
    if not task.verify:
        return solver.solve_exposure(frames, **task.solving, cancel=cancel)
    distortion = task.solving.get("distortion", "auto")
    return [solver.verify(frame, distortion=distortion, epoch=task.solving.get("epoch")) for frame in frames]


def _solved_frame(frame: Picture | SourceList, outcome: FileOutcome) -> Picture | SourceList:
    """The image that an outcome describes, which may be another one of the same file."""
    if not (outcome.result and outcome.result.other_image):
        return frame
    picture = read_other(outcome.result.other_image)
    outcome.hdu = picture.hdu
    outcome.plane = picture.plane
    return picture


def _solve_exposure(
    named: Sequence[tuple[Path, str]], task: FileTask, opening: "Future[Solver]", cancel: threading.Event
) -> list[FileOutcome]:
    """Solve the files of one exposure, each of which comes with its stem."""
    inputs = [_read(file, stem, task) for file, stem in named]
    readable = [(outcome, it) for it in inputs if it.frames for outcome in it.outcomes]
    solver = opening.result()
    if readable and not cancel.is_set():
        with _reported([outcome for outcome, _ in readable], task.out):
            results = _results([frame for it in inputs for frame in it.frames], task, solver, cancel)
            for (outcome, read), result in zip(readable, results, strict=True):
                outcome.result = result
                result.seconds["read"] = read.reading_s
    for stem, read_frames, outcomes, _ in inputs:
        with _reported(outcomes, task.out):
            frames = list(map(_solved_frame, read_frames, outcomes))
            for kind in task.outputs if frames and not cancel.is_set() else ():
                write_outputs(kind, stem, outcomes, frames, solver.tiers)
    return [outcome for it in inputs for outcome in it.outcomes]


def solve_file(file: Path, task: FileTask, solver: "Solver", cancel: threading.Event) -> list[FileOutcome]:
    """Solve one file on this thread, with a solver that is already open."""
    opened: Future[Solver] = Future()
    opened.set_result(solver)
    return _solve_exposure([(file, file.stem)], task, opened, cancel)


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
        solve = partial(_solve_exposure, task=task, opening=opening, cancel=cancel)
        named = list(zip(files, output_stems(files, task.out), strict=True))
        outcomes = pool.map(solve, [named] if task.join else [[it] for it in named])
        solver = _open_solver(indices, decision)
        task.out.mkdir(parents=True, exist_ok=True)
        opening.set_result(solver)
        yield from chain.from_iterable(outcomes)
    finally:
        cancel.set()
        opening.cancel()
        pool.shutdown(wait=False, cancel_futures=True)
