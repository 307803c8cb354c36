"""What every format has in common: named columns, a header, and rows that arrive in batches."""

import difflib
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message
from catalogs.base.numbers import is_null
from catalogs.tables.batch import Batch

BATCH_ROWS = 250_000
_SAMPLE_ROWS = 5000
_ELEMENT = re.compile(r"(.+?)\s*\[\s*(\d{1,9})\s*\]\s*")
_UNIT_SUFFIX = re.compile(r"(.+?)\s*[(\[]\s*([^\d()\[\]][^()\[\]]*)[)\]]")


class SkySystem(NamedTuple):
    """What a file says about a coordinate, in its own words. Each is empty where the file is silent."""

    frame: str = ""
    equinox: str = ""
    epoch: str = ""


@dataclass(frozen=True)
class Column:
    """What a table's header says about one column."""

    name: str
    unit: str = ""
    ucd: str = ""
    length: int = 1  # elements in a row; 0 where it varies
    description: str = ""
    system: SkySystem = field(default_factory=SkySystem)


class Selection(NamedTuple):
    """A column by its position, and the element wanted of a vector."""

    position: int
    element: int | None


def loose(name: str) -> str:
    """A name without the case and the spaces that people type differently."""
    return "".join(name.split()).casefold()


def split_unit(name: str) -> tuple[str, str]:
    """The two parts of a heading such as "RA (deg)"; the unit is empty if there is none."""
    match = _UNIT_SUFFIX.fullmatch(name) if len(name) < 200 else None
    return (match[1], match[2].strip()) if match else (name, "")


