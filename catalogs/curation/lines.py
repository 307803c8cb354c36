"""Find the false stars that plate flaws, satellite trails and diffraction spikes leave along straight lines.

Each row looks among its neighbours for a narrow strip through itself that holds far more rows than the sky on
either side. A cluster raises the sides as much as the strip, so it survives. The verdict on a row depends only on
the rows within LINE_REACH_ARCMIN of it, and not on their order.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel
from catalogs.sky.quadtree import first_at_least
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


class _Scratch(NamedTuple):
    """Room to work in. Array expressions would need none, but take several times as long to compile."""

    votes: np.ndarray  # for each direction
    rings: np.ndarray  # the neighbours at each step of radius
    along: np.ndarray  # the offset of each neighbour along a strip
    across: np.ndarray
    misses: np.ndarray  # how far a member lies from the fitted line
    members: np.ndarray  # numbers of neighbours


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
    near = _Neighbours(*np.empty((len(_Neighbours._fields), len(order))))
    scratch = _Scratch(
        votes=np.empty(_DIRECTIONS, np.int64),
        rings=np.empty(_RADIUS_STEPS, np.int64),
        along=np.empty(len(order)),
        across=np.empty(len(order)),
        misses=np.empty(len(order)),
        members=np.empty(len(order), np.int64),
    )
    mask = np.zeros(len(order), dtype=bool)
    _judge_all(zones, near, scratch, mask)
    mask[order] = mask.copy()
    return mask


@hot_kernel
def _judge_all(zones: _Zones, near: _Neighbours, scratch: _Scratch, mask: np.ndarray) -> None:
    for row in range(len(mask)):
        count = _gather(zones, zones.ra[row], zones.dec[row], near)
        if count >= _FEWEST_MEMBERS - 1:
            count, radius = _keep_nearest(near, count, scratch.rings)
            mask[row] = _is_false(near, count, radius, zones.mag[row], scratch)


@hot_kernel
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
            first = first_at_least(zones.keys, zone * _KEY_PER_ZONE + west, 0, len(zones.keys))
            end = first_at_least(zones.keys, zone * _KEY_PER_ZONE + east, first, len(zones.keys))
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


@hot_kernel
def _keep_nearest(near: _Neighbours, count: int, rings: np.ndarray) -> tuple[int, float]:
    """Thin a crowd to its nearest members and work out their directions. Returns their number and the radius."""
    radius = _REACH_ARCSEC
    if count > _MOST_NEIGHBOURS:
        rings[:] = 0
        for k in range(count):
            rings[int(math.sqrt(near.x[k] ** 2 + near.y[k] ** 2) * (_RADIUS_STEPS / _REACH_ARCSEC))] += 1
        steps = within = 0
        while within < _MOST_NEIGHBOURS:
            within += rings[steps]
            steps += 1
        radius *= steps / _RADIUS_STEPS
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


@hot_kernel
def _evidence(found: float, expected: float) -> float:
    """The log-likelihood ratio of an excess in a Poisson count."""
    return found * math.log(found / expected) - (found - expected) if found > expected else 0.0


@hot_kernel
def _is_false(near: _Neighbours, count: int, radius: float, own_mag: float, scratch: _Scratch) -> bool:
    """Try the two best directions at each width: a row may lie where two spikes cross, or beside a cluster."""
    density = count / (math.pi * radius**2)
    tally = scratch.votes
    is_false = False
    for half_width in _HALF_WIDTHS_ARCSEC:
        _vote(near, count, half_width, tally)
        lines = brightest = 0
        expected = density * 4 * radius * half_width  # in a strip across the whole circle
        for _ in range(_LINES_TRIED):
            best = _most_voted(tally)
            if tally[best] < _FEWEST_MEMBERS - 1 or _evidence(tally[best], expected) < _WORTH_A_LOOK:
                break
            last = best
            while last - best < _SAME_LINE_STEPS and tally[(last + 1) % _DIRECTIONS] == tally[best]:
                last += 1
            angle = ((best + last + 1) / (2 * _DIRECTIONS) - 0.5) * math.pi
            verdict = _judge_strip(near, count, angle, half_width, density, own_mag, scratch)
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


@hot_kernel
def _vote(near: _Neighbours, count: int, half_width: float, votes: np.ndarray) -> None:
    """For each direction, count the neighbours that lie in the strip along it."""
    votes[:] = 0
    total = 0  # at first, of the neighbours whose range of directions wraps around
    for k in range(count):
        spread = min(half_width * near.spread[k], _DIRECTIONS / 2 - 1)
        first = int(_DIRECTIONS + near.direction[k] - spread)
        end = int(_DIRECTIONS + near.direction[k] + spread) + 1
        votes[first % _DIRECTIONS] += 1
        votes[end % _DIRECTIONS] -= 1
        total += end // _DIRECTIONS - first // _DIRECTIONS
    for step in range(_DIRECTIONS):
        total += votes[step]
        votes[step] = total


@hot_kernel
def _most_voted(votes: np.ndarray) -> int:
    most = best = 0
    for step in range(_DIRECTIONS):
        most = max(most, votes[step])
    while votes[best] < most:
        best += 1
    return best


@hot_kernel
def _sort_by(values: np.ndarray, rows: np.ndarray) -> None:
    """Put some row numbers in the order of their values, by Shell's method."""
    gap = len(rows)
    while gap > 1:
        gap = gap // 3 + 1
        for start in range(gap, len(rows)):
            row = rows[start]
            at = start
            while at >= gap and values[rows[at - gap]] > values[row]:
                rows[at] = rows[at - gap]
                at -= gap
            rows[at] = row


