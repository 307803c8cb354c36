"""Open a list that is not FITS. Some programs write text that is no ordinary table, or do not name its columns."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

from catalogs.base.decoding import first_text, line_blocks
from catalogs.base.errors import InputError
from catalogs.base.numbers import parse_number
from catalogs.base.ranges import row_slices
from catalogs.tables import Batch, Column, Table, open_table
from catalogs.tables.layout import first_lines, is_blank
from catalogs.tables.sniffing import detect_layout
from catalogs.tables.table import Selection
from catalogs.tables.text import TextTable
from solver.inputs.hst1pass import Hst1passTable

_OPENING_CHARS = 1000
_STETSON_HEADER = re.compile(r"\s*NL\s+NX\s+NY\b.*\n\s*\d\s+(\d+)\s+(\d+)")
# Wide values touch their neighbours, and then have three decimals.
_STETSON_ROW = re.compile(r"\s*\d+\s" + r"\s*(-?\d*\.(?:\d+(?=\s|-|$)|\d{3}))" * 3)
_STETSON_SECOND_LINE = re.compile(r"\s*-?\d*\.")  # of aperture photometry, which starts with the sky
_ASTAP_PIXEL_COLUMNS = 5
# The columns that every version starts with. Those that follow depend on the version and on the filters.
_DOLPHOT_NAMES = ("ext", "chip", "x", "y", "chi", "snr", "sharp", "round", "axis", "crowding", "type")
_DOLPHOT_NUMBERS = {"ext": range(100), "chip": range(1, 100), "type": range(1, 6)}  # the values that they can have
# The pixels of the matched picture are the 11th and 12th columns. The earlier ones are in the frame of the reference.
_TWEAKREG_MATCH_NAMES = (*(f"col{number}" for number in range(1, 11)), "x", "y", "ref_id", "id", "extver")


class _ParsedTable(Table):
    """Stars whose x, y and brightness have been picked out of a file's lines. `stars` has them by their line."""

    def __init__(
        self, path: Path, format: str, brightness: str, stars: Mapping[int, tuple[str, ...]], meta: Mapping[str, int]
    ) -> None:
        super().__init__(path, [Column("X"), Column("Y"), Column(brightness)], meta)
        self.format = format
        self._stars = stars

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        numbers = list(self._stars)
        for part in row_slices(len(numbers), rows):
            stars = [self._stars[number] for number in numbers[part]]
            cells = {name: [star[column.position] for star in stars] for name, column in wanted.items()}
            yield Batch(self.path, numbers[part], cells, place_name="line")


def _filled_lines(path: Path) -> list[tuple[int, str]]:
    return [item for item in enumerate(chain.from_iterable(line_blocks(path)), 1) if item[1].strip()]


def _stetson(path: Path) -> Table:
    """The standalone DAOPHOT and ALLSTAR write two lines of settings, then an id, x, y and magnitude per star."""
    _, (_, settings), *lines = _filled_lines(path)
    stars = {}
    for number, line in lines:
        if star := _STETSON_ROW.match(line):
            stars[number] = star.groups()
        elif not _STETSON_SECOND_LINE.match(line):
            raise InputError(f"{path} line {number} is {line.strip()[:60]!r}", "give an id, x, y and magnitude")
    width, height = map(int, settings.split()[1:3])
    return _ParsedTable(path, "DAOPHOT", "MAG", stars, {"IMAGEW": width, "IMAGEH": height})


def _deep_sky_stacker(path: Path) -> Table:
    """An .Info.txt file has a line for each setting and for each property of a star, with its centre after its size."""
    stars = {}
    latest: dict[str, list[float]] = {}
    for number, line in _filled_lines(path):
        key, _, text = (part.strip() for part in line.partition("="))
        if key not in ("NrStars", "Intensity", "MeanRadius", "Center"):
            continue
        numbers = [parse_number(cell, decimal_comma="," in cell) for cell in text.split(", ")]
        latest[key] = [value for value in numbers if value is not None]
        if len(latest[key]) != (2 if key == "Center" else 1):
            raise InputError(f"{path} line {number} is {line.strip()[:60]!r}", "register the picture again")
        if key == "Center":
            # The intensity is a peak, which saturates, so the star's area is counted too.
            (peak,), (radius,) = (latest.get(name, [1.0]) for name in ("Intensity", "MeanRadius"))
            stars[number] = tuple(map(str, (*latest[key], peak * radius**2)))
    table = _ParsedTable(path, "DeepSkyStacker", "FLUX", stars, {})
    table.declared_rows = int(latest.get("NrStars", [0])[0])
    return table


def _astap(path: Path) -> Table:
    """ASTAP names columns for RA and Dec, but its rows have them only if it has solved the picture."""
    lines = first_lines(path)
    layout = detect_layout(path, lines)
    rows = [line for line in lines[layout.skipped_lines :] if not is_blank(line)]
    if rows and (width := len(layout.splitter.split(rows[0]))) >= _ASTAP_PIXEL_COLUMNS:
        layout = replace(layout, columns=layout.columns[:width])
    return TextTable(path, "text", layout, lines, {})


def _tweakreg(path: Path) -> Table:
    table = open_table(path)
    table.format = "TweakReg"
    if len(table.columns) >= len(_TWEAKREG_MATCH_NAMES) and is_unnamed(table):
        table.name_columns(_TWEAKREG_MATCH_NAMES)
    return table


# By what their first characters hold.
_READERS: tuple[tuple[re.Pattern[str], Callable[[Path], Table]], ...] = (
    (_STETSON_HEADER, _stetson),
    (re.compile(r"\s*OverallQuality *="), _deep_sky_stacker),
    (re.compile(r"(#.*\n)*# *ARG0000:"), Hst1passTable),
    (re.compile(r"(.*\n)*\W?x\W+y\W+hfd\W+snr\W+flux\W+ra", re.IGNORECASE), _astap),
    (re.compile(r"# (Source catalog derived for |Input image: .*\n# Coordinate mapping)"), _tweakreg),
)


def open_list(path: Path) -> Table:
    opening = first_text(path, _OPENING_CHARS)
    table = next((read for pattern, read in _READERS if pattern.match(opening)), open_table)(path)
    table.light = True
    if _is_dolphot(table):
        table.name_columns(_DOLPHOT_NAMES)
        table.format = "DOLPHOT"
    return table


def is_unnamed(table: Table) -> bool:
    return all(re.fullmatch(r"col\d+", column.name) for column in table.columns)


def _is_dolphot(table: Table) -> bool:
    """DOLPHOT writes no header. Each row starts with the numbers of an extension and a chip, and has an object type."""
    if len(table.columns) < len(_DOLPHOT_NAMES) or not is_unnamed(table):
        return False
    for name, allowed in _DOLPHOT_NUMBERS.items():
        cells = set(table.first_cells(table.columns[_DOLPHOT_NAMES.index(name)].name).tolist())
        if not cells or any(parse_number(cell, decimal_comma=False) not in allowed for cell in cells):
            return False
    return True
