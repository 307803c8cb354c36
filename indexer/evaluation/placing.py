"""Place frames at random inside a footprint.

A frame's *axes* are three unit vectors: along its x, along its y, and outward through its centre. Its *half size* is
the tangents of half its width and of half its height.
"""

import math
from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.wording import listed
from catalogs.sky.footprint import SAMPLE_STARS, SampledFootprint
from catalogs.sky.sphere import normalised, ra_dec_deg, tangent_frame
from solver.index.reader import Index

_FIRST_BATCH = 250
_TRIES = 4000  # before giving up, and in the largest batch
_LEAST_YIELD = 1 / 2000
_INSIDE_SHARES = (1.0, 0.85, 0.7, 0.5)  # a catalog made from one picture is a little smaller than that picture
_STEPS = (-1, -0.5, 0, 0.5, 1)
_CENTRE_AND_OUTLINE = np.array([(0, 0)] + [(x, y) for x in _STEPS for y in _STEPS if 1 in (abs(x), abs(y))])
_footprints: WeakKeyDictionary[Index, SampledFootprint] = WeakKeyDictionary()


def footprint_of(index: Index) -> SampledFootprint:
    """The footprint of the tier with the most stars. It takes 0.1 s to find, so it is kept as long as the index."""
    if index not in _footprints:
        keys = max(index.tiers, key=lambda tier: tier.stars).arrays["keys"]
        _footprints[index] = SampledFootprint(keys[:: math.ceil(len(keys) / SAMPLE_STARS)])
    return _footprints[index]


def frames_inside(footprint: SampledFootprint, axes: np.ndarray, half_size: Sequence[float]) -> np.ndarray:
    """The axes of those frames that lie inside."""
    if not footprint.whole_sky:
        for x, y in _CENTRE_AND_OUTLINE * half_size:
            axes = axes[footprint.contains(normalised(np.array([x, y, 1]) @ axes))]
    return axes


def random_axes(centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Frames at some centres, with random angles and parities."""
    east, north, outward = tangent_frame(*ra_dec_deg(centres)).transpose(1, 0, 2)
    angle = rng.uniform(0, 2 * math.pi, (len(centres), 1))
    parity = rng.choice([-1, 1], (len(centres), 1))
    across = parity * (np.cos(angle) * east - np.sin(angle) * north)
    up = np.sin(angle) * east + np.cos(angle) * north
    return np.stack([across, up, outward], axis=1)


def random_frames(
    footprints: Sequence[SampledFootprint], half_size: Sequence[float], count: int, seed: int
) -> np.ndarray | None:
    """The (count, 3, 3) axes of frames that lie inside every footprint, or None if almost none fit."""
    rng = np.random.default_rng(seed)
    smallest = min(footprints, key=lambda footprint: footprint.area_deg2)
    found = np.empty((0, 3, 3))
    tried = 0
    while len(found) < count:
        if tried >= _TRIES and len(found) < _LEAST_YIELD * tried:
            return None
        batch = min(tried + _FIRST_BATCH, _TRIES)
        axes = random_axes(smallest.random_points(batch, rng), rng)
        for footprint in footprints:
            axes = frames_inside(footprint, axes, half_size)
        found = np.concatenate([found, axes])
        tried += batch
    return found[:count]


def placed_frames(
    footprints: Mapping[str, SampledFootprint], half_size: Sequence[float], count: int, seed: int
) -> tuple[np.ndarray, float]:
    """As `random_frames`, with the share of their sides that is sure to be inside. Raises `InputError` if none fit.

    Each footprint is named by what it belongs to.
    """
    for share in _INSIDE_SHARES:
        axes = random_frames(list(footprints.values()), [share * half for half in half_size], count, seed)
        if axes is not None:
            return axes, share
    size = " x ".join(f"{math.degrees(2 * math.atan(half)):.3g}" for half in half_size)
    (owner, footprint), *others = footprints.items()
    area = f"{owner}'s footprint of {footprint.inside_deg2:.3g} square degrees"
    if others:
        names = listed([name for name, _ in others])
        raise InputError(f"no field of {size} degrees lies in both {names} and {area}", "give stars of the same sky")
    raise InputError(f"a field of {size} degrees does not fit in {area}", "give a smaller one, in degrees")
