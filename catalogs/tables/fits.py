"""FITS binary and ASCII tables, streamed with NumPy alone: importing astropy would take longer than most solves."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.streams import open_bytes
from catalogs.fits.cards import CARD, Cards
from catalogs.fits.columns import FitsColumn, table_columns
from catalogs.fits.hdus import Hdu, damaged_fits, read_hdus
from catalogs.tables.batch import Batch
from catalogs.tables.table import Column, Selection, SkySystem, Table

MAX_ROW_BYTES = 16 << 20
READ_BYTES = 32 << 20

_AXIS_FRAMES = {"GLON": "galactic", "ELON": "ecliptic", "SLON": "supergalactic"}  # by the start of TCTYPn
_ASTROPY_HEADER = re.compile(rb"(COMMENT --BEGIN-ASTROPY-SERIALIZED-COLUMNS--.*?)COMMENT --END-ASTROPY", re.DOTALL)
_POSITION_NAME = re.compile(
    r"_?(ra|alpha|x|coord_ra)(?![a-z])|_?ra(j2000|deg|mean|h$)|x(win|cent)|glon|\w+\.ra$", re.IGNORECASE
)


def _hdus(path: Path, after: Hdu | None = None) -> Iterator[Hdu]:
    with open_bytes(path) as stream:
        yield from read_hdus(stream, partial(damaged_fits, path), after=after)


def _holds_rows(hdu: Hdu) -> bool:
    """Whether an HDU is a table of objects, which the image header of an LDAC file is not."""
    return hdu.is_table and hdu.cards.get("EXTNAME") != "LDAC_IMHEAD"


def _column_names(hdu: Hdu) -> list[str]:
    return [str(hdu.cards.get(f"TTYPE{number}", "")).strip() for number in hdu.numbers("TFIELDS")]


def _described(column: FitsColumn, cards: Cards) -> Column:
    def text(keyword: str) -> str:
        return str(cards.get(f"{keyword}{column.number}", "")).strip()

    frame = _AXIS_FRAMES.get(text("TCTYP")[:4]) or text("RADE")
    return Column(
        name=column.name or f"col{column.number}",
        unit=text("TUNIT"),
        ucd=text("TUCD"),
        length=column.length,
        description=text("TCOMM"),
        system=SkySystem(frame, equinox=text("EQUI")),
    )


def _astropy_header(header: bytes) -> str:
    """The YAML that astropy keeps in COMMENT cards. A backslash continues a line."""
    cards = b"".join(_ASTROPY_HEADER.findall(header)).decode("latin-1")
    lines = (cards[at : at + CARD].removeprefix("COMMENT ").rstrip() for at in range(CARD, len(cards), CARD))
    return "\n".join(lines).replace("\\\n", "")


def fits_table(path: Path) -> "FitsTable":
    """The first table of a FITS file that has positions, or else its first table. No other table is checked."""
    primary: Cards = {}
    first = None
    for hdu in _hdus(path):
        primary = primary or hdu.cards
        if _holds_rows(hdu):
            if any(map(_POSITION_NAME.match, _column_names(hdu))):
                return FitsTable(path, primary, hdu)
            first = first or hdu
    if first is None:
        raise InputError(f"{path} is a FITS file with no table in it: an image, or cut short", "give a table of stars")
    return FitsTable(path, primary, first)


class FitsTable(Table):
    """The table in one HDU. Its `meta` also has the cards of the primary header."""

    format = "FITS"

    def __init__(self, path: Path, primary: Cards, hdu: Hdu) -> None:
        super().__init__(path, [], primary | hdu.cards, hdu.count("NAXIS2"))
        self.hdu = hdu
        self._primary = primary
        self._row_bytes = hdu.count("NAXIS1")
        self._stored = table_columns(hdu)
        if not 0 < self._row_bytes <= MAX_ROW_BYTES:
            raise hdu.damaged(f"its rows take {self._row_bytes:,} bytes")
        self.columns = [_described(column, hdu.cards) for column in self._stored]
        if _ASTROPY_HEADER.search(hdu.text):
            from catalogs.tables.astropy_header import described_by

            self.columns, _ = described_by(_astropy_header(hdu.text), self.columns)

    def parts(self) -> Iterator["FitsTable"]:
        """A catalog from a mosaic camera has one table for each detector."""
        yield self
        for hdu in filter(_holds_rows, _hdus(self.path, after=self.hdu)):
            is_alike = _column_names(hdu) == _column_names(self.hdu)
            if is_alike and (other := FitsTable(self.path, self._primary, hdu)).columns == self.columns:
                yield other
            else:
                self.notice("has further tables with other columns, which were not read")

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        total = self.declared_rows or 0
        rows = min(rows, READ_BYTES // self._row_bytes)
        with open_bytes(self.path) as stream:
            stream.seek(self.hdu.data_start)
            for start in range(0, total, rows):
                count = min(rows, total - start)
                data = np.frombuffer(stream.read(count * self._row_bytes), np.uint8)
                if len(data) < count * self._row_bytes:
                    held = start + len(data) // self._row_bytes
                    raise self.hdu.damaged(f"it holds {held:,} rows, but its header declares {total:,}")
                batch = Batch(self.path, range(start + 1, start + count + 1), {})
                for name, selection in wanted.items():
                    self._decode(data.reshape(count, -1), selection, batch, name)
                yield batch

    def _decode(self, rows: np.ndarray, selection: Selection, batch: Batch, name: str) -> None:
        """Add one column to a batch."""
        column = self._stored[selection.position]
        if not column.length:
            raise InputError(
                f"{self.path}: column {name} is empty, complex or of varying length", "name another column"
            )
        batch.cells[name], null = column.decode(rows, selection.element or 0)
        if column.is_scaled and self.hdu.cards["XTENSION"] == "TABLE":
            batch.cells[name] = column.scaled(batch.number(name))
        if null is not None and null.any():
            batch.nulls[name] = null
