"""What turns a catalog's stars into a camera's sources."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import inline_kernel, kernel
from solver.camera.pixels import as_complex, as_xy
from solver.trial import COUNT_SLOPE

_BOUNDS = {
    "noise_px": (0, 100),
    "missing": (0, 1),
    "spurious": (0, 0.95),
    "scatter_mag": (0, 10),
    "limit_mag": (-100, 100),
    "sources": (1, 1000),
    "distortion": (-0.2, 0.2),
    "blend_px": (0, 100),
    "strays": (0, 1),
}
NO_STAR = -1  # in place of the row or the key of a source that is no star of the catalog
# A camera of unknown depth is taken to see this many stars in its median field. That is a short exposure: about five in
# six of the real pictures in `benchmarks.forecast` are deeper.
ASSUMED_STARS = 50
_PAPERS_SOURCES = 300
_STRAY_NOISES = 5  # a stray's error, over the usual one


@dataclass(frozen=True)
class Degradation:
    """How a simulated field differs from its catalog. The defaults are those of a typical real frame.

    `limit_mag` and `sources` give the camera's depth. With neither, it is a short exposure: it reaches the magnitude at
    which its median field holds 50 stars of the catalog.

    - `noise_px`: the standard deviation of a position on each axis, in pixels, from 0 to 100.
    - `missing`: the share of the catalog's stars that the frame lacks, from 0 to 1.
    - `spurious`: the share of the sources that are no star of the catalog, from 0 to 0.95. They have every brightness.
    - `scatter_mag`: the standard deviation of a star's brightness between the two bands, in magnitudes, from 0 to 10.
    - `limit_mag`: the magnitude of the faintest source, on the catalog's scale.
    - `sources`: the most sources in a field, from 1 to 1,000. The brightest are kept. None is the paper's
      300.
    - `distortion`: the radial shift at a corner over its distance from the centre, from -0.2 to 0.2. Barrel distortion
      is positive.
    - `blend_px`: a source within this many pixels of a brighter one is lost in it, and pulls it to their centre of
      light; from 0 to 100.
    - `strays`: the share of the stars whose position error is five times `noise_px`, from 0 to 1. Real ones are close
      doubles, saturated, or have moved.
    - `past_catalog`: whether the camera also sees stars that are too faint for the catalog, until it has `sources` or
      reaches `limit_mag`. With scatter, some of them outshine the catalog's stars, and push those off the list.

    Raises `InputError` for a value outside its range.
    """

    noise_px: float = 0.3
    missing: float = 0.1
    spurious: float = 0.1
    scatter_mag: float = 0.5
    limit_mag: float | None = None
    sources: int | None = None
    distortion: float = 0.0
    blend_px: float = 2.0
    strays: float = 0.0
    past_catalog: bool = False

    def __str__(self) -> str:
        strays = f" ({self.strays:.0%} strays)" if self.strays else ""
        return (
            f"{self.noise_px:g} px noise{strays}, {self.missing:.0%} missing, {self.spurious:.0%} spurious, "
            f"{self.scatter_mag:g} mag scatter, {100 * self.distortion:g}% distortion"
        )

    @property
    def has_depth(self) -> bool:
        """Whether the camera's depth is given, and not assumed."""
        return self.limit_mag is not None or self.sources is not None

    @property
    def most_sources(self) -> int:
        """The most sources that a field can have."""
        return self.sources or _PAPERS_SOURCES

    @property
    def depth_text(self) -> str:
        """Which sources a field has, in words."""
        if not self.has_depth:
            return f"the sources of a short exposure, with up to {ASSUMED_STARS} stars in the median field"
        limit = "" if self.limit_mag is None else f" to magnitude {self.limit_mag:g}"
        past = ", also past the catalog's limit" * self.past_catalog
        return f"the brightest {self.most_sources} sources{limit}{past}"

    def to_depth(self, stars: int | None, median_mags: np.ndarray) -> "Degradation":
        """This camera, if it sees so many `stars` in the median field, or all of them for None.

        `median_mags` has that field's magnitudes, brightest first, and is infinite past its last star.
        """
        if stars is None or stars > len(median_mags) or math.isinf(limit_mag := median_mags[stars - 1]):
            return replace(self, sources=self.most_sources)
        low, high = _BOUNDS["limit_mag"]
        if not low <= limit_mag <= high:  # the catalog is ranked by something other than magnitudes
            return replace(self, sources=stars)
        return replace(self, limit_mag=round(float(limit_mag), 2), sources=self.most_sources)

    def __post_init__(self) -> None:
        for name, (low, high) in _BOUNDS.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} is {value}", f"give a number from {low} to {high}")

    @property
    def catalog_rows(self) -> int:
        """How many of a frame's brightest stars can end up among its sources."""
        promoted = 1.1 + min(self.scatter_mag, 2) * 0.8  # scatter lifts fainter stars among the brightest
        return math.ceil(self.most_sources * promoted * (1 - self.spurious) / max(1 - self.missing, 0.25)) + 10


REALISTIC = Degradation()
DEEP = Degradation(sources=_PAPERS_SOURCES)  # as that, but it sees stars of any magnitude
# The hard end of each difference that `benchmarks.calibration` measures in fields of stars, all in one frame.
HARSH = Degradation(missing=0.15, spurious=0.2, scatter_mag=1.0, sources=100, strays=0.1, past_catalog=True)
CLEAN = Degradation(noise_px=0, missing=0, spurious=0, scatter_mag=0, sources=_PAPERS_SOURCES, blend_px=0)


