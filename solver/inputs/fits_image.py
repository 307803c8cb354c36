"""Images in FITS files, read in one forward pass that forgives a broken header.

Plain images need only NumPy, which spares a solve the import of astropy. Tile-compressed ones go through astropy.
"""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catalogs.base.errors import InputError
from catalogs.fits.cards import BLOCK, CARD, card_values, ends_header
from solver.inputs.hints import hints_from_cards, number
from solver.inputs.picture import MIN_SIDE_PX, Picture, check_size, one_plane
from solver.inputs.streams import MAX_BYTES, read_exactly

MAX_HEADER_BLOCKS = 2000
MAX_HDUS = 1000
PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_EMPTY_PRIMARY = "".join(
    card.ljust(CARD) for card in (f"SIMPLE  = {'T':>20}", f"BITPIX  = {8:>20}", f"NAXIS   = {0:>20}", "END")
).ljust(BLOCK)


@dataclass(frozen=True)
class Hdu:
    """One header, and the size of the data that follow it."""

    index: int
    cards: dict[str, object]
    text: bytes
    data_bytes: int

    @property
    def is_tiled(self) -> bool:
        return self.cards.get("ZIMAGE") is True

    @property
    def is_table(self) -> bool:
        return "TABLE" in str(self.cards.get("XTENSION")) and not self.is_tiled

    @property
    def sides(self) -> list[int]:
        return _sides(self.cards, "ZNAXIS" if self.is_tiled else "NAXIS")

    @property
    def is_picture(self) -> bool:
        return not self.is_table and len(self.sides) >= 2 and sorted(self.sides)[-2] >= MIN_SIDE_PX

    def is_called(self, choice: int | str) -> bool:
        """Whether `choice` is this HDU's number, its EXTNAME, or its EXTNAME and EXTVER as in "SCI,2"."""
        name = str(self.cards.get("EXTNAME", "" if self.index else "PRIMARY")).upper()
        return str(choice).upper().strip() in (str(self.index), name, f"{name},{self.cards.get('EXTVER', 1)}")


def read_fits(stream: BinaryIO, path: Path, choice: int | str | None) -> Picture | list[Hdu]:
    """The chosen or first image. If a table is chosen, the headers up to it; if there are only tables, none."""
    seen: list[Hdu] = []
    for hdu in _headers(stream, path):
        seen.append(hdu)
        if hdu.is_picture if choice is None else hdu.is_called(choice):
            if hdu.is_table:
                return seen
            if not hdu.is_picture:
                raise InputError(f"{path}: HDU {choice} holds no picture; choose another, or none for the first image")
            return _picture(stream, path, hdu, seen[0])
    if choice is not None:
        names = ", ".join(f"{hdu.index} {hdu.cards.get('EXTNAME', '')}".strip() for hdu in seen[:40])
        raise InputError(f"{path} has no HDU {choice!r}; choose one of: {names}")
    if any(hdu.is_table for hdu in seen):
        return []
    raise InputError(
        f"{path} holds no table and no image of at least {MIN_SIDE_PX} × {MIN_SIDE_PX} pixels; "
        "give the picture itself, not a header or a spectrum"
    )


def _headers(stream: BinaryIO, path: Path) -> Iterator[Hdu]:
    """Yield each header with the stream at the start of its data."""
    for index in range(MAX_HDUS):
        block = stream.read(BLOCK)
        if index and not block.startswith(b"XTENSION"):
            return
        blocks = [block]
        while not ends_header(block):
            block = stream.read(BLOCK)
            blocks.append(block)
            if not block or len(blocks) > MAX_HEADER_BLOCKS:
                raise InputError(f"{path}: the header of HDU {index} has no END card; the file is cut, copy it again")
        text = b"".join(blocks)
        cards = card_values(text)
        sides = _sides(cards, "NAXIS")
        values = (math.prod(sides) if sides else 0) + _count(cards.get("PCOUNT"))
        data_bytes = values * _count(abs(number(cards.get("BITPIX")))) // 8
        start = stream.tell()
        yield Hdu(index, cards, text, data_bytes)
        end = start + data_bytes + -data_bytes % BLOCK
        if end > MAX_BYTES:
            return
        stream.seek(end)


