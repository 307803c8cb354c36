"""Read a source list from any kind of table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.numbers import NULL_MAGNITUDE, NULL_NUMBERS
from catalogs.base.wording import rounded
from catalogs.fits.cards import Cards, card_number
from catalogs.tables import Table
from solver.camera.pixels import ZERO_PIXEL, Pixel, as_complex
from solver.inputs.choosing import some_of
from solver.inputs.dates import epoch_from_cards
from solver.inputs.detectors import every_detector, one_detector
from solver.inputs.fits_contents import FitsTables
from solver.inputs.hints import hints_from_cards
from solver.inputs.list_formats import is_unnamed
from solver.inputs.list_frame import frame_around, stated_size
from solver.inputs.list_writers import ListWriter, origin_notices, own_positions, stored_pixels, writer_of
from solver.inputs.pixel_shape import shape_from_cards
from solver.inputs.source_columns import Brightness, band_columns, paired_columns, position_columns, rank_column
from solver.inputs.source_list import SourceList
from solver.inputs.source_tables import SourceTable, detector_tables, source_table
from solver.limits import MAX_FRAME_PX
from solver.notices import Notice
from solver.options import SolveOptions

MAX_ROWS = 5_000_000
# A list in which more than this many rows, and most rows, repeat a position is not a list of sources.
MAX_REPEATS = 100
# With fewer rows, the last could be the sum of the others by chance, not a spreadsheet's total.
MIN_SUMMED_ROWS = 3
# Two measurements of one position agree better than this, and two that differ in their origin are 1.4 pixels apart.
RIVAL_DISTANCE_PX = 0.9
# Columns whose values spread this many times less than the positions hold something else, such as widths or degrees.
RIVAL_SPREAD_RATIO = 20


class _Rows(NamedTuple):
    """The columns of a table that are used."""

    names: list[str]
    xy: np.ndarray  # NaN in a row that has no position
    brightness: np.ndarray | None
    writer: ListWriter


def read_source_list(path: Path, fits: FitsTables | None, options: SolveOptions) -> SourceList:
    """Read the sources of one detector."""
    notices: list[str] = []
    source = source_table(path, fits, options.columns, notices)
    rows = _read_rows(source.table, options, notices)
    chosen = one_detector(source.table, rows.xy, rows.writer.detector_column, options.detector, notices)
    if not _measured(rows.xy[chosen]).any():
        raise InputError(
            f"{path} has {chosen.sum()} rows and none with a position", "give a list with numbers for x and y"
        )
    return _source_list(source, rows, chosen, options, notices)


def read_source_lists(path: Path, fits: FitsTables | None, options: SolveOptions) -> list[SourceList]:
    """Read the sources of each detector: of each table, and of each group of rows that a table pools."""
    lists = []
    for source in detector_tables(path, fits, options.columns):
        notices: list[str] = []
        rows = _read_rows(source.table, options, notices)
        for label, chosen in every_detector(source.table, rows.xy, rows.writer.detector_column, notices).items():
            lists.append(replace(_source_list(source, rows, chosen, options, list(notices)), detector=label or None))
    return lists


def _read_rows(table: Table, options: SolveOptions, notices: list[str]) -> _Rows:
    names = list(options.columns) if options.columns else _chosen_columns(table, notices)
    x, y, *rank = _numbers(table, names)
    notices += table.notices
    xy = np.column_stack([x, y])
    xy[~_measured(xy)] = np.nan
    writer = writer_of(table, names[0])
    if not (options.columns or writer.y_column):
        notices += _rival_notices(table, names, xy)
    if len(xy) > MIN_SUMMED_ROWS and np.allclose(xy[-1], np.nansum(xy[:-1], axis=0), rtol=1e-4, atol=0):
        notices.append(Notice("rows_left_out", "the last row is the total of the others and is left out"))
        xy = xy[:-1]
    return _Rows(names, xy, rank[0] if rank else None, writer)


def _source_list(
    source: SourceTable, rows: _Rows, chosen: np.ndarray, options: SolveOptions, notices: list[str]
) -> SourceList:
    table, header, hdu, lookup_tables = source
    order = np.flatnonzero(chosen)
    kind = None
    if rows.brightness is not None:
        name, values = rows.names[2], rows.brightness[order]
        if kind := rows.writer.brightness_kind(name) or _assumed_kind(values, name, notices):
            order = order[_brightest_first(values, name, kind, notices)]
    order = order[_usable_rows(rows.xy[order], table.path, notices)]
    xy = rows.xy[order]
    size = options.size or stated_size(header)
    if options.origin is None:
        notices += origin_notices(rows.writer, rows.names[0])
    xy = stored_pixels(xy, rows.writer, options.origin, size, table.path)
    frame = frame_around(xy, size, notices)
    if frame.first_pixel != ZERO_PIXEL and (is_stray := frame.outside(xy).any(axis=1)).any():
        notices.append(Notice("rows_left_out", "{} rows lie far from the others and are left out", int(is_stray.sum())))
        xy, order = xy[~is_stray], order[~is_stray]
    notices += shape_from_cards(header).notices
    width, height, first_pixel = frame
    hints = hints_from_cards(_seen_from(first_pixel, header), width, height)
    epoch = epoch_from_cards(header)
    mag = _magnitudes(rows.brightness[order], kind) if kind and rows.brightness is not None else None
    return SourceList(
        xy, width, height, hints, header, notices, epoch, hdu, None, lookup_tables, first_pixel, mag, order
    )


def _seen_from(first_pixel: Pixel, header: Cards) -> Cards:
    """The cards with their reference pixel counted from the start of the frame."""
    starts = zip(("CRPIX1", "CRPIX2"), first_pixel, strict=True)
    return header | {key: card_number(header[key]) - start for key, start in starts if key in header}


def _rival_notices(table: Table, chosen: Sequence[str], xy: np.ndarray) -> list[str]:
    """A notice if other columns could be the positions, and would give another answer."""
    names = [column.name for column in table.columns]
    scalars = [column.name for column in table.columns if column.length == 1 and names.count(column.name) == 1]
    pairs = [pair for pair in paired_columns(scalars) if pair[0] != chosen[0]]
    if not pairs:
        return []
    values = _numbers(table, [name for pair in pairs for name in pair], lenient=True)
    rivals = []
    for pair, x, y in zip(pairs, values[::2], values[1::2], strict=True):
        other = np.column_stack([x, y])
        if not (both := _measured(xy) & _measured(other)).any():
            continue
        distance_px = np.median(np.hypot(*(other[both] - xy[both]).T))
        if distance_px > RIVAL_DISTANCE_PX and RIVAL_SPREAD_RATIO * _spread(other[both]) >= _spread(xy[both]):
            rivals.append(f"{pair[0]},{pair[1]} ({rounded(distance_px, 2)} pixels away)")
    text = "using {} and {}, not {}; {} chooses others"
    return [Notice("columns_chosen", text, *chosen[:2], some_of(rivals), Option("columns"))] if rivals else []


def _spread(xy: np.ndarray) -> float:
    """The interquartile range, along the axis where it is greater."""
    low, high = np.percentile(xy, [25, 75], axis=0)
    return float((high - low).max())


def _numbers(table: Table, names: Sequence[str], lenient: bool = False) -> list[np.ndarray]:
    parts = [np.empty((len(names), 0))]
    count = 0
    for batch in table.batches(list(dict.fromkeys(names))):
        batch.lenient |= lenient
        parts.append(np.array([batch.number(name) for name in names], dtype=float))
        count += parts[-1].shape[1]
        if count > MAX_ROWS:
            raise InputError(f"{table.path} has more than {MAX_ROWS:,} sources", "keep the brightest few thousand")
    if count < (table.declared_rows or 0):
        raise InputError(
            f"{table.path} is cut short: it has {count:,} of {table.declared_rows:,} rows", "copy it again"
        )
    return list(np.concatenate(parts, axis=1))


def _chosen_columns(table: Table, notices: list[str]) -> list[str]:
    names = [column.name for column in table.columns]
    if len(names) >= 2 and is_unnamed(table):
        chosen = names[_starts_with_id(table) :][:3]
        notices.append(Notice("columns_chosen", "no column names: taking {} and {} as x and y", *chosen[:2]))
        return chosen
    x, y, prefix = (*own, "") if (own := own_positions(table)) else _usual_positions(table, names)
    writer = writer_of(table, x)
    rank = next(filter(None, map(table.find, (*writer.magnitudes, *writer.fluxes))), None)
    if (rank := rank or rank_column(names, prefix) or _band_of_magnitudes(table, names)) is None:
        notices.append(Notice("ranking_assumed", "no flux or magnitude column: taking the rows as brightest first"))
        return [x, y]
    return [x, y, rank if table.column(rank).length == 1 else f"{rank}[0]"]


def _starts_with_id(table: Table) -> bool:
    """Whether the first column counts the rows, or has whole numbers that all differ before two that have fractions."""
    if len(table.columns) < 3:
        return False
    first, *others = _numbers(table, [column.name for column in table.columns[:3]], lenient=True)
    if len(first) < 3:
        return False
    are_ids = (first == first.round()).all() and len(np.unique(first)) == len(first)
    return bool((np.diff(first) == 1).all() or (are_ids and all((it != it.round()).mean() > 0.5 for it in others)))


def _usual_positions(table: Table, names: Sequence[str]) -> tuple[str, str, str]:
    """The x and y columns and their prefix. Of several pairs, it is the one that has the most positions."""
    pairs = position_columns(names, table.path)
    if not pairs:
        raise InputError(
            f"{table.path} is not a picture, and has no columns of pixel positions among: {table.column_list()}",
            Message("call them x and y, or name them with {}", Option("columns")),
        )
    if len(pairs) > 1:
        pairs.sort(key=lambda pair: -_measured(np.column_stack(_numbers(table, pair[:2]))).sum())
    return pairs[0]


def _band_of_magnitudes(table: Table, names: Sequence[str]) -> str | None:
    for name in band_columns(names):
        if names.count(name) == 1 and table.column(name).length == 1:
            (values,) = _numbers(table, [name], lenient=True)
            if _kind_by_spread(values[np.isfinite(values)]) == "magnitude":
                return name
    return None


def _assumed_kind(values: np.ndarray, name: str, notices: list[str]) -> Brightness | None:
    kind = _kind_by_spread(values[np.isfinite(values)])
    meaning = f"a {kind}" if kind else "no brightness, and the rows as brightest first"
    text = "taking {} as {}; call a column flux or mag to say otherwise"
    notices.append(Notice("ranking_assumed", text, name, meaning))
    return kind


def _magnitudes(values: np.ndarray, kind: Brightness) -> np.ndarray:
    if kind == "magnitude":
        return np.where(np.abs(values) < NULL_MAGNITUDE, values, np.nan)
    return -2.5 * np.log10(np.where(np.isfinite(values) & (values > 0), values, np.nan))


def _brightest_first(values: np.ndarray, name: str, kind: Brightness, notices: list[str]) -> np.ndarray:
    known = np.abs(values) < NULL_MAGNITUDE if kind == "magnitude" else np.isfinite(values)
    if not known.all():
        notices.append(Notice("ranking_assumed", "{} rows have no {} and are ranked last", int(np.sum(~known)), name))
    return np.argsort(np.where(known, values if kind == "magnitude" else -values, np.inf), kind="stable")


def _kind_by_spread(values: np.ndarray) -> Brightness | None:
    """Bright sources are rare, so fluxes trail off upwards and magnitudes downwards. Row numbers do neither."""
    values = values[np.floor(np.abs(values)) != 99]  # as in 99.999, for a magnitude that was not measured
    if len(values) < 2 or (np.abs(np.diff(values)) == 1).all() or values.min() == values.max():
        return None
    low, median, high = np.percentile(values, [2, 50, 98])
    may_be_magnitudes = low > -30 and high < 35 and high - low < 20
    return "magnitude" if may_be_magnitudes and high - median < 2 * (median - low) else "flux"


def _measured(xy: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(xy) < MAX_FRAME_PX).all(axis=1) & ~np.isin(xy, NULL_NUMBERS).any(axis=1))


def _usable_rows(xy: np.ndarray, path: Path, notices: list[str]) -> np.ndarray:
    """The rows that have a position, each position once."""
    measured = _measured(xy)
    if not measured.all():
        text = "{} of {} rows have no position and are left out"
        notices.append(Notice("rows_left_out", text, int(np.sum(~measured)), len(xy)))
    xy = xy[measured]
    first = np.sort(np.unique(as_complex(xy), return_index=True)[1])
    if (repeats := len(xy) - len(first)) > max(MAX_REPEATS, 10 * len(first)):
        raise InputError(f"{path} has {len(xy)} rows but {len(first)} different positions", "check the x and y columns")
    if repeats:
        notices.append(Notice("rows_left_out", "{} rows repeat a position and are left out", repeats))
    return np.flatnonzero(measured)[first]
