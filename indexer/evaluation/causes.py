"""Why a field was not solved, worked out from its true position and the index's patterns there."""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from catalogs.base.ranges import spanned
from catalogs.sky.sphere import ARCSEC, unit_vectors
from indexer.evaluation.fields import Field
from solver.camera.pixels import as_complex
from solver.index.reader import Tier, chords
from solver.trial import MAX_CROWD, MIN_SOURCES, nearest_within

CAUSES = {
    "no_tier": "no tier has patterns of a size that suits the frame",
    "no_index_stars": "the index has no star in the frame",
    "too_few_sources": f"the frame has fewer than {MIN_SOURCES} sources",
    "no_whole_pattern": "no pattern of the index lies wholly in the frame",
    "stars_too_faint": "every pattern in the frame has a star too faint to be among the sources",
    "stars_missing": "every pattern bright enough has a star that is missing or blended",
    "pattern_crowded": "every pattern seen is buried among brighter sources",
    "too_few_to_verify": "a pattern was seen, but too few other index stars to verify it",
    "timed_out": "a pattern was seen, but the search ran out of time",
    "not_matched": "a pattern was seen, but noise or distortion kept it from matching",
    "uncertain_fit": "a match was found, but its fit was too uncertain to return",
    "wrong": "the solution is wrong",
}
_VERIFYING_STARS = 5  # each is worth about 5 of the 20.7 in log odds that a match needs
_SMALLEST_PATTERN_SHARE = 1 / 40  # of the diagonal: smaller patterns are of stars far below the frame's sources
_MATCH_SIGMAS = 4  # a star and its source are within this many errors and one pixel
_STARS_PER_PASS = 2_000_000  # bounds the patterns held in memory


class _Best(IntEnum):
    """How near the best of a frame's patterns comes to being matched."""

    no_tier = 0
    no_index_stars = 1
    no_whole_pattern = 2
    stars_too_faint = 3
    stars_missing = 4
    pattern_crowded = 5
    seen = 6


def _radius_rad(field: Field) -> float:
    ideal_px = math.hypot(field.width, field.height) / 2 * (1 + field.degradation.distortion)
    return math.atan(ideal_px * field.truth.scale_arcsec_px * ARCSEC)


def _stars_in_frame(tier: Tier, field: Field) -> np.ndarray:
    stars = np.sort(tier.stars_in_cone(unit_vectors(field.truth.ra_deg, field.truth.dec_deg), _radius_rad(field)))
    return stars[np.isfinite(field.pixels_of(tier.vectors(stars))[:, 0])]


def _groups(tier: Tier, fields: Sequence[Field]) -> Iterator[dict[int, np.ndarray]]:
    """The fields that a tier could serve, each with the tier's stars in it, as many at a time as memory allows."""
    group: dict[int, np.ndarray] = {}
    held = 0
    low, high = chords(tier.diameter_arcmin)
    for at, field in enumerate(fields):
        diagonal = 2 * math.sin(_radius_rad(field))
        if low <= diagonal and high >= _SMALLEST_PATTERN_SHARE * diagonal:
            group[at] = _stars_in_frame(tier, field)
            held += len(group[at])
            if held > _STARS_PER_PASS:
                yield group
                group = {}
                held = 0
    if group:
        yield group


def _whole_patterns(tier: Tier, group: dict[int, np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Each frame's patterns, as rows of its own list of stars. Patterns are stored by code, so all must be read."""
    wanted = np.zeros(tier.stars, bool)
    for stars in group.values():
        wanted[stars] = True
    kept = [np.empty((0, tier.stars_per_pattern), np.int64)]
    for members in tier.member_chunks() if wanted.any() else ():
        members = members[wanted[members[:, 0]]]
        kept.append(members[wanted[members].all(axis=1)])
    patterns = np.concatenate(kept)
    patterns = patterns[np.argsort(patterns[:, 0])]
    firsts = patterns[:, 0].copy()
    for at, stars in group.items():
        near = patterns[spanned(np.searchsorted(firsts, stars), np.searchsorted(firsts, stars, "right"))]
        yield at, np.searchsorted(stars, near[np.isin(near, stars).all(axis=1)])


def _nearest(xy: np.ndarray, among: np.ndarray, radius_px: float) -> np.ndarray:
    """For each point, the row of `among` within a radius of it, or -1."""
    return nearest_within(as_complex(among), np.argsort(among[:, 0]), as_complex(xy), np.full(len(xy), radius_px))


def _best_pattern(field: Field, patterns: np.ndarray, source: np.ndarray, lost: np.ndarray) -> _Best:
    """`source` gives each star's source, or -1; `lost` says which stars are bright enough but missing or blended."""
    if not len(patterns):
        return _Best.no_whole_pattern if len(source) else _Best.no_index_stars
    detected = source >= 0
    seen = source[patterns[detected[patterns].all(axis=1)]]
    if not len(seen):
        return _Best.stars_missing if (detected | lost)[patterns].all(axis=1).any() else _Best.stars_too_faint
    for sources in seen[np.argsort(seen.max(axis=1))]:
        brighter = field.xy[: sources.max() + 1]
        a, b = field.xy[sources[:2]]
        in_circle = np.vecdot(brighter - a, brighter - b) < 0
        if in_circle.sum() <= MAX_CROWD:
            return _Best.seen
    return _Best.pattern_crowded


def failure_causes(tiers: Sequence[Tier], fields: Sequence[Field], statuses: Sequence[str]) -> list[str]:
    """A key of CAUSES for each unsolved field, given the solver's own status for it."""
    best = [_Best.no_tier] * len(fields)
    known: list[set[int]] = [set() for _ in fields]  # the sources that are stars of the index
    for tier in tiers:
        for group in _groups(tier, fields):
            for at, patterns in _whole_patterns(tier, group):
                field = fields[at]
                error_px = tier.record["error_rad"].item() / ARCSEC / field.truth.scale_arcsec_px
                radius_px = 1 + _MATCH_SIGMAS * math.hypot(field.degradation.noise_px, error_px)
                xy = field.pixels_of(tier.vectors(group[at]))
                source = _nearest(xy, field.xy, radius_px)
                lost = _nearest(xy, field.lost_xy, radius_px) >= 0
                known[at].update(source[source >= 0].tolist())
                best[at] = max(best[at], _best_pattern(field, patterns, source, lost))
    needed = min(tier.stars_per_pattern for tier in tiers) + _VERIFYING_STARS
    return [
        _cause(state, status, len(field.xy), verifiable=len(stars) >= needed)
        for state, status, field, stars in zip(best, statuses, fields, known, strict=True)
    ]


def _cause(best: _Best, status: str, sources: int, verifiable: bool) -> str:
    if status == "uncertain_fit":
        return status
    if best > _Best.no_index_stars and sources < MIN_SOURCES:
        return "too_few_sources"
    if best < _Best.seen:
        return best.name
    if not verifiable:
        return "too_few_to_verify"
    return "timed_out" if status == "timed_out" else "not_matched"
