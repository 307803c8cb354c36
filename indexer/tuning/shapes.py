"""The settings that a search starts from, and its steps from one tier to a like one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import ValidationError

from catalogs.sky.healpix import cell_side_rad
from indexer.evaluation.fields import Camera
from indexer.planning.optics import LARGEST_PLANNED_ARCMIN, three_figures
from indexer.recipe.settings import MAX_NSIDE, TierSettings


class Start(NamedTuple):
    """A shape that a search begins with. Diameters are shares of the frame's shorter side."""

    diameters: tuple[float, float]
    cells_per_frame: float
    stars_per_cell: int
    passes: int
    reuse: int
    drop_idle_stars: bool


# Steps seldom lead from one of these to another. From the first to the last they take fainter stars, and use each in
# fewer patterns, so that one missing star spoils fewer. Which is best depends on how deep the camera sees.
STARTS = (
    Start((0.33, 0.46), 5.4, stars_per_cell=6, passes=8, reuse=6, drop_idle_stars=False),
    Start((0.26, 0.43), 16, stars_per_cell=3, passes=2, reuse=4, drop_idle_stars=True),
    Start((0.27, 0.37), 21, stars_per_cell=6, passes=1, reuse=2, drop_idle_stars=True),
)

Move = Callable[[TierSettings, float], dict[str, Any]]  # what changes in a step forwards (1) or back (-1)


def side_arcmin(camera: Camera) -> float:
    """The shorter side of a frame, as far as patterns can span it."""
    return min(60 * min(camera.fov_deg), LARGEST_PLANNED_ARCMIN)


def stars_per_sr(tier: TierSettings) -> float:
    """With every cell full."""
    return tier.stars_per_cell / cell_side_rad(tier.cell_nside) ** 2


def first_tier(camera: Camera, stars_per_pattern: int, share: float = 1.0, start: Start = STARTS[0]) -> TierSettings:
    """With a `share` of the usual stars, which then lie farther apart and need wider patterns."""
    side = side_arcmin(camera)
    # A long strip holds many stars, but its patterns need them as close together as in a squarer frame.
    area_sr = min(camera.area_sr, 2 * math.radians(side / 60) ** 2)
    nside = cell_side_rad(1) * math.sqrt(share * start.cells_per_frame / area_sr)
    low, high = (three_figures(end * side / math.sqrt(share)) for end in start.diameters)
    return TierSettings(
        diameter_arcmin=(low, high),
        nside=min(max(round(nside), 1), MAX_NSIDE),
        stars_per_cell=start.stars_per_cell,
        passes=start.passes,
        max_reuse=start.reuse,
        relaxed_reuse=start.reuse,
        stars_per_pattern=stars_per_pattern,
        compact_passes=0,
        drop_idle_stars=start.drop_idle_stars,
    )


def changed(tier: TierSettings, **changes: Any) -> TierSettings | None:
    """None if no recipe may have the result, or if nothing has changed."""
    values = tier.model_dump() | changes
    values["relaxed_reuse"] = max(values["relaxed_reuse"], values["max_reuse"])
    values["compact_passes"] = min(values["compact_passes"], values["passes"])
    try:
        other = TierSettings.model_validate(values)
    except ValidationError:
        return None
    return None if other == tier else other


def _stepped(count: int, factor: float) -> int:
    """A whole number times a factor, and at least 1 away from where it was."""
    return max(round(count * factor), count + 1) if factor > 1 else min(round(count * factor), count - 1)


def resized(tier: TierSettings, factor: float) -> TierSettings | None:
    """With more cells or fewer, for about a `factor` times the bytes."""
    return changed(tier, nside=_stepped(tier.cell_nside, math.sqrt(factor)))


def enriched(tier: TierSettings, factor: float) -> TierSettings | None:
    """With more patterns on the same stars, for a catalog that has no more stars to give."""
    reuse = _stepped(tier.max_reuse, factor**2)  # squared, as only about half the bytes are patterns
    relaxed = _stepped(tier.highest_reuse, factor**2)
    return changed(tier, max_reuse=reuse, relaxed_reuse=relaxed, passes=_stepped(tier.passes, factor**2))


def _per_cell(tier: TierSettings, stars: int, passes: int) -> dict[str, Any]:
    """With as many cells as keep the bytes about the same."""
    star_weight = 0 if tier.drop_idle_stars else 1
    growth = (star_weight * stars + passes) / (star_weight * tier.stars_per_cell + tier.passes)
    nside = tier.cell_nside / math.sqrt(max(growth, 0.1))
    compact = round(tier.compact_passes * passes / tier.passes)
    return {"stars_per_cell": stars, "passes": passes, "nside": round(nside), "compact_passes": compact}


def _diameters(low: float, high: float) -> Move:
    def move(tier: TierSettings, way: float) -> dict[str, Any]:
        ends = zip(tier.diameter_arcmin, (low, high), strict=True)
        return {"diameter_arcmin": [three_figures(end * factor**way) for end, factor in ends]}

    return move


MOVES: tuple[Move, ...] = (
    _diameters(1.12, 1.12),
    _diameters(1.15, 1),
    _diameters(1, 1.12),
    lambda tier, way: _per_cell(tier, _stepped(tier.stars_per_cell, 1.2**way), tier.passes),
    lambda tier, way: _per_cell(tier, tier.stars_per_cell, _stepped(tier.passes, 1.25**way)),
    lambda tier, way: _per_cell(tier, _stepped(tier.stars_per_cell, 1.5**way), _stepped(tier.passes, 1.5**way)),
    lambda tier, way: dict.fromkeys(["max_reuse", "relaxed_reuse"], _stepped(tier.max_reuse, 1.25**way)),
    lambda tier, way: {"relaxed_reuse": _stepped(tier.highest_reuse, 1.5**way)},
    lambda tier, way: {"compact_passes": tier.compact_passes + round(way) * math.ceil(tier.passes / 3)},
    lambda tier, way: {"drop_idle_stars": way > 0},
)
