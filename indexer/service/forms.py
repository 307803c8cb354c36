"""Receive a form within the limits of size and time. Its file goes to disk as it arrives."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack
from http import HTTPStatus
from typing import BinaryIO
from urllib.parse import parse_qsl

from fastapi import Request

from catalogs.base.errors import InputError
from catalogs.base.wording import size_text
from indexer.service.answers import RefusedRequest
from indexer.service.limits import MAX_FIELD_BYTES, MAX_SHORT_BODY_BYTES, ServiceLimits
from indexer.service.memory import Quota
from indexer.service.multipart import FormPart, MultipartSplitter, header_parameters

FormFields = list[tuple[str, str]]
FileOpener = Callable[[str, FormFields], BinaryIO]  # takes the file's name, and the fields that came before it

_MAX_FIELDS = 64


def _too_large(what: str, most_bytes: int, remedy: str) -> RefusedRequest:
    reason = f"{what} is over this service's limit of {size_text(most_bytes)}; {remedy}"
    return RefusedRequest(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, reason)


def _file_too_large(limits: ServiceLimits) -> RefusedRequest:
    return _too_large("the upload", limits.upload_bytes, "bin, crop or compress the picture")


def _text_too_large(most_bytes: int) -> RefusedRequest:
    return _too_large("the text of the form", most_bytes, "send a picture or a long list as the multipart field 'file'")


def _too_many_fields() -> InputError:
    return InputError(f"the form has over {_MAX_FIELDS} fields", "send one file and its hints")


async def _chunks(request: Request, limits: ServiceLimits, most_bytes: int, excess: Exception) -> AsyncIterator[bytes]:
    """The body. Raises `excess` as soon as it is known to have over `most_bytes`."""
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise excess
    clock = asyncio.get_running_loop().time
    deadline = clock() + limits.transfer_s
    more = True
    while more:
        try:
            async with asyncio.timeout_at(min(deadline, clock() + limits.silence_s)):
                message = await request.receive()
        except TimeoutError:
            reason = (
                f"the upload paused for {limits.silence_s:g} s, or took over {limits.transfer_s:g} s; send it again"
            )
            raise RefusedRequest(HTTPStatus.REQUEST_TIMEOUT, reason) from None
        if message["type"] == "http.disconnect":
            raise InputError("the upload was abandoned", "send it again")
        if (most_bytes := most_bytes - len(message["body"])) < 0:
            raise excess
        more = message["more_body"]
        yield message["body"]


class _Collector(ExitStack):
    """Keeps the text of a multipart form, and writes its file. Leaving it closes the file."""

    def __init__(
        self, limits: ServiceLimits, text_bytes: int, open_file: FileOpener | None, hold: Callable[[int], None]
    ) -> None:
        super().__init__()
        self._hold = hold
        self._limits = limits
        self._most_text_bytes = text_bytes
        self._open_file = open_file
        self._texts: list[tuple[str, bytearray]] = []
        self._file: BinaryIO | None = None  # while its part is arriving
        self._text_bytes = 0

    @property
    def fields(self) -> FormFields:
        return [(name, text.decode(errors="replace")) for name, text in self._texts]

    def start(self, part: FormPart) -> None:
        self._file = None
        if part.name == "file":
            if self._open_file is None:
                raise InputError("the form has a file too many", "send one file with each upload")
            self._file = self.enter_context(self._open_file(part.filename or "", self.fields))
            self._open_file = None
        elif part.filename and part.name != "request-json":
            raise InputError(f"the form has a file in the field {part.name[:40]!r}", "call that field 'file'")
        elif len(self._texts) == _MAX_FIELDS:
            raise _too_many_fields()
        else:
            self._texts.append((part.name, bytearray()))

    def add(self, piece: memoryview) -> None:
        if self._file:
            if self._file.tell() + len(piece) > self._limits.upload_bytes:
                raise _file_too_large(self._limits)
            self._file.write(piece)
            return
        self._text_bytes += len(piece)
        if self._text_bytes > self._most_text_bytes:
            raise _text_too_large(self._most_text_bytes)
        self._hold(len(piece))
        self._texts[-1][1].extend(piece)


async def read_form(
    request: Request, limits: ServiceLimits, open_file: FileOpener | None = None, quota: Quota | None = None
) -> FormFields:
    """The text fields of a multipart or URL-encoded form. Without `open_file`, the form must be short.

    The text is taken from the `quota` while the form arrives.
    """
    shared = quota or Quota()
    held_bytes = 0

    def hold(size_bytes: int) -> None:
        nonlocal held_bytes
        shared.take(size_bytes)
        held_bytes += size_bytes

    try:
        return await _fields(request, limits, open_file, hold)
    finally:
        shared.give_back(held_bytes)


async def _fields(
    request: Request, limits: ServiceLimits, open_file: FileOpener | None, hold: Callable[[int], None]
) -> FormFields:
    text_bytes = MAX_FIELD_BYTES if open_file else MAX_SHORT_BODY_BYTES
    kind = request.headers.get("content-type", "")
    if not kind.lower().startswith("multipart/"):
        body = bytearray()
        async for chunk in _chunks(request, limits, text_bytes, _text_too_large(text_bytes)):
            hold(len(chunk))
            body += chunk
        try:
            return parse_qsl(body.decode(errors="replace"), max_num_fields=_MAX_FIELDS)
        except ValueError:
            raise InputError("the request is not a form", "send multipart/form-data, with the field 'file'") from None
    splitter = MultipartSplitter(header_parameters(kind).get("boundary", ""))
    most_bytes = text_bytes + (limits.upload_bytes if open_file else 0)
    excess = _file_too_large(limits) if open_file else _text_too_large(text_bytes)
    with _Collector(limits, text_bytes, open_file, hold) as collector:
        async for chunk in _chunks(request, limits, most_bytes, excess):
            for item in splitter.feed(chunk):
                if isinstance(item, FormPart):
                    collector.start(item)
                else:
                    collector.add(item)
    if not splitter.is_complete:
        raise InputError("the form ends before its last boundary", "send the whole of it again")
    return collector.fields
