"""What the picture, its header and the index show about why a search fails.

A *plain* finding ends a search after its quick steps. Those are always made, because a header can be wrong. A picture
that is only *starless* may yet have stars that are lost in its noise, so its search also grows with the timeout.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from catalogs.base.messages import Message, Option
from catalogs.base.properties import unlocked_property
from catalogs.base.wording import angle, counted
from catalogs.sky.sphere import ARCSEC, ra_dec_deg
from solver.attempt import Attempt
from solver.hints import NO_HINTS, Hints
from solver.options import DEFAULT_TIMEOUT_S
from solver.rankings import InputRankings
from solver.results import Cause, Status
from solver.search.footprint import distance_outside_rad
from solver.search.reach import MIN_PATTERN_NOISES
from solver.search.served_fields import USUAL_SHAPE
from solver.search.steps import SHORT_SEARCH_S
from solver.search.tiers import TierSet
from solver.used_hints import span_text

_PLAIN_FACTOR = 2.0  # beyond the scales of the index
_PLAIN_DISTANCE_RAD = math.radians(5)  # beyond the footprint, and beyond what the header's pointing may be off by
_USUAL_STARS = 12  # in the frame: a match needs about 7, and some are always missed
_PLAINLY_FEW_STARS = 3
# Hints place a frame if the scale is known within this factor, and the centre within this distance of the frame.
_KNOWN_SCALE = 1.6
_KNOWN_PLACE_RAD = math.radians(3)
_FISHEYE_PATTERN_RAD = math.radians(12)  # an all-sky camera needs patterns at least this wide


class FoundCause(NamedTuple):
    cause: Cause | None
    status: Status | None  # in place of the search's own
    reason: str
    advice: str
    is_plain: bool = False
    search_share: float | None = None  # of the timeout, for a search that begins with the short one


SUITED_INDEX = "use an index for this scale, for which `indexer plan` writes a recipe"
_UNLIKE_STARS = "the sources do not look like stars"
_COVERING_INDEX = "use an index that covers this place, or see the footprint with `indexer plot`"


def _unless_header_is_wrong(advice: str) -> Message:
    return Message("{}; if the header is wrong, use {}", advice, Option("ignore_header", True))


def pattern_sizes(tiers: TierSet) -> str:
    smallest, largest = (angle(math.degrees(2 * math.asin(it / 2))) for it in (tiers.chord_low, tiers.chord_high))
    return f"the patterns of the loaded tiers are {smallest} to {largest} wide"


def _span_deg(pixels: float, scale_rad: float) -> float:
    """The angle that some pixels in the middle of a pinhole camera's frame span."""
    return 2 * math.degrees(math.atan(pixels * scale_rad / 2))


