"""The state that the routes share, and the threads that work for them."""

import asyncio
import json
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, TypeVar

from fastapi import Depends, Request

from catalogs.base.ceiling import CEILING
from indexer.service.access import Access
from indexer.service.jobs import JobStore, UploadJob
from indexer.service.limits import ServiceLimits
from indexer.service.nova_calibration import is_jpeg_or_png
from solver.files import read_file, solve_files
from solver.frame import MAX_DEEP_SOURCES
from solver.options import SolveOptions
from solver.outcomes import FileOutcome
from solver.solver import Solver

LOG = logging.getLogger("indexer.service")
FAULT = "the service failed on this request; its log has the details"
_CANCELLED = "the job was cancelled; send the file again"

Made = TypeVar("Made")


class SolvingService:
    """A solver with its jobs. `folder` must be empty and private."""

    def __init__(self, solver: Solver, folder: Path, limits: ServiceLimits, key: str | None) -> None:
        self.solver = solver
        self.limits = limits
        self.access = Access(key)
        self.store = JobStore(folder, limits)
        self.tasks_done = 0
        self.is_stopping = False
        self._solving = ThreadPoolExecutor(limits.threads, "solve", CEILING.set, (limits.ceiling,))
        # Files are made on a thread of their own, so that a download does not wait for a long search.
        self._writing = ThreadPoolExecutor(1, "write", CEILING.set, (limits.ceiling,))

    def submit(self, job: UploadJob, options: SolveOptions, is_polled: bool) -> "asyncio.Future[list[FileOutcome]]":
        """Queue a job whose file has arrived. The job has its outcomes by the time that the future is done.

        Unless it `is_polled`, a job that leaves nothing to ask for is not kept, so that it pushes out no other result.
        """

        def finish(done: "asyncio.Future[list[FileOutcome]]") -> None:
            if not done.cancelled():
                job.outcomes = done.result()
                job.finished = datetime.now(UTC)
                if is_polled or not (job.outcomes[0].result is None or job.cancel.is_set()):
                    self.store.finish(job)
                else:
                    self.store.drop(job)
                self.tasks_done += 1

        job.options = options
        job.is_queued = True
        future = asyncio.wrap_future(self._solving.submit(self._solved, job))
        future.add_done_callback(finish)
        return future

    async def written(self, write: Callable[[], Made]) -> Made:
        """Run a function that makes a file."""
        try:
            return await asyncio.wrap_future(self._writing.submit(write))
        finally:
            self.tasks_done += 1

    def stop(self) -> None:
        """End the searches, and start no more."""
        self.is_stopping = True
        for job in list(self.store.active.values()):
            job.cancel.set()

    def close(self) -> None:
        """Wait for the threads."""
        for pool in (self._solving, self._writing):
            pool.shutdown(cancel_futures=True)

    def _solved(self, job: UploadJob) -> list[FileOutcome]:
        job.started = datetime.now(UTC)
        if self.is_stopping or job.cancel.is_set():
            return [FileOutcome(job.path, error=_CANCELLED)]
        try:
            (outcomes,) = solve_files(self.solver, [read_file(job.path, job.options)], job.options, job.cancel)
            job.is_photo = bool(outcomes[0].result) and is_jpeg_or_png(job.path)
        except Exception:  # Whatever one upload causes must end only its own job.
            LOG.exception("job %d, %s, failed", job.number, json.dumps(job.name))
            job.is_broken = True
            outcomes = [FileOutcome(job.path, error=FAULT)]
        if outcomes[0].result is None:
            job.path.unlink(missing_ok=True)
        LOG.info("job %d, %s: %s", job.number, json.dumps(job.name), worst_status(outcomes))
        return list(map(_fit_to_keep, outcomes))


def worst_status(outcomes: Sequence[FileOutcome]) -> str:
    """The status of the first detector that is not solved, or else `solved`."""
    result = next((outcome for outcome in outcomes if not outcome.result), outcomes[0]).result
    return "bad_input" if result is None else result.status


def _fit_to_keep(outcome: FileOutcome) -> FileOutcome:
    """An outcome with only as many sources as can have been used, since a list may have millions."""
    if (result := outcome.result) is None or len(result.sources_xy) <= MAX_DEEP_SOURCES:
        return outcome
    return replace(outcome, result=replace(result, sources_xy=result.sources_xy[:MAX_DEEP_SOURCES].copy()))


async def _service(request: Request) -> SolvingService:
    return request.app.state.service


async def _admitted(request: Request) -> SolvingService:
    service = await _service(request)
    service.access.require(request)
    return service


# What a route asks for, to get the service: for anyone, or only for a client that has shown the key.
OpenService = Annotated[SolvingService, Depends(_service)]
KeyedService = Annotated[SolvingService, Depends(_admitted)]
