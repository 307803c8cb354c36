"""The container of an Astrometry.net index file, and its stars.

The tables are declared as text but hold raw numbers in the writer's byte order, so they are mapped directly; a FITS
library would trim their trailing zero bytes.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.base.errors import InputError
from catalogs.fits.cards import BLOCK, card_fields, ends_header, field_text
from catalogs.sky.sphere import ra_dec_deg
from catalogs.stars import Stars

LITTLE_ENDIAN, BIG_ENDIAN = "04:03:02:01", "01:02:03:04"
# The EXPORTER card of this project's own files, and the name of their last table.
EXPORTER, PROVENANCE = "sky-indexer", "sky_indexer_provenance"
_MAX_HEADER_BLOCKS, _MAX_PARTS, _MAX_COLUMNS = 1000, 100, 999
_MAX_ID_BYTES = 256
# How each type stores a coordinate, and how far from the unit sphere its rounding can leave a star.
_TREE_TYPES = {"u16": ("u2", 1e-4), "u32": ("u4", 1e-6), "float": ("f4", 1e-6), "double": ("f8", 1e-6)}
_COLUMN_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_COLUMN_BITS = {"X": 1, "L": 8, "A": 8, "B": 8, "I": 16, "J": 32, "E": 32} | dict.fromkeys("KDCP", 64)
_COLUMN_BITS |= dict.fromkeys("MQ", 128)
_ID_COLUMNS = ("id", "source_id", "ref_id", "objid")
_NOT_A_MAGNITUDE = re.compile(r"err|sig|unc|image|^e_")

Cards = dict[str, str]


@dataclass(frozen=True)
class _Part:
    cards: Cards
    offset: int
    size: int


def _cards(text: bytes) -> Cards:
    """The values of a header, as text."""
    return {key: field_text(field).strip() for key, field in card_fields(text).items()}


def _opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; check the path and its permissions") from None


def first_cards(path: Path) -> Cards:
    """The first cards of a FITS file, however damaged the rest is; none for anything else."""
    if not path.is_file():
        return {}
    with _opened(path) as file:
        start = file.read(16 * BLOCK)
    return _cards(start) if start.startswith(b"SIMPLE") else {}


def is_astrometry_net_file(path: Path) -> bool:
    """Whether a file starts like an Astrometry.net index."""
    return {"NQUADS", "NSTARS"} <= first_cards(path).keys()


class AstrometryNetFile:
    """The headers and raw tables of one index file, in either byte order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        parts = self._read_parts()
        self.cards = parts[0].cards
        self._tables = {part.cards.get("TTYPE1", ""): part for part in reversed(parts[1:])}
        self._tag_along = next((part for part in parts[1:] if part.cards.get("AN_FILE") == "TAGALONG"), None)
        order = self.cards.get("ENDIAN")
        if order not in (LITTLE_ENDIAN, BIG_ENDIAN):
            raise self.damaged(f"its byte order ENDIAN is {order!r}")
        if self.star_cards.get("ENDIAN", order) != order:
            raise self.damaged("its headers disagree on the byte order ENDIAN")
        self._order = "<" if order == LITTLE_ENDIAN else ">"
        if self.cards.get("EXPORTER") == EXPORTER:
            self._part(PROVENANCE)  # a cut between two tables leaves a valid FITS file

    def damaged(self, what: str) -> InputError:
        """The error for a file that is not a whole index."""
        return InputError(f"{self.path} is not a whole Astrometry.net index: {what}; download or copy it again")

    def number(self, keyword: str, cards: Cards | None = None, default: float | None = None) -> float:
        """A keyword's value, from the primary header unless other cards are given."""
        text = (self.cards if cards is None else cards).get(keyword, "" if default is None else str(default))
        if not re.fullmatch(r"[+-]?(\d{1,20}\.?\d*|\.\d+)([ED][+-]?\d{1,2})?", text.upper(), re.ASCII):
            raise self.damaged(f"{keyword} is {repr(text) if text else 'missing'}")
        return float(text.upper().replace("D", "E"))

    def count(self, keyword: str, cards: Cards | None = None, default: int | None = None) -> int:
        """The value of a keyword that must be a whole number, and not negative."""
        value = self.number(keyword, cards, default)
        if not (0 <= value < 2**53 and value.is_integer()):
            raise self.damaged(f"{keyword} is {value:g}")
        return int(value)

    @property
    def simulated(self) -> bool:
        return self.cards.get("SIMULATE") == "T"

    @property
    def epoch(self) -> float | None:
        """The Julian year of the positions, which only this project's exports record."""
        return self.number("POSEPOCH") if "POSEPOCH" in self.cards else None

    def _read_header(self, file: BinaryIO) -> Cards:
        blocks = []
        for _ in range(_MAX_HEADER_BLOCKS):
            blocks.append(block := file.read(BLOCK))
            if len(block) < BLOCK:
                raise self.damaged("it ends inside a header")
            if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
                raise self.damaged(f"there is no header at byte {file.tell() - BLOCK:,}")
            if ends_header(block):
                return _cards(b"".join(blocks))
        raise self.damaged("a header has no end")

    def _read_parts(self) -> list[_Part]:
        parts: list[_Part] = []
        with _opened(self.path) as file:
            length = self.path.stat().st_size
            while file.tell() < length or not parts:
                if len(parts) == _MAX_PARTS:
                    raise self.damaged(f"it has more than {_MAX_PARTS} tables")
                cards = self._read_header(file)
                size = self.count("NAXIS1", cards, 0) * self.count("NAXIS2", cards, 0)
                with_heap = size + self.count("PCOUNT", cards, 0)
                if with_heap > length - file.tell():
                    raise self.damaged(f"it is cut short in the table {cards.get('TTYPE1', '')!r}")
                parts.append(_Part(cards, file.tell(), size))
                file.seek(with_heap + -with_heap % BLOCK, 1)
        return parts

    def _part(self, name: str) -> _Part:
        if name not in self._tables:
            raise self.damaged(f"it has no table {name!r}")
        return self._tables[name]

    def _mapped(self, part: _Part, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        if part.size != (expected := dtype.itemsize * math.prod(shape)):
            raise self.damaged(f"the table {part.cards.get('TTYPE1')!r} has {part.size:,} bytes, not {expected:,}")
        return np.asarray(np.memmap(self.path, dtype, "r", part.offset, shape)) if expected else np.empty(shape, dtype)

    def table(self, name: str, kind: str, *shape: int) -> np.ndarray:
        """A raw table, which must have exactly this shape."""
        return self._mapped(self._part(name), np.dtype(self._order + kind), shape)

    @property
    def star_cards(self) -> Cards:
        """The keywords of the star tree, which record the cut."""
        return self._part("kdtree_header_stars").cards

    def star_vectors(self) -> np.ndarray:
        """Unit vectors, in the numbering that the quads use."""
        count, stored = self.count("NSTARS"), self.star_cards.get("KDT_DATA", "")
        if stored not in _TREE_TYPES:
            raise self.damaged(f"its stars are stored as {stored!r}")
        kind, tolerance = _TREE_TYPES[stored]
        points = self.table("kdtree_data_stars", kind, count, 3)
        with np.errstate(all="ignore"):
            vectors = np.empty((count, 3))
            vectors[self._star_numbers(count)] = points
            if stored.startswith("u"):
                extent = self.table("kdtree_range_stars", "f8", 7)
                vectors /= extent[6]
                vectors += extent[:3]
            lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
            if not np.all(np.abs(lengths - 1) < tolerance):
                raise self.damaged("some of its stars are not on the sphere")
        vectors /= lengths[:, None]
        return vectors

    def _star_numbers(self, count: int) -> np.ndarray | slice:
        """The number of each point of the star tree. The quads, the sweeps and the tag-along table go by these."""
        if "kdtree_perm_stars" not in self._tables:
            return slice(None)
        numbers = self.table("kdtree_perm_stars", "u4", count)
        if not np.array_equal(np.sort(numbers), np.arange(count)):
            raise self.damaged("its star numbers are not a permutation")
        return numbers

    def tag_along(self) -> dict[str, np.ndarray]:
        """The scalar and text columns stored with the stars, by lower-case name."""
        if (part := self._tag_along) is None:
            return {}
        fields, width = {}, 0
        for at in range(1, min(self.count("TFIELDS", part.cards), _MAX_COLUMNS) + 1):
            text = part.cards.get(f"TFORM{at}", "")
            if not (form := re.match(rf"([0-9]{{0,6}})([{''.join(_COLUMN_BITS)}])", text)):
                raise self.damaged(f"its tag-along column {at} has the format {text!r}")
            repeat, letter = int(form[1] or 1), form[2]
            if letter == "A" and repeat:
                fields[at] = np.dtype(f"S{repeat}"), width
            elif letter in _COLUMN_TYPES and repeat == 1:
                fields[at] = np.dtype(_COLUMN_TYPES[letter]), width
            width += (repeat * _COLUMN_BITS[letter] + 7) // 8
        rows = self._mapped(part, np.dtype("u1"), (self.count("NSTARS"), width))
        columns: dict[str, np.ndarray] = {}
        for at, (dtype, start) in fields.items():
            values = rows[:, start : start + dtype.itemsize].view(dtype)[:, 0]
            columns.setdefault(part.cards.get(f"TTYPE{at}", "").lower(), self._scaled(values, part.cards, at))
        return columns

    def _scaled(self, values: np.ndarray, cards: Cards, column: int) -> np.ndarray:
        scale, zero = self.number(f"TSCAL{column}", cards, 1), self.number(f"TZERO{column}", cards, 0)
        if values.dtype.kind == "S" or (scale, zero) == (1, 0):
            return values
        if values.dtype.kind != "f" and scale == 1 and zero.is_integer():  # how FITS stores unsigned integers
            return values.astype(np.int64) + np.int64((int(zero) + 2**63) % 2**64 - 2**63)
        with np.errstate(all="ignore"):
            return values.astype(float) * scale + zero

    def brightness_and_ids(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Magnitudes, or where the file has none the sweep number scaled to 0-25.5; and ids if it has them."""
        columns = self.tag_along()
        ids = next((columns[name] for name in _ID_COLUMNS if name in columns), None)
        if ids is None or ids.dtype.kind == "f" or ids.itemsize > _MAX_ID_BYTES:
            return self._brightness(columns), None
        return self._brightness(columns), np.char.strip(ids) if ids.dtype.kind == "S" else ids.astype(np.int64)

    def _brightness(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        for name in sorted(columns, key=lambda name: name != "mag"):
            if "mag" in name and not _NOT_A_MAGNITUDE.search(name) and columns[name].dtype.kind == "f":
                with np.errstate(all="ignore"):
                    mag = columns[name].astype(np.float32)
                    known = np.abs(mag) < 90
                if known.any():
                    mag[~known] = mag[known].max()
                    return mag
        return self.table("sweep", "u1", self.count("NSTARS")).astype(np.float32) / 10


def read_index_stars(path: Path) -> Stars:
    """The star table of an index, as a catalog."""
    file = AstrometryNetFile(path)
    return Stars(*ra_dec_deg(file.star_vectors()), *file.brightness_and_ids())
