"""The files of a job. Each is made when it is first asked for."""

import re
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Depends, Response
from fastapi.responses import FileResponse, PlainTextResponse

from catalogs.base.errors import InputError
from indexer.service.answers import RefusedRequest
from indexer.service.correspondences import write_correspondences
from indexer.service.jobs import UploadJob
from indexer.service.service import KeyedService, SolvingService
from solver.index.reader import Tier
from solver.inputs import Picture, SourceList, read_input
from solver.inputs.reading import read_other
from solver.output.files import SUFFIXES
from solver.output.fits_files import write_wcs
from solver.output.matches import write_matches
from solver.output.overlay import write_overlay
from solver.output.solved_copy import write_solved_copy
from solver.results import Result, Solution

router = APIRouter(tags=["Files"], default_response_class=FileResponse)

_FITS = "application/fits"
_MAX_STEM_CHARS = 80


def addresses(job: UploadJob) -> dict[str, str]:
    """Where the files of a finished job are, under the names that `solve --json` gives to their paths."""
    if job.outcome is None or job.outcome.result is None:
        return {}
    routes = {"plot": "annotated_display"}
    if job.solution:
        routes |= {"wcs": "wcs_file", "match_table": "matches_file"}
        routes |= {} if job.outcome.plane is None else {"image": "new_fits_file"}
    return {kind: f"/{route}/{job.number}" for kind, route in routes.items()}


async def _held(number: str, service: KeyedService) -> AsyncIterator[UploadJob]:
    job = service.store.find(number)
    with service.store.reading(job):
        yield job


_HeldJob = Annotated[UploadJob, Depends(_held)]  # stays in the store until the answer has been sent


def _result(job: UploadJob) -> Result:
    if job.outcome is None:
        raise RefusedRequest(HTTPStatus.NOT_FOUND, "the job has not finished; ask again in a moment")
    if job.outcome.result is None:
        raise RefusedRequest(HTTPStatus.NOT_FOUND, f"the job has no files: {job.outcome.error}")
    return job.outcome.result


def _solution(job: UploadJob) -> Solution:
    if not (result := _result(job)):
        raise RefusedRequest(HTTPStatus.NOT_FOUND, f"the job was not solved: {result}")
    return result


def _frame(job: UploadJob) -> Picture | SourceList:
    """The image that the result describes. It is read again, since pixels are too large to keep in memory."""
    other = job.solution and job.solution.other_image
    return read_other(other) if other else read_input(job.path, **job.task.reading)


def _write_copy(job: UploadJob, solution: Solution, path: Path) -> None:
    if not isinstance(picture := _frame(job), Picture):
        raise RefusedRequest(HTTPStatus.NOT_FOUND, "a source list has no pixels to copy; ask for its wcs_file")
    write_solved_copy([(solution, picture)], job.path, path)


def _write_plot(job: UploadJob, result: Result, tiers: Sequence[Tier], path: Path) -> None:
    write_overlay(result, _frame(job), tiers, path)


def _download_stem(name: str) -> str:
    """A name that is safe in a header, and on any client's disk."""
    stem = re.sub(r"(\.\w{1,5})?(\.(gz|bz2|xz|fz))?$", "", re.split(r"[/\\]", name)[-1], count=1)
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", stem)[:_MAX_STEM_CHARS].strip("._-") or "upload"


async def _file(
    service: SolvingService, job: UploadJob, suffix: str, media_type: str, write: Callable[[Path], None]
) -> Response:
    path = job.path.with_name(f"upload-output{suffix}")
    try:
        await service.written(lambda: None if path.exists() else write(path))
    except InputError as error:
        raise InputError(job.for_client(str(error))) from None
    disposition = "inline" if media_type.startswith("image/") else "attachment"
    name = _download_stem(job.name) + suffix
    return FileResponse(path, media_type=media_type, filename=name, content_disposition_type=disposition)


@router.get("/wcs_file/{number}")
async def wcs_file(job: _HeldJob, service: KeyedService) -> Response:
    """The WCS, as a FITS file that has only a header."""
    return await _file(service, job, SUFFIXES["wcs"], _FITS, partial(write_wcs, _solution(job)))


@router.get("/new_fits_file/{number}")
async def new_fits_file(job: _HeldJob, service: KeyedService) -> Response:
    """The picture as FITS, with its WCS."""
    return await _file(service, job, SUFFIXES["image"], _FITS, partial(_write_copy, job, _solution(job)))


@router.get("/corr_file/{number}")
async def corr_file(job: _HeldJob, service: KeyedService) -> Response:
    """The matches as a FITS table, with the columns of `solve-field`."""
    write = partial(write_correspondences, _solution(job), service.solver.tiers)
    return await _file(service, job, ".corr", _FITS, write)


@router.get("/matches_file/{number}")
async def matches_file(job: _HeldJob, service: KeyedService) -> Response:
    """The matches as the CSV table of `indexer solve --matches`."""
    write = partial(write_matches, _solution(job), service.solver.tiers)
    return await _file(service, job, SUFFIXES["match_table"], "text/csv", write)


@router.get("/annotated_display/{number}")
async def annotated_display(job: _HeldJob, service: KeyedService) -> Response:
    """The overlay of `indexer solve --plot`, as a PNG file. For a failure, it shows the sources."""
    write = partial(_write_plot, job, _result(job), service.solver.tiers)
    return await _file(service, job, SUFFIXES["plot"], "image/png", write)


@router.get("/joblog/{number}", response_class=PlainTextResponse)
async def joblog(job: _HeldJob) -> Response:
    """The notices and the outcome, as text."""
    if job.outcome is None or (result := job.outcome.result) is None:
        return PlainTextResponse(f"{job.outcome.error if job.outcome else 'not finished'}\n")
    ending = f"solved: RA {result.ra_deg:.6f}, Dec {result.dec_deg:+.6f} deg" if result else f"not solved: {result}"
    return PlainTextResponse("".join(f"{line}\n" for line in [*result.notices, ending]))
