"""`POST /solve`, which answers with the result."""

import asyncio
from http import HTTPStatus
from typing import Any

from fastapi import APIRouter, Request, Response

from indexer.service.answers import RefusedRequest, json_answer
from indexer.service.downloads import addresses
from indexer.service.fields import form_schema, options_from_fields
from indexer.service.forms import read_form
from indexer.service.jobs import Arrival, UploadJob
from indexer.service.service import KeyedService, worst_status
from indexer.service.terms import field_terms
from solver.options import EVERY_HDU

router = APIRouter(tags=["Solving"])

_FORM = {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": form_schema()}}}}
_ANSWERS: dict[int | str, dict[str, Any]] = {
    200: {"description": "The search ran. The status is solved, or the kind of failure."},
    400: {"description": "The file or a hint cannot be used. The status is bad_input, and the reason says why."},
    401: {"description": "The key is missing or wrong."},
    408: {"description": "The upload was too slow."},
    413: {"description": "The upload is too large."},
    503: {"description": "The queue is full, or the service is shutting down."},
}


async def _cancel_if_abandoned(request: Request, job: UploadJob) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
    job.cancel.set()


def _as_json(job: UploadJob, number: int) -> dict[str, Any]:
    """The outcome of one detector."""
    content = job.outcomes[number].as_json() | {"file": job.name} | addresses(job, number)
    for key in content.keys() & {"reason", "advice"}:
        content[key] = job.for_client(content[key], field_terms)
    if "notices" in content:
        content["notices"] = [job.for_client(notice, field_terms) for notice in content["notices"]]
    return content


@router.post("/solve", openapi_extra=_FORM, responses=_ANSWERS)
async def solve(request: Request, service: KeyedService) -> Response:
    """Solve a picture or a source list, and answer with the JSON of `indexer solve --json`.

    Its fields `wcs`, `image`, `match_table` and `plot` hold the addresses of files, which are made when asked for.
    With `hdu=all`, the answer has a `status`, and a list `detectors` of such objects.
    """
    with Arrival(service.store) as arrival:
        fields = await read_form(request, service.limits, lambda name, _: arrival.open(name))
        job = arrival.job
        solving = service.submit(job, options_from_fields(fields, service.limits.timeout_s), is_polled=False)
    watching = asyncio.create_task(_cancel_if_abandoned(request, job))
    try:
        outcomes = await solving
    finally:
        watching.cancel()
    if service.is_stopping and not job.solution:
        raise RefusedRequest(HTTPStatus.SERVICE_UNAVAILABLE, "the service is shutting down; send the file again later")
    detectors = [_as_json(job, number) for number in range(len(outcomes))]
    content = detectors[0]
    if job.options.hdu == EVERY_HDU and not outcomes[0].error:
        content = {"file": job.name, "status": worst_status(outcomes), "detectors": detectors}
    if job.is_broken:
        return json_answer(content | {"status": "error"}, HTTPStatus.INTERNAL_SERVER_ERROR)
    return json_answer(content, HTTPStatus.BAD_REQUEST if outcomes[0].error else HTTPStatus.OK)
