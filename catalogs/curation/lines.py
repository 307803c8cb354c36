"""Find the false stars that plate flaws, satellite trails and diffraction spikes leave along straight lines.

Each row looks among its neighbours for a narrow strip through itself that holds far more rows than the sky on
either side. A cluster raises the sides as much as the strip, so it survives. The verdict on a row depends only on
the rows within LINE_REACH_ARCMIN of it, and not on their order.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from catalogs.sky.sphere import ARCMIN, ARCSEC
from catalogs.sky.vectors import row_vector

LINE_REACH_ARCMIN = 8.0

_REACH_RAD = LINE_REACH_ARCMIN * ARCMIN
_REACH_ARCSEC = LINE_REACH_ARCMIN * 60
_HALF_WIDTHS_ARCSEC = (1.0, 2.5, 6.0)
_ZONE_RAD = _REACH_RAD / 2
_KEY_PER_ZONE = 8.0  # more than a turn, with room for _SLACK_RAD at both ends
_TURN = 2 * math.pi
_SLACK_RAD = 0.1
# Zones are searched a little beyond the reach, and rows are kept a little within it, so rounding decides nothing.
_SEARCH_RAD = 1.001 * _REACH_RAD
_KEEP_ARCSEC = 0.999 * _REACH_ARCSEC
# Where the sky is crowded, the search shrinks to about this many neighbours.
_MOST_NEIGHBOURS = 600
_RADIUS_STEPS = 256
_DIRECTIONS = 1024
_SAME_LINE_STEPS = _DIRECTIONS // 8  # directions closer than this are not tried as a second line
_LINES_TRIED = 2
_REFITS = 2
_SIGMA_PER_MEDIAN = 1.5  # of the absolute residuals
_MOST_OFFSET_SIGMAS = 4
# The sky beside a strip is sampled from this distance and over this width, in half widths of the strip.
_SIDE_START = 2
_SIDE_WIDTH = 8
# Repeated detections of one star count once.
_DISTINCT_ARCSEC = 1.0
_FEWEST_MEMBERS = 7
_MOST_MEMBERS = 60
# Log-likelihood ratios. At the first, uniform random skies lose fewer than 1 row in 10,000.
_LINE_EVIDENCE = 20.0
_WORTH_A_LOOK = 5.0
_GAP_ALLOWANCE = 4.0  # how much weaker a stretch may become by reaching out to the row
# A row this much brighter than all but a few members of a line is a real star that the line crosses.
_REAL_STAR_MAG = 1.0
_BRIGHT_MEMBERS = 2

_NO_LINE, _MEMBER, _BRIGHTEST_MEMBER, _REAL_STAR = range(4)


class _Neighbours(NamedTuple):
    """Offsets from one row in arcseconds. The arrays are longer than the part in use."""

    x: np.ndarray
    y: np.ndarray
    mag: np.ndarray
    direction: np.ndarray  # in steps of pi / _DIRECTIONS
    spread: np.ndarray  # the steps of direction that one arcsecond spans at that distance


class _Zones(NamedTuple):
    """Rows sorted by their keys: by zone of declination, and then by right ascension."""

    keys: np.ndarray
    vectors: np.ndarray
    mag: np.ndarray
    ra: np.ndarray  # radians, counted from RA 180°
    dec: np.ndarray


def false_line_sources(vectors: np.ndarray, mag: np.ndarray) -> np.ndarray:
    """Which of some rows, given as unit vectors, belong to a line. The star at the centre of a spike does not."""
    vectors = np.asarray(vectors, dtype=np.float64).reshape(-1, 3)
    x, y, z = vectors.T
    ra = np.arctan2(y, x) + np.pi
    dec = np.arctan2(z, np.hypot(x, y))
    keys = np.floor(dec / _ZONE_RAD) * _KEY_PER_ZONE + ra
    order = np.argsort(keys)
    zones = _Zones(keys[order], vectors[order], np.asarray(mag, np.float64)[order], ra[order], dec[order])
    mask = np.empty(len(order), dtype=bool)
    mask[order] = _judge_all(zones, _Neighbours(*np.empty((len(_Neighbours._fields), len(order)))))
    return mask


@kernel
def _judge_all(zones: _Zones, near: _Neighbours) -> np.ndarray:
    votes = np.empty(3 * _DIRECTIONS + 1, dtype=np.int32)
    mask = np.zeros(len(zones.mag), dtype=np.bool_)
    for row in range(len(mask)):
        count = _gather(zones, zones.ra[row], zones.dec[row], near)
        if count >= _FEWEST_MEMBERS - 1:
            count, radius = _keep_nearest(near, count)
            mask[row] = _is_false(near, count, radius, zones.mag[row], votes)
    return mask


@kernel
def _gather(zones: _Zones, ra: float, dec: float, near: _Neighbours) -> int:
    """Fill in the offsets of the rows within reach of a position, and return their number."""
    sin_ra = -math.sin(ra)
    cos_ra = -math.cos(ra)
    sin_dec = math.sin(dec)
    cos_dec = math.cos(dec)
    around_pole = cos_dec <= _SEARCH_RAD
    half_width = math.inf if around_pole else math.asin(_SEARCH_RAD / cos_dec)
    first_zone = math.floor((dec - _SEARCH_RAD) / _ZONE_RAD)
    last_zone = math.floor((dec + _SEARCH_RAD) / _ZONE_RAD)
    count = 0
    for zone in range(first_zone, last_zone + 1):
        for turn in (-_TURN, 0.0, _TURN):
            west = max(ra + turn - half_width, -_SLACK_RAD)
            east = min(ra + turn + half_width, _TURN + _SLACK_RAD)
            if west > east or (around_pole and turn != 0):
                continue
            first = np.searchsorted(zones.keys, zone * _KEY_PER_ZONE + west)
            end = np.searchsorted(zones.keys, zone * _KEY_PER_ZONE + east)
            for other in range(first, end):
                vx, vy, vz = row_vector(zones.vectors, other)
                x = (vy * cos_ra - vx * sin_ra) / ARCSEC
                y = (vz * cos_dec - (vx * cos_ra + vy * sin_ra) * sin_dec) / ARCSEC
                if _DISTINCT_ARCSEC**2 < x * x + y * y < _KEEP_ARCSEC**2:
                    near.x[count] = x
                    near.y[count] = y
                    near.mag[count] = zones.mag[other]
                    count += 1
    return count


@kernel
def _keep_nearest(near: _Neighbours, count: int) -> tuple[int, float]:
    """Thin a crowd to its nearest members and work out their directions. Returns their number and the radius."""
    radius = _REACH_ARCSEC
    if count > _MOST_NEIGHBOURS:
        rings = np.zeros(_RADIUS_STEPS, dtype=np.int64)
        for k in range(count):
            rings[int(math.sqrt(near.x[k] ** 2 + near.y[k] ** 2) * (_RADIUS_STEPS / _REACH_ARCSEC))] += 1
        radius *= (1 + np.searchsorted(np.cumsum(rings), _MOST_NEIGHBOURS)) / _RADIUS_STEPS
    kept = 0
    for k in range(count):
        x = near.x[k]
        y = near.y[k]
        if x * x + y * y < radius * radius:
            near.x[kept] = x
            near.y[kept] = y
            near.mag[kept] = near.mag[k]
            near.direction[kept] = (math.atan(y / x) / math.pi + 0.5) * _DIRECTIONS
            near.spread[kept] = _DIRECTIONS / math.pi / math.sqrt(x * x + y * y)
            kept += 1
    return kept, radius


@kernel
def _evidence(found: float, expected: float) -> float:
    """The log-likelihood ratio of an excess in a Poisson count."""
    return found * math.log(found / expected) - (found - expected) if found > expected else 0.0


@kernel
def _is_false(near: _Neighbours, count: int, radius: float, own_mag: float, votes: np.ndarray) -> bool:
    """Try the two best directions at each width: a row may lie where two spikes cross, or beside a cluster."""
    density = count / (math.pi * radius**2)
    is_false = False
    for half_width in _HALF_WIDTHS_ARCSEC:
        tally = _vote(near, count, half_width, votes)
        lines = brightest = 0
        expected = density * 4 * radius * half_width  # in a strip across the whole circle
        for _ in range(_LINES_TRIED):
            best = np.argmax(tally)
            if tally[best] < _FEWEST_MEMBERS - 1 or _evidence(tally[best], expected) < _WORTH_A_LOOK:
                break
            last = best
            while last - best < _SAME_LINE_STEPS and tally[(last + 1) % _DIRECTIONS] == tally[best]:
                last += 1
            angle = ((best + last + 1) / (2 * _DIRECTIONS) - 0.5) * math.pi
            verdict = _judge_strip(near, count, angle, half_width, density, own_mag)
            if verdict == _REAL_STAR:
                return False
            lines += verdict != _NO_LINE
            brightest += verdict == _BRIGHTEST_MEMBER
            for step in range(best - _SAME_LINE_STEPS, last + _SAME_LINE_STEPS):
                tally[step % _DIRECTIONS] = 0
        if brightest == _LINES_TRIED:  # it is the star at the centre of a cross
            return False
        is_false |= lines > 0
    return is_false


@kernel
def _vote(near: _Neighbours, count: int, half_width: float, votes: np.ndarray) -> np.ndarray:
    """For each direction, how many neighbours lie in the strip along it."""
    votes[:] = 0
    for k in range(count):
        spread = min(half_width * near.spread[k], _DIRECTIONS / 2 - 1)
        votes[int(_DIRECTIONS + near.direction[k] - spread)] += 1
        votes[int(_DIRECTIONS + near.direction[k] + spread) + 1] -= 1
    for step in range(1, 3 * _DIRECTIONS):
        votes[step] += votes[step - 1]
    for step in range(_DIRECTIONS):  # directions wrap around
        votes[step] += votes[step + _DIRECTIONS] + votes[step + 2 * _DIRECTIONS]
    return votes[:_DIRECTIONS]


@kernel
def _members(along: np.ndarray, across: np.ndarray, half_width: float) -> np.ndarray:
    """The distinct rows in a strip, in order along it, up to a limit on each side of the origin."""
    inside = np.flatnonzero(np.abs(across) <= half_width)
    inside = inside[np.argsort(along[inside])]
    kept = 0
    for k in inside:
        if kept == 0 or along[k] - along[inside[kept - 1]] > max(_DISTINCT_ARCSEC, half_width / 2):
            inside[kept] = k
            kept += 1
    middle = np.searchsorted(along[inside[:kept]], 0.0)
    return inside[max(0, middle - _MOST_MEMBERS // 2) : min(kept, middle + _MOST_MEMBERS // 2)]


@kernel
def _best_stretch(along: np.ndarray, per_arcsec: float, margin: float) -> tuple[int, int]:
    """The run of members that is the strongest evidence of a line, if the origin belongs to it; else an empty one."""
    anywhere = with_origin = 0.0
    found = (0, 0)
    for first in range(len(along)):
        for end in range(first + _FEWEST_MEMBERS - 1, len(along) + 1):
            start = along[first]
            stop = along[end - 1]
            anywhere = max(anywhere, _evidence(end - first, per_arcsec * (stop - start + margin)))
            evidence = _evidence(end - first, per_arcsec * (max(stop, 0) - min(start, 0) + margin))
            if evidence > with_origin:
                with_origin = evidence
                found = (first, end)
    return found if with_origin >= anywhere - _GAP_ALLOWANCE else (0, 0)


@kernel
def _judge_strip(near: _Neighbours, count: int, angle: float, half_width: float, density: float, own_mag: float) -> int:
    """Fit a line to the rows near a direction from the origin, and weigh it against the sky on both sides."""
    x = near.x[:count]
    y = near.y[:count]
    along = x * math.cos(angle) + y * math.sin(angle)
    across = y * math.cos(angle) - x * math.sin(angle)
    offset = 0.0
    members = np.zeros(0, dtype=np.int64)
    for fit in range(_REFITS + 1):
        members = _members(along, across, half_width)
        first, end = _best_stretch(along[members], 2 * half_width * density, 2 * half_width)
        if first == end:
            return _NO_LINE
        members = members[first:end]
        if fit < _REFITS:
            middle = along[members].mean()
            centred = along[members] - middle
            slope = (centred * across[members]).sum() / (centred * centred).sum()
            intercept = across[members].mean() - slope * middle
            across -= intercept + slope * along
            offset -= intercept
    scatter = _SIGMA_PER_MEDIAN * np.median(np.abs(across[members]))
    if abs(offset) > max(_DISTINCT_ARCSEC, min(half_width, _MOST_OFFSET_SIGMAS * scatter)):
        return _NO_LINE
    start = min(along[members[0]], 0) - half_width
    stop = max(along[members[-1]], 0) + half_width
    side_start = _SIDE_START * half_width
    side_width = _SIDE_WIDTH * half_width
    beside = across[(along >= start) & (along <= stop) & (np.abs(across) > side_start)]
    beside = beside[np.abs(beside) < side_start + side_width]
    busier_side = max((beside > 0).sum(), (beside < 0).sum())
    expected = 2 * half_width * max(density * (stop - start), busier_side / side_width)
    if _evidence(len(members), expected) < _LINE_EVIDENCE:
        return _NO_LINE
    mags = np.sort(near.mag[members])
    if own_mag < mags[_BRIGHT_MEMBERS] - _REAL_STAR_MAG:
        return _REAL_STAR
    return _BRIGHTEST_MEMBER if own_mag < mags[0] else _MEMBER