class Findings:
    """The findings about one frame. They are worked out when they are first asked for.

    The user has `given` some hints, and the header has `claimed` the same or narrower ones.
    """

    def __init__(
        self, attempt: Attempt, tiers: TierSet, given: Hints, claimed: Hints, rankings: InputRankings | None
    ) -> None:
        self.attempt = attempt
        self.tiers = tiers
        self.given = given
        self.claimed = claimed
        self.rankings = rankings

    @unlocked_property
    def all(self) -> list[FoundCause]:
        """The one that says most comes first."""
        return [*self._scale(), *self._position(), *self._sources(), *self._star_count(), *self._fisheye()]

    def after_failure(self) -> list[FoundCause]:
        """`all`, with a closer look at the footprint. Outside it, few stars say nothing about the catalog's depth."""
        found = self.all
        if (found and found[0].status in ("no_tier_for_scale", "outside_footprint")) or not (
            outside := self._outside()
        ):
            return found
        if outside.status:
            return [outside, *found]
        return [*(finding for finding in found if finding.cause != "few_index_stars"), outside]

    def patience_s(self, timeout_s: float) -> float | None:
        """The work that the frame is worth, or None if nothing speaks against it. A short search is always made."""
        if any(finding.is_plain for finding in self.all):
            return 0.0
        timeout_s = max(timeout_s, DEFAULT_TIMEOUT_S)
        return next((finding.search_share * timeout_s for finding in self.all if finding.search_share), None)

    @property
    def _scale_rad(self) -> float:
        return math.sqrt(self.claimed.scale_low * self.claimed.scale_high)

    @property
    def _is_scale_known(self) -> bool:
        return self.claimed.scale_high <= _KNOWN_SCALE * self.claimed.scale_low

    @property
    def _header_has_scale(self) -> bool:
        return self.claimed[:2] != self.given[:2]

    def size_and_served(self, hints: Hints) -> str:
        """In words, the frame's width by some hints, and the fields that the indices serve."""
        widths = [_span_deg(self.attempt.width, scale) if scale < math.inf else scale for scale in hints[:2]]
        return f"the frame is {span_text(widths, lambda width: angle(width, 2))} wide, and {self.tiers.served_text}"

    def _usual_widths_deg(self) -> tuple[float, float]:
        """The least and the greatest claimed width of a frame that has the same area, and the usual shape."""
        pixels = math.sqrt(self.attempt.width * self.attempt.height * USUAL_SHAPE)
        return _span_deg(pixels, self.claimed.scale_low), _span_deg(pixels, self.claimed.scale_high)

    def may_be_unserved(self) -> bool:
        """Whether the hints allow a size that no index serves."""
        narrow, wide = self._usual_widths_deg()
        return not any(low <= narrow and wide <= high for low, high in self.tiers.served)

    def unserved(self) -> FoundCause | None:
        """The finding that the hints allow no size which an index serves."""
        narrow, wide = self._usual_widths_deg()
        if any(low <= wide and narrow <= high for low, high in self.tiers.served):
            return None
        fault = "small" if wide < max(low for low, _ in self.tiers.served) else "large"
        reason = f"the field is too {fault} for the index: {self.size_and_served(self.claimed)}"
        advice = _unless_header_is_wrong(SUITED_INDEX) if self._header_has_scale else SUITED_INDEX
        return FoundCause("field_size", None, reason, advice)

    def _scale(self) -> Iterator[FoundCause]:
        if not self._header_has_scale:
            return
        too_small = self.tiers.chord_low / (2 * self.attempt.radius_px * self.claimed.scale_high)
        too_large = MIN_PATTERN_NOISES * self.attempt.noise_px * self.claimed.scale_low / self.tiers.chord_high
        if (factor := max(too_small, too_large)) > 1:
            width, height = (angle(_span_deg(side, self._scale_rad), 2) for side in self.attempt.size)
            reason = (
                f"the header's field is too {'small' if too_small > 1 else 'large'} for the index: it is {width} by "
                f"{height}, at {self._scale_rad / ARCSEC:.3g} arcsec/px, and {self.tiers.served_text}"
            )
            advice = _unless_header_is_wrong(SUITED_INDEX)
            yield FoundCause("header_scale", "no_tier_for_scale", reason, advice, factor > _PLAIN_FACTOR)

    def _has_stars(self, radius_rad: float) -> bool:
        return any(len(tier.stars_in_cone(np.array(self.claimed.near), radius_rad)) for tier in self.tiers.tiers)

    @property
    def _place(self) -> str:
        ra, dec = ra_dec_deg(np.array(self.claimed.near))
        return f"RA {ra:.3f}, Dec {dec:+.3f}"

    def _position(self) -> Iterator[FoundCause]:
        radius_rad = self.claimed.radius_rad
        if radius_rad < self.given.radius_rad and not self._has_stars(radius_rad):
            reason = (
                f"the header's field is outside the index's footprint: there are no index stars within "
                f"{angle(math.degrees(radius_rad), 2)} of {self._place}"
            )
            advice = _unless_header_is_wrong(_COVERING_INDEX)
            is_plain = not self._has_stars(radius_rad + _PLAIN_DISTANCE_RAD)
            yield FoundCause("header_position", "outside_footprint", reason, advice, is_plain)

    def _outside(self) -> FoundCause | None:
        """Whether the very position of the hint or the header is outside, even if some stars are near it."""
        claimed = self.claimed
        if claimed.radius_rad >= math.pi:
            return None
        frame_rad = self.attempt.radius_px * self._scale_rad if self._is_scale_known else 0.0
        gap_rad = distance_outside_rad(self.tiers.families, np.array(claimed.near), frame_rad)
        if gap_rad is None or self._stars_within(frame_rad / math.sqrt(2)) >= _USUAL_STARS:
            return None
        nearest = f"the nearest index star is {angle(math.degrees(gap_rad), 2)} from" if gap_rad < math.inf else ""
        where = f"outside the index's footprint: {nearest or 'there are no index stars near'} {self._place}"
        if claimed.radius_rad < self.given.radius_rad:
            advice = _unless_header_is_wrong(_COVERING_INDEX)
            return FoundCause("header_position", "outside_footprint", f"the header's field is {where}", advice)
        advice_text = f"check the position, {_COVERING_INDEX}"
        if claimed.radius_rad > frame_rad and self._has_stars(claimed.radius_rad):  # the frame may yet be among them
            return FoundCause(None, None, f"the middle of the hinted circle is {where}", advice_text)
        return FoundCause(None, "outside_footprint", f"the hinted position is {where}", advice_text)

    def _sources(self) -> Iterator[FoundCause]:
        if not ((rankings := self.rankings) and (best := rankings.best_detection)):
            return
        from solver.detect.scene import may_have_faint_stars, shows_stars, unlike_stars

        looks = unlike_stars(best, min(self.attempt.size), lambda: rankings.texture)
        is_blind = self.given == NO_HINTS
        if looks and rankings.texture.is_scene and not shows_stars(best):
            reason = f"{_UNLIKE_STARS}: {looks}, and the picture has the texture of clouds or of objects"
            advice = "use a picture of a clear night sky; if this one has stars, crop it to them"
            if is_blind:
                advice = Message("{}, or give {} or {}", advice, Option("scale_arcsec_px"), Option("near_deg"))
            yield FoundCause("not_stars", "too_few_sources", reason, advice, is_plain=is_blind)
            return
        area_px = self.attempt.width * self.attempt.height
        is_starless = bool(looks) and (rankings.texture.is_scene or not may_have_faint_stars(best, area_px))
        if is_blind and not is_starless and rankings.has_only_hot_pixels:
            looks, is_starless = "nearly all of them are hot pixels or noise", True
        if not looks:
            return
        advice = "check focus and clouds, or expose for longer; the plot of a solve shows what was detected"
        share = math.inf if is_blind else None
        if is_blind and is_starless and not rankings.other_images(same_exposure=True):
            advice = Message("{}, and a longer timeout ({}) searches further", advice, Option("timeout_s"))
            share = SHORT_SEARCH_S / DEFAULT_TIMEOUT_S
        yield FoundCause("not_stars", None, f"{_UNLIKE_STARS}: {looks}", advice, search_share=share)

    def _star_count(self) -> Iterator[FoundCause]:
        claimed = self.claimed
        if not self._is_scale_known:
            return
        area_px = self.attempt.width * self.attempt.height
        area_sr = area_px * self._scale_rad**2
        most = float(self.tiers.records["stars_per_sr"].max()) * area_px * claimed.scale_high**2
        count, where = round(most), "at most"
        if claimed.radius_rad < self.attempt.radius_px * claimed.scale_high + _KNOWN_PLACE_RAD:
            count, where = self._stars_within(math.sqrt(area_sr / math.pi)), f"at {self._place}"
        if count < _USUAL_STARS:
            reason = (
                f"the frame holds too few index stars: about {counted(count, 'star')} {where}, "
                "where a match needs 7 or more among the sources"
            )
            advice = "use an index of a deeper catalog, for which `indexer plan` writes a recipe"
            if self._header_has_scale:
                advice = _unless_header_is_wrong(advice)
            is_plain = self._header_has_scale and most < _PLAINLY_FEW_STARS
            yield FoundCause("few_index_stars", None, reason, advice, is_plain)

    def _stars_within(self, radius_rad: float) -> int:
        """Of the tier that has the most there; but the count ends, before the large tiers, once there are enough."""
        count = 0
        for tier in self.tiers.tiers:
            if (count := max(count, len(tier.stars_in_cone(np.array(self.claimed.near), radius_rad)))) >= _USUAL_STARS:
                break
        return count

    def _fisheye(self) -> Iterator[FoundCause]:
        from solver.search.trial_lenses import fills_a_circle

        narrow_tiers = self.tiers.chord_high < _FISHEYE_PATTERN_RAD
        if narrow_tiers and self.rankings and fills_a_circle(self.rankings.best_xy, self.attempt.radius_px):
            reason = f"the sources fill a circle, as in an all-sky picture, and {pattern_sizes(self.tiers)}"
            advice = "a fisheye needs patterns of 5° to 30°, which the index of `indexer build gaia_bright` has"
            yield FoundCause("fisheye", None, reason, advice)
