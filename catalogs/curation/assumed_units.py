"""Refuse positions and motions whose unit or sign is not stated, unless their values leave only one reading."""

from collections.abc import Generator, Iterable
from contextlib import closing

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting, joined
from catalogs.curation.astrometry import SkyColumns
from catalogs.curation.binding import Binding
from catalogs.curation.motion import FASTEST_MAS_YR
from catalogs.curation.motion_columns import MotionColumns, is_null_code
from catalogs.curation.outlines import SkyOutline, convex_outline
from catalogs.curation.units import DEGREES_PER
from catalogs.expressions.values import BatchValues

_BATCH_ROWS = 20_000
_HOURS_PER_TURN = 24
_ROUNDING = 1.002  # lets 6.29 pass for 2 pi
# The degrees in one unit of RA and of Dec.
_READINGS = {"degrees": (1.0, 1.0), "hours": (DEGREES_PER["hourangle"], 1.0), "radians": (DEGREES_PER["rad"],) * 2}
_ROWS_FOR_A_SHAPE = 50
# Formats in which a number is as its author wrote it. The others store integers, which have no -0.
_WRITTEN_FORMATS = ("text", "CDS", "IPAC")
_ZEROS_TO_JUDGE = 20
_MOTIONS_TO_JUDGE = 5000
_MOST_ROWS_FOR_MOTIONS = 1_000_000
# The median motion is 1.4 mas/yr in the Small Magellanic Cloud, and 110 in the Hyades. Below the first limit lie the
# nearest stars in arcsec/yr, and above the second the most distant in microarcsec/yr.
_SLOW_MAS_YR = 1.2
_FAST_MAS_YR = 300
_STILL_MAS_YR = 0.02  # less than any survey's error, in one component


def require_position_units(bindings: Iterable[Binding]) -> None:
    """Raise `InputError` if the positions of a catalog's tables could be in hours or radians as well as in degrees.

    Reading ends at the first row that can only be in degrees, which is nearly always among the first.
    """
    outline = np.empty((0, 2))
    readings = {"hours", "radians"}
    path = None
    rows = 0
    for binding in bindings:
        sky = SkyColumns(binding)
        path = path or binding.table.path
        if sky.ra.unit_deg is not None or _recorded_range_is_degrees(sky):
            return
        if not sky.frame.is_equatorial:
            readings.discard("hours")
        if sky.dec.unit_deg is not None:
            readings.discard("radians")
        with closing(_decimal_positions(sky)) as batches:
            for points, has_sexagesimal_dec in batches:
                if not len(points):
                    return
                rows += len(points)
                outline = np.concatenate([outline, points])
                readings = {name for name in readings if _fits(outline, name)}
                if has_sexagesimal_dec:
                    readings.discard("radians")
                if not readings:
                    return
                outline = convex_outline(outline)
    if len(outline) and not _is_shaped_only_in_degrees(outline, rows, readings):
        raise _unclear_positions(path, outline, readings)


def _recorded_range_is_degrees(sky: SkyColumns) -> bool:
    ranges = (sky.ra.range_deg(sky.table, group) for group in sky.table.row_groups())
    return any(ends and _HOURS_PER_TURN * _ROUNDING < ends[0] <= ends[1] <= 360 for ends in ranges)


def _decimal_positions(sky: SkyColumns) -> Generator[tuple[np.ndarray, bool], None, None]:
    """For each batch with positions: those whose RA is a decimal, as written, and whether any Dec is sexagesimal."""
    with closing(sky.table.batches([sky.ra.name, *sky.dec.names], _BATCH_ROWS)) as batches:
        for batch in batches:
            batch.lenient = True
            ra, marks = batch.angle(sky.ra.name)
            dec = sky.dec.degrees(batch)
            if (rows := (np.abs(ra) <= 360) & (np.abs(dec) <= 90)).any():
                rows &= marks is None or marks == ""
                yield np.column_stack([ra[rows], dec[rows]]), batch.angle(sky.dec.name)[1] is not None


def _fits(points: np.ndarray, reading: str) -> bool:
    """Whether some RA and Dec are all on the sky when they are read in hours or radians. RA may start at -180°."""
    ra, dec = (points * _READINGS[reading] / _ROUNDING).T
    return bool(ra.min() >= -180 and ra.max() <= 360 and np.abs(dec).max() <= 90)


def _is_shaped_only_in_degrees(corners: np.ndarray, rows: int, others: set[str]) -> bool:
    """Whether the footprint is that of a cone or of a detector in degrees, and in no other unit."""
    if rows < _ROWS_FOR_A_SHAPE:
        return False
    rivals = [SkyOutline(corners * _READINGS[name]) for name in others]
    return SkyOutline(corners).is_plainer_than(rivals)


