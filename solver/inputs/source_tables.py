"""Open the tables that hold a list's sources."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from catalogs.base.decoding import first_text, line_blocks
from catalogs.base.errors import InputError
from catalogs.base.messages import Option
from catalogs.fits.cards import Cards
from catalogs.fits.hdus import Hdu
from catalogs.tables import Batch, Column, Table, open_table
from catalogs.tables.fits import FitsTable
from catalogs.tables.table import Selection
from solver.inputs.choosing import some_of
from solver.inputs.fits_contents import FitsTables
from solver.inputs.source_columns import plain, position_columns
from solver.notices import Notice

_STETSON_HEADER = re.compile(r"\s*NL\s+NX\s+NY\b.*\n\s*\d\s+(\d+)\s+(\d+)")
_STETSON_HEADER_CHARS = 400
# Wide values touch their neighbours, and then have three decimals.
_STETSON_ROW = re.compile(r"\s*\d+\s" + r"\s*(-?\d*\.(?:\d+(?=\s|-|$)|\d{3}))" * 3)
_STETSON_SECOND_LINE = re.compile(r"\s*-?\d*\.")  # of aperture photometry, which starts with the sky


class StetsonTable(Table):
    """A list from the standalone DAOPHOT or ALLSTAR: two lines of settings, then an id, x, y and magnitude per star."""

    format = "DAOPHOT"

    def __init__(self, path: Path, width: int, height: int) -> None:
        super().__init__(path, [Column("X"), Column("Y"), Column("MAG")], {"IMAGEW": width, "IMAGEH": height})

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        stars = {}
        lines = enumerate(chain.from_iterable(line_blocks(self.path)), 1)
        for number, line in [item for item in lines if item[1].strip()][2:]:
            if star := _STETSON_ROW.match(line):
                stars[number] = star.groups()
            elif not _STETSON_SECOND_LINE.match(line):
                raise InputError(
                    f"{self.path} line {number} is {line.strip()[:60]!r}", "give an id, x, y and magnitude"
                )
        numbers = list(stars)
        for start in range(0, len(numbers), rows):
            places = numbers[start : start + rows]
            cells = {name: [stars[place][column.position] for place in places] for name, column in wanted.items()}
            yield Batch(self.path, places, cells, place_name="line")


class SourceTable(NamedTuple):
    """A table of sources, and what its file says about their picture."""

    table: Table
    header: Cards
    hdu: int | None = None
    lookup_tables: bytes = b""


def source_table(path: Path, fits: FitsTables | None, columns: Sequence[str] | None, notices: list[str]) -> SourceTable:
    """The first table of a file that has sources."""
    if fits is None:
        return _text_table(path)
    usable = [hdu for hdu in fits.tables if _has_positions(hdu, columns, path) and hdu.count("NAXIS2")]
    if len(usable) > 1:
        text = "the file has {:,} tables of sources, as from a mosaic: solving HDU {}, not {}; {} chooses another"
        others = some_of([hdu.index for hdu in usable[1:]])
        notices.append(Notice("detector_chosen", text, len(usable), usable[0].index, others, Option("hdu")))
    return _fits_table(path, fits, usable[0] if usable else max(fits.tables, key=lambda hdu: hdu.count("TFIELDS")))


def detector_tables(path: Path, fits: FitsTables | None, columns: Sequence[str] | None) -> list[SourceTable]:
    """Every table of a file that has columns of positions, even if it has no rows."""
    found = [_fits_table(path, fits, hdu) for hdu in fits.tables if _has_positions(hdu, columns, path)] if fits else []
    return found or [source_table(path, fits, columns, [])]


def _text_table(path: Path) -> SourceTable:
    header = _STETSON_HEADER.match(first_text(path, _STETSON_HEADER_CHARS))
    table = StetsonTable(path, int(header[1]), int(header[2])) if header else open_table(path, light=True)
    return SourceTable(table, {str(key).upper(): value for key, value in table.meta.items()})


def _fits_table(path: Path, fits: FitsTables, hdu: Hdu) -> SourceTable:
    table = FitsTable(path, fits.primary.cards, replace(hdu, forgiving=False))
    return SourceTable(table, fits.image_headers[hdu.index] | dict(table.meta), hdu.index, fits.lookup_tables)


def _has_positions(hdu: Hdu, columns: Sequence[str] | None, path: Path) -> bool:
    names = [str(hdu.cards.get(f"TTYPE{number}", "")) for number in hdu.numbers("TFIELDS")]
    return plain(columns[0]) in map(plain, names) if columns else bool(position_columns(names, path))
