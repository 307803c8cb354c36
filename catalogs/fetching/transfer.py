"""Bring the rows in some boxes from a TAP service into a download's folder, in as few requests as it allows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import Column

from catalogs.base.errors import InputError, ServerDown
from catalogs.base.messages import Message, Option
from catalogs.base.progress import Progress
from catalogs.base.utf8 import utf8_bytes
from catalogs.fetching.adql import ArchiveQuery, all_of, any_of
from catalogs.fetching.failures import SlowQuery
from catalogs.fetching.folder import DownloadFolder
from catalogs.fetching.pieces import Piece
from catalogs.fetching.service import RESUME_REMEDY, TapAnswer, TapClient
from catalogs.regions.region import BoundingCone, Region

MOST_BOXES = 100  # in one query, which is then about 8 kB long
SMALLEST_PIECE_DEG = 1 / 3600
# After this many halvings in a row, a piece has a thousandth of its area. A service that is too slow for that is down.
MOST_TIMEOUTS = 10
# A service may look at every row in a query's cone, and users of ESA's report that queries of the whole sky time out.
_WIDEST_CONE_DEG = 61  # holds an eighth of the sky
_WIDEST_SYNC_DEG2 = 50
_SCATTERED_SHARE = 0.02


class TapTransfer:
    """Asks for one piece of a `region` after another."""

    def __init__(
        self,
        client: TapClient,
        query: ArchiveQuery,
        folder: DownloadFolder,
        region: Region | None,
        max_rows: int,
        progress: Progress,
    ) -> None:
        self.client = client
        self.query = query
        self.folder = folder
        self.region = region
        self.progress = progress
        self.has_few_rows = False  # whether the region is known to hold so few that any query of it is quick
        self._max_rows = max_rows
        self._timeouts = 0  # since the last answer

    def fetch(
        self, name: str, boxes: np.ndarray, margin_deg: float, conditions: Sequence[str], rows_per_deg2: float
    ) -> list[Path]:
        """Store the rows in some boxes that meet some conditions, and return their files.

        The boxes reach `margin_deg` past the region; without a margin, only rows in the region are stored.
        `rows_per_deg2` is a guess, which each answer corrects.
        """
        prefix = name.replace(" ", "") + "-"
        waiting = [Piece.whole(prefix, boxes)]
        total_deg2 = waiting[0].area_deg2
        step = f"Downloading {name}"
        while waiting:
            left_deg2 = sum(each.area_deg2 for each in waiting)
            self.progress.update(step, max(total_deg2 - left_deg2, 0) / total_deg2, 1)
            piece = waiting.pop()
            if self.folder.is_done(piece.name):
                continue
            cone = self._cone_around(piece, margin_deg)
            expected_rows = rows_per_deg2 * piece.area_deg2
            if self.folder.was_split(piece.name) or self._is_too_large(piece, cone, expected_rows):
                waiting += piece.halves()
                continue
            answer = self._ask(piece, cone, conditions, expected_rows)
            if answer and piece.area_deg2:
                rows_per_deg2 = len(answer.table) / piece.area_deg2 * (2 if answer.truncated else 1)
            if answer and not answer.truncated:
                self._store(piece, answer, clip=not margin_deg)
            else:
                waiting += piece.halves()
        self.progress.update(step, 1, 1)
        return self.folder.files(prefix)

    def _cone_around(self, piece: Piece, margin_deg: float) -> BoundingCone:
        cones = [piece.bounding_cone()]
        if self.region:
            whole = self.region.bounding_cone()
            cones.append(whole._replace(radius_deg=whole.radius_deg + margin_deg))
        return min(cones, key=lambda cone: cone.radius_deg)

    def _is_too_large(self, piece: Piece, cone: BoundingCone, expected_rows: float) -> bool:
        """Whether to halve a piece without asking. Half of the limit on rows is left for a wrong guess."""
        if piece.bounding_cone().radius_deg < SMALLEST_PIECE_DEG:
            return False
        too_many_rows = expected_rows > min(self._max_rows, self.client.row_limit) / 2
        too_wide = cone.radius_deg > _WIDEST_CONE_DEG and not (self.has_few_rows or self._is_scattered(piece, cone))
        return too_many_rows or too_wide or len(piece.boxes) > MOST_BOXES

    def _is_scattered(self, piece: Piece, cone: BoundingCone) -> bool:
        """Whether a query needs several cones, since the boxes take up little of one wide cone."""
        is_sparse = cone.area_deg2 > max(_WIDEST_SYNC_DEG2, piece.area_deg2 / _SCATTERED_SHARE)
        return is_sparse and not self.has_few_rows and self.query.archive.several_cones

    def _ask(
        self, piece: Piece, cone: BoundingCone, conditions: Sequence[str], expected_rows: float
    ) -> TapAnswer | None:
        """The answer for a piece; None if the service is too slow for it."""
        query = self.query
        if self._is_scattered(piece, cone):
            groups = _close_groups(piece)
            place = any_of([self._place(group, group.bounding_cone()) for group in groups])
            searched_deg2 = sum(group.bounding_cone().area_deg2 for group in groups)
        else:
            place = self._place(piece, cone)
            searched_deg2 = cone.area_deg2
        max_rows = int(min(self._max_rows, self.client.row_limit))
        is_slow = searched_deg2 > _WIDEST_SYNC_DEG2 and not self.has_few_rows
        as_job = is_slow or expected_rows > query.archive.sync_rows
        is_smallest = piece.bounding_cone().radius_deg < SMALLEST_PIECE_DEG
        try:
            answer = self.client.ask(query.rows([place, *conditions]), max_rows, as_job)
        except SlowQuery as timeout:
            self._timeouts += 1
            if self._timeouts > MOST_TIMEOUTS or is_smallest:
                raise ServerDown(
                    f"{self.client.address} times out even for a piece {120 * cone.radius_deg:.2g} arcmin wide "
                    f"({timeout})",
                    RESUME_REMEDY,
                ) from None
            return None
        self._timeouts = 0
        if answer.truncated and is_smallest:
            raise InputError(
                f"{self.client.address} has more than {len(answer.table):,} rows within an arcsecond, and an answer "
                "holds no more",
                Message("allow more rows, or choose a mirror with {}", Option("url")),
            )
        return answer

    def _place(self, piece: Piece, cone: BoundingCone) -> str:
        return all_of([self.query.in_cone(cone), any_of(list(map(self.query.in_box, piece.boxes)))])

    def _store(self, piece: Piece, answer: TapAnswer, clip: bool) -> None:
        table = answer.table
        spellings = {name.lower(): name for name in table.colnames} | {name: name for name in table.colnames}
        ra, dec = (spellings.get(name) or spellings.get(name.lower()) for name in (self.query.ra, self.query.dec))
        if ra is None or dec is None:
            raise InputError(
                f"{self.client.address} gave no positions, but {', '.join(table.colnames)}",
                Message("check {}", Option("url")),
            )
        columns = {name: _stored_values(table[name]) for name in table.colnames}
        kept = piece.holds(columns[ra], columns[dec])
        if clip and self.region:
            kept &= self.region.contains(columns[ra], columns[dec])
        units = {name: str(table[name].unit or "") for name in table.colnames}
        self.folder.store(piece.name, {name: values[kept] for name, values in columns.items()}, units)


def _close_groups(piece: Piece) -> list[Piece]:
    """A piece's boxes in groups, each of which takes up a fair share of the cone around it."""
    if len(piece.boxes) == 1 or piece.area_deg2 >= _SCATTERED_SHARE * piece.bounding_cone().area_deg2:
        return [piece]
    return [group for half in piece.halves() for group in _close_groups(half)]


def _stored_values(column: Column) -> np.ndarray:
    """A column with NaN or empty text for null. Integers with a null among them are floats if that loses nothing."""
    values = np.asarray(column)
    is_null = np.ma.getmaskarray(column)
    if values.dtype.kind in "iu" and not is_null.any():
        return values.astype(np.int64)
    if values.dtype.kind in "fb" or (values.dtype.kind in "iu" and values.dtype.itemsize < 8):
        return np.where(is_null, np.nan, values)
    return utf8_bytes(np.where(is_null, "", values.astype(str)))