def _unclear_positions(path: object, outline: np.ndarray, others: set[str]) -> InputError:
    west, south = outline.min(axis=0)
    east, north = outline.max(axis=0)
    units = {"radians": {"ra": "rad", "dec": "rad"}, "hours": {"ra": "hour"}}
    names = [name for name in units if name in others]
    choices = [Setting("units", units[name]) for name in names]
    return InputError(
        f"{path} declares no unit, and RA runs from {west:.4g} to {east:.4g} and Dec from {south:.4g} to {north:.4g}, "
        f"which looks like {' or '.join(names)} as much as degrees",
        Message("say which with {} or {}", joined(", ", choices), Setting("units", {"ra": "deg"})),
    )


def require_signs(bindings: Iterable[Binding]) -> None:
    """Raise `InputError` if split declinations between -1 and 0 degrees may have lost their sign.

    One such row that has kept its sign shows that the others have too.
    """
    doubtful = ""
    for binding in bindings:
        table = binding.table
        dec = SkyColumns(binding).dec
        if dec.split is None or dec.split.sign:
            continue
        at_zero = bare = 0
        has_neighbours = False  # between -2 and -1 degrees
        with closing(table.batches(dec.names)) as batches:
            for batch in batches:
                batch.lenient = True
                degrees = dec.degrees(batch)
                if ((degrees > -1) & (degrees < 0)).any():
                    return
                rows = (degrees > 0) & (degrees < 1)
                at_zero += int(rows.sum())
                bare += int((rows & np.isin(batch.text(dec.name), ["0", "0.0"])).sum())
                has_neighbours |= bool(((degrees > -2) & (degrees <= -1)).any())
        least_bare = _ZEROS_TO_JUDGE if table.format in _WRITTEN_FORMATS else 1
        if bare >= least_bare or (has_neighbours and at_zero >= _ZEROS_TO_JUDGE):
            doubtful = doubtful or f"{table.path}: the declination is split, and {dec.name} is 0 in {at_zero:,} rows"
    if doubtful:
        raise InputError(
            f"{doubtful} but never -0, so the sign of those south of the equator may be lost",
            "add a column dec_sign of + and -, or give the declination in one column",
        )


def motion_doubt(bindings: Iterable[Binding]) -> InputError | None:
    """Why the motions of some tables, which state no unit, may not be in mas/yr; None if they are."""
    samples = []
    subject = ""
    for binding in bindings:
        motion = MotionColumns(binding)
        if motion.columns and not motion.has_stated_unit:
            samples.append(_first_motions(motion))
            subject = subject or f"{' and '.join(motion.names)} of {binding.table.path.name} declare no unit"
    sizes = np.abs(np.concatenate([np.empty((0, 2)), *samples]))
    if not len(sizes):
        return None
    speeds = np.hypot(*sizes.T)
    median = np.median(speeds)
    is_slow = median < _SLOW_MAS_YR and np.percentile(speeds, 99) < FASTEST_MAS_YR / 1000
    is_still = any(np.median(axis[axis > 0]) < _STILL_MAS_YR for axis in sizes.T if axis.any())
    if not (is_slow or is_still or median > _FAST_MAS_YR):
        return None
    other = "uas/yr" if median > _FAST_MAS_YR else "arcsec/yr"
    return InputError(
        f"{subject}, and with a median of {median:.3g} the motions could be in {other} or another unit as well as in "
        "mas/yr",
        Message(
            "say which with {} (or mas/yr, deg/yr, rad/yr, s/yr), or leave them out with {}",
            Setting("units", {"motion": other}),
            Setting("curate", {"keep_motions": "false"}),
        ),
    )


def _first_motions(motion: MotionColumns) -> np.ndarray:
    """The first motions of a table that are neither missing nor zero, as written."""
    sentinels = motion.binding.sentinels(set(), set(motion.names))
    found = np.empty((0, 2))
    rows = 0
    with closing(motion.binding.table.batches(motion.names, _BATCH_ROWS)) as batches:
        for batch in batches:
            batch.lenient = True
            values = BatchValues(batch, sentinels)
            pairs = np.column_stack([values.numbers(name) for name in motion.names])
            is_motion = np.isfinite(pairs).all(axis=1) & pairs.any(axis=1) & ~is_null_code(*pairs.T)
            found = np.concatenate([found, pairs[is_motion]])
            rows += len(batch)
            if len(found) >= _MOTIONS_TO_JUDGE or rows >= _MOST_ROWS_FOR_MOTIONS:
                break
    return found
