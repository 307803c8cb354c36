"""What a user asks of a tuned recipe, checked, and the numbers of fields that it takes to tell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catalogs.base.budget import parsed_bytes
from catalogs.base.errors import InputError
from indexer.evaluation.degradation import Degradation
from indexer.evaluation.fields import MAX_FIELDS, MAX_FOV_DEG, Camera
from indexer.evaluation.rates import wilson_interval
from indexer.planning.optics import field_of_view

DEFAULT_RATE = 0.99
HIGHEST_RATE = 0.9999  # MAX_FIELDS cannot confirm a higher one
LEAST_FIELDS = 1000  # of each size, to confirm a recipe
_LEAST_BYTES = 10_000
# The fields that are tried, as multiples of the number among which the goal lets one fail.
_CONFIRMING = 200
_SEARCHING = 150
_SEARCH_FIELDS = (4000, 40_000)
_SAFE_SIGMAS = 1.65  # a recipe is aimed so high that 19 confirmations in 20 pass


def field_sizes(fov_deg: Sequence[float], up_to_deg: float | None) -> list[tuple[float, float]]:
    """The field, and the same shape in steps of about sqrt(2) up to a width."""
    Camera.of(fov_deg)
    width, height = field_of_view(fov_deg, None, None, None, None) or (0.0, 0.0)
    widest = MAX_FOV_DEG * width / max(width, height)
    if up_to_deg is not None and not width <= up_to_deg <= widest:
        raise InputError(f"the widest field is {up_to_deg:g} degrees", f"give a width from {width:g} to {widest:.4g}")
    ratio = (up_to_deg or width) / width
    factors = np.geomspace(1, ratio, math.ceil(2 * math.log2(ratio) - 1e-9) + 1).tolist()
    return [(width, height), *((float(f"{width * it:.4g}"), float(f"{height * it:.4g}")) for it in factors[1:])]


@dataclass(frozen=True)
class Goal:
    """The camera, and the rate or the bytes that are asked for. `work_s` limits the search of one field."""

    sizes_deg: list[tuple[float, float]]
    pixels: int
    degradation: Degradation
    scale_hint: bool
    work_s: float
    rate: float | None
    most_bytes: int | None

    @property
    def bands(self) -> list[list[Camera]]:
        """The cameras in pairs, from the narrowest. One tier is tuned for each pair."""
        cameras = [Camera.of(size, self.pixels) for size in self.sizes_deg]
        return [cameras[start : start + 2] for start in range(0, len(cameras), 2)]

    @property
    def search_fields(self) -> int:
        """Of each size. The sizes of a band share them."""
        fields = np.clip(_SEARCHING / (1 - (self.rate or DEFAULT_RATE)), *_SEARCH_FIELDS)
        return round(fields / min(len(self.sizes_deg), 2))

    def _passes(self, failure: float, fields: int) -> bool:
        failures = min(failure * fields + _SAFE_SIGMAS * math.sqrt(failure * fields), fields)
        return wilson_interval(fields - failures, fields)[0] >= (self.rate or 0)

    @property
    def _most_fields(self) -> int:
        return round(np.clip(_CONFIRMING / (1 - (self.rate or DEFAULT_RATE)), 4 * LEAST_FIELDS, MAX_FIELDS))

    @property
    def aimed_failure(self) -> float:
        """The share that may fail, if the lower bound of the confirmed rate is to reach the goal. 0 without a rate."""
        failure = 1 - (self.rate or 1)
        while failure and not self._passes(failure, self._most_fields):
            failure *= 0.99
        return failure

    def confirming_fields(self, expected_failure: float) -> int:
        """Fixed before any is tried. A recipe that is far from the goal, on either side, needs few."""
        if self.rate is None or expected_failure > 2 * (1 - self.rate):
            return max(4 * LEAST_FIELDS // len(self.sizes_deg), LEAST_FIELDS)
        fields = LEAST_FIELDS
        while fields < self._most_fields and not self._passes(2 * expected_failure + 1 / fields, fields):
            fields *= 2
        return min(fields, self._most_fields)


def checked_rate(solve_rate: float | None, max_size: str | float | None) -> float | None:
    """With neither a rate nor a size, the goal is the default rate."""
    if solve_rate is None:
        return DEFAULT_RATE if max_size is None else None
    if not 0 < solve_rate <= HIGHEST_RATE:
        raise InputError(
            f"the solve rate is {solve_rate:g}", f"give a share up to {HIGHEST_RATE:g}, as in 0.99 for 99%"
        )
    return solve_rate


def checked_bytes(max_size: str | float | None) -> int | None:
    return None if max_size is None else parsed_bytes(max_size, "the largest size", _LEAST_BYTES)