class Observed(NamedTuple):
    """Positions are measured from the centre of the frame."""

    xy: np.ndarray  # brightest first
    mag: np.ndarray
    rows: np.ndarray  # of each source among the given stars, or NO_STAR
    lost_xy: np.ndarray  # stars bright enough to be sources, but missing or blended


class _Candidates(NamedTuple):
    """All that might be a source."""

    points: np.ndarray  # complex
    mag: np.ndarray
    rows: np.ndarray
    present: np.ndarray


@inline_kernel
def _flux(mag: float) -> float:
    return 10 ** (-0.4 * min(max(mag, -200.0), 200.0))


@kernel
def _listed(
    found: _Candidates, by_mag: np.ndarray, by_x: np.ndarray, blend_px: float, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which candidates are the `most` brightest sources, where those lie, and which stars are lost among them.

    A candidate within `blend_px` of a brighter one is lost, and pulls it. The two orders sort them by magnitude and x.
    """
    points, mag, rows, present = found
    blended = np.zeros(len(points), np.bool_)
    pulls = np.zeros(len(points), np.complex128)
    gained_flux = np.zeros(len(points))
    for at, one in enumerate(by_x):
        for other in by_x[at + 1 :]:
            offset = points[other] - points[one]
            if offset.real > blend_px:
                break
            if present[one] and present[other] and abs(offset) <= blend_px:
                bright, faint = (one, other) if (mag[one], one) < (mag[other], other) else (other, one)
                blended[faint] = True
                pulls[bright] += _flux(mag[faint]) * (points[faint] - points[bright])
                gained_flux[bright] += _flux(mag[faint])
    kept = np.empty(len(points), np.int64)
    places = np.empty(len(points), np.complex128)
    lost_places = np.empty(len(points), np.complex128)
    sources = lost = 0
    for one in by_mag:
        place = points[one]
        if gained_flux[one]:
            place += pulls[one] / (_flux(mag[one]) + gained_flux[one])
        if present[one] and not blended[one]:
            if sources == most:
                break
            kept[sources] = one
            places[sources] = place
            sources += 1
        elif rows[one] != NO_STAR:
            lost_places[lost] = place
            lost += 1
    return kept[:sources], places[:sources], lost_places[:lost]


def distorted(ideal_xy: np.ndarray, distortion: float, radius_px: float) -> np.ndarray:
    """The pixels p for which p (1 + distortion |p|² / radius²) is the ideal position; NaN where there is none."""
    if not distortion:
        return ideal_xy
    radii = np.linspace(1e-9, 1.1, 2000)
    stretch = 1 + distortion * radii**2
    return ideal_xy / np.interp(np.hypot(*ideal_xy.T) / radius_px, radii * stretch, stretch, right=np.nan)[:, None]


def _is_inside(xy: np.ndarray, half_px: np.ndarray) -> np.ndarray:
    return (np.abs(xy[:, 0]) <= half_px[0]) & (np.abs(xy[:, 1]) <= half_px[1])


def _scattered(count: int, half_px: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As `rng.uniform`, which is slow with arrays for bounds."""
    return rng.random((count, 2)) * (2 * half_px) - half_px


def _with_fainter_stars(
    ideal_xy: np.ndarray, mag: np.ndarray, half_px: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A frame's stars, brightest first, continued to `count` with simulated ones whose numbers grow as usual."""
    inside = max(int(np.count_nonzero(_is_inside(ideal_xy, half_px))), 1)
    ranks = np.arange(inside, count) + 1
    fainter = mag[-1] + np.log(ranks / inside) / COUNT_SLOPE
    return np.concatenate([ideal_xy, _scattered(len(ranks), half_px, rng)]), np.concatenate([mag, fainter])


def observed(
    ideal_xy: np.ndarray, mag: np.ndarray, half_px: np.ndarray, how: Degradation, rng: np.random.Generator
) -> Observed:
    """Degrade the stars of one frame, given where a perfect lens puts them."""
    listed = len(mag)
    if how.past_catalog and 0 < listed < how.catalog_rows:
        ideal_xy, mag = _with_fainter_stars(ideal_xy, mag, half_px, how.catalog_rows, rng)
    errors = rng.normal(0, how.noise_px, ideal_xy.shape)
    if how.strays:
        errors.view(complex)[:, 0][rng.random(len(mag)) < how.strays] *= _STRAY_NOISES
    xy = distorted(ideal_xy, how.distortion, math.hypot(*half_px)) + errors
    mag = mag + rng.normal(0, how.scatter_mag, len(mag))
    (rows,) = (_is_inside(xy, half_px) & (mag <= (math.inf if how.limit_mag is None else how.limit_mag))).nonzero()
    mag = mag[rows]
    present = rng.random(len(mag)) >= how.missing

    false = rng.poisson(np.count_nonzero(present) * how.spurious / (1 - how.spurious))
    points = as_complex(np.concatenate([xy.take(rows, axis=0), _scattered(false, half_px, rng)]))
    mag = np.concatenate([mag, mag[rng.integers(len(mag), size=false)] + rng.normal(0, 0.1, false)])
    rows[rows >= listed] = NO_STAR
    rows = np.concatenate([rows, np.full(false, NO_STAR)])
    found = _Candidates(points, mag, rows, np.concatenate([present, np.ones(false, bool)]))
    orders = mag.argsort(kind="stable"), points.real.argsort()
    kept, places, lost = _listed(found, *orders, float(how.blend_px), how.most_sources)
    return Observed(xy=as_xy(places), mag=mag[kept], rows=rows[kept], lost_xy=as_xy(lost))
