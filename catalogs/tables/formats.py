"""Recognise a table by its content. A reader that needs another library is imported only when a file needs it."""

from pathlib import Path

from catalogs.base.decoding import first_text
from catalogs.base.errors import InputError
from catalogs.base.streams import open_bytes
from catalogs.tables.fixed_width import fixed_width_table
from catalogs.tables.layout import first_lines
from catalogs.tables.sniffing import comment_keywords, detect_layout, with_descriptions
from catalogs.tables.table import Table
from catalogs.tables.text import TextTable

FORMATS = "Parquet, CSV or other delimited text, FITS, VOTable, IPAC, CDS, DAOPHOT, ECSV, JSON or a USNO-B zone"
_START_BYTES = 4000
_OTHER_FILES = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x89HDF": "an HDF5 file; save the table as Parquet or FITS",
    b"\x89PNG": "a picture, not a table; give a table of stars",
    b"\xff\xd8\xff\xe0": "a picture, not a table; give a table of stars",
    b"%PDF": "a PDF document, not a table; give a table of stars",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; decompress it first",
    b"version https://git-lfs": "a Git LFS pointer, not the file itself; run git lfs pull",
}


def open_table(path: Path, *, light: bool = False) -> Table:
    """Open a table of any supported format, compressed or not, reading no more than its header and first rows.

    `light` suits a short-lived process: delimited text starts sooner and is read more slowly. Raises `InputError` if
    the file is missing, damaged or not a table.
    """
    table = _open(Path(path))
    table.light = light
    return table


def _open(path: Path) -> Table:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}", "check the path")
    with open_bytes(path) as stream:
        start = stream.read(_START_BYTES)
    if not start:
        raise InputError(f"{path} is empty", "check that it was saved or downloaded completely")
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        from catalogs.tables.parquet import ParquetTable

        return ParquetTable(path)
    if start.startswith(b"SIMPLE  ="):
        return _open_fits(path)
    for magic, what in _OTHER_FILES.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    text = first_text(path, _START_BYTES)
    if "\0" in text or sum(char < " " and char not in "\t\n\r\f\x1a" for char in text) > 0.01 * len(text):
        return _open_packed(path, start)
    return _open_text(path, start, text.lstrip())


def _open_fits(path: Path) -> Table:
    from catalogs.astrometry_net.reading import is_astrometry_net_file
    from catalogs.tables.fits import fits_table
    from catalogs.tables.packed import AstrometryNetStars

    return AstrometryNetStars(path) if is_astrometry_net_file(path) else fits_table(path)


def _open_packed(path: Path, start: bytes) -> Table:
    from catalogs.tables.packed import BrightGaia, UsnobZone, is_usnob_zone

    if start.startswith(b"GDR3"):
        return BrightGaia(path, start)
    if is_usnob_zone(start):
        return UsnobZone(path, start)
    raise InputError(f"{path} is not a table in any known format", f"give {FORMATS}")


def _open_text(path: Path, start: bytes, text: str) -> Table:
    if text.startswith("<"):
        if "<html" in text.lower() and "VOTABLE" not in text:
            raise InputError(f"{path} is a web page, not a table", "the download probably failed, so get it again")
        from catalogs.tables.votable import VOTable

        return VOTable(path, start)
    if text.startswith("{") or "".join(text[:200].split()).startswith(("[{", "[]", "[[")):
        from catalogs.tables.json_table import JsonTable

        return JsonTable(path)
    lines = first_lines(path)
    if lines and lines[0].startswith("# %ECSV"):
        from catalogs.tables.ecsv import ecsv_table

        return ecsv_table(path, lines)
    described = fixed_width_table(path, lines)
    return described or TextTable(
        path, "text", with_descriptions(detect_layout(path, lines), lines), lines, comment_keywords(lines)
    )
