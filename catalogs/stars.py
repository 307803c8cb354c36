"""A batch of stars as every reader delivers it, and the ledger that counts what curation removed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from catalogs.base.wording import aligned


@dataclass(frozen=True)
class Stars:
    """Parallel arrays. Positions and magnitudes are finite, and smaller magnitudes are brighter."""

    ra_deg: np.ndarray  # float64, ICRS
    dec_deg: np.ndarray  # float64, ICRS
    mag: np.ndarray  # float32
    ids: np.ndarray | None = None  # int64, or UTF-8 bytes (dtype S); None where the catalog has none
    motions: np.ndarray | None = None  # float32 (n, 2), in mas per year east and north; NaN if unknown

    def __len__(self) -> int:
        return len(self.mag)

    def take(self, rows: np.ndarray | slice) -> "Stars":
        """The stars chosen by a mask, by row numbers or by a slice."""
        ids = None if self.ids is None else self.ids[rows]
        motions = None if self.motions is None else self.motions[rows]
        return Stars(self.ra_deg[rows], self.dec_deg[rows], self.mag[rows], ids, motions)


def joined_ids(parts: Sequence[np.ndarray], as_text: bool = False) -> np.ndarray:
    """Concatenate ids exactly: integers stay integers unless some part is text, or `as_text` is set."""
    if as_text or any(part.dtype.kind == "S" for part in parts):
        parts = [part if part.dtype.kind == "S" else part.astype("S20") for part in parts]
    return np.concatenate(parts)


def decoded_ids(ids: np.ndarray) -> np.ndarray:
    """Ids as integers, or as text in place of bytes."""
    return np.strings.decode(ids, "utf-8", "replace") if ids.dtype.kind == "S" else ids


@dataclass
class Ledger:
    """The counts of a curation.

    - `rows_in`: the rows that the catalog holds.
    - `removed`: the rows removed by each named step, in the order applied.
    - `notices`: sentences about anything that the user should know.
    - `moved`: the stars that were moved to another epoch.
    """

    rows_in: int = 0
    removed: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    moved: int = 0

    @property
    def rows_out(self) -> int:
        """The rows that are left."""
        return self.rows_in - sum(self.removed.values())

    def lines(self) -> list[str]:
        """The counts as an aligned table, one step per line. The notices are not included."""
        removed = [(f"- {step}", rows) for step, rows in self.removed.items()]
        counts = [("rows in", self.rows_in), *removed, ("rows out", self.rows_out)]
        return aligned([(label, f"{rows:,}") for label, rows in counts])

    def remove(self, step: str, rows: int) -> None:
        """Count some `rows` against a `step`. A step that removes none is still listed."""
        self.removed[step] = self.removed.get(step, 0) + int(rows)

    def notice(self, text: str) -> None:
        """Keep the `text` of a notice, once."""
        if text not in self.notices:
            self.notices.append(text)

    def add(self, other: "Ledger") -> None:
        """Take in the counts and notices of an `other` part of the same scan."""
        self.rows_in += other.rows_in
        self.moved += other.moved
        for step, rows in other.removed.items():
            self.remove(step, rows)
        for text in other.notices:
            self.notice(text)