class Table(ABC):
    """An opened table. It holds no file open, and can be read any number of times."""

    format: str
    vectors_in_text = False  # whether any cell may hold several values, as in "[1, 2, 3]"
    threads = 1  # for the formats that can use more
    light = False  # whether Python converts the cells of delimited text, which saves loading `pyarrow.compute`

    def __init__(
        self,
        path: Path,
        columns: list[Column],
        meta: Mapping[str, object] | None = None,
        declared_rows: int | None = None,
    ) -> None:
        self.path = path
        self.columns = columns
        self.meta = dict(meta or {})
        self.declared_rows = declared_rows
        self.notices: list[str] = []  # complete only after the rows have been read

    @abstractmethod
    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        """Yield all rows of the wanted columns, in batches of at most `rows`."""

    def batches(self, names: Sequence[str], rows: int = BATCH_ROWS) -> Generator[Batch, None, None]:
        """Stream the named columns. A name may pick one element of a vector, counted from 0, as in PSFMAG[2]."""
        masks = {name: mask for name in names if (mask := self._mask_of(name))}
        wanted = {name: self._scalar(name) for name in (*names, *masks.values())}
        count = 0
        for batch in self._read(wanted, max(1, rows)):
            count += len(batch)
            if len(batch):
                for name, mask in masks.items():
                    batch.put(name, batch.cells[name], (batch.floats(mask) == 1) | batch.nulls.get(name, False))
                yield batch
        if self.declared_rows is not None and count < self.declared_rows:
            self.notice(
                f"holds {count:,} rows, but its header declares {self.declared_rows:,}: "
                "it was cut short, so download it again"
            )

    def first_cells(self, name: str) -> np.ndarray:
        """The cells of a column in the first rows, as text that is empty for null; none if they cannot be read."""
        with suppress(InputError), closing(self.batches([name], _SAMPLE_ROWS)) as batches:
            for batch in batches:
                return np.array(["" if is_null(cell) else cell for cell in batch.text(name).tolist()])
        return np.array([], str)

    def keyword(self, *names: str) -> str:
        """The value of the first of some upper-case keywords that the header has, in any case; or else empty."""
        values = {str(key).upper(): str(value).strip(" '\"") for key, value in self.meta.items()}
        return next(filter(None, map(values.get, names)), "")

    def name_columns(self, names: Sequence[str]) -> None:
        """Give names to a table that has no header. Its columns still answer to col1, col2 and so on."""
        for position, name in enumerate(names):
            self._spellings["exact", name] = self._spellings["loose", loose(name)] = [position]
            self.columns[position] = replace(self.columns[position], name=name)

    def parts(self) -> Iterator["Table"]:
        """This table, and any others in the same file that continue it."""
        yield self

    def estimated_rows(self) -> int:
        """About how many rows there are, without reading them."""
        if self.declared_rows is not None:
            return self.declared_rows
        return self.path.stat().st_size // (16 * max(1, len(self.columns)))

    def row_groups(self) -> dict[int, int]:
        """The number of rows in each group that can be read alone, by its number. Only Parquet has such groups."""
        return {}

    def only(self, groups: Sequence[int]) -> "Table":
        """The same table with only some of its `row_groups`."""
        return self

    def value_range(self, name: str, group: int, with_nulls: bool = False) -> tuple[float, float] | None:
        """The least and greatest value of a column in a group, if they are recorded. Nulls must be allowed for."""
        return None

    def columns_behind(self, names: Sequence[str]) -> list[Column]:
        """The columns that are read to get some names, their masks included."""
        return list(dict.fromkeys(map(self.column, [*names, *filter(None, map(self._mask_of, names))])))

    def notice(self, text: str) -> None:
        """Keep something that the user should know about this file."""
        if (text := Message("{} {}", self.path.name, text)) not in self.notices:
            self.notices.append(text)

    def find(self, name: str) -> str | None:
        """The table's own spelling of a name, whatever its case and spaces; None if there is no such column."""
        if (selection := self._select(name)) is None:
            return None
        own = self.columns[selection.position].name
        return own if selection.element is None else f"{own}[{selection.element}]"

    def column(self, name: str) -> Column:
        """The column that a name, or an element's name, refers to."""
        return self.columns[self._required(name).position]

    def column_list(self, limit: int = 30) -> str:
        """The column names, for a message."""
        names = ", ".join(column.name[:40] for column in self.columns[:limit])
        return names + (f" and {len(self.columns) - limit} more" if len(self.columns) > limit else "")

    @cached_property
    def _spellings(self) -> dict[tuple[str, str], list[int]]:
        """The positions of the columns that answer to a name: exactly, loosely, or once their unit is left out."""
        positions = defaultdict(list)
        for position, column in enumerate(self.columns):
            positions["exact", column.name].append(position)
            positions["loose", loose(column.name)].append(position)
            positions["unitless", loose(split_unit(column.name)[0])].append(position)
        return positions

    def _mask_of(self, name: str) -> str | None:
        """astropy stores the nulls of a column NAME in a column NAME.mask."""
        position, element = self._required(name)
        mask = f"{self.columns[position].name}.mask"
        if ("exact", mask) not in self._spellings:
            return None
        return mask if element is None else f"{mask}[{element}]"

    def _position(self, name: str) -> int | None:
        keys = [("exact", name), ("loose", loose(name)), ("unitless", loose(name))]
        found = next(filter(None, map(self._spellings.get, keys)), None)
        if found and len(found) > 1:
            both = " and ".join(f"{self.columns[at].name!r} (column {at + 1})" for at in found[:4])
            raise InputError(f"{self.path}: {name!r} could be {both}", "give the exact name, or rename one of them")
        return found[0] if found else None

    def _select(self, name: str) -> Selection | None:
        if (position := self._position(name)) is not None:
            return Selection(position, None)
        if (match := _ELEMENT.fullmatch(name)) and (position := self._position(match[1])) is not None:
            return Selection(position, int(match[2]))
        return None

    def _required(self, name: str) -> Selection:
        if (selection := self._select(name)) is None:
            close = difflib.get_close_matches(name, [column.name for column in self.columns], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{self.path} has no column {name!r}", f"name one of: {self.column_list()}.{hint}")
        return selection

    def _scalar(self, name: str) -> Selection:
        position, element = self._required(name)
        column = self.columns[position]
        if element is None and column.length > 1:
            raise InputError(
                f"{self.path}: column {column.name} holds {column.length} values per row",
                f"pick one, counting from 0, as in {column.name}[0]",
            )
        if element is not None and 0 < column.length <= element and not self.vectors_in_text:
            raise InputError(
                f"{self.path}: there is no {name}", f"elements of {column.name} count from 0 to {column.length - 1}"
            )
        return Selection(position, None if column.length == 1 and not self.vectors_in_text else element)
