"""The lists of hst1pass, which measures the stars in Hubble's exposures."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.tables import Batch, Column
from catalogs.tables.layout import Layout, Splitter, first_lines
from catalogs.tables.sniffing import comment_keywords
from catalogs.tables.table import Selection
from catalogs.tables.text import TextTable

_COLUMN = re.compile(r"#\s*\(\d+\)\s+(\S)\s+--")  # as in "# (01)  x -- ..."
_CHIP_OUTLINE = re.compile(r"#\s*BDRY_xy_K(\d):" + r"\s+(-?\d+\.\d+)" * 8)
# The header's NAXIS1 and NAXIS2 are left out, since they are those of all the chips together.
_KEYWORDS = {"DATESTR": "DATE-OBS", "RA_TARG": "RA_TARG", "DEC_TARG": "DEC_TARG"}


class Hst1passTable(TextTable):
    """Each column is named by one letter, whose case matters.

    The raw positions have the chips side by side, without the gaps between them, so no one WCS holds for all. The
    column `chip` is added to tell them apart, from the outlines in the header.
    """

    def __init__(self, path: Path) -> None:
        lines = first_lines(path)
        names = [match[1] for match in map(_COLUMN.match, lines) if match]
        if not names:
            raise InputError(f"{path} has the header of hst1pass without its list of columns", "write it again")
        start = next((at for at, line in enumerate(lines) if line.strip()[:1] not in ("#", "")), len(lines))
        stated = comment_keywords(lines)
        meta = {card: str(stated[key]).strip("'") for key, card in _KEYWORDS.items() if key in stated}
        super().__init__(path, "hst1pass", Layout(Splitter(), list(map(Column, names)), start), lines, meta)
        self._outlines = _chip_outlines(lines[:start])
        self._raw = next((pair for pair in ("xy", "XY") if set(pair) <= set(names)), "")
        if self._raw and len(self._outlines) > 1:
            self.columns = [*self.columns, Column("chip")]
        else:
            self.columns = [replace(it, name="chip") if it.name == "k" else it for it in self.columns]

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        stored = {name: it for name, it in wanted.items() if it.position < len(self._layout.columns)}
        if len(stored) == len(wanted):
            yield from super()._read(wanted, rows)
            return
        for batch in super()._read(stored | {name: self._scalar(name) for name in self._raw}, rows):
            chips = self._nearest_chips(np.column_stack([batch.number(name) for name in self._raw]))
            batch.cells |= dict.fromkeys(wanted.keys() - stored.keys(), chips)
            yield batch

    def _nearest_chips(self, xy: np.ndarray) -> np.ndarray:
        beyond = [np.maximum(it.min(axis=0) - xy, xy - it.max(axis=0)).max(axis=1) for it in self._outlines.values()]
        return np.array(list(self._outlines))[np.argmin(beyond, axis=0)]


def _chip_outlines(header: list[str]) -> dict[int, np.ndarray]:
    """The four corners of each chip, by its number. One that was not read out has them all in one place."""
    matches = filter(None, map(_CHIP_OUTLINE.match, header))
    outlines = {int(match[1]): np.array(match.groups()[1:], float).reshape(4, 2) for match in matches}
    return {number: corners for number, corners in outlines.items() if np.ptp(corners, axis=0).all()}
