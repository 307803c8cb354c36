"""Split a multipart body as it arrives. Lines may end in a bare line feed, which the usual parsers refuse."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

from catalogs.base.errors import InputError

_MAX_HEAD_BYTES = 8192
_HEAD = re.compile(rb"[ \t]*(\r?)\n((?:[^\r\n][^\n]*\n)*)\r?\n")  # from the end of a boundary to the part's content
_DISPOSITION = re.compile(r"^content-disposition:(.*)", re.IGNORECASE | re.MULTILINE)
_PARAMETER = re.compile(r';\s*([\w*]+)=(?:"((?:\\"|[^"])*)"|([^;\s]*))')


class FormPart(NamedTuple):
    """The start of a field."""

    name: str
    filename: str | None


def header_parameters(value: str) -> dict[str, str]:
    """The parameters of a header, such as the boundary in `multipart/form-data; boundary="x"`."""
    return {name.lower(): quoted.replace('\\"', '"') or bare for name, quoted, bare in _PARAMETER.findall(value)}


def _part(head: bytes) -> FormPart:
    disposition = _DISPOSITION.search(head.decode(errors="replace"))
    parameters = header_parameters(disposition[1]) if disposition else {}
    if "name" not in parameters:
        raise InputError("a part of the form has no name", "give each a Content-Disposition header with one")
    if "filename*" in parameters:
        return FormPart(parameters["name"], unquote(parameters["filename*"].split("'", 2)[-1]))
    filename = parameters.get("filename")
    return FormPart(parameters["name"], filename and filename.replace("%22", '"'))


class MultipartSplitter:
    """Turns the chunks of a body into a `FormPart` for each field, followed by the pieces of its content."""

    def __init__(self, boundary: str) -> None:
        if not boundary:
            raise InputError("the Content-Type names no boundary", "let your HTTP library write that header")
        self.is_complete = False
        self._delimiter = b"\n--" + boundary.encode("latin-1")
        self._held = b"\n"  # so that the first boundary looks like the others
        self._in_head = False
        self._in_part = False
        # A carriage return before a boundary belongs to the content if the boundary's own line ends without one.
        self._return = b""

    def feed(self, chunk: bytes) -> Iterator[FormPart | memoryview]:
        if self.is_complete:
            return
        data = self._held + chunk
        start = 0
        while not self.is_complete:
            if self._in_head:
                self.is_complete = data.startswith(b"--", start)
                if not (head := _HEAD.match(data, start, start + _MAX_HEAD_BYTES)):
                    break
                yield _part(head[2])
                start, self._return = head.end(), head[1]
                self._in_head, self._in_part = False, True
            found = data.find(self._delimiter, start)
            # Without a boundary in sight, enough is held back to recognise one that the next chunk completes.
            end = found if found >= 0 else max(len(data) - len(self._delimiter), start)
            if found >= 0 and data.endswith(self._return, start, end):
                end -= len(self._return)
            if self._in_part:
                yield memoryview(data)[start:end]
            if found < 0:
                start = end
                break
            start = found + len(self._delimiter)
            self._in_head = True
        self._held = b"" if self.is_complete else data[start:]
        if self._in_head and len(self._held) >= _MAX_HEAD_BYTES:
            raise InputError("the headers of a part of the form do not end", "send a valid multipart/form-data body")
