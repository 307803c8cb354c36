"""The files of a job. Each is made when it is first asked for. `?detector=N` chooses among several, from 0."""

import functools
import re
from collections.abc import AsyncIterator
from http import HTTPStatus
from typing import Annotated

from fastapi import APIRouter, Depends, Response
from fastapi.responses import FileResponse, PlainTextResponse

from catalogs.base.errors import InputError
from catalogs.base.messages import Message
from indexer.service.answers import RefusedRequest
from indexer.service.jobs import UploadJob
from indexer.service.service import KeyedService, SolvingService
from indexer.service.terms import field_terms
from solver.files import read_file, solved_frames
from solver.inputs import Frame
from solver.outcomes import FileOutcome
from solver.output.kinds import SolvedFile, write_output
from solver.output.names import output_paths

router = APIRouter(tags=["Files"], default_response_class=FileResponse)

_FITS = "application/fits"
_MAX_STEM_CHARS = 80
_STEM = "upload-output"


def addresses(job: UploadJob, detector: int) -> dict[str, str]:
    """Where the files of a finished job's detector are, under the names that `solve --json` gives to their paths."""
    outcome = job.outcomes[detector]
    if outcome.result is None:
        return {}
    routes = {"plot": "annotated_display"}
    if outcome.result:
        routes |= {"wcs": "wcs_file", "match_table": "matches_file"}
        routes |= {} if outcome.plane is None else {"image": "new_fits_file"}
    query = f"?detector={detector}" if detector else ""
    return {kind: f"/{route}/{job.number}{query}" for kind, route in routes.items()}


async def _held(number: str, service: KeyedService) -> AsyncIterator[UploadJob]:
    job = service.store.find(number)
    with service.store.reading(job):
        yield job


_HeldJob = Annotated[UploadJob, Depends(_held)]  # stays in the store until the answer has been sent


def _not_found(reason: str) -> RefusedRequest:
    return RefusedRequest(HTTPStatus.NOT_FOUND, reason)


def _require_file(job: UploadJob, kind: str, detector: str) -> None:
    """Refuse unless a detector has a file of this kind."""
    if not job.outcomes:
        raise _not_found("the job has not finished; ask again in a moment")
    if not (outcome := {str(number): each for number, each in enumerate(job.outcomes)}.get(detector)):
        raise _not_found(f"the job has no such detector; give one from 0 to {len(job.outcomes) - 1}")
    if outcome.result is None:
        raise _not_found(f"the job has no files: {job.for_client(outcome.problem, field_terms)}")
    if not outcome.result and kind != "plot":
        raise _not_found(f"the job was not solved: {job.for_client(outcome.problem, field_terms)}")
    if kind == "image" and outcome.plane is None:
        raise _not_found("a source list has no pixels to copy; ask for its wcs_file")


def _download_stem(name: str) -> str:
    """A name that is safe in a header, and on any client's disk."""
    stem = re.sub(r"(\.\w{1,5})?(\.(gz|bz2|xz|fz))?$", "", re.split(r"[/\\]", name)[-1], count=1)
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", stem)[:_MAX_STEM_CHARS].strip("._-") or "upload"


async def _file(service: SolvingService, job: UploadJob, detector: str, kind: str, media_type: str) -> Response:
    _require_file(job, kind, detector)
    stem = job.path.with_name(_STEM)
    path = output_paths(kind, stem, job.outcomes)[int(detector)]

    @functools.cache
    def frames() -> list[Frame]:
        """They are read again, since pixels are too large to keep in memory."""
        return solved_frames(read_file(job.path, job.options), job.outcomes)

    solved = SolvedFile(job.outcomes, frames, service.solver.tiers)
    try:
        await service.written(lambda: path.exists() or write_output(kind, stem, solved))
    except InputError as error:
        raise InputError(job.for_client(error.message, field_terms)) from None
    disposition = "inline" if media_type.startswith("image/") else "attachment"
    name = _download_stem(job.name) + path.name.removeprefix(_STEM)
    return FileResponse(path, media_type=media_type, filename=name, content_disposition_type=disposition)


@router.get("/wcs_file/{number}")
async def wcs_file(job: _HeldJob, service: KeyedService, detector: str = "0") -> Response:
    """The WCS, as a FITS file that has only a header."""
    return await _file(service, job, detector, "wcs", _FITS)


@router.get("/new_fits_file/{number}")
async def new_fits_file(job: _HeldJob, service: KeyedService, detector: str = "0") -> Response:
    """The picture as FITS, with the WCS of each solved detector."""
    return await _file(service, job, detector, "image", _FITS)


@router.get("/corr_file/{number}")
async def corr_file(job: _HeldJob, service: KeyedService, detector: str = "0") -> Response:
    """The matches as a FITS table, with the columns of `solve-field`."""
    return await _file(service, job, detector, "corr", _FITS)


@router.get("/matches_file/{number}")
async def matches_file(job: _HeldJob, service: KeyedService, detector: str = "0") -> Response:
    """The matches as the CSV table of `indexer solve --matches`."""
    return await _file(service, job, detector, "match_table", "text/csv")


@router.get("/annotated_display/{number}")
async def annotated_display(job: _HeldJob, service: KeyedService, detector: str = "0") -> Response:
    """The overlay of `indexer solve --plot`, as a PNG file. For a failure, it shows the sources."""
    return await _file(service, job, detector, "plot", "image/png")


def _log_lines(outcome: FileOutcome) -> list[str]:
    if result := outcome.result:
        return [*outcome.notices, f"solved: RA {result.ra_deg:.6f}, Dec {result.dec_deg:+.6f} deg"]
    return [*outcome.notices, outcome.error or Message("not solved: {}", outcome.problem)]


@router.get("/joblog/{number}", response_class=PlainTextResponse)
async def joblog(job: _HeldJob) -> Response:
    """The notices and the outcome of each detector, as text."""
    lines = [line for outcome in job.outcomes for line in _log_lines(outcome)] or ["not finished"]
    return PlainTextResponse("".join(f"{job.for_client(line, field_terms)}\n" for line in lines))
