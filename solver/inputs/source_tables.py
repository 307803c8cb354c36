"""Open the tables that hold a list's sources."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from catalogs.base.messages import Option
from catalogs.fits.cards import Cards
from catalogs.fits.hdus import Hdu
from catalogs.tables import Table
from catalogs.tables.fits import FitsTable
from solver.inputs.choosing import some_of
from solver.inputs.fits_contents import FitsTables
from solver.inputs.list_formats import open_list
from solver.inputs.source_columns import plain, position_columns
from solver.notices import Notice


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
    table = open_list(path)
    return SourceTable(table, {str(key).upper(): value for key, value in table.meta.items()})


def _fits_table(path: Path, fits: FitsTables, hdu: Hdu) -> SourceTable:
    table = FitsTable(path, fits.primary.cards, replace(hdu, forgiving=False))
    return SourceTable(table, fits.image_headers[hdu.index] | dict(table.meta), hdu.index, fits.lookup_tables)


def _has_positions(hdu: Hdu, columns: Sequence[str] | None, path: Path) -> bool:
    names = [str(hdu.cards.get(f"TTYPE{number}", "")) for number in hdu.numbers("TFIELDS")]
    return plain(columns[0]) in map(plain, names) if columns else bool(position_columns(names, path))
