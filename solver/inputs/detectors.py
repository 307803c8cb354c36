"""Tell apart the detectors or exposures of a list that pools several. Each has its own pixels, and so its own WCS."""

import re

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.fits.cards import card_number
from catalogs.tables import Table
from solver.inputs.choosing import some_of
from solver.inputs.source_columns import plain
from solver.notices import Notice

# Names as `plain` gives them. Detectors come first, so that a bare value is taken for one.
_NUMBERED = r"(id|num|number|no|nr|name|index|idx)?"
_POOLING_NAMES = (
    re.compile(rf"(ext|extension|hdu|ccd|chip|ccdchip|det|detector|sca|sensor|amp|quadrant){_NUMBERED}|extver|camcol"),
    re.compile(rf"(exposure|visit|frame|image|img|file|field){_NUMBERED}|exp(id|num|no)|slice|viewid"),
)
# Groups that share less than this part of the smaller one's bounding box lie side by side in one frame.
MIN_OVERLAP = 0.25
# A column whose values have fewer rows than this on average measures or names the sources, and does not group them.
MIN_GROUP_ROWS = 4
EVERY_ROW = "all"
MAX_DETECTORS = 500  # the largest camera has 189


def one_detector(table: Table, xy: np.ndarray, apart: str, choice: int | str | None, notices: list[str]) -> np.ndarray:
    """A mask of the rows to solve. `xy` is NaN for a row with no position, and `read_input` describes `choice`.

    The groups of a column called `apart` are detectors even if they do not cover the same pixels.
    """
    rows = np.ones(len(xy), dtype=bool)
    if str(choice).strip().lower() == EVERY_ROW:
        return rows
    items = [] if choice is None else [item.rpartition("=") for item in str(choice).split(",")]
    named = {table.column(name.strip()).name: _label(value) for name, _, value in items if name}
    bare = [_label(value) for name, _, value in items if not name]
    for name in dict.fromkeys([*named, *_pooling_columns(table)]):
        labels = _labels(table, name)[: len(xy)]
        values = _values(labels[rows])
        takes_bare = bool(bare) and (len(values) > 1 or bare[0] in values)
        if name in named or takes_bare:
            value = named[name] if name in named else bare.pop(0)
            if value not in values:
                raise InputError(
                    f"{table.path} has no row with {name} = {value}", f"choose among {some_of(values or ['none'])}"
                )
            rows &= labels == value
        elif _are_pooled(xy[rows], labels[rows], values, name == apart):
            rows &= labels == values[0]
            text = (
                "the list pools {:,} detectors or exposures: solving the {:,} rows with {} = {}, not {}; "
                "{} chooses another, and {} keeps every row"
            )
            facts = (len(values), int(rows.sum()), name, values[0], some_of(values[1:]))
            choices = (Option("detector", f"{name}={values[1]}"), Option("detector", EVERY_ROW))
            notices.append(Notice("detector_chosen", text, *facts, *choices))
    if bare:
        raise InputError(
            f"{table.path} has no column that shows detector {bare[0]}",
            Message("give {}", Option("detector", "COLUMN=VALUE")),
        )
    return rows


def every_detector(table: Table, xy: np.ndarray, apart: str, notices: list[str]) -> dict[str, np.ndarray]:
    """A mask of the rows of each detector, by the `choice` that selects it. That is empty if the list pools none."""
    groups = {"": np.ones(len(xy), dtype=bool)}
    for name in _pooling_columns(table):
        labels = _labels(table, name)[: len(xy)]
        split: dict[str, np.ndarray] = {}
        for choice, rows in groups.items():
            if _are_pooled(xy[rows], labels[rows], values := _values(labels[rows]), name == apart):
                split |= {f"{choice},{name}={value}".lstrip(","): rows & (labels == value) for value in values}
            else:
                split[choice] = rows
        if len(groups := split) > MAX_DETECTORS:
            raise InputError(
                f"{table.path} pools more than {MAX_DETECTORS} detectors or exposures", "give each exposure a file"
            )
    if unlabelled := len(xy) - sum(rows.sum() for rows in groups.values()):
        notices.append(Notice("rows_left_out", "{} rows name no detector and are left out", unlabelled))
    return groups


def _pooling_columns(table: Table) -> list[str]:
    scalars = [column.name for column in table.columns if column.length == 1]
    return [name for pattern in _POOLING_NAMES for name in scalars if pattern.fullmatch(plain(name))]


def _values(labels: np.ndarray) -> list[str]:
    return sorted(set(labels.tolist()) - {""}, key=_natural_order)


def _labels(table: Table, name: str) -> np.ndarray:
    """A column as text, with whole numbers written in one way."""
    cells = np.concatenate([np.empty(0, str), *(batch.text(name) for batch in table.batches([name]))])
    distinct, places = np.unique(cells, return_inverse=True)
    return np.array([_label(cell) for cell in distinct.tolist()], dtype=str)[places]


def _label(cell: str) -> str:
    """A value as it is compared: 2, 02, 2.0 and 2e+00 are the same. A long id keeps its digits."""
    cell = cell.strip()
    if cell.isdecimal():
        return cell.lstrip("0") or "0"
    number = card_number(cell)
    return str(int(number)) if number.is_integer() else cell


def _natural_order(label: str) -> str:
    """A key that puts CCD2 before CCD10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label)


def _are_pooled(xy: np.ndarray, labels: np.ndarray, values: list[str], are_apart: bool) -> bool:
    """Whether there are groups of rows that cover the same pixels, or that are known to be apart on the sky."""
    if are_apart:
        return len(values) > 1
    is_measurement = any(re.fullmatch(r"-?\d*\.\d+(e.*)?", value) for value in values)
    if is_measurement or not 1 < len(values) <= len(xy) / MIN_GROUP_ROWS:
        return False
    measured = np.isfinite(xy).all(axis=1) & (labels != "")
    found, groups = np.unique(labels[measured], return_inverse=True)
    low, high = np.full((len(found), 2), np.inf), np.full((len(found), 2), -np.inf)
    np.minimum.at(low, groups, xy[measured])
    np.maximum.at(high, groups, xy[measured])
    areas = (high - low).prod(axis=1)
    if len(areas) < 2:
        return False
    largest = areas.argmax()
    shared = (np.minimum(high, high[largest]) - np.maximum(low, low[largest])).clip(min=0).prod(axis=1)
    return bool(np.delete(shared > MIN_OVERLAP * areas, largest).any())
