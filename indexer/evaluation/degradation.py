"""What turns a catalog's stars into a camera's sources."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import kernel

_BOUNDS = {
    "noise_px": (0, 100),
    "missing": (0, 1),
    "spurious": (0, 0.95),
    "scatter_mag": (0, 10),
    "limit_mag": (-100, 100),
    "sources": (1, 1000),
    "distortion": (-0.2, 0.2),
    "blend_px": (0, 100),
}


@dataclass(frozen=True)
class Degradation:
    """How a field differs from its catalog. `python -m benchmarks.calibration` measures the defaults on real frames."""

    noise_px: float = 0.3  # standard deviation of a position, on each axis
    missing: float = 0.1  # share of the catalog's stars that the frame lacks
    spurious: float = 0.1  # share of the sources that are no star of the catalog; they come at every brightness
    scatter_mag: float = 0.5  # standard deviation of a star's brightness between the two bands
    limit_mag: float | None = None  # the faintest source, on the catalog's scale
    sources: int = 300  # at most this many, the brightest; the paper's number
    distortion: float = 0.0  # radial shift at a corner over its distance from the centre; barrel is positive
    blend_px: float = 2.0  # a source this close to a brighter one is lost in it

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, (low, high) = getattr(self, setting.name), _BOUNDS[setting.name]
            if value is not None and not low <= value <= high:
                raise InputError(f"{setting.name} is {value}; give a number from {low} to {high}")

    @property
    def catalog_rows(self) -> int:
        """How many of a frame's brightest stars can end up among its sources."""
        promoted = 1.1 + min(self.scatter_mag, 2) * 0.8
        return math.ceil(self.sources * promoted * (1 - self.spurious) / max(1 - self.missing, 0.25)) + 10


REALISTIC = Degradation()
CLEAN = Degradation(noise_px=0, missing=0, spurious=0, scatter_mag=0, blend_px=0)


class Observed(NamedTuple):
    """Positions are measured from the centre of the frame."""

    xy: np.ndarray  # brightest first
    mag: np.ndarray
    real: np.ndarray  # which sources are stars of the catalog
    lost_xy: np.ndarray  # stars bright enough to be sources, but missing or blended


@kernel
def _blended(xy: np.ndarray, by_x: np.ndarray, radius: float) -> np.ndarray:
    """Which rows have an earlier row within a radius."""
    blended = np.zeros(len(xy), np.bool_)
    for at in range(len(xy)):
        for later in range(at + 1, len(xy)):
            a, b = by_x[at], by_x[later]
            if xy[b, 0] - xy[a, 0] > radius:
                break
            blended[max(a, b)] |= math.hypot(xy[a, 0] - xy[b, 0], xy[a, 1] - xy[b, 1]) <= radius
    return blended


def distorted(ideal_xy: np.ndarray, distortion: float, radius_px: float) -> np.ndarray:
    """The pixels p for which p (1 + distortion |p|² / radius²) is the ideal position; NaN where there is none."""
    if not distortion:
        return ideal_xy
    radii = np.linspace(1e-9, 1.1, 2000)
    stretch = 1 + distortion * radii**2
    return ideal_xy / np.interp(np.hypot(*ideal_xy.T) / radius_px, radii * stretch, stretch, right=np.nan)[:, None]


def observed(
    ideal_xy: np.ndarray, mag: np.ndarray, half_px: np.ndarray, how: Degradation, rng: np.random.Generator
) -> Observed:
    """Degrade the stars of one frame, given where a perfect lens puts them."""
    xy = distorted(ideal_xy, how.distortion, math.hypot(*half_px)) + rng.normal(0, how.noise_px, ideal_xy.shape)
    seen = mag + rng.normal(0, how.scatter_mag, len(mag))
    wanted = (np.abs(xy) <= half_px).all(axis=1) & (seen <= (math.inf if how.limit_mag is None else how.limit_mag))
    xy, seen = xy[wanted], seen[wanted]
    present = rng.random(len(xy)) >= how.missing
    false = rng.poisson(present.sum() * how.spurious / (1 - how.spurious))
    xy = np.concatenate([xy, rng.uniform(-half_px, half_px, (false, 2))])
    real = np.arange(len(xy)) < len(seen)
    seen = np.concatenate([seen, rng.choice(seen, false) + rng.normal(0, 0.1, false)])
    order = np.argsort(seen, kind="stable")
    xy, seen, real, present = xy[order], seen[order], real[order], np.r_[present, np.ones(false, bool)][order]
    present[present] = ~_blended(xy[present], np.argsort(xy[present, 0]), float(how.blend_px))
    reached = np.cumsum(present) <= how.sources
    kept = reached & present
    return Observed(xy[kept], seen[kept], real[kept], xy[reached & real & ~present])
