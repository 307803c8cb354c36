"""What the verdict says of an index of separate fields. Fields of different depths never share a range of sizes."""

import math
from collections.abc import Sequence

import numpy as np

from catalogs.base.wording import angle, counted, listed
from indexer.coverage.field_names import names_text, noun_of
from indexer.coverage.service import SIZE_STEP
from indexer.coverage.standings import FieldStanding, Sizes
from indexer.evaluation.space_cameras import CAMERAS, CameraRate
from indexer.report.markup import Verbatim

# Fields share a sentence, or a curve, if their smallest frames are within these factors. Chance alone gives one step.
_ONE_SENTENCE = 1.02 * SIZE_STEP
_ONE_CURVE = 1.02 * SIZE_STEP**2
_HEADLINE_NAMES = 10
_HEADLINE_LETTERS = 300


def with_parts(fields: Sequence[FieldStanding]) -> list[FieldStanding]:
    return [part for field in fields for part in (field, *field.deep_parts)]


def noun_for(fields: Sequence[FieldStanding]) -> str:
    return noun_of([field.survey.field.kind for field in fields])


def sizes_text(sizes: Sizes) -> str:
    return " to ".join(dict.fromkeys(angle(size, 2) for size in sizes or ()))


def _widest_deg(field: FieldStanding, sizes: tuple[float, float]) -> float:
    """The end of a range of sizes; infinite if only the field's own width limits it."""
    return math.inf if sizes[1] >= field.survey.widest_frame_deg * (1 - 1e-9) else sizes[1]


def _depth_groups(fields: Sequence[FieldStanding], factor: float) -> list[list[FieldStanding]]:
    """Fields whose smallest frames are within a factor and whose sizes overlap, the deepest first."""
    groups: list[list[FieldStanding]] = []
    widest = 0.0
    for field in sorted(fields, key=lambda field: field.smallest_deg):
        if not groups or field.smallest_deg > min(factor * groups[-1][0].smallest_deg, widest):
            groups.append([])
            widest = math.inf
        groups[-1].append(field)
        widest = min(widest, _widest_deg(field, field.sizes_deg))
    return groups


def are_alike(fields: Sequence[FieldStanding]) -> bool:
    """Whether one curve of the solve rate describes them all."""
    if any(field.grade != "blind" or field.deep_parts for field in fields):
        return False
    return len(_depth_groups(fields, _ONE_CURVE)) <= 1


def _group_text(group: Sequence[FieldStanding], noun: str) -> str:
    """The sizes that every field of a group serves."""
    parts = sum(field.survey.field.kind == "deep part" for field in group)
    counts = [counted(count, name) for count, name in ((len(group) - parts, noun), (parts, "deep part")) if count]
    low = group[-1].smallest_deg
    highs = [it.sizes_deg[1] for it in group]
    high = min(_widest_deg(it, it.sizes_deg) for it in group)
    if low <= min(highs) and max(highs) <= _ONE_SENTENCE * min(highs):
        high = min(highs)
    sizes = f"{sizes_text((low, high))} wide" if high < math.inf else f"of {angle(low, 2)} and wider"
    opening = f"In {listed(counts)}, frames {sizes} solve"
    if not group[0].blind_deg:
        return f"{opening} near a header's pointing, but not blind."
    pointed = max((field.with_pointing_deg or (low,))[0] for field in group)
    return f"{opening} blind" + f"; near a header's pointing, from {angle(pointed, 2)}" * (pointed < 0.95 * low) + "."


def depth_texts(fields: Sequence[FieldStanding]) -> list[str]:
    """A sentence for each group of fields that serve about the same sizes."""
    graded = ([it for it in with_parts(fields) if it.grade == grade] for grade in ("blind", "with a pointing"))
    return [_group_text(group, noun_for(fields)) for alike in graded for group in _depth_groups(alike, _ONE_SENTENCE)]


def unserved_texts(fields: Sequence[FieldStanding]) -> list[str]:
    """Sentences that name the fields which are not served, and no others."""
    texts: list[str] = []
    for grade, why in (("no stars", "no stars"), ("not served", "too few stars")):
        if names := [field.name for field in fields if field.grade == grade]:
            share = f"{len(names):,} of {counted(len(fields), noun_for(fields))}"
            texts.append(Verbatim(f"Not served, because the index has {why} there ({share}): {names_text(names)}."))
    return texts


def headline_parts(fields: Sequence[FieldStanding]) -> tuple[str, str]:
    """The opening of the headline, and a last sentence that names the unserved fields if they are few."""
    total = counted(len(fields), noun_for(fields))
    if not (unserved := [field.name for field in fields if not field.is_served]):
        return f"Serves {'all' if len(fields) > 1 else 'its'} {total}", ""
    names = names_text(unserved)
    is_short = len(unserved) <= _HEADLINE_NAMES and len(names) <= _HEADLINE_LETTERS
    return f"Serves {len(fields) - len(unserved):,} of {total}", f" Not served: {names}." * is_short


def _serves(field: FieldStanding, sizes: Sizes, width_deg: float) -> bool:
    """A frame may reach over the edge of a field, if the widest that fits inside solves."""
    return bool(sizes and sizes[0] <= width_deg <= _widest_deg(field, sizes))


def cameras_by_field(fields: Sequence[FieldStanding]) -> list[CameraRate]:
    """For each space camera, in how many of the fields or their deep parts a square frame of its area solves."""
    rates = []
    for name, (width, height, scale) in CAMERAS.items():
        side_deg = math.sqrt(width * height) * scale / 3600
        stars = [min(it.survey.stars / it.survey.area_deg2 * side_deg**2, it.survey.stars) for it in fields]
        families = [(field, *field.deep_parts) for field in fields]
        blind = sum(any(_serves(it, it.blind_deg, side_deg) for it in family) for family in families)
        pointed = sum(any(_serves(it, it.with_pointing_deg, side_deg) for it in family) for family in families)
        size = (round(width * scale), round(height * scale))
        rates.append(CameraRate(name, *size, len(fields), round(float(np.median(stars))), blind, max(pointed, blind)))
    return rates