def _count(value: object) -> int:
    return int(number(value)) if number(value) > 0 else 0


def _sides(cards: dict[str, object], key: str) -> list[int]:
    return [_count(cards.get(f"{key}{axis + 1}")) for axis in range(min(_count(cards.get(key)), 9))]


def _picture(stream: BinaryIO, path: Path, hdu: Hdu, primary: Hdu) -> Picture:
    shape = [side for side in reversed(hdu.sides) if side != 1]
    if len(shape) == 3 and shape[2] <= 4:  # Colours interleaved along the first FITS axis.
        check_size(shape[1], shape[0], path)
    else:
        check_size(shape[-1], shape[-2], path)
        # Three planes are colours. Any other cube is a series, of which the first frame is solved.
        shape = shape[-3:] if shape[-3:-2] == [3] else shape[-2:]
    if 0 in hdu.sides:
        raise InputError(f"{path}: HDU {hdu.index} has axes {hdu.sides}, so no pixels; export the picture again")
    array, cards = _tiled(stream, path, hdu, shape) if hdu.is_tiled else (_plain(stream, path, hdu, shape), hdu.cards)
    pixels = one_plane(array, path)
    inherited = {**primary.cards, **cards}
    hints = hints_from_cards(inherited, pixels.shape[1], pixels.shape[0])
    return Picture(pixels, hints, cards, hdu.index, mosaic=array.ndim == 2 and names_bayer_pattern(inherited))


def names_bayer_pattern(cards: dict[str, object]) -> bool:
    """Whether the cards say that a colour filter lies over the pixels."""
    return any(sorted(str(cards.get(key)).strip().upper()) == list("BGGR") for key in ("BAYERPAT", "COLORTYP"))


def _plain(stream: BinaryIO, path: Path, hdu: Hdu, shape: list[int]) -> np.ndarray:
    bitpix = number(hdu.cards.get("BITPIX"))
    if bitpix not in PIXEL_TYPES:
        raise InputError(
            f"{path}: BITPIX is {hdu.cards.get('BITPIX')!r}, not 8, 16, 32, 64, -32 or -64; export the picture again"
        )
    kind = np.dtype(PIXEL_TYPES[int(bitpix)])
    stored = read_exactly(stream, math.prod(shape) * kind.itemsize, path).view(kind).reshape(shape)
    scale, zero, blank = (number(hdu.cards.get(key)) for key in ("BSCALE", "BZERO", "BLANK"))
    scale, zero = (scale if abs(scale) > 0 else 1.0), (zero if abs(zero) > 0 else 0.0)
    values = stored
    if (bitpix, scale, zero) == (16, 1, 32768):
        values = stored.view(">u2") ^ np.uint16(32768)
    elif (scale, zero) != (1, 0):
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(float) * scale + zero
    return np.ma.masked_array(values, stored == blank) if bitpix > 0 and not math.isnan(blank) else values


def _tiled(stream: BinaryIO, path: Path, hdu: Hdu, shape: list[int]) -> tuple[np.ndarray, dict[str, object]]:
    from astropy.io import fits

    if math.prod(hdu.sides) * 8 > MAX_BYTES:
        raise InputError(f"{path} unpacks to {hdu.sides} pixels, over the limit of {MAX_BYTES >> 30} GB; cut one frame")
    data = read_exactly(stream, hdu.data_bytes, path).tobytes()
    text = re.sub(rb"[^ -~]", b" ", hdu.text)
    alone = b"".join([_EMPTY_PRIMARY.encode(), text, data, bytes(-len(data) % BLOCK)])
    with fits.open(io.BytesIO(alone)) as parts:
        array = parts[1].data.ravel()[: math.prod(shape)].reshape(shape)
    table_card = re.compile(r"Z(?!ERO|P|D|EN).*|T(FIELDS|HEAP|(TYPE|FORM)\d+)|XTENSION|[PG]COUNT|CHECKSUM|DATASUM")
    cards = {key: value for key, value in hdu.cards.items() if not table_card.fullmatch(key)}
    cards.update({key[1:]: value for key, value in hdu.cards.items() if key.startswith(("ZNAXIS", "ZBITPIX"))})
    return array, cards
