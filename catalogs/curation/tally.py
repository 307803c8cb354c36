"""The names of the row-wise steps of curation, and the counts that a scan keeps."""

from dataclasses import dataclass, field

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.stars import Ledger
from catalogs.tables import Batch

BAD_ROWS = "bad rows"
NO_POSITION = "no position"
REGION = "region"
NO_MAGNITUDE = "no magnitude"
QUALITY_CUT = "quality cut"
CATALOG_FILTER = "catalog filter"
FILTER = "filter"
NO_MOTION = "no proper motion"
MAGNITUDE_RANGE = "magnitude range"

MOST_UNPLACED_PERCENT = 1  # of a catalog's rows. More suggest the wrong columns, or a damaged file.
DROP_BAD_ROWS = Setting("curate", {"bad_rows": "drop"})
_REMEDIES = {
    REGION: "check that the region overlaps the catalog",
    NO_MAGNITUDE: "choose another band or column",
}


@dataclass
class ScanTally:
    """What has been learned from the rows of a catalog, or of a part of it."""

    ledger: Ledger = field(default_factory=Ledger)
    moving: int = 0  # stars that have a motion and an epoch
    unmoved: int = 0  # stars left at their old positions because they have no motion
    blank_ids: int = 0
    first_unplaced: str = ""  # where the first row with no position is, and what it holds

    def add(self, other: "ScanTally") -> None:
        self.ledger.add(other.ledger)
        self.moving += other.moving
        self.unmoved += other.unmoved
        self.blank_ids += other.blank_ids
        self.first_unplaced = self.first_unplaced or other.first_unplaced

    def settle_unplaced(self) -> None:
        """For a whole catalog: raise `InputError` if too many rows have no position. List the step only if any has."""
        ledger = self.ledger
        rows = ledger.removed.get(NO_POSITION, 0)
        if 100 * rows > MOST_UNPLACED_PERCENT * ledger.rows_in:
            raise InputError(
                f"{self.first_unplaced}; {rows:,} of {ledger.rows_in:,} rows have no position, which is over "
                f"{MOST_UNPLACED_PERCENT}% of the table",
                Message("check the columns, or skip such rows with {}", DROP_BAD_ROWS),
            )
        if not rows:
            ledger.removed.pop(NO_POSITION, None)


def require_rows(ledger: Ledger, what: str) -> None:
    """Stop if nothing is left of `what`, naming the step that took the last rows."""
    if ledger.rows_out > 0:
        return
    steps = [(step, rows) for step, rows in ledger.removed.items() if rows]
    if not steps:
        raise InputError(f"{what} holds no rows", "check that it was saved or downloaded completely")
    step, rows = steps[-1]
    remedy = _REMEDIES.get(step, "loosen or remove that step")
    if step.startswith(QUALITY_CUT):
        remedy = Message("keep those rows with {}", Setting("quality_cuts", "false"))
    raise InputError(
        f"no star of {what} is left: the step '{step}' removed the last {rows:,} of {ledger.rows_in:,} rows",
        Message("{} (indexer catalog describe shows what a catalog holds)", remedy),
    )


class Survivors:
    """The rows of a batch that no step has removed."""

    def __init__(self, batch: Batch, ledger: Ledger) -> None:
        self.batch = batch
        self.ledger = ledger
        self.mask = np.ones(len(batch), dtype=bool)

    def remove(self, step: str, rows: np.ndarray) -> None:
        self.ledger.remove(step, int(np.count_nonzero(rows & self.mask)))
        self.mask &= ~rows

    def rows(self) -> np.ndarray | slice:
        """An index that copies nothing if every row survives. Row numbers select much faster than a mask does."""
        return slice(None) if self.mask.all() else np.flatnonzero(self.mask)
