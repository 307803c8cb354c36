"""The settings that a search starts from, and its steps from one tier to a like one."""

import math
from collections.abc import Callable
from typing import Any

from pydantic import ValidationError

from catalogs.sky.healpix import cell_side_rad
from indexer.evaluation.fields import Camera
from indexer.planning.optics import LARGEST_PLANNED_ARCMIN
from indexer.recipe.settings import MAX_NSIDE, TierSettings

# A start near what searches on real and simulated stars end with. Diameters are shares of the frame's shorter side.
_DIAMETERS = (0.33, 0.46)
_STARS_PER_FRAME = 32
_START = {"stars_per_cell": 6, "passes": 8, "max_reuse": 6, "relaxed_reuse": 6}

Move = Callable[[TierSettings, float], dict[str, Any]]  # what changes in a step forwards (1) or back (-1)


def side_arcmin(camera: Camera) -> float:
    """The shorter side of a frame, as far as patterns can span it."""
    return min(60 * min(camera.fov_deg), LARGEST_PLANNED_ARCMIN)


def stars_per_sr(tier: TierSettings) -> float:
    """With every cell full."""
    return tier.stars_per_cell / cell_side_rad(tier.cell_nside) ** 2


def _three_figures(value: float) -> float:
    return float(f"{value:.3g}")


def first_tier(camera: Camera, stars_per_pattern: int, share: float = 1.0) -> TierSettings:
    """With a `share` of the usual stars, which then lie farther apart and need wider patterns."""
    side = side_arcmin(camera)
    # A long strip holds many stars, but its patterns need them as close together as in a squarer frame.
    area_sr = min(camera.area_sr, 2 * math.radians(side / 60) ** 2)
    nside = cell_side_rad(1) * math.sqrt(share * _STARS_PER_FRAME / _START["stars_per_cell"] / area_sr)
    return TierSettings.model_validate(
        {
            "diameter_arcmin": [_three_figures(end * side / math.sqrt(share)) for end in _DIAMETERS],
            "nside": min(max(round(nside), 1), MAX_NSIDE),
            "stars_per_pattern": stars_per_pattern,
            **_START,
        }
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


def _per_cell(tier: TierSettings, stars: int, passes: int) -> dict[str, Any]:
    """With as many cells as keep the bytes about the same."""
    nside = tier.cell_nside * math.sqrt((tier.stars_per_cell + tier.passes) / max(stars + passes, 1))
    compact = round(tier.compact_passes * passes / tier.passes)
    return {"stars_per_cell": stars, "passes": passes, "nside": round(nside), "compact_passes": compact}


def _diameters(low: float, high: float) -> Move:
    def move(tier: TierSettings, way: float) -> dict[str, Any]:
        ends = zip(tier.diameter_arcmin, (low, high), strict=True)
        return {"diameter_arcmin": [_three_figures(end * factor**way) for end, factor in ends]}

    return move


MOVES: tuple[Move, ...] = (
    _diameters(1.12, 1.12),
    _diameters(1.15, 1),
    _diameters(1, 1.12),
    lambda tier, way: _per_cell(tier, _stepped(tier.stars_per_cell, 1.2**way), tier.passes),
    lambda tier, way: _per_cell(tier, tier.stars_per_cell, _stepped(tier.passes, 1.25**way)),
    lambda tier, way: _per_cell(tier, _stepped(tier.stars_per_cell, 1.5**way), _stepped(tier.passes, 1.5**way)),
    lambda tier, way: {"max_reuse": _stepped(tier.max_reuse, 1.3**way)},
    lambda tier, way: {"relaxed_reuse": _stepped(tier.highest_reuse, 1.5**way)},
    lambda tier, way: {"compact_passes": tier.compact_passes + round(way) * math.ceil(tier.passes / 3)},
)
