"""Why a recipe falls short of its goal, and what would help."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalogs.base.messages import Message, Option
from catalogs.base.wording import percent
from indexer.evaluation.causes import CAUSES, failure_causes
from indexer.evaluation.degradation import CLEAN, HARSH, Degradation
from indexer.planning.optics import STARS_PER_FRAME, least_mag
from indexer.tuning.confirming import Confirmation
from indexer.tuning.trial_tiers import TrialTier, built_tiers
from solver.trial import MAX_SOURCES

_EXAMINED = 200  # failures
_MOSTLY = 0.8
_LOWER_RATE = Message("give a lower {}", Option("solve_rate"))
_REMEDIES = {
    "timed_out": Message("give a longer {}, or tell the solver the scale", Option("timeout_s")),
    "not_matched": "correct the distortion, or measure better positions",
    "pattern_crowded": "rank the catalog in the camera's band, or remove false sources",
    "stars_too_faint": "rank the catalog in the camera's band, or expose for longer",
}


def _sparse_advice(confirmation: Confirmation, failed: list[int], shown: float, how: Degradation) -> tuple[str, str]:
    """Whether it is the catalog or the camera that lacks the stars, if a typical failure has so many `shown`."""
    flawless = replace(CLEAN, sources=MAX_SOURCES)
    listed = np.median([len(confirmation.fields.field(number, flawless).xy) for number in failed])
    is_mostly_shown = shown >= _MOSTLY * listed * (1 - how.missing)
    if listed < how.catalog_rows and (listed < STARS_PER_FRAME or is_mostly_shown):  # fields hold no more rows
        depth = least_mag(confirmation.camera.fov_deg) + 0.5
        return (
            f"the catalog has only {listed:.0f} stars in a typical frame that fails",
            f"use a catalog that reaches magnitude {depth:.3g} everywhere, or a wider field",
        )
    return (
        f"the camera shows only {shown:.0f} of the catalog's stars in a typical frame that fails",
        Message(
            "expose for longer, which raises {} and {}, or rank the catalog in the camera's band",
            Option("degradation.limit_mag"),
            Option("degradation.sources"),
        ),
    )


def shortfall(confirmation: Confirmation, tiers: Sequence[TrialTier], statuses: dict[int, str]) -> tuple[str, str]:
    """The main reason for the failures at one size that more bytes do not mend, and its remedy."""
    failed = list(statuses)[:_EXAMINED]
    how = confirmation.fields.degradation
    if not failed:
        return "too few fields could be tried to be sure", _LOWER_RATE
    built = built_tiers(tiers)
    fields = [confirmation.fields[number] for number in failed]
    shown = float(np.median([field.real.sum() for field in fields]))
    if not built or shown < STARS_PER_FRAME:
        reason, remedy = _sparse_advice(confirmation, failed, shown, how)
    else:
        causes = failure_causes(built, fields, [statuses[it] for it in failed])
        cause, count = Counter(causes).most_common(1)[0]
        reason = f"in {percent(count / len(failed))} of the failures, {CAUSES[cause]}"
        remedy = _REMEDIES.get(cause, _LOWER_RATE)
    if how == HARSH:
        remedy = Message(
            "{}. The default camera is a harsh one: if yours is better, describe it, or give {}",
            remedy,
            Option("degradation=REALISTIC"),
        )
    return reason, remedy
