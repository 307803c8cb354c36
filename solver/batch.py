"""Solve many files on one mapped index, and write what was asked for."""

import functools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from solver.files import ReadFile, out_of_memory, read_file, solve_files, solved_frames
from solver.options import SolveOptions
from solver.outcomes import FileOutcome
from solver.output.kinds import SolvedFile, write_output
from solver.output.names import output_stems
from solver.verify.decision import Decision

if TYPE_CHECKING:
    from solver.solver import Solver


@dataclass(frozen=True)
class BatchTask:
    """What to do with each file. Making one raises `InputError` for options that are in conflict."""

    options: SolveOptions
    out: Path = Path()
    outputs: Sequence[str] = ("wcs",)  # keys of `output.names.SUFFIXES`
    join: bool = False  # whether the files are one exposure

    def __post_init__(self) -> None:
        if self.options.verify and self.join:
            problem = Message("{} tests each WCS as it is", Option("verify", True))
            raise InputError(problem, Message("leave out {}", Option("join")))


def _with_outputs(
    file: ReadFile, outcomes: list[FileOutcome], stem: str, task: BatchTask, solver: "Solver"
) -> list[FileOutcome]:
    """Write a file's outputs in turn. If one cannot be written, its outcomes get the error."""
    frames = functools.cache(functools.partial(solved_frames, file, outcomes))
    try:
        for kind in task.outputs:
            outcomes = write_output(kind, task.out / stem, SolvedFile(outcomes, frames, solver.tiers))
    except InputError as refusal:
        error: str = refusal.message
    except OSError as fault:
        text = "{}: cannot write to {} ({}); free some space or give {}"
        error = Message(text, file.path, task.out, fault.strerror, Option("out"))
    except MemoryError:
        error = out_of_memory(file.path)
    else:
        return outcomes
    return [replace(outcome, error=error) for outcome in outcomes]


def _solve_exposure(
    named: Sequence[tuple[Path, str]], task: BatchTask, opening: "Future[Solver]", cancel: threading.Event
) -> list[FileOutcome]:
    """Solve the files of one exposure, each of which comes with its stem."""
    options = task.options.for_every_detector() if task.join else task.options
    files = [read_file(path, options) for path, _ in named]
    solver = opening.result()
    finished = []
    for file, outcomes, (_, stem) in zip(files, solve_files(solver, files, options, cancel), named, strict=True):
        has_results = outcomes[0].result is not None and not cancel.is_set()
        finished += _with_outputs(file, outcomes, stem, task, solver) if has_results else outcomes
    return finished


def _open_solver(indices: Sequence[Path], decision: Decision | None) -> "Solver":
    from solver.solver import Solver

    return Solver(indices, decision)


def solve_batch(
    files: Sequence[Path], indices: Sequence[Path], task: BatchTask, threads: int, decision: Decision | None = None
) -> Iterator[FileOutcome]:
    """Yield the outcomes in the order of the files. One bad file stops no other; closing the generator stops all."""
    cancel = threading.Event()
    opening: Future[Solver] = Future()
    # Unlike `on_threads`, this pool starts at once, so the first files are decoded while Numba loads. It also does not
    # wait for its threads, so an interrupt is prompt.
    pool = ThreadPoolExecutor(threads)
    try:
        solve = functools.partial(_solve_exposure, task=task, opening=opening, cancel=cancel)
        named = list(zip(files, output_stems(files, task.out), strict=True))
        outcomes = pool.map(solve, [named] if task.join else [[each] for each in named])
        solver = _open_solver(indices, decision)
        task.out.mkdir(parents=True, exist_ok=True)
        opening.set_result(solver)
        yield from chain.from_iterable(outcomes)
    finally:
        cancel.set()
        opening.cancel()
        pool.shutdown(wait=False, cancel_futures=True)