@hot_kernel
def _members(scratch: _Scratch, count: int, half_width: float) -> tuple[int, int]:
    """List the distinct rows in a strip, in order along it. Returns the range of those near enough to the origin."""
    along = scratch.along
    members = scratch.members
    inside = 0
    for k in range(count):
        members[inside] = k
        inside += abs(scratch.across[k]) <= half_width
    _sort_by(along, members[:inside])
    kept = behind = 0
    for k in members[:inside]:
        if kept == 0 or along[k] - along[members[kept - 1]] > max(_DISTINCT_ARCSEC, half_width / 2):
            members[kept] = k
            kept += 1
            behind += along[k] < 0
    return max(0, behind - _MOST_MEMBERS // 2), min(kept, behind + _MOST_MEMBERS // 2)


@hot_kernel
def _best_stretch(scratch: _Scratch, low: int, high: int, per_arcsec: float, margin: float) -> tuple[int, int]:
    """The run of members that is the strongest evidence of a line, if the origin belongs to it; else an empty one."""
    anywhere = with_origin = 0.0
    found = (0, 0)
    for first in range(low, high):
        for end in range(first + _FEWEST_MEMBERS - 1, high + 1):
            start = scratch.along[scratch.members[first]]
            stop = scratch.along[scratch.members[end - 1]]
            anywhere = max(anywhere, _evidence(end - first, per_arcsec * (stop - start + margin)))
            evidence = _evidence(end - first, per_arcsec * (max(stop, 0.0) - min(start, 0.0) + margin))
            if evidence > with_origin:
                with_origin = evidence
                found = (first, end)
    return found if with_origin >= anywhere - _GAP_ALLOWANCE else (0, 0)


@hot_kernel
def _straighten(scratch: _Scratch, count: int, members: np.ndarray) -> float:
    """Fit a line to some members, and measure `across` from it. Returns how far it passes from the old origin."""
    along = scratch.along
    across = scratch.across
    sum_along = sum_across = covariance = variance = 0.0
    for k in members:
        sum_along += along[k]
        sum_across += across[k]
    middle = sum_along / len(members)
    for k in members:
        covariance += (along[k] - middle) * across[k]
        variance += (along[k] - middle) * (along[k] - middle)
    slope = covariance / variance
    intercept = sum_across / len(members) - slope * middle
    for k in range(count):
        across[k] -= intercept + slope * along[k]
    return intercept


@hot_kernel
def _median_miss(scratch: _Scratch, members: np.ndarray) -> float:
    """The median distance of some members from the line. It reorders them."""
    misses = scratch.misses
    for k in members:
        misses[k] = abs(scratch.across[k])
    _sort_by(misses, members)
    return (misses[members[(len(members) - 1) // 2]] + misses[members[len(members) // 2]]) / 2


@hot_kernel
def _busier_side(scratch: _Scratch, count: int, start: float, stop: float, half_width: float) -> float:
    """The rows beside a stretch of a strip, per arcsecond of width, on the side that has more."""
    side_start = _SIDE_START * half_width
    side_width = _SIDE_WIDTH * half_width
    left = right = 0
    for k in range(count):
        if start <= scratch.along[k] <= stop and side_start < abs(scratch.across[k]) < side_start + side_width:
            left += scratch.across[k] > 0
            right += scratch.across[k] < 0
    return max(left, right) / side_width


@hot_kernel
def _judge_strip(
    near: _Neighbours, count: int, angle: float, half_width: float, density: float, own_mag: float, scratch: _Scratch
) -> int:
    """Fit a line to the rows near a direction from the origin, and weigh it against the sky on both sides."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    for k in range(count):
        scratch.along[k] = near.x[k] * cos + near.y[k] * sin
        scratch.across[k] = near.y[k] * cos - near.x[k] * sin
    offset = 0.0
    for fit in range(_REFITS + 1):
        low, high = _members(scratch, count, half_width)
        first, end = _best_stretch(scratch, low, high, 2 * half_width * density, 2 * half_width)
        if first == end:
            return _NO_LINE
        members = scratch.members[first:end]
        if fit < _REFITS:
            offset -= _straighten(scratch, count, members)
    start = min(scratch.along[members[0]], 0.0) - half_width
    stop = max(scratch.along[members[-1]], 0.0) + half_width
    scatter = _SIGMA_PER_MEDIAN * _median_miss(scratch, members)
    if abs(offset) > max(_DISTINCT_ARCSEC, min(half_width, _MOST_OFFSET_SIGMAS * scatter)):
        return _NO_LINE
    expected = 2 * half_width * max(density * (stop - start), _busier_side(scratch, count, start, stop, half_width))
    if _evidence(len(members), expected) < _LINE_EVIDENCE:
        return _NO_LINE
    _sort_by(near.mag, members)
    if own_mag < near.mag[members[_BRIGHT_MEMBERS]] - _REAL_STAR_MAG:
        return _REAL_STAR
    return _BRIGHTEST_MEMBER if own_mag < near.mag[members[0]] else _MEMBER
