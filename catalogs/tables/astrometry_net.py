"""The container of an Astrometry.net index file, and its stars.

The tables are declared as text but hold raw numbers in the writer's byte order, so they are mapped directly; a FITS
library would trim their trailing zero bytes.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catalogs.errors import InputError
from catalogs.sphere import normalised, ra_dec_deg
from catalogs.stars import Stars

BLOCK = 2880
LITTLE_ENDIAN, BIG_ENDIAN = "04:03:02:01", "01:02:03:04"
_MAX_HEADER_BLOCKS = 1000
_TREE_TYPES = {"u16": "u2", "u32": "u4", "float": "f4", "double": "f8"}
_COLUMN_TYPES = {"L": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_ID_COLUMNS = ("id", "source_id", "ref_id", "objid")


@dataclass(frozen=True)
class _Part:
    cards: dict[str, str]
    offset: int
    size: int


def _cards(text: bytes) -> dict[str, str]:
    cards: dict[str, str] = {}
    for start in range(0, len(text), 80):
        card = text[start : start + 80].decode("latin-1")
        if card[8:10] == "= ":
            quoted = re.match(r"\s*'([^']*)'", card[10:])
            cards.setdefault(card[:8].strip(), (quoted[1] if quoted else card[10:].partition("/")[0]).strip())
    return cards


def is_stock_index(path: Path) -> bool:
    """Whether a file starts like an Astrometry.net index."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4 * BLOCK)
    return start.startswith(b"SIMPLE") and {"NQUADS", "NSTARS"} <= _cards(start).keys()


class StockFile:
    """The headers and raw tables of one index file, in either byte order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        parts = self._read_parts()
        self.cards = parts[0].cards
        self._tables = {part.cards.get("TTYPE1", ""): part for part in reversed(parts[1:])}
        self._tag_along = next((part for part in parts[1:] if part.cards.get("AN_FILE") == "TAGALONG"), None)
        if self.cards.get("ENDIAN") not in (LITTLE_ENDIAN, BIG_ENDIAN):
            raise self.damaged(f"its byte order ENDIAN is {self.cards.get('ENDIAN')!r}")
        self._order = "<" if self.cards["ENDIAN"] == LITTLE_ENDIAN else ">"

    def damaged(self, what: str) -> InputError:
        """The error for a file that is not a whole index."""
        return InputError(f"{self.path} is not a whole Astrometry.net index: {what}; download or copy it again")

    def number(self, keyword: str, cards: dict[str, str] | None = None, default: float | None = None) -> float:
        """A keyword's value, from the primary header unless other cards are given."""
        text = (self.cards if cards is None else cards).get(keyword, "" if default is None else str(default))
        if not re.fullmatch(r"[+-]?(\d{1,18}\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", text):
            raise self.damaged(f"{keyword} is {text or 'missing'}")
        return float(text)

    def _read_parts(self) -> list[_Part]:
        parts, length = [], self.path.stat().st_size
        with self.path.open("rb") as file:
            while file.tell() < length or not parts:
                header = b""
                while not any(header[at : at + 8] == b"END     " for at in range(-BLOCK, 0, 80)):
                    block = file.read(BLOCK)
                    if len(block) < BLOCK or len(header) > _MAX_HEADER_BLOCKS * BLOCK:
                        raise self.damaged("it ends inside a header")
                    header += block
                cards = _cards(header)
                size = int(self.number("NAXIS1", cards, 0)) * int(self.number("NAXIS2", cards, 0))
                if not 0 <= size <= length - file.tell():
                    raise self.damaged(f"it is cut short in the table {cards.get('TTYPE1', '')!r}")
                parts.append(_Part(cards, file.tell(), size))
                file.seek(-(-size // BLOCK) * BLOCK, 1)
        return parts

    def _part(self, name: str) -> _Part:
        if name not in self._tables:
            raise self.damaged(f"it has no table {name!r}")
        return self._tables[name]

    def _mapped(self, part: _Part, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        if min(shape) < 1 or part.size != dtype.itemsize * int(np.prod(shape, dtype=object)):
            raise self.damaged(f"the table {part.cards.get('TTYPE1')!r} has {part.size} bytes, not {shape} values")
        return np.memmap(self.path, dtype, "r", part.offset, shape)

    def table(self, name: str, kind: str, *shape: int) -> np.ndarray:
        """A raw table, which must have exactly this shape."""
        return self._mapped(self._part(name), np.dtype(self._order + kind), shape)

    @property
    def star_cards(self) -> dict[str, str]:
        """The keywords of the star tree, which record the cut."""
        return self._part("kdtree_header_stars").cards

    def star_vectors(self) -> np.ndarray:
        """Unit vectors, in the numbering that the quads use."""
        count, stored = int(self.number("NSTARS")), self.star_cards.get("KDT_DATA", "")
        if stored not in _TREE_TYPES:
            raise self.damaged(f"its stars are stored as {stored!r}")
        with np.errstate(all="ignore"):
            vectors = np.array(self.table("kdtree_data_stars", _TREE_TYPES[stored], count, 3), dtype=float)
            if stored.startswith("u"):
                extent = self.table("kdtree_range_stars", "f8", 7)
                vectors = vectors / extent[6] + extent[:3]
            if not np.all(np.abs(np.linalg.norm(vectors, axis=1) - 1) < 1e-3):
                raise self.damaged("some of its stars are not on the sphere")
        if "kdtree_perm_stars" in self._tables:
            original = self.table("kdtree_perm_stars", "u4", count)
            if not np.array_equal(np.sort(original), np.arange(count)):
                raise self.damaged("its star numbers are not a permutation")
            vectors[original] = vectors.copy()
        return normalised(vectors)

    def tag_along(self) -> dict[str, np.ndarray]:
        """The scalar and text columns stored with the stars, by lower-case name."""
        if (part := self._tag_along) is None:
            return {}
        fields = []
        for at in range(1, int(self.number("TFIELDS", part.cards)) + 1):
            form = re.fullmatch(r"(\d{0,4})([LBIJKEDA])", part.cards.get(f"TFORM{at}", ""))
            if not form:
                return {}
            repeat = int(form[1] or 1)
            kind = f"S{repeat}" if form[2] == "A" else _COLUMN_TYPES[form[2]]
            fields.append((f"f{at}", kind, () if form[2] == "A" or repeat == 1 else (repeat,)))
        rows = self._mapped(part, np.dtype(fields), (int(self.number("NSTARS")),))
        return {part.cards.get(f"TTYPE{name[1:]}", name).lower(): rows[name] for name, _, shape in fields if not shape}

    def brightness_and_ids(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Magnitudes, or where the file has none the sweep number scaled to 0-25.5; and ids if it has them."""
        columns = self.tag_along()
        named = [name for name in columns if "mag" in name and "err" not in name and columns[name].dtype.kind == "f"]
        if named:
            mag = np.array(columns[min(named, key=lambda name: name != "mag")], dtype=np.float32)
            known = np.abs(mag) < 90
            mag[~known] = mag[known].max(initial=0)
        else:
            mag = self.table("sweep", "u1", int(self.number("NSTARS"))).astype(np.float32) / 10
        ids = next((columns[name] for name in _ID_COLUMNS if name in columns), None)
        if ids is None or ids.dtype.kind == "f":
            return mag, None
        return mag, np.char.strip(ids) if ids.dtype.kind == "S" else np.array(ids, dtype=np.int64)


def read_stock_stars(path: Path) -> Stars:
    """The star table of an index, as a catalog."""
    file = StockFile(path)
    return Stars(*ra_dec_deg(file.star_vectors()), *file.brightness_and_ids())
