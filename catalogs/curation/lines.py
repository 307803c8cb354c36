"""Find the false sources that plate flaws, satellite trails and diffraction spikes leave along straight lines.

Each source looks among its neighbours for a narrow strip through itself that holds far more sources than the sky on
either side. A cluster raises the sides as much as the strip, so it survives. The verdict on a source depends only on
the sources within LINE_REACH_ARCMIN of it, and not on their order.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import kernel
from catalogs.sky.sphere import ARCMIN, ARCSEC

LINE_REACH_ARCMIN = 8.0

_REACH_RAD = LINE_REACH_ARCMIN * ARCMIN
_REACH_ARCSEC = LINE_REACH_ARCMIN * 60
_HALF_WIDTHS_ARCSEC = (1.0, 2.5, 6.0)
_ZONE_RAD = _REACH_RAD / 2
_KEY_PER_ZONE = 8.0  # more than 2 pi
# Where the sky is crowded, the search shrinks to about this many neighbours.
_MOST_NEIGHBOURS = 600
_RADIUS_STEPS = 256
_DIRECTIONS = 1024
# Repeated detections of one star count once.
_DISTINCT_ARCSEC = 1.0
_FEWEST_MEMBERS = 7
_MOST_MEMBERS = 60
# Log-likelihood ratios. At the first, uniform random skies lose fewer than 1 source in 10,000.
_LINE_EVIDENCE = 20.0
_WORTH_A_LOOK = 5.0
_GAP_ALLOWANCE = 4.0  # how much weaker a stretch may become by reaching out to the source
# A source this much brighter than all but two members of a line is a real star that the line crosses.
_REAL_STAR_MAG = 1.0

_NO_LINE, _MEMBER, _BRIGHTEST_MEMBER, _REAL_STAR = range(4)


class _Neighbours(NamedTuple):
    """Offsets from one source in arcseconds. The arrays are longer than the part in use."""

    x: np.ndarray
    y: np.ndarray
    mag: np.ndarray
    direction: np.ndarray  # in steps of pi / _DIRECTIONS
    spread: np.ndarray  # the steps of direction that one arcsecond spans at that distance


def false_line_sources(vectors: np.ndarray, mag: np.ndarray) -> np.ndarray:
    """Which of some sources, given as unit vectors, belong to a line. The star at the centre of a spike does not."""
    vectors = np.asarray(vectors, dtype=np.float64).reshape(-1, 3)
    ra = np.arctan2(vectors[:, 1], vectors[:, 0]) + np.pi
    dec = np.arctan2(vectors[:, 2], np.hypot(vectors[:, 0], vectors[:, 1]))
    keys = np.floor(dec / _ZONE_RAD) * _KEY_PER_ZONE + ra
    order = np.argsort(keys)
    mask = np.empty(len(order), dtype=bool)
    mask[order] = _judge_all(vectors[order], np.asarray(mag, np.float64)[order], ra[order], dec[order], keys[order])
    return mask


@kernel
def _judge_all(vectors: np.ndarray, mag: np.ndarray, ra: np.ndarray, dec: np.ndarray, keys: np.ndarray) -> np.ndarray:
    n = len(mag)
    near = _Neighbours(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))
    votes = np.empty(3 * _DIRECTIONS + 1, dtype=np.int32)
    mask = np.zeros(n, dtype=np.bool_)
    for source in range(n):
        count = _gather(vectors, mag, keys, ra[source], dec[source], near)
        if count >= _FEWEST_MEMBERS - 1:
            count, radius = _keep_nearest(near, count)
            mask[source] = _is_false(near, count, radius, mag[source], votes)
    return mask


@kernel
def _gather(vectors: np.ndarray, mag: np.ndarray, keys: np.ndarray, ra: float, dec: float, near: _Neighbours) -> int:
    """Fill in the offsets of the sources within reach. `keys` sort them by zone of declination, then by `ra`."""
    sin_ra, cos_ra, sin_dec, cos_dec = -math.sin(ra), -math.cos(ra), math.sin(dec), math.cos(dec)
    reach = 1.001 * _REACH_RAD
    half = math.asin(reach / cos_dec) if cos_dec > reach else 4.0
    count = 0
    for zone in range(math.floor((dec - reach) / _ZONE_RAD), math.floor((dec + reach) / _ZONE_RAD) + 1):
        for turn in (-2 * math.pi, 0.0, 2 * math.pi):
            west, east = max(ra + turn - half, -0.1), min(ra + turn + half, 2 * math.pi + 0.1)
            if half > math.pi:
                west, east = (-0.1, 2 * math.pi + 0.1) if turn == 0 else (1.0, 0.0)
            if west > east:
                continue
            first = np.searchsorted(keys, zone * _KEY_PER_ZONE + west)
            for other in range(first, np.searchsorted(keys, zone * _KEY_PER_ZONE + east)):
                vx, vy, vz = vectors[other, 0], vectors[other, 1], vectors[other, 2]
                x = (vy * cos_ra - vx * sin_ra) / ARCSEC
                y = (vz * cos_dec - (vx * cos_ra + vy * sin_ra) * sin_dec) / ARCSEC
                if _DISTINCT_ARCSEC**2 < x * x + y * y < (0.999 * _REACH_ARCSEC) ** 2:
                    near.x[count], near.y[count], near.mag[count] = x, y, mag[other]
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
        x, y = near.x[k], near.y[k]
        if x * x + y * y < radius * radius:
            near.x[kept], near.y[kept], near.mag[kept] = x, y, near.mag[k]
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
    """Try the two best directions at each width: a source may lie where two spikes cross, or beside a cluster."""
    density = count / (math.pi * radius**2)
    is_false = False
    for half_width in _HALF_WIDTHS_ARCSEC:
        tally = _vote(near, count, half_width, votes)
        lines = brightest = 0
        for _ in range(2):
            best = np.argmax(tally)
            if (
                tally[best] < _FEWEST_MEMBERS - 1
                or _evidence(tally[best], density * 4 * radius * half_width) < _WORTH_A_LOOK
            ):
                break
            last = best
            while last - best < _DIRECTIONS // 8 and tally[(last + 1) % _DIRECTIONS] == tally[best]:
                last += 1
            angle = ((best + last + 1) / (2 * _DIRECTIONS) - 0.5) * math.pi
            verdict = _judge_strip(near, count, angle, half_width, density, own_mag)
            if verdict == _REAL_STAR:
                return False
            lines += verdict != _NO_LINE
            brightest += verdict == _BRIGHTEST_MEMBER
            for step in range(best - _DIRECTIONS // 8, last + _DIRECTIONS // 8):
                tally[step % _DIRECTIONS] = 0
        if brightest == 2:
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
    """The distinct sources in a strip, in order along it, up to a limit on each side of the origin."""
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
            start, stop = along[first], along[end - 1]
            anywhere = max(anywhere, _evidence(end - first, per_arcsec * (stop - start + margin)))
            evidence = _evidence(end - first, per_arcsec * (max(stop, 0) - min(start, 0) + margin))
            if evidence > with_origin:
                with_origin, found = evidence, (first, end)
    return found if with_origin >= anywhere - _GAP_ALLOWANCE else (0, 0)


@kernel
def _judge_strip(near: _Neighbours, count: int, angle: float, half_width: float, density: float, own_mag: float) -> int:
    """Fit a line to the sources near a direction from the origin, and weigh it against the sky on both sides."""
    x, y = near.x[:count], near.y[:count]
    along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
    offset = 0.0
    members = np.zeros(0, dtype=np.int64)
    for fit in range(3):
        members = _members(along, across, half_width)
        first, end = _best_stretch(along[members], 2 * half_width * density, 2 * half_width)
        if first == end:
            return _NO_LINE
        members = members[first:end]
        if fit < 2:
            t, d = along[members] - along[members].mean(), across[members]
            slope = (t * d).sum() / (t * t).sum()
            intercept = d.mean() - slope * along[members].mean()
            across -= intercept + slope * along
            offset -= intercept
    scatter = 1.5 * np.median(np.abs(across[members]))
    if abs(offset) > max(_DISTINCT_ARCSEC, min(half_width, 4 * scatter)):
        return _NO_LINE
    start, stop = min(along[members[0]], 0) - half_width, max(along[members[-1]], 0) + half_width
    side_width = 8 * half_width
    beside = across[(along >= start) & (along <= stop) & (np.abs(across) > 2 * half_width)]
    beside = beside[np.abs(beside) < 2 * half_width + side_width]
    busier_side = max((beside > 0).sum(), (beside < 0).sum())
    expected = 2 * half_width * max(density * (stop - start), busier_side / side_width)
    if _evidence(len(members), expected) < _LINE_EVIDENCE:
        return _NO_LINE
    mags = np.sort(near.mag[members])
    if own_mag < mags[2] - _REAL_STAR_MAG:
        return _REAL_STAR
    return _BRIGHTEST_MEMBER if own_mag < mags[0] else _MEMBER
