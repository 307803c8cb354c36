"""Whether an index serves each of its fields, and if not, why."""

import math
from typing import Literal, NamedTuple

from catalogs.base.wording import angle, counted, percent
from indexer.coverage.service import Service, services
from indexer.coverage.survey import FieldSurvey, IndexSurvey
from solver.index.reader import Index

Grade = Literal["no stars", "not served", "marginal", "with a pointing", "blind"]  # the worst first
Sizes = tuple[float, float] | None  # the least and the greatest width in degrees

_MARGINAL = 0.5  # of the frames of the best size must solve, for a field to be served at all
_MOSTLY_EMPTY = 0.5


class FieldStanding(NamedTuple):
    survey: FieldSurvey
    service: Service
    grade: Grade
    blind_deg: Sizes
    with_pointing_deg: Sizes
    reason: str  # why it is not served, or is served only in part; or nothing
    deep_parts: list["FieldStanding"]

    @property
    def name(self) -> str:
        return self.survey.field.name

    @property
    def is_served(self) -> bool:
        return self.grade not in ("no stars", "not served")

    @property
    def sizes_deg(self) -> tuple[float, float]:
        """The widths of the frames that solve in the way that its grade names; infinite if none do."""
        return self.blind_deg or self.with_pointing_deg or (math.inf, math.inf)

    @property
    def smallest_deg(self) -> float:
        return self.sizes_deg[0]


def _graded(survey: FieldSurvey, service: Service, blind: Sizes, pointed: Sizes) -> tuple[Grade, str]:
    if not survey.stars:
        return "no stars", "the index has no stars here"
    hole = f"{percent(survey.empty_share)} of it has no stars" if survey.voids else ""
    if survey.field.kind == "target" and survey.is_centre_empty and survey.empty_share > _MOSTLY_EMPTY:
        return "not served", f"{hole}, its centre included"
    if not service.trials:
        return "not served", "no frame fits among its stars" if service.patterns else "it has no patterns"
    if blind:
        return "blind", hole
    best = max(reversed(service.trials), key=lambda trial: trial.with_pointing)
    holds = f"a frame {angle(best.width_deg, 2)} wide holds {counted(round(best.median_stars), 'star')}"
    grade: Grade = "with a pointing"
    reason = "too few patterns to solve blind"
    if not pointed:
        grade = "marginal" if best.with_pointing >= _MARGINAL else "not served"
        share = f", and {percent(round(best.with_pointing, 2))} of such frames solve near a pointing"
        reason = f"too few stars: {holds}{share if grade == 'marginal' else ''}"
    return grade, "; ".join(filter(None, [reason, hole]))


def _standing(survey: FieldSurvey, service: Service, deep_parts: list[FieldStanding]) -> FieldStanding:
    blind, pointed = service.blind_deg, service.with_pointing_deg
    grade, reason = _graded(survey, service, blind, pointed)
    if grade == "not served":
        blind = pointed = None
        if service.trials and not survey.is_centre_empty and any(part.is_served for part in deep_parts):
            grade, reason = "marginal", f"only its deep part is served; elsewhere there are {reason}"
    return FieldStanding(survey, service, grade, blind, pointed, reason, deep_parts)


def standings(index: Index, survey: IndexSurvey) -> list[FieldStanding]:
    """The standing of each of the survey's fields, in their order."""
    if survey.stars is None:
        return []
    flat = [part for field in survey.fields for part in (*field.deep_parts, field)]
    each = iter(services(index, survey.stars, flat))
    found = []
    for field in survey.fields:
        parts = [_standing(part, next(each), []) for part in field.deep_parts]
        found.append(_standing(field, next(each), parts))
    return found
