"""The one reader of the rows of text tables, whether they are delimited or aligned."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from catalogs.base.decoding import lines_of
from catalogs.base.ranges import row_slices
from catalogs.tables.batch import Batch, Cells, vector_element
from catalogs.tables.layout import Layout
from catalogs.tables.table import Selection, Table
from catalogs.tables.text_rows import RowBlock, RowFinder


class TextTable(Table):
    """A table of text with a known layout. `sample` holds its first lines."""

    vectors_in_text = True

    def __init__(
        self,
        path: Path,
        format: str,
        layout: Layout,
        sample: list[str],
        meta: Mapping[str, object],
        declared_rows: int | None = None,
    ) -> None:
        super().__init__(path, layout.columns, meta, declared_rows)
        self.format = format
        self._layout = layout
        lines = sample[layout.skipped_lines :]
        self._line_chars = 1 + sum(map(len, lines)) / len(lines) if lines else float("inf")

    def estimated_rows(self) -> int:
        return int(self.path.stat().st_size / self._line_chars / self._layout.lines_per_row)

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        layout = self._layout
        finder = RowFinder(self.path, layout, self.notice)
        for numbers, columns in self._blocks(finder, [position for position, _ in wanted.values()]):
            for part in row_slices(len(numbers), rows):
                cells: dict[str, Cells] = {}
                for name, (position, element) in wanted.items():
                    column = columns[position][part]
                    if layout.null_texts and (nulls := layout.null_texts[position]):
                        column = ["" if cell.strip() in nulls else cell for cell in column]
                    cells[name] = column if element is None else vector_element(column, element)
                yield Batch(self.path, numbers[part], cells, place_name="line", decimal_comma=layout.decimal_comma)
        finder.require_finished()

    def _blocks(self, finder: RowFinder, positions: Sequence[int]) -> Iterable[RowBlock]:
        if self._layout.splitter.spans:
            return _fixed_width_blocks(finder, positions)
        from catalogs.tables.arrow_text import DelimitedRows

        return DelimitedRows(finder, positions, self.light)


def _fixed_width_blocks(finder: RowFinder, positions: Sequence[int]) -> Iterator[RowBlock]:
    layout = finder.layout
    places = {position: slice(*layout.splitter.spans[position]) for position in positions}
    for block in finder.blocks():
        numbers, rows = finder.rows_in(lines_of(block))
        for number, row in zip(numbers, rows, strict=True):
            if len(row) < layout.shortest_line:
                raise finder.wrong_width(number, row, sum(map(bool, layout.splitter.split(row))))
        yield RowBlock(numbers, {position: [row[place] for row in rows] for position, place in places.items()})
