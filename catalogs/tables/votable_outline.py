"""Check a VOTable's XML, and separate the rows of its first table from everything else.

astropy would expand entities and open links, and it rewrites names and units. So it is given only the rows, which are
checked to hold nothing else, and the header is read from the outline as it was written.
"""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from catalogs.base.errors import InputError

MAX_DEPTH = 100
MAX_ELEMENTS = 500_000  # outside the rows
_ROW_TAGS = ("TR", "TD")


class Outline(NamedTuple):
    """A document without its rows, and the rows of the first table that has data."""

    root: Element
    form: str  # TABLEDATA, BINARY or BINARY2; empty if there are no data
    rows: bytes  # the TR elements, or the Base64 text


def damaged(path: Path, reason: object) -> InputError:
    return InputError(f"{path} is a damaged or cut VOTable ({reason})", "download it again")


def outline_of(path: Path, xml: bytes) -> Outline:
    """The outline of a document in UTF-8. `path` is for messages."""
    try:
        return _Outliner(path).split(xml)
    except expat.ExpatError as error:
        raise damaged(path, error) from error


class _Outliner:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._tree = TreeBuilder()
        self._open: list[str] = []
        self._elements = 0
        self._form = ""
        self._is_past_data = False
        self._row_depth = 0
        self._first_row: int | None = None  # offsets in the document
        self._end_of_rows = 0
        self._base64: list[str] = []
        self._parser = expat.ParserCreate("utf-8")  # by itself, it opens no DTD
        self._parser.buffer_text = True
        self._parser.EntityDeclHandler = self._refuse_entity
        self._expect_header()

    def split(self, xml: bytes) -> Outline:
        try:
            self._parser.Parse(xml, True)
        finally:
            del self._parser  # its handlers refer back to this object
        rows = "".join(self._base64).encode()
        if self._first_row is not None:
            rows = xml[self._first_row : self._end_of_rows]
        return Outline(self._tree.close(), self._form, rows)

    def _expect_header(self) -> None:
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text

    def _expect_rows(self) -> None:
        self._parser.CharacterDataHandler = None
        self._parser.StartElementHandler = self._start_in_rows
        self._parser.EndElementHandler = self._end_in_rows

    def _refuse_entity(self, *_: object) -> None:
        raise InputError(f"{self._path} declares XML entities, which no VOTable needs", "remove its DOCTYPE")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        self._open.append(tag)
        self._elements += 1
        if len(self._open) > MAX_DEPTH or self._elements > MAX_ELEMENTS:
            raise damaged(self._path, "its elements are too many, or nested too deeply")
        self._tree.start(tag, attributes)
        if not self._is_past_data:
            if tag in ("FITS", "PARQUET") or (tag == "STREAM" and "href" in attributes):
                raise InputError(f"{self._path} keeps its rows in a linked or embedded file", "give that file instead")
            if tag in ("TABLEDATA", "BINARY", "BINARY2"):
                if self._form:
                    raise damaged(self._path, "a table has two sets of rows")
                self._form = tag
        if tag == "TABLEDATA":
            self._expect_rows()

    def _text(self, text: str) -> None:
        if self._open[-1] != "STREAM":
            self._tree.data(text)
        elif not self._is_past_data:
            self._base64.append("".join(text.split()))

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        self._tree.end(tag)
        self._is_past_data |= tag == "DATA"

    def _start_in_rows(self, name: str, attributes: dict[str, str]) -> None:
        depth = self._row_depth
        if depth == len(_ROW_TAGS) or name.rpartition(":")[2] != _ROW_TAGS[depth]:
            raise damaged(self._path, f"line {self._parser.CurrentLineNumber} has a misplaced {name[:40]} element")
        if "encoding" in attributes and not self._is_past_data:  # astropy would decode such a cell as empty text
            raise InputError(f"{self._path} has single cells in Base64", "save it as plain TABLEDATA or as BINARY2")
        self._row_depth = depth + 1
        if self._first_row is None and not self._is_past_data:
            self._first_row = self._parser.CurrentByteIndex

    def _end_in_rows(self, name: str) -> None:
        if self._row_depth:
            self._row_depth -= 1
            return
        if not self._is_past_data:
            self._end_of_rows = self._parser.CurrentByteIndex
        self._expect_header()
        self._end(name)
