"""Say why a search found nothing, how far it got, and what to try."""

import math

from catalogs.sky.sphere import ARCMIN, ARCSEC
from solver.results import Status
from solver.search.reach import MIN_PATTERN_NOISES
from solver.search.schedule import MIN_SOURCES, Search
from solver.settings import Hints


def diagnosis(search: Search, hints: Hints) -> tuple[Status, str, str]:
    """The status, the reason and the advice of a `Failure`."""
    attempt = search.attempt
    effort = attempt.effort
    chords = (search.tiers.chord_low, search.tiers.chord_high)
    smallest, largest = (2 * math.asin(chord / 2) / ARCMIN for chord in chords)
    tiers = f"the patterns of the loaded tiers are {smallest:.4g}-{largest:.4g} arcmin wide"
    progress = (
        f"{effort.patterns:,} lookups from the first {effort.depth} of {effort.sources} sources gave "
        f"{effort.hypotheses:,} hypotheses, the best with log odds {effort.best_rejected_log_odds:.1f}"
    )
    if search.timed_out:
        reason = f"timed out after {search.timeout_s:g} s: {progress}"
        return "timed_out", reason, "give hints, or a longer timeout"
    if effort.sources < MIN_SOURCES:
        reason = f"too few sources: {effort.sources}, where at least {MIN_SOURCES} are needed and 10 are usual"
        return "too_few_sources", reason, "check focus and clouds, or expose for longer"
    if not search.scale_bands(hints) or (search.reached_stars and _between_tiers(search, hints)):
        scales = f"{hints.scale_low / ARCSEC:.4g}-{hints.scale_high / ARCSEC:.4g} arcsec/px"
        frame = f"{attempt.width} x {attempt.height} px at {scales}"
        reason = f"no tier for this scale: the frame is {frame}, and {tiers}"
        return "no_tier_for_scale", reason, "check the hint, or let `indexer plan` write a recipe for this field"
    if not search.reached_stars:
        reason = "outside the footprint: the index has no stars near the hinted position"
        return "outside_footprint", reason, "check the position, or see the footprint with `indexer plot`"
    advice = f"check that the index covers this sky and that the frame is 2 to 10 patterns wide ({tiers})"
    return "exhausted", f"no match: {progress}", advice


def _between_tiers(search: Search, hints: Hints) -> bool:
    """Whether the scale has both bounds, and within them no tier's patterns fit in the frame."""
    low = hints.scale_low * MIN_PATTERN_NOISES * search.attempt.noise_px
    high = hints.scale_high * 2 * search.attempt.radius_px
    records = search.tiers.records
    fitting = (records["chord_high"] >= low) & (records["chord_low"] <= high)
    return low > 0 and high < math.inf and not fitting.any()
