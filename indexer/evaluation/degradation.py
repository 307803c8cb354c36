"""What turns a catalog's stars into a camera's sources."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import kernel
from solver.fit.terms import as_complex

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
    """How a simulated field differs from its catalog. The defaults are those measured on real frames.

    - `noise_px`: the standard deviation of a position on each axis, in pixels, from 0 to 100.
    - `missing`: the share of the catalog's stars that the frame lacks, from 0 to 1.
    - `spurious`: the share of the sources that are no star of the catalog, from 0 to 0.95. They have every brightness.
    - `scatter_mag`: the standard deviation of a star's brightness between the two bands, in magnitudes, from 0 to 10.
    - `limit_mag`: the magnitude of the faintest source, on the catalog's scale; None for no limit.
    - `sources`: the most sources in a field, from 1 to 1,000. The brightest are kept. The default is the paper's.
    - `distortion`: the radial shift at a corner over its distance from the centre, from -0.2 to 0.2. Barrel distortion
      is positive.
    - `blend_px`: a source within this many pixels of a brighter one is lost in it; from 0 to 100.

    Raises `InputError` for a value outside its range.
    """

    noise_px: float = 0.3
    missing: float = 0.1
    spurious: float = 0.1
    scatter_mag: float = 0.5
    limit_mag: float | None = None
    sources: int = 300
    distortion: float = 0.0
    blend_px: float = 2.0

    def __post_init__(self) -> None:
        for name, (low, high) in _BOUNDS.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} is {value}; give a number from {low} to {high}")

    @property
    def catalog_rows(self) -> int:
        """How many of a frame's brightest stars can end up among its sources."""
        promoted = 1.1 + min(self.scatter_mag, 2) * 0.8  # scatter lifts fainter stars among the brightest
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
def _blended(points: np.ndarray, by_x: np.ndarray, radius: float) -> np.ndarray:
    """Which complex points have an earlier one within a radius. `by_x` sorts them by real part."""
    blended = np.zeros(len(points), np.bool_)
    for at, one in enumerate(by_x):
        for other in by_x[at + 1 :]:
            offset = points[other] - points[one]
            if offset.real > radius:
                break
            blended[max(one, other)] |= abs(offset) <= radius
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
    mag = mag + rng.normal(0, how.scatter_mag, len(mag))
    wanted = (np.abs(xy) <= half_px).all(axis=1) & (mag <= (math.inf if how.limit_mag is None else how.limit_mag))
    mag = mag[wanted]
    present = rng.random(len(mag)) >= how.missing

    false = rng.poisson(present.sum() * how.spurious / (1 - how.spurious))
    xy = np.concatenate([xy[wanted], rng.uniform(-half_px, half_px, (false, 2))])
    mag = np.concatenate([mag, rng.choice(mag, false) + rng.normal(0, 0.1, false)])
    order = np.argsort(mag, kind="stable")
    xy = xy[order]
    real = order < len(present)
    present = np.concatenate([present, np.ones(false, bool)])[order]

    points = as_complex(xy[present])
    present[present] = ~_blended(points, np.argsort(points.real), float(how.blend_px))
    reached = np.cumsum(present) <= how.sources
    kept = reached & present
    return Observed(xy=xy[kept], mag=mag[order[kept]], real=real[kept], lost_xy=xy[reached & real & ~present])
